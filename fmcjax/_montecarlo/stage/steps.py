"""The start of a climb and its stages, as pure functions. `simulate` and `fmcjax.stages` are both built on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.stage.kernel import BLOCK, Schedule, run_stage
from fmcjax._montecarlo.stage.levels import Levels
from fmcjax._montecarlo.stage.pool import Pool, Replica
from fmcjax._montecarlo.stage.process import Process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.stitching import Counts, Ladder, first_ladder
from fmcjax._montecarlo.stage.walkers import FLAG_BITS, Walkers, choose, split
from fmcjax._support.checks import is_traced
from fmcjax._support.precision import cast, working_dtype
from fmcjax._support.types import AnyArray, Flag, Scalar

# A pool has at most this many states, and about this many numbers.
_POOL_STATES, _POOL_NUMBERS = 2**16, 2**19
_MOST_WALKERS = 2**18  # In a replica. The steps of a block must be numbered exactly in float32.
_MOST_COUNTED, _MOST_BLOCKS = 2**30, 2**24  # Counts are 32-bit integers.


class Task(NamedTuple):
    """A stage, as every replica gets it."""

    process: Process
    levels: Levels
    refill: Refill
    schedule: Schedule
    advance: Flag  # False for a trial, which only looks ahead and leaves the pool as it is.


class Report(NamedTuple):
    counts: Counts
    log_flux: Array | None  # The flux out of the next inside set, where the crossings do not measure it.


def walkers_in_each(walkers: int, replicas: int) -> int:
    if walkers > _MOST_WALKERS * replicas:
        raise ValueError(f"walkers can be at most {_MOST_WALKERS} for each of the {replicas} replicas.")
    return -(-walkers // replicas)


def make_schedule(
    walkers: int, plain: Flag, copies: Flag, warm: Scalar, inject: Scalar, drain: Scalar, memory: Scalar = np.inf
) -> Schedule:
    """From lengths in steps of each walker, rounded up to blocks and held to what the counts can hold."""
    library = jnp if is_traced((plain, warm, inject, drain)) else np
    most = np.array([_MOST_BLOCKS, _MOST_COUNTED // (BLOCK * walkers), _MOST_BLOCKS, _MOST_COUNTED])
    blocks = library.minimum(library.ceil(library.array([warm, inject, drain, memory], float) / BLOCK), most)
    return Schedule(library.asarray(plain, bool), library.asarray(copies, bool), *blocks.astype(np.int32))


def start(
    process: Process, x: AnyArray, t: AnyArray, walkers: int, replicas: int, traced: bool = False, at_zero: bool = False
) -> tuple[Ladder, Replica]:
    """An empty ladder, and a replica spread evenly over the states `x`, of shape `(n, dim)`, at times `t`.

    Walkers start in the middle of the step that holds their time, or else `at_zero` on its beginning.
    """
    scheme, dtype = process.scheme, working_dtype()
    parameters = sum(map(np.size, scheme.scored_leaves))
    capacity = max(min(_POOL_STATES, _POOL_NUMBERS // (x.shape[1] + 2 + parameters)), 4 * walkers)
    if scheme.system.period is not None:
        t = t % (scheme.ticks_per_period * scheme.dt)
    replica = _first_replica(process, *cast((x, t, 0.0 if at_zero else 0.5), dtype), walkers, capacity, traced)
    return first_ladder(replicas, process.bins.size, parameters, dtype), replica


def run_replica(task: Task, replica: Replica, key: Array, axis_name: str | None = None) -> tuple[Report, Replica]:
    process, levels, refill, schedule, advance = task
    with jax.default_matmul_precision("highest"):
        counts, walkers, pool = run_stage(
            process, levels, refill, replica.walkers, replica.pool, schedule, key, axis_name
        )
        after = Replica(walkers, pool, replica.archive)
        after = refill.next_pool(process, levels, after, counts, jnp.where(advance, schedule.inject, 0), ~key)
    pool, archive = choose(advance, after[1:], replica[1:])
    return Report(counts, None if archive is None else archive.log_flux), Replica(walkers, pool, archive)


def run_stacked(task: Task, replicas: Replica, keys: Array, in_turn: bool) -> tuple[Report, Replica]:
    """`run_replica` along the first axis: together, which fills an accelerator, or `in_turn`, which suits a CPU."""
    if in_turn:
        return lax.map(lambda pair: run_replica(task, *pair), (replicas, keys))
    return jax.vmap(functools.partial(run_replica, task, axis_name="stacked"), axis_name="stacked")(replicas, keys)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _first_replica(
    process: Process, x: Array, t: Array, offset: Array, count: int, capacity: int, traced: bool
) -> Replica:
    scheme, rows = process.scheme, np.arange(count) * len(x) // count
    ticks = scheme.ticks_per_period
    tick = None if scheme.system.period is None else jnp.minimum(jnp.floor(t[rows] / scheme.dt), ticks - 1) + offset
    states = process.bins.wrap(split(x[rows].T))
    with jax.default_matmul_precision("highest"):
        index = jax.vmap(process.locate, -1)(states, tick).astype(jnp.int32)
    score = tuple(jnp.zeros((*jnp.shape(leaf), count), x.dtype) for leaf in scheme.scored_leaves)
    born = jnp.zeros_like(index) if traced else None
    left = None if scheme.substeps is None else jnp.zeros(count, x.dtype)
    walkers = Walkers(states, tick, index << FLAG_BITS, score, born, left)
    spare = jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, capacity - count)]), walkers)
    return Replica(walkers, Pool(spare, jnp.int32(count), (spare.code, spare.code) if traced else None))
