"""Join the stages' pieces into one density, and choose the next level set from it.

Arrays with a leading axis of `replicas + 1` hold the jackknife: row `r` leaves replica `r` out, and the last row has
them all. Depths are in units of D: `ln ρ` below its peak.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage.bins import BLOWN, IDLE
from fmcjax._montecarlo.stage.kernel import Counts
from fmcjax._montecarlo.stage.levels import ABSORBING, BEYOND, INSIDE

SIDES = 4


class Tally(NamedTuple):
    """All the visits to each bin, and the length of plain simulation that they stand for. Tallies add."""

    visits: Any  # (replicas + 1, bins)
    scores: Any  # (replicas + 1, bins, 1 + parameters), or None
    log_exposure: Any  # (bins,)


class Ladder(NamedTuple):
    """What the replicas of a climb share."""

    tally: Tally
    depth: Any  # (bins,): the estimate so far; infinite where there is none.
    resolved: Any  # The depth at which a bin expects one visit.
    inside: Any  # (bins,): the set that walkers are reinjected from.
    level: Any
    outer: Any  # (bins,): the next inside set.
    next_level: Any
    log_flux: Any  # (replicas + 1,): the probability that a step of plain simulation leaves the inside set.
    # (replicas,): each one's own flux, up to a factor. Equal weights would let noise on one side bias the other.
    log_weight: Any


class Merge(NamedTuple):
    """The paper's way to place a piece: discard it up to `margin` above its level, and match it there."""

    margin: Any
    side: Any  # (bins,): parts of the outside that do not touch, such as left and right, are each matched alone.


class Piece(NamedTuple):
    """One stage's own estimate."""

    log_probability: Any  # (bins,)
    mismatch: Any  # (replicas + 1,): the shift that matches the overlap, less the shift that the flux gives.


def first_ladder(replicas: int, bins: int, parameters: int, dtype: Any) -> Ladder:
    visits, nowhere, zero = np.zeros((replicas + 1, bins), dtype), np.zeros(bins, bool), np.zeros((), dtype)
    scores = np.zeros((*visits.shape, 1 + parameters), dtype) if parameters else None
    tally, unknown = Tally(visits, scores, np.full(bins, -np.inf, dtype)), np.full(bins, np.inf, dtype)
    return Ladder(tally, unknown, zero, nowhere, zero, nowhere, zero, visits[:, 0].copy(), visits[1:, 0].copy())


@jax.jit
def raise_level(ladder: Ladder, absorbing: Array, rank: Array, level: Array) -> tuple[Ladder, Array]:
    """Set the next level, and give the flags of each bin for the stage that reaches it.

    `rank` is the level above which each bin goes inside: its depth, or more. Any nested sets give the right answer.
    Ghost cells go inside like any others, or the escaping flux would fill every later pool.
    """
    outer = ladder.inside | (rank < level)
    table = ladder.inside * INSIDE + ~outer * BEYOND + absorbing * ABSORBING
    table = table.at[np.array([BLOWN, IDLE])].set(ABSORBING).astype(jnp.int8)
    return ladder._replace(outer=outer, next_level=level), table


@jax.jit
def stitch(
    ladder: Ladder, counts: Counts, absorbing: Array, advance: Any, merge: Merge | None = None
) -> tuple[Ladder, Piece]:
    """Add a stage's counts, stacked over replicas, and if `advance` move up to the next level.

    The piece is placed by the flux: the crossings out of one stage are the injections of the next. With `merge` it
    is placed as in the paper, by matching it to the earlier pieces.
    """
    dtype, replicas, tally = ladder.log_flux.dtype, len(ladder.log_weight), ladder.tally
    trials = counts.trials.astype(dtype)
    shares = (1 - jnp.eye(replicas + 1, replicas, dtype=dtype)) * jnp.exp(ladder.log_weight) * (trials > 0)
    per_trial = shares / (jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-30) * jnp.maximum(trials, 1))

    def pooled(values: Array) -> Array:
        return jnp.tensordot(per_trial, values.astype(dtype), 1, precision="highest")

    visits, measured = pooled(counts.visits), (jnp.arange(len(absorbing)) > IDLE) & ~ladder.inside
    if merge is None:
        kept, log_flux = measured, ladder.log_flux[:, None]
        mismatch = _matching_log_flux(ladder, visits, kept & ~absorbing) - ladder.log_flux
    else:
        kept = measured & (ladder.depth > ladder.level + merge.margin)
        sides = [_matching_log_flux(ladder, visits, kept & ~absorbing & (merge.side == side)) for side in range(SIDES)]
        log_flux, mismatch = jnp.stack(sides, axis=1)[:, merge.side], jnp.zeros_like(ladder.log_flux)
        kept &= jnp.isfinite(log_flux).all(axis=0)

    total = trials.sum()
    scale = jnp.where(kept, total * jnp.exp(log_flux - log_flux[-1]), 0)
    log_exposure = jnp.logaddexp(tally.log_exposure, jnp.where(kept, jnp.log(total) - log_flux[-1], -jnp.inf))
    scores = None if tally.scores is None else tally.scores + scale[..., None] * pooled(counts.scores)
    tally = Tally(tally.visits + scale * visits, scores, log_exposure)
    log_probability = jnp.where(tally.visits[-1] > 0, jnp.log(tally.visits[-1]) - log_exposure, -jnp.inf)
    peak = jnp.max(jnp.where(absorbing, -jnp.inf, log_probability))
    ladder = ladder._replace(tally=tally, depth=peak - log_probability, resolved=peak + jnp.max(log_exposure))

    log_weight = ladder.log_weight + jnp.log(counts.crossings.astype(dtype) / jnp.maximum(trials, 1))
    log_weight = _relative(log_weight) if merge is None else jnp.zeros_like(log_weight)
    advanced = (ladder.outer, ladder.next_level, ladder.log_flux + jnp.log(pooled(counts.crossings)), log_weight)
    staying = (ladder.inside, ladder.level, ladder.log_flux, ladder.log_weight)
    inside, level, next_flux, log_weight = jax.tree.map(lambda a, b: jnp.where(advance, a, b), advanced, staying)
    piece = Piece(jnp.where(measured, jnp.log(visits[-1]) + log_flux[-1], -jnp.inf) - peak, mismatch)
    return ladder._replace(inside=inside, level=level, log_flux=next_flux, log_weight=log_weight), piece


def _matching_log_flux(ladder: Ladder, visits: Array, region: Array) -> Array:
    """The shift that makes a piece agree with the estimate so far, over the top unit of ln ρ in `region`."""
    overlap = region & (ladder.depth < jnp.min(jnp.where(region, ladder.depth, jnp.inf)) + 1)
    reference = jnp.max(ladder.tally.log_exposure)
    earlier = ladder.tally.visits * jnp.where(overlap, jnp.exp(reference - ladder.tally.log_exposure), 0)
    return jnp.log(earlier.sum(axis=1) / jnp.sum(visits * overlap, axis=1)) - reference


@jax.jit
def with_fluxes(ladder: Ladder, log_flux: Array) -> Ladder:
    """Take each replica's flux out of the inside set as given, as tilted kicks give it."""
    replicas = len(log_flux)
    rows = 1 - jnp.eye(replicas + 1, replicas, dtype=log_flux.dtype)
    means = jax.nn.logsumexp(log_flux[None], axis=1, b=rows / rows.sum(axis=1, keepdims=True))
    return ladder._replace(log_flux=means, log_weight=_relative(log_flux))


def _relative(log_weight: Array) -> Array:
    """Weights as fractions of the largest, kept above underflow."""
    return jnp.fmax(log_weight - log_weight.max(), -50)


def add_tallies(a: Tally | None, b: Tally) -> Tally:
    b = jax.tree.map(np.asarray, b)
    if a is None:
        return b
    scores = None if a.scores is None else a.scores + b.scores
    return Tally(a.visits + b.visits, scores, np.logaddexp(a.log_exposure, b.log_exposure))


def jackknife_error(rows: Any) -> Any:
    """The standard error of the last row, from the rows that leave one replica out; NaN if one alone has it all."""
    with np.errstate(invalid="ignore"):
        return ((len(rows) - 2) * rows[:-1].var(axis=0)) ** 0.5
