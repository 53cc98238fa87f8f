"""One stage for one replica: walkers move, fall inside the level set, are reinjected, and fill a histogram.

A stage is a set of excursions. Each starts from a state in the pool and ends when it falls inside or escapes. New
ones start for a given number of steps, and then those under way are run to their end. So a stage needs no burn-in,
and has no bias however many walkers share it.

The first stage, plain Monte Carlo, is the same loop with no inside set. There an escaped walker is replaced by a copy
of another, which makes the density the quasi-stationary one.

With `substeps`, what is called a step here is one substep of each walker.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.bins import IDLE, MOST_BINS
from fmcjax._montecarlo.stage.fusion import computed_once, index_once
from fmcjax._montecarlo.stage.lanes import over_walkers
from fmcjax._montecarlo.stage.levels import Levels
from fmcjax._montecarlo.stage.pool import Pool, empty_like, record
from fmcjax._montecarlo.stage.process import Process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.stitching import Counts
from fmcjax._montecarlo.stage.walkers import ABSORBING, BEYOND, FLAG_BITS, INJECTED, INSIDE, State, Walkers, choose
from fmcjax._support.types import Flag, Scalar, Tree

# Steps between visits to the histogram and the pool. One walker's crossings in a block fill one 32-bit word.
BLOCK = 32
# Scores change slowly along a path, so one step in this many is enough for their histogram.
_SCORE_STRIDE = 8
_WAITING = IDLE << FLAG_BITS | ABSORBING
_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


class Schedule(NamedTuple):
    """What a stage does, with lengths in blocks."""

    plain: Flag  # There is no inside set, so a trial is a step and not an excursion.
    copies: Flag  # Carry on with the walkers given, and replace those that escape by copies. Otherwise use the pool.
    warm: Scalar  # Uncounted.
    inject: Scalar
    drain: Scalar  # At most this many more, for the excursions under way to end.
    memory: Scalar  # Scores forget what is older than between once and twice this.


class _Carry(NamedTuple):
    walkers: Walkers
    trail: Walkers  # The walkers after each step of the last block, kept only so that its memory is used again.
    queue: Walkers
    crossings: Pool
    claims: Array
    counts: Counts
    mark: tuple[Array, ...]  # The scores when they last forgot their past.


class _Draws(NamedTuple):
    """What all walkers share in one step."""

    row: Array  # In the block.
    step: Array
    offset: Array  # Into the queue.
    slack: Array


def run_stage(
    process: Process,
    levels: Levels,
    refill: Refill,
    walkers: Walkers,
    pool: Pool,
    schedule: Schedule,
    key: Array,
    axis_name: str | None = None,
) -> tuple[Counts, Walkers, Pool]:
    """The counts, the walkers as they end, and the states that `refill` records.

    Replicas that are mapped along `axis_name` share one loop. If each had its own condition, `vmap` would choose
    between the old and the new value of the whole carry in every block. One that has finished holds waiting walkers.
    """
    scheme, bins = process.scheme, process.bins
    width, stop = walkers.number, schedule.warm + schedule.inject
    choices = jnp.where(schedule.copies, width, pool.size)

    def unfinished(counts: Counts) -> Array:
        return (counts.blocks < stop) | ((counts.unfinished > 0) & (counts.blocks < stop + schedule.drain))

    def goes_on(carry: _Carry) -> Array:
        if axis_name is None:
            return unfinished(carry.counts)
        return lax.pmax(unfinished(carry.counts).astype(jnp.int32), axis_name) > 0

    def run_block(carry: _Carry) -> _Carry:
        counts, walkers = carry.counts, carry.walkers
        queue = _offer_copies(carry.queue, walkers, schedule.copies)
        steps = counts.blocks * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
        offsets, slack = shared_draws(key, steps, choices)
        # The tail of the queue holds waiting walkers, so pointing there ends the injection.
        offsets = jnp.where((counts.blocks < stop) & (choices > 0), offsets, queue.number - width)
        pairs = scheme.draw_pairs(key, steps[::2, None] >> 1, jnp.arange(width, dtype=jnp.int32))
        draws = _Draws(jnp.arange(BLOCK, dtype=jnp.int32), steps, offsets, slack.astype(scheme.dt.dtype))
        advance = functools.partial(_advance, process, levels, refill, queue, pairs)
        in_place = isinstance(walkers.x, tuple) and not walkers.score and refill.excursions
        trail = _trail(advance, walkers, carry.trail, draws, in_place)
        last, beyond, injected = _row(trail, BLOCK - 1), _bits(trail, BEYOND), _bits(trail, INJECTED)

        # An injection that lands beyond the next level is a crossing too.
        was_beyond = beyond << 1 | (walkers.code & BEYOND != 0).astype(jnp.uint32)
        chosen = refill.recorded(beyond, beyond & (injected | ~was_beyond))
        counted = (counts.blocks >= schedule.warm) & unfinished(counts)
        crossings, claims = record(carry.crossings, carry.claims, trail, jnp.where(counted, chosen, 0), steps[0], key)
        index = trail.bin
        whole_steps = width * BLOCK if trail.left is None else jnp.sum(trail.left == 0, dtype=jnp.int32)
        trials = jnp.where(schedule.plain, whole_steps, jnp.sum(lax.population_count(injected), dtype=jnp.int32))
        counts = Counts(
            visits=_add(counts.visits, index.ravel(), counted.astype(jnp.int32)),
            scores=None if counts.scores is None else _add_scores(counts.scores, index, trail.score, counted),
            trials=counts.trials + jnp.where(counted, trials, 0),
            crossings=crossings.seen,
            blocks=counts.blocks + unfinished(counts),
            unfinished=jnp.sum(last.code & ABSORBING == 0, dtype=jnp.int32),
        )
        forget = counts.blocks % schedule.memory == 0
        score = choose(forget, jax.tree.map(jnp.subtract, last.score, carry.mark), last.score)
        last = last._replace(x=bins.wrap(last.x), score=score)
        return _Carry(last, trail, queue, crossings, claims, counts, choose(forget, score, carry.mark))

    walkers = _classed(process, levels, walkers)
    walkers = walkers._replace(code=jnp.where(schedule.copies, walkers.code, _WAITING))
    zero, parameters = jnp.int32(0), sum(map(jnp.size, scheme.scored_leaves))
    scores = jnp.zeros((bins.size, 1 + parameters), scheme.dt.dtype) if parameters else None
    counts = Counts(jnp.zeros(bins.size, jnp.int32), scores, zero, zero, zero, zero)
    queue = _queue(_classed(process, levels, pool.states), pool.size, width)
    claims = jnp.zeros_like(pool.states.code)
    trail = jax.tree.map(lambda leaf: jnp.zeros((BLOCK, *leaf.shape), leaf.dtype), walkers)
    start = _Carry(walkers, trail, queue, empty_like(pool), claims, counts, jax.tree.map(jnp.zeros_like, walkers.score))
    end = lax.while_loop(goes_on, run_block, start)
    return end.counts, end.walkers, end.crossings


def shared_draws(key: Array, steps: Array, choices: Array) -> tuple[Array, Array]:
    """For each step, where in the queue the walkers' replacements start, and an exponential number for the edges."""
    first, second = kicks.random_words(key, steps, kicks.SHARED)
    return (first % jnp.maximum(choices, 1).astype(jnp.uint32)).astype(jnp.int32), -jnp.log(kicks.uniform(second))


def _classed(process: Process, levels: Levels, walkers: Walkers) -> Walkers:
    """The same states, with the flags of these levels."""
    flags = jax.vmap(functools.partial(levels.flags, process), -1)(walkers.bin, walkers.x, walkers.tick)
    if walkers.left is not None:
        flags = jnp.where(walkers.left > 0, 0, flags)
    return walkers._replace(code=walkers.bin << FLAG_BITS | flags)


def _queue(states: Walkers, size: Array, width: int) -> Walkers:
    """A pool's states, continued cyclically for `width` more, and at the very end `width` waiting walkers.

    In each step the walkers take their replacements from one slice of it, at a random offset. Every state is as
    likely as any other, and a slice costs far less than a random draw for each walker.
    """
    states = states._replace(code=states.code | INJECTED)
    head = states.take(jnp.arange(width, dtype=jnp.int32) % jnp.maximum(size, 1))
    waiting = head._replace(code=jnp.full_like(head.code, _WAITING))
    queue = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), states, head, waiting)
    return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, size, -1), queue, head)


def _offer_copies(queue: Walkers, walkers: Walkers, wanted: Flag) -> Walkers:
    """Put the walkers themselves at the head of the queue, if `wanted`."""

    def overwrite(whole: Array, part: Array) -> Array:
        twice = jnp.concatenate([part, part], axis=-1)
        return lax.dynamic_update_slice_in_dim(whole, jnp.where(wanted, twice, whole[..., : twice.shape[-1]]), 0, -1)

    code = walkers.code | INJECTED
    if walkers.left is not None:  # Copies of walkers in mid-step would favour the places where substeps are many.
        code = jnp.where(walkers.left > 0, _WAITING, code)
    return jax.tree.map(overwrite, queue, walkers._replace(code=code))


def _trail(
    advance: Callable[[Walkers, _Draws], Walkers], walkers: Walkers, trail: Walkers, draws: _Draws, in_place: bool
) -> Walkers:
    """The walkers after each step of a block.

    Stepping `in_place`, from one row to the next, saves a second store of each array. It pays only where nothing but
    the step reads the old state, since otherwise XLA copies the whole trail.
    """

    def next_row(carried: tuple[Walkers | None, Walkers], drawn: _Draws) -> tuple[tuple[Walkers | None, Walkers], None]:
        old, trail = carried
        new = advance(_row(trail, (drawn.row - 1) & (BLOCK - 1)) if old is None else old, drawn)
        return (None if in_place else new, _with_row(trail, drawn.row, new)), None

    start: tuple[Walkers | None, Walkers] = (
        (None, _with_row(trail, BLOCK - 1, walkers)) if in_place else (walkers, trail)
    )
    return lax.scan(next_row, start, draws)[0][1]


def _advance(
    process: Process, levels: Levels, refill: Refill, queue: Walkers, pairs: State, walkers: Walkers, draws: _Draws
) -> Walkers:
    """One step of every walker."""
    scheme = process.scheme

    def move(old: Walkers, spare: Walkers, normals: State) -> Walkers:
        substep = scheme.substep(old.x, old.tick, old.left)
        x, tick = jax.tree.map(computed_once, (substep.end(normals), scheme.next_tick(old.tick)))
        # The old flag rides above the bin. If each choice below read it from the trail, XLA would copy the trail.
        place = process.locate(x, tick, substep, draws.slack)
        place = index_once(jnp.where(old.code & ABSORBING != 0, place + MOST_BINS, place))
        index, escaped = place & (MOST_BINS - 1), place >= MOST_BINS
        flags = levels.flags(process, index, x, tick)
        score = jax.tree.map(jnp.add, old.score, substep.score(normals))
        new = Walkers(x, tick, index << FLAG_BITS | flags, score, old.born)
        spare = spare._replace(born=None if old.born is None else draws.step)
        new = _unless_midway(old, new, substep.left)
        return refill.survivor(old, new, spare, (flags if old.left is None else new.code) & INSIDE != 0, escaped)

    spares = jax.tree.map(lambda leaf: _slice(leaf, draws.offset, walkers.number, axis=-1), queue)
    return over_walkers(move)(walkers, spares, scheme.normals_at(_row(pairs, draws.row >> 1), draws.row))


def _unless_midway(old: Walkers, new: Walkers, left: Array | None) -> Walkers:
    """A walker with a share of its step `left` is in no bin, and keeps its clock and its side of the next level."""
    if left is None:
        return new
    midway = new._replace(tick=old.tick, code=IDLE << FLAG_BITS | old.code & BEYOND, left=left)
    return choose((left > 0) & (new.code & ABSORBING == 0), midway, new._replace(left=jnp.zeros_like(left)))


def _row(rows: Tree, index: Array | int) -> Tree:
    return jax.tree.map(lambda leaf: _slice(leaf, index, 1)[0], rows)


def _with_row(rows: Tree, index: Array | int, new: Tree) -> Tree:
    put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
    return jax.tree.map(put, rows, new)


def _bits(trail: Walkers, flag: int) -> Array:
    """For each walker, a word with one bit a step: whether it had the flag."""
    place = jnp.uint32(1) << jnp.arange(BLOCK, dtype=jnp.uint32)[:, None]
    return jnp.sum(jnp.where(trail.code & flag != 0, place, 0), axis=0, dtype=jnp.uint32)


def _add(totals: Array, index: Array, values: Array) -> Array:
    return totals.at[index].add(values, mode="drop", wrap_negative_indices=False)


def _add_scores(totals: Array, index: Array, scores: tuple[Array, ...], counted: Array) -> Array:
    index = index[_SCORE_STRIDE - 1 :: _SCORE_STRIDE]
    columns = [jnp.moveaxis(s[_SCORE_STRIDE - 1 :: _SCORE_STRIDE], -1, 1).reshape(index.size, -1) for s in scores]
    rows = jnp.concatenate([jnp.ones_like(columns[0][:, :1]), *columns], axis=1)
    index = jnp.where(counted, index, len(totals)).ravel()
    return lax.platform_dependent(totals, index, rows, cpu=_add, default=_add_in_any_order)


def _add_in_any_order(totals: Array, index: Array, rows: Array) -> Array:
    """An accelerator adds to a bin in no fixed order, which changes a sum of floats but not one of integers."""
    # Each bin has its own unit, or one huge score would round all other bins' sums to zero.
    largest = jnp.zeros_like(totals).at[index].max(jnp.abs(rows), mode="drop", wrap_negative_indices=False)
    units = largest * (len(rows) / 2**30) + jnp.finfo(rows.dtype).tiny
    whole_units = jnp.round(rows / units.at[index].get(mode="clip")).astype(jnp.int32)
    return totals + units * _add(jnp.zeros(totals.shape, jnp.int32), index, whole_units)
