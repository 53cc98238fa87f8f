"""Play segments of trajectories again from their kicks' addresses, onto one axis of time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.climbing.climb import Sampler
from fmcjax._montecarlo.stage.scheme import Dynamics, draw_pairs, join, normals_at, split, step
from fmcjax._problem import equation
from fmcjax._problem.grid import separation, turns
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.precision import cast

_TIMES = 1024
# A path begins this many relaxation times before it first crosses the lowest level.
_LEAD = 4.0


class Segments(NamedTuple):
    """One stage's part of each path."""

    x: Any
    t: Any
    end_x: Any
    end_t: Any
    key: Any
    walker: Any
    born: Any
    length: Any


class _Record(NamedTuple):
    x: Any  # (paths, times, dim): the last state in each interval.
    normals: Any  # (paths, times, columns), summed over each interval.
    steps: Any


def replay(sampler: Sampler, stages: list[Segments], weights: np.ndarray, replica: np.ndarray) -> PathEnsemble:
    system, dynamics, dt, count = sampler.system, sampler.dynamics, sampler.plan.dt, len(weights)
    ticks = None if system.period is None else round(system.period / dt)
    # Steps are counted back from time zero.
    arrival = np.zeros(count, int) if ticks is None else np.round(stages[-1].end_t / dt + 0.5).astype(int) - ticks
    starts = arrival - np.cumsum([stage.length for stage in stages[::-1]], axis=0)[::-1]
    first = np.maximum(starts[0], starts[0] + stages[0].length - int(_LEAD * sampler.plan.relaxation_time / dt))
    stride = _stride(-first.min(), ticks)
    times = -first.min() // stride + 1

    shape = (count, _TIMES)
    record = _Record(np.full((*shape, system.dim), np.nan), np.zeros((*shape, dynamics.columns)), np.zeros(shape))
    record, wraps = cast(record, sampler.dtype), turns(system.dim, sampler.plan.grid)
    tolerance = sampler.attractor.spread * np.sqrt(sampler.settings.D)
    x, broken = stages[0].x, np.zeros(count, bool)
    for stage, start in zip(stages, starts, strict=True):
        # Angles are carried on from the last segment, where the pool has them wrapped.
        stage = stage._replace(x=x + separation(stage.x, x, wraps))
        end, record = _play(dynamics, cast(stage, sampler.dtype), start, first, stride, record)
        x = np.asarray(end, float)
        broken |= np.any(np.abs(separation(x, stage.end_x, wraps)) > tolerance + 1e-3 * tolerance.max(), axis=1)

    states, normals, steps = (np.asarray(part)[:, -times:] for part in record)
    columns = jax.eval_shape(equation.noise_matrix, dynamics.system, x[0], 0.0).shape[1]
    noise = np.zeros((count, times, columns))
    noise[..., system._noisy_columns] = normals * np.sqrt(2 * sampler.settings.D / dt)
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
def _play(dynamics: Dynamics, stage: Segments, start: Array, first: Array, stride: Array, record: _Record) -> Any:
    paths = jnp.arange(len(start))

    def one_step(x: Array, tick: Array | None, key: Array, count: Array, walker: Array) -> tuple[Array, Array]:
        pairs = draw_pairs(dynamics, key, count[None] >> 1, walker[None])
        normals = join(normals_at(dynamics, pairs, count)).reshape(dynamics.columns)
        return join(step(dynamics, split(x), tick, split(normals))), normals

    def advance(done: Array, carry: Any) -> Any:
        x, tick, record = carry
        moved, normals = jax.vmap(one_step)(x, tick, stage.key, stage.born + done + 1, stage.walker)
        moving, now = done < stage.length, start + done + 1
        slot = jnp.where(moving & (now > first), _TIMES - 1 - (-now) // stride, _TIMES)
        record = _Record(
            record.x.at[paths, slot].set(moved, mode="drop"),
            record.normals.at[paths, slot].add(normals, mode="drop"),
            record.steps.at[paths, slot].add(1, mode="drop"),
        )
        return jnp.where(moving[:, None], moved, x), dynamics.next_tick(tick), record

    tick = None if dynamics.ticks_per_period is None else jnp.floor(stage.t / dynamics.dt) + 0.5
    with jax.default_matmul_precision("highest"):
        x, _, record = lax.fori_loop(0, stage.length.max(), advance, (stage.x, tick, record))
    return x, record
