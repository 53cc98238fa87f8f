"""Play segments of trajectories again from their kicks' addresses, onto one axis of time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._montecarlo.stage.walkers import Tick, join, split
from fmcjax._problem import equation
from fmcjax._problem.grid import separation, turns
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.precision import cast, working_dtype

_TIMES = 1024
# A path begins this many relaxation times before it first crosses the lowest level.
_LEAD = 4.0


class Segments(NamedTuple):
    """One stage's part of each path."""

    x: np.ndarray
    t: np.ndarray
    end_x: np.ndarray
    end_t: np.ndarray
    key: np.ndarray
    walker: np.ndarray
    born: np.ndarray
    length: np.ndarray


class _Record(NamedTuple):
    x: Array  # (paths, times, dim): the last state in each interval.
    normals: Array  # (paths, times, columns), summed over each interval.
    steps: Array


_Played = tuple[Array, Tick, _Record]


def replay(sampler: Sampler, stages: list[Segments], weights: np.ndarray, replica: np.ndarray) -> PathEnsemble:
    system, scheme, dt, count = sampler.well.system, sampler.process.scheme, sampler.plan.dt, len(weights)
    ticks = None if system.period is None else round(system.period / dt)
    # Steps are counted back from time zero.
    arrival = np.zeros(count, int) if ticks is None else np.round(stages[-1].end_t / dt + 0.5).astype(int) - ticks
    starts = arrival - np.cumsum([stage.length for stage in stages[::-1]], axis=0)[::-1]
    first = np.maximum(starts[0], starts[0] + stages[0].length - int(_LEAD * sampler.plan.relaxation_time / dt))
    stride = _stride(-first.min(), ticks)
    times = -first.min() // stride + 1

    shape = (count, _TIMES)
    blank = (np.full((*shape, system.dim), np.nan), np.zeros((*shape, scheme.columns)), np.zeros(shape))
    record, wraps = _Record(*jax.device_put(cast(blank, working_dtype()))), turns(system.dim, sampler.plan.grid)
    tolerance = sampler.well.width
    x, broken = stages[0].x, np.zeros(count, bool)
    for stage, start in zip(stages, starts, strict=True):
        # Angles are carried on from the last segment, where the pool has them wrapped.
        stage = stage._replace(x=x + separation(stage.x, x, wraps))
        end, _, record = _play(scheme, cast(stage, working_dtype()), start, first, stride, record)
        x = np.asarray(end, float)
        broken |= np.any(np.abs(separation(x, stage.end_x, wraps)) > tolerance + 1e-3 * tolerance.max(), axis=1)

    states, normals, steps = (np.asarray(part)[:, -times:] for part in record)
    columns = jax.eval_shape(equation.noise_matrix, scheme.system, x[0], 0.0).shape[1]
    noise = np.zeros((count, times, columns))
    noise[..., system._noisy_columns] = scheme.increments(normals) * np.sqrt(2 * sampler.settings.D / dt)
    shift = 0.0 if ticks is None else 0.5
    fields: dict[str, Any] = {
        "t": (stride * np.arange(1 - times, 1) - shift) * dt,
        "noise": noise / np.where(steps > 0, steps, np.nan)[..., None],
        "arrival": (arrival - shift) * dt,
    }
    fields |= {"x": states, "weights": weights, "replica": replica}
    return PathEnsemble(**fields, period=system.period, converged=bool(broken.mean() < 0.01))


def _stride(steps: int, ticks: int | None) -> int:
    """The steps between recorded times. With a drive it fits the period, so paths can be shifted by whole periods."""
    least = steps // (_TIMES - 1) + 1
    if ticks is None:
        return int(least)
    return int(next((n for n in range(least, ticks) if ticks % n == 0), -(-least // ticks) * ticks))


@jax.jit
def _play(scheme: Scheme, stage: Segments, start: Array, first: Array, stride: Array, record: _Record) -> _Played:
    paths, (keys, born, walkers) = jnp.arange(len(start)), map(jnp.asarray, (stage.key, stage.born, stage.walker))

    def one_step(x: Array, tick: Tick, key: Array, count: Array, walker: Array) -> tuple[Array, Array]:
        pairs = scheme.draw_pairs(key, count[None] >> 1, walker[None])
        normals = join(scheme.normals_at(pairs, count)).reshape(scheme.columns)
        return join(scheme.step(split(x), tick, split(normals))), normals

    def advance(done: Array, carry: _Played) -> _Played:
        x, tick, record = carry
        moved, normals = jax.vmap(one_step)(x, tick, keys, born + done + 1, walkers)
        moving, now = done < stage.length, start + done + 1
        slot = jnp.where(moving & (now > first), _TIMES - 1 - (-now) // stride, _TIMES)
        record = _Record(
            record.x.at[paths, slot].set(moved, mode="drop"),
            record.normals.at[paths, slot].add(normals, mode="drop"),
            record.steps.at[paths, slot].add(1, mode="drop"),
        )
        return jnp.where(moving[:, None], moved, x), scheme.next_tick(tick), record

    tick = None if scheme.system.period is None else jnp.floor(stage.t / scheme.dt) + 0.5
    with jax.default_matmul_precision("highest"):
        return lax.fori_loop(0, stage.length.max(), advance, (stage.x, tick, record))
