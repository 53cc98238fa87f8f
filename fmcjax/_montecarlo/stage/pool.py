"""The reinjection location probability, as a pool of the states in which walkers crossed a level.

A pool holds whole states, with their phase, velocity and hidden variables, so reinjecting from it is exact for the
discretised process and leaves no artefact at the boundary.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.fusion import gather, index_once
from fmcjax._montecarlo.stage.walkers import Walkers
from fmcjax._support.types import Tree


class Pool(NamedTuple):
    """A uniform sample of the `seen` crossings of a level: all of them, while they fit."""

    states: Walkers
    seen: Array
    address: tuple[Array, Array] | None = None  # The step and the walker of each crossing; kept only for paths.

    @property
    def size(self) -> Array:
        return self.seen.clip(max=self.states.number)


class Archive(NamedTuple):
    """States from all bands so far, each band about equally often, for a refill that draws on more than the last."""

    states: Walkers
    log_mass: Array  # The probability of each state's band.
    bands: Array
    log_flux: Array  # The probability that a step leaves the present inside set.


class Replica(NamedTuple):
    """What one replica carries from stage to stage."""

    walkers: Walkers
    pool: Pool
    archive: Archive | None = None


def empty_like(pool: Pool) -> Pool:
    blank = jax.tree.map(jnp.zeros_like, pool.states)
    return Pool(blank, jnp.int32(0), None if blank.born is None else (blank.code, blank.code))


def record(
    pool: Pool, claims: Array, trail: Walkers, chosen: Array, first_step: Array, key: Array
) -> tuple[Pool, Array]:
    """Add some steps of a block to the pool, by reservoir sampling once it is full.

    `trail` has the block's steps on its first axis, and `chosen` has one bit a step for each walker. Few steps are
    chosen, so they are looked up, and only they are copied. `claims` numbers the crossing in each slot.
    """
    width, capacity = trail.number, pool.states.number
    each = lax.population_count(chosen).astype(jnp.int32)
    ends = jnp.cumsum(each, dtype=jnp.int32)
    few, total = -(-width // 2), ends[-1]
    tickets = _tickets(ends - each, len(trail.code), few)

    def copy_batch(batch: int, count: Array, carried: tuple[Tree, Array]) -> tuple[Tree, Array]:
        stored, claims = carried
        rank = count * batch + jnp.arange(batch, dtype=jnp.int32)
        ticket = lax.dynamic_slice_in_dim(tickets, count * batch, batch, allow_negative_indices=False)
        owner = ticket >> 5
        row = _nth_set_bit(gather(chosen, owner), ticket & 31)
        entries = jax.tree.map(functools.partial(_entries, row, owner), trail)
        number = pool.seen + rank
        lottery = kicks.uniform(kicks.random_words(key, number, kicks.LOTTERY)[0]) * (number + 1).astype(jnp.float32)
        slot = jnp.where(number < capacity, number, jnp.minimum(lottery, capacity).astype(jnp.int32))
        slot = index_once(jnp.where(rank < total, slot, capacity))
        # A device may let any of a slot's writers win, and another for each array. So the last is chosen first.
        claims = claims.at[slot].max(number, mode="drop", wrap_negative_indices=False)
        slot = index_once(jnp.where(gather(claims, jnp.minimum(slot, capacity - 1)) == number, slot, capacity))
        new = (entries, None if pool.address is None else (first_step + row, owner))
        put = jax.tree.map(lambda a, b: a.at[..., slot].set(b, mode="drop", wrap_negative_indices=False), stored, new)
        return put, claims

    # An accelerator would wait for the host at each turn of a loop, so it takes the whole block at once.
    (states, address), claims = lax.platform_dependent(
        ((pool.states, pool.address), claims),
        cpu=functools.partial(lax.fori_loop, jnp.int32(0), -(-total // few), functools.partial(copy_batch, few)),
        default=functools.partial(copy_batch, trail.code.size, jnp.int32(0)),
    )
    return Pool(states, pool.seen + total, address), claims


def _entries(row: Array, walker: Array, rows: Array) -> Array:
    """Some steps from an array of a trail, with no copy of the whole."""
    if rows.ndim == 2:
        return gather(rows.ravel(), index_once(row * rows.shape[1] + walker))
    places = rows.at[index_once(row), ..., index_once(walker)]
    return jnp.moveaxis(places.get(mode="promise_in_bounds", wrap_negative_indices=False), 0, -1)


def _tickets(starts: Array, bits: int, padding: int) -> Array:
    """`32 walker + n` for the `n`-th chosen step of each walker, in order, given where each walker's begin.

    Each walker writes 32 tickets, and the next one's overwrite those that it does not need.
    """
    written = jnp.arange(len(starts) * bits, dtype=jnp.int32).reshape(-1, bits)
    windows = lax.ScatterDimensionNumbers((1,), (), (0,))
    blank = jnp.zeros(written.size + padding, jnp.int32)
    return lax.scatter_max(blank, starts[:, None], written, windows, mode="promise_in_bounds")


def _nth_set_bit(word: Array, n: Array) -> Array:
    """The position of the `n`-th set bit, counted from zero and from the low end, by bisection."""
    position = jnp.zeros_like(word)
    for span in (16, 8, 4, 2, 1):
        below = lax.population_count(word & ((jnp.uint32(1) << (position + span)) - 1)).astype(jnp.int32)
        position += jnp.where(below <= n, jnp.uint32(span), jnp.uint32(0))
    return position.astype(jnp.int32)
