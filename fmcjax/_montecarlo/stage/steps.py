"""The discretised process, and the walkers with which a climb begins."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.climbing.replicas import Replica
from fmcjax._montecarlo.reinjection.tilting import Archive
from fmcjax._montecarlo.stage.bins import Bins, locate, wrap
from fmcjax._montecarlo.stage.levels import FLAG_BITS
from fmcjax._montecarlo.stage.pool import Pool, Walkers
from fmcjax._montecarlo.stage.scheme import Dynamics, split
from fmcjax._problem.model import Map, System
from fmcjax._support.precision import cast, working_dtype

# A pool has at most this many states, and about this many numbers.
_POOL_STATES, _POOL_NUMBERS = 2**16, 2**19


def make_dynamics(system: System, D: Any, dt: Any, scored: tuple[int, ...] = ()) -> Dynamics:
    """With a drive, `dt` must divide the period."""
    ticks = None if system.period is None else (system.period / dt + 0.5) // 1
    inverse = np.linalg.pinv(noisy_columns(system)) if scored else None
    return cast(Dynamics(system._bare(working_dtype()), D, dt, ticks, scored, inverse), working_dtype())


def noisy_columns(system: System) -> np.ndarray:
    """A constant σ, without its columns of zeros."""
    sigma = np.ones(system.dim) if system.noise is None else np.asarray(system.noise, float)
    return (np.diag(sigma) if sigma.ndim == 1 else sigma)[:, system._noisy_columns]


def first_replica(dynamics: Dynamics, bins: Bins, x: Any, t: Any, walkers: int, traced: bool = False) -> Replica:
    """Walkers spread evenly over the states `x`, of shape `(n, dim)`, at times `t`. The pool holds the same states."""
    leaves = jax.tree.leaves(dynamics.system.params)
    numbers = x.shape[1] + 2 + sum(np.size(leaves[index]) for index in dynamics.scored)
    capacity = max(min(_POOL_STATES, _POOL_NUMBERS // numbers), 4 * walkers)
    if dynamics.ticks_per_period is not None:
        t = t % (dynamics.ticks_per_period * dynamics.dt)
    return _first_replica(dynamics, bins, *cast((x, t), working_dtype()), walkers, capacity, traced)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _first_replica(
    dynamics: Dynamics, bins: Bins, x: Array, t: Array, count: int, capacity: int, traced: bool
) -> Replica:
    rows = np.arange(count) * len(x) // count
    ticks = dynamics.ticks_per_period
    tick = None if ticks is None else jnp.minimum(jnp.floor(t[rows] / dynamics.dt), ticks - 1) + 0.5
    states = wrap(bins, split(x[rows].T))
    index = jax.vmap(functools.partial(locate, bins, dynamics), -1)(states, tick).astype(jnp.int32)
    leaves = jax.tree.leaves(dynamics.system.params)
    score = tuple(jnp.zeros((*jnp.shape(leaves[leaf]), count), x.dtype) for leaf in dynamics.scored)
    walkers = Walkers(states, tick, index << FLAG_BITS, score, jnp.zeros_like(index) if traced else None)

    spare = jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, capacity - count)]), walkers)
    pool = Pool(spare, jnp.int32(count), (spare.code, spare.code) if traced else None)
    archive = Archive(spare, jnp.zeros(capacity, x.dtype), jnp.int32(0), jnp.zeros((), x.dtype))
    return Replica(walkers, pool, archive if isinstance(dynamics.system, Map) else None)
