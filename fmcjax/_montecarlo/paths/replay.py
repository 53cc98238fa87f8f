"""Play segments of trajectories again from their kicks' addresses, onto one axis of time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.stage.clock import Clock
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._montecarlo.stage.walkers import Tick, join, split
from fmcjax._problem import equation
from fmcjax._problem.grid import separation
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.precision import cast, working_dtype

_TIMES = 1024


class Segments(NamedTuple):
    """One stage's part of each path."""

    x: np.ndarray
    tick: np.ndarray
    end_x: np.ndarray
    end_tick: np.ndarray
    key: np.ndarray
    walker: np.ndarray
    born: np.ndarray
    length: np.ndarray  # In turns of the kernel.


class _Record(NamedTuple):
    x: Array  # (paths, times, dim): the last state in each interval.
    normals: Array  # (paths, times, columns), summed over each interval.
    steps: Array


class _ReplayState(NamedTuple):
    x: Array
    tick: Tick
    left: Array | None  # The share of a step that is still to go.
    steps: Array  # Those begun.
    record: _Record


class _Axis(NamedTuple):
    """The times at which paths are recorded."""

    t: np.ndarray
    arrival: np.ndarray
    starts: np.ndarray  # (stages, paths): each segment's first step.
    first: np.ndarray  # The step after which each path is recorded.
    stride: float  # Between two times: in steps, or under a deadline in time.


def _back_from_arrival(sampler: Sampler, stages: list[Segments], steps: np.ndarray) -> _Axis:
    """The `steps` of each stage are counted back from time zero."""
    period, dt, ends = sampler.well.system.period, sampler.plan.dt, stages[-1].end_tick
    ticks = None if period is None else round(period / dt)
    arrival = np.zeros(len(ends), int) if ticks is None else np.floor(ends).astype(int) + 1 - ticks
    starts = arrival - np.cumsum(steps[::-1], axis=0)[::-1]
    first = np.maximum(starts[0], starts[0] + steps[0] - int(sampler.lead * sampler.plan.relaxation_time / dt))
    stride, shift = _stride(-first.min(), ticks), 0.0 if ticks is None else 1 - ends[0] % 1
    t = (stride * np.arange(-(-first.min() // stride), 1) - shift) * dt
    return _Axis(t, (arrival - shift) * dt, starts, first, stride)


def _up_to_the_deadline(clock: Clock, stages: list[Segments]) -> _Axis:
    times, last, zeros = np.asarray(clock.times, float), int(clock.last), np.zeros(len(stages[0].x), int)
    t = np.linspace(0, times[last], min(int(times[last] / np.max(clock.steps) + 1e-3), _TIMES - 1) + 1)
    return _Axis(t, times[stages[-1].end_tick.astype(int)], np.array([zeros] * len(stages)), zeros, t[1])


def replay(sampler: Sampler, stages: list[Segments], weights: np.ndarray, replica: np.ndarray) -> PathEnsemble:
    system, scheme, dt, count = sampler.well.system, sampler.process.scheme, sampler.plan.dt, len(weights)
    shape = (count, _TIMES)
    blank = (np.full((*shape, system.dim), np.nan), np.zeros((*shape, scheme.columns)), np.zeros(shape))
    record, wraps = _Record(*jax.device_put(cast(blank, working_dtype()))), sampler.wraps
    if scheme.clock is None:
        axis = _back_from_arrival(sampler, stages, np.array([_whole_steps(scheme, each, record) for each in stages]))
    else:
        axis = _up_to_the_deadline(scheme.clock, stages)
    times = len(axis.t)

    tolerance = sampler.well.width
    x, broken = stages[0].x, np.zeros(count, bool)
    for stage, start in zip(stages, axis.starts, strict=True):
        # Angles are carried on from the last segment, where the pool has them wrapped.
        stage = stage._replace(x=x + separation(stage.x, x, wraps))
        played = _play(scheme, cast(stage, working_dtype()), start, axis.first, axis.stride, record)
        x, record = np.asarray(played.x, float), played.record
        broken |= np.any(np.abs(separation(x, stage.end_x, wraps)) > tolerance + 1e-3 * tolerance.max(), axis=1)

    states, normals, steps = (np.array(part)[:, -times:] for part in record)
    if scheme.clock is not None:
        states[:, 0] = stages[0].x
    columns = jax.eval_shape(equation.noise_matrix, scheme.system, x[0], 0.0).shape[1]
    noise = np.zeros((count, times, columns))
    noise[..., system._noisy_columns] = scheme.increments(normals) * np.sqrt(2 * sampler.settings.D / dt)
    return PathEnsemble(
        t=axis.t,
        x=states,
        noise=noise / np.where(steps > 0, steps, np.nan)[..., None],
        weights=weights,
        arrival=axis.arrival,
        replica=replica,
        period=system.period if scheme.clock is None else None,
        converged=bool(broken.mean() < 0.01),
    )


def _whole_steps(scheme: Scheme, stage: Segments, blank: _Record) -> np.ndarray:
    """How many steps the substeps of each path make is known only by playing it."""
    if scheme.substeps is None:
        return stage.length
    zeros = np.zeros(len(stage.x), int)
    return np.asarray(_play(scheme, cast(stage, working_dtype()), zeros, zeros, 1, blank).steps)


def _stride(steps: int, ticks: int | None) -> int:
    """The steps between recorded times. With a drive it fits the period, so paths can be shifted by whole periods."""
    least = steps // (_TIMES - 1) + 1
    if ticks is None:
        return int(least)
    return int(next((n for n in range(least, ticks) if ticks % n == 0), -(-least // ticks) * ticks))


@jax.jit
def _play(scheme: Scheme, stage: Segments, start: Array, first: Array, stride: Array, record: _Record) -> _ReplayState:
    paths, (keys, born, walkers) = jnp.arange(len(start)), map(jnp.asarray, (stage.key, stage.born, stage.walker))

    def one_turn(
        x: Array, tick: Tick, left: Array | None, key: Array, count: Array, walker: Array
    ) -> tuple[Array, Tick, Array | None, Array, Array]:
        pairs = scheme.draw_pairs(key, count[None] >> 1, walker[None])
        normals = join(scheme.normals_at(pairs, count)).reshape(scheme.columns)
        substep = scheme.substep(split(x), tick, left)
        tick = substep.clock_after(tick, scheme.next_tick(tick))
        return join(substep.end(split(normals))), tick, substep.left, normals, substep.scheme.dt / scheme.dt

    def advance(done: Array, played: _ReplayState) -> _ReplayState:
        x, tick, left, steps, record = played
        moved, later, still_left, normals, share = jax.vmap(one_turn)(x, tick, left, keys, born + done + 1, walkers)
        moving = done < stage.length
        steps += moving if left is None else moving & (left == 0)
        now = start + steps
        if scheme.clock is None:
            back = (-now) // stride
        else:
            to_go = scheme.clock.times[-1] - scheme.time(scheme.next_tick(tick))
            back = jnp.floor(to_go / stride + 1e-3).astype(jnp.int32)
        slot = jnp.where(moving & (now > first), _TIMES - 1 - back, _TIMES)
        record = _Record(
            record.x.at[paths, slot].set(moved, mode="drop"),
            record.normals.at[paths, slot].add(normals * jnp.sqrt(share)[:, None], mode="drop"),
            record.steps.at[paths, slot].add(share, mode="drop"),
        )
        return _ReplayState(jnp.where(moving[:, None], moved, x), later, still_left, steps, record)

    x = jnp.asarray(stage.x)
    tick = None if scheme.system.period is None else jnp.asarray(stage.tick)
    left = None if scheme.substeps is None else jnp.zeros(len(x), x.dtype)
    with jax.default_matmul_precision("highest"):
        return lax.fori_loop(0, stage.length.max(), advance, _ReplayState(x, tick, left, jnp.zeros_like(start), record))
