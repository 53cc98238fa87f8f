"""One stage for one replica: walkers move, fall inside the level set, are reinjected, and fill a histogram.

A stage is a set of excursions. Each starts from a state in the pool and ends when it falls inside or escapes. New
ones start for a given number of steps, and then those under way are run to their end. So a stage needs no burn-in,
and has no bias however many walkers share it.

The first stage, plain Monte Carlo, is the same loop with no inside set. There an escaped walker is replaced by a copy
of another, which makes the density the quasi-stationary one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.bins import IDLE, MOST_BINS, Bins, locate, wrap
from fmcjax._montecarlo.stage.fusion import computed_once, index_once
from fmcjax._montecarlo.stage.levels import ABSORBING, BEYOND, FLAG_BITS, INJECTED, INSIDE, Zones
from fmcjax._montecarlo.stage.pool import Pool, Walkers, choose, empty_like, record
from fmcjax._montecarlo.stage.scheme import Dynamics, State, draw_pairs, normals_at, score_increment, step

# Steps between visits to the histogram and the pool. One walker's crossings in a block fill one 32-bit word.
BLOCK = 32
# Scores change slowly along a path, so one step in this many is enough for their histogram.
_SCORE_STRIDE = 8
_WAITING = IDLE << FLAG_BITS | ABSORBING
_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


class Schedule(NamedTuple):
    """What a stage does, with lengths in blocks."""

    plain: Any  # There is no inside set, so a trial is a step and not an excursion.
    copies: Any  # Carry on with the walkers given, and replace those that escape by copies. Otherwise use the pool.
    warm: Any  # Uncounted.
    inject: Any
    drain: Any  # At most this many more, for the excursions under way to end.
    memory: Any  # Scores forget what is older than between once and twice this.


class Counts(NamedTuple):
    """What a stage reports. It is all that ever passes between replicas."""

    visits: Any  # (bins,)
    scores: Any  # (bins, 1 + parameters): the number of samples, then the sums of their scores. None if not asked.
    trials: Any  # Excursions, or in a plain stage walker-steps.
    crossings: Any
    blocks: Any
    unfinished: Any  # Excursions still under way at the end.


class _Carry(NamedTuple):
    walkers: Walkers
    queue: Walkers
    crossings: Pool
    counts: Counts
    mark: tuple[Array, ...]  # The scores when they last forgot their past.


def run_stage(
    dynamics: Dynamics,
    bins: Bins,
    zones: Zones,
    walkers: Walkers,
    pool: Pool,
    schedule: Schedule,
    key: Array,
    *,
    reflect: bool = False,
    record_band: bool = False,
) -> tuple[Counts, Walkers, Pool]:
    """The counts, the walkers as they end, and the pool for the next stage.

    `reflect` undoes a step that would end inside, in place of reinjecting. `record_band` fills the new pool with
    visits to the band, in place of crossings of the next level.
    """
    width, stop = walkers.number, schedule.warm + schedule.inject
    choices = jnp.where(schedule.copies, width, pool.size)

    def unfinished(carry: _Carry) -> Array:
        blocks = carry.counts.blocks
        return (blocks < stop) | ((carry.counts.unfinished > 0) & (blocks < stop + schedule.drain))

    def run_block(carry: _Carry) -> _Carry:
        counts, walkers = carry.counts, carry.walkers
        queue = _offer_copies(carry.queue, walkers, schedule.copies)
        steps = counts.blocks * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
        offsets, slack = shared_draws(key, steps, choices)
        # The tail of the queue holds waiting walkers, so pointing there ends the injection.
        offsets = jnp.where((counts.blocks < stop) & (choices > 0), offsets, queue.number - width)
        pairs = draw_pairs(dynamics, key, steps[::2, None] >> 1, jnp.arange(width, dtype=jnp.int32))
        draws = (jnp.arange(BLOCK, dtype=jnp.int32), steps, offsets, slack.astype(dynamics.dt.dtype))
        advance = functools.partial(_advance, dynamics, bins, zones, queue, pairs, reflect)
        trail = _trail(
            advance, walkers, draws, in_place=isinstance(walkers.x, tuple) and not (walkers.score or reflect)
        )
        last, beyond, injected = _row(trail, BLOCK - 1), _bits(trail, BEYOND), _bits(trail, INJECTED)

        # An injection that lands beyond the next level is a crossing too.
        was_beyond = beyond << 1 | (walkers.code & BEYOND != 0).astype(jnp.uint32)
        chosen = ~beyond if record_band else beyond & (injected | ~was_beyond)
        counted = counts.blocks >= schedule.warm
        crossings = record(carry.crossings, trail, jnp.where(counted, chosen, 0), steps[0], key)
        index = trail.bin
        trials = jnp.where(schedule.plain, width * BLOCK, jnp.sum(lax.population_count(injected), dtype=jnp.int32))
        counts = Counts(
            visits=_add(counts.visits, index.ravel(), counted.astype(jnp.int32)),
            scores=None if counts.scores is None else _add_scores(counts.scores, index, trail.score, counted),
            trials=counts.trials + jnp.where(counted, trials, 0),
            crossings=crossings.seen,
            blocks=counts.blocks + 1,
            unfinished=jnp.sum(last.code & ABSORBING == 0, dtype=jnp.int32),
        )
        forget = counts.blocks % schedule.memory == 0
        score = choose(forget, jax.tree.map(jnp.subtract, last.score, carry.mark), last.score)
        last = last._replace(x=wrap(bins, last.x), score=score)
        return _Carry(last, queue, crossings, counts, choose(forget, score, carry.mark))

    with jax.default_matmul_precision("highest"):
        walkers = classed(dynamics, bins, zones, walkers)
        walkers = walkers._replace(code=jnp.where(schedule.copies, walkers.code, _WAITING))
        zero, parameters = jnp.int32(0), sum(score[..., 0].size for score in walkers.score)
        scores = jnp.zeros((bins.size, 1 + parameters), dynamics.dt.dtype) if parameters else None
        counts = Counts(jnp.zeros(bins.size, jnp.int32), scores, zero, zero, zero, zero)
        queue = _queue(classed(dynamics, bins, zones, pool.states), pool.size, width)
        start = _Carry(walkers, queue, empty_like(pool), counts, jax.tree.map(jnp.zeros_like, walkers.score))
        end = lax.while_loop(unfinished, run_block, start)
    return end.counts, end.walkers, end.crossings


def shared_draws(key: Array, steps: Array, choices: Array) -> tuple[Array, Array]:
    """For each step, where in the queue the walkers' replacements start, and an exponential number for the edges."""
    first, second = kicks.random_words(key, steps, kicks.SHARED)
    return (first % jnp.maximum(choices, 1).astype(jnp.uint32)).astype(jnp.int32), -jnp.log(kicks.uniform(second))


def classed(dynamics: Dynamics, bins: Bins, zones: Zones, walkers: Walkers) -> Walkers:
    """The same states, with the flags of these zones."""
    index = walkers.bin
    flags = jax.vmap(functools.partial(zones.flags, bins, dynamics), -1)(index, walkers.x, walkers.tick)
    return walkers._replace(code=index << FLAG_BITS | flags)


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


def _offer_copies(queue: Walkers, walkers: Walkers, wanted: Array) -> Walkers:
    """Put the walkers themselves at the head of the queue, if `wanted`."""

    def overwrite(whole: Array, part: Array) -> Array:
        twice = jnp.concatenate([part, part], axis=-1)
        return lax.dynamic_update_slice_in_dim(whole, jnp.where(wanted, twice, whole[..., : twice.shape[-1]]), 0, -1)

    return jax.tree.map(overwrite, queue, walkers._replace(code=walkers.code | INJECTED))


def _trail(advance: Callable[[Walkers, Any], Walkers], walkers: Walkers, draws: Any, in_place: bool) -> Walkers:
    """The walkers after each step of a block.

    Stepping `in_place`, from one row to the next, saves a second store of each array. It pays only where nothing but
    the step reads the old state, since otherwise XLA copies the whole trail.
    """
    if not in_place:
        return lax.scan(lambda old, drawn: (advance(old, drawn),) * 2, walkers, draws)[1]

    def next_row(trail: Walkers, drawn: Any) -> tuple[Walkers, None]:
        row = drawn[0]
        put = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, trail, advance(_row(trail, (row - 1) & (BLOCK - 1)), drawn)), None

    start = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (BLOCK, *leaf.shape)), walkers)
    return lax.scan(next_row, start, draws)[0]


def _advance(
    dynamics: Dynamics,
    bins: Bins,
    zones: Zones,
    queue: Walkers,
    pairs: State,
    reflect: bool,
    walkers: Walkers,
    draws: Any,
) -> Walkers:
    """One step of every walker."""
    row, count, offset, slack = draws

    def move(old: Walkers, spare: Walkers, normals: State) -> Walkers:
        x = jax.tree.map(computed_once, step(dynamics, old.x, old.tick, normals))
        tick = jax.tree.map(computed_once, dynamics.next_tick(old.tick))
        # The old flag rides above the bin. If each choice below read it from the trail, XLA would copy the trail.
        place = locate(bins, dynamics, x, tick, old.x, slack)
        place = index_once(jnp.where(old.code & ABSORBING != 0, place + MOST_BINS, place))
        index, escaped = place & (MOST_BINS - 1), place >= MOST_BINS
        flags = zones.flags(bins, dynamics, index, x, tick)
        gain = score_increment(dynamics, old.x, old.tick, normals) if old.score else ()
        new = Walkers(x, tick, index << FLAG_BITS | flags, jax.tree.map(jnp.add, old.score, gain), old.born)
        fell = flags & INSIDE != 0
        if reflect:
            return choose(escaped, spare, choose(fell, old._replace(code=old.code & ~INJECTED), new))
        return choose(fell | escaped, spare._replace(born=None if old.born is None else count), new)

    spares = jax.tree.map(lambda leaf: _slice(leaf, offset, walkers.number, axis=-1), queue)
    normals = normals_at(dynamics, _row(pairs, row >> 1), row)
    return jax.vmap(move, -1, -1)(walkers, spares, normals)


def _row(rows: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda leaf: _slice(leaf, index, 1)[0], rows)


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
    return _add(totals, jnp.where(counted, index, len(totals)).ravel(), rows)
