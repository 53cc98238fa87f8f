"""Join the stages' pieces into one density, and choose the next level set from it.

Arrays with a leading axis of `replicas + 1` hold the jackknife: row `r` leaves replica `r` out, and the last row has
them all. Depths are in units of D: `ln ρ` below its peak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy.special import logsumexp

from fmcjax._montecarlo.stage.bins import BLOWN, IDLE, Values
from fmcjax._montecarlo.stage.walkers import ABSORBING, BEYOND, INSIDE
from fmcjax._problem.grid import Grid
from fmcjax._support.types import AnyArray, Scalar

SIDES = 4


class Counts(NamedTuple):
    """What a stage reports. It is all that ever passes between replicas."""

    visits: Array  # (bins,)
    scores: Array | None  # (bins, 1 + parameters): the number of samples, then the sums of their scores.
    trials: Array  # Excursions, or in a plain stage walker-steps.
    crossings: Array
    blocks: Array
    unfinished: Array  # Excursions still under way at the end.


class Tally(NamedTuple):
    """All the visits to each bin, and the length of plain simulation that they stand for. Tallies add."""

    visits: AnyArray  # (replicas + 1, bins)
    scores: AnyArray | None  # (replicas + 1, bins, 1 + parameters)
    log_exposure: AnyArray  # (bins,)

    def log_probability(self) -> AnyArray:
        """Of each bin, up to a constant in each row."""
        library = self.visits.__array_namespace__()
        with np.errstate(divide="ignore"):
            return library.log(self.visits.astype(float)) - library.where(self.visits[-1] > 0, self.log_exposure, 0)

    def without(self, bins: np.ndarray) -> "Tally":
        """On the host, as if these had never been measured."""
        visits, scores, log_exposure = jax.tree.map(np.array, self)
        visits[:, bins], log_exposure[bins] = 0, -np.inf
        if scores is not None:
            scores[:, bins] = 0
        return Tally(visits, scores, log_exposure)

    def score_by_bin(self) -> tuple[AnyArray, AnyArray]:
        """The mean score, `(replicas + 1, bins, parameters)`, and whether there is one; where not, it is zero.

        It is the derivative of `log_probability`, up to a constant in each row.
        """
        assert self.scores is not None
        library, samples = self.scores.__array_namespace__(), self.scores[..., :1]
        return self.scores[..., 1:] / library.where(samples > 0, samples, 1), samples[..., 0] > 0

    def mean_score(self, bins: np.ndarray) -> np.ndarray:
        """Over the bins that a mask marks, on the host: `(replicas + 1, parameters)`, NaN if none has a score.

        The derivative of the log of the ratio of two sets' probabilities is the difference of their mean scores.
        """
        scores, known = (np.asarray(array)[:, bins] for array in self.score_by_bin())
        log_weights = np.where(known, np.asarray(self.log_probability())[:, bins], -np.inf)
        with np.errstate(invalid="ignore"):
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True, initial=-np.inf))
            return np.einsum("rb,rbp->rp", weights, scores) / weights.sum(axis=1, keepdims=True)


class Ladder(NamedTuple):
    """What the replicas of a climb share."""

    tally: Tally
    depth: AnyArray  # (bins,): the estimate so far; infinite where there is none.
    resolved: AnyArray  # The depth at which a bin expects one visit.
    inside: AnyArray  # (bins,): the set that walkers are reinjected from.
    level: AnyArray
    outer: AnyArray  # (bins,): the next inside set.
    next_level: AnyArray
    log_flux: AnyArray  # (replicas + 1,): the probability that a step of plain simulation leaves the inside set.
    # (replicas,): each one's own flux, up to a factor. Equal weights would let noise on one side bias the other.
    log_weight: AnyArray

    def capped_depth(self) -> np.ndarray:
        """On the host, and finite, so that it can be interpolated."""
        return np.minimum(np.asarray(self.depth), float(self.resolved) + 1)


class ByFlux(NamedTuple):
    """Place a piece by the flux: the crossings out of one stage are the injections of the next."""

    def place(self, ladder: Ladder, visits: Array, measured: Array, absorbing: Array) -> tuple[AnyArray, ...]:
        """The bins in which the piece is kept, its log flux in each, and its mismatch with the earlier pieces."""
        mismatch = _matching_log_flux(ladder, visits, measured & ~absorbing) - ladder.log_flux
        return measured, ladder.log_flux[:, None], mismatch

    def weights(self, log_weight: Array) -> Array:
        return _relative(log_weight)


class ByMatching(NamedTuple):
    """The paper's way to place a piece: discard it up to `margin` above its level, and match it there."""

    margin: Scalar
    side: AnyArray  # (bins,): parts of the outside that do not touch, such as left and right, are each matched alone.

    def place(self, ladder: Ladder, visits: Array, measured: Array, absorbing: Array) -> tuple[AnyArray, ...]:
        kept = measured & (ladder.depth > ladder.level + self.margin)
        sides = [_matching_log_flux(ladder, visits, kept & ~absorbing & (self.side == side)) for side in range(SIDES)]
        log_flux = jnp.stack(sides, axis=1)[:, self.side]
        return kept & jnp.isfinite(log_flux).all(axis=0), log_flux, jnp.zeros_like(ladder.log_flux)

    def weights(self, log_weight: Array) -> Array:
        return jnp.zeros_like(log_weight)


Placement = ByFlux | ByMatching


class Piece(NamedTuple):
    """One stage's own estimate."""

    log_probability: AnyArray  # (bins,)
    mismatch: AnyArray  # (replicas + 1,): the shift that matches the overlap, less the shift that the flux gives.


def first_ladder(replicas: int, bins: int, parameters: int, dtype: DTypeLike) -> Ladder:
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
    table = jnp.asarray(table).at[np.array([BLOWN, IDLE])].set(ABSORBING).astype(jnp.int8)
    return ladder._replace(outer=outer, next_level=level), table


@jax.jit
def stitch(
    ladder: Ladder, counts: Counts, absorbing: Array, advance: Array, placement: Placement, fluxes: Array | None = None
) -> tuple[Ladder, Piece]:
    """Add a stage's counts, stacked over replicas, and if `advance` move up to the next level.

    `fluxes` is the log of each replica's flux out of the next inside set, where its crossings do not measure that.
    """
    dtype, replicas, tally = ladder.log_flux.dtype, len(ladder.log_weight), ladder.tally
    trials = counts.trials.astype(dtype)
    rows = 1 - jnp.eye(replicas + 1, replicas, dtype=dtype)
    shares = rows * jnp.exp(ladder.log_weight) * (trials > 0)
    per_trial = shares / (jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-30) * jnp.maximum(trials, 1))

    def pooled(values: Array) -> Array:
        return jnp.tensordot(per_trial, values.astype(dtype), 1, precision="highest")

    visits, measured = pooled(counts.visits), (jnp.arange(len(absorbing)) > IDLE) & ~ladder.inside
    kept, log_flux, mismatch = placement.place(ladder, visits, measured, absorbing)
    total = trials.sum()
    scale = jnp.where(kept, total * jnp.exp(log_flux - log_flux[-1]), 0)
    log_exposure = jnp.logaddexp(tally.log_exposure, jnp.where(kept, jnp.log(total) - log_flux[-1], -jnp.inf))
    scores = jax.tree.map(lambda old, new: old + scale[..., None] * pooled(new), tally.scores, counts.scores)
    tally = Tally(tally.visits + scale * visits, scores, log_exposure)
    log_probability = tally.log_probability()[-1]
    peak = jnp.max(jnp.where(absorbing, -jnp.inf, log_probability))
    ladder = ladder._replace(tally=tally, depth=peak - log_probability, resolved=peak + jnp.max(log_exposure))

    if fluxes is None:
        crossed = jnp.log(counts.crossings.astype(dtype) / jnp.maximum(trials, 1))
        outflow = (ladder.log_flux + jnp.log(pooled(counts.crossings)), placement.weights(crossed + ladder.log_weight))
    else:
        outflow = (jax.nn.logsumexp(fluxes[None], axis=1, b=rows / rows.sum(axis=1, keepdims=True)), _relative(fluxes))
    advanced = (ladder.outer, ladder.next_level, *outflow)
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


def _relative(log_weight: Array) -> Array:
    """Weights as fractions of the largest, kept above underflow."""
    return jnp.fmax(log_weight - log_weight.max(), -50)


def add_tallies(a: Tally | None, b: Tally) -> Tally:
    b = jax.tree.map(np.asarray, b)
    if a is None:
        return b
    scores = jax.tree.map(np.add, a.scores, b.scores)
    return Tally(a.visits + b.visits, scores, np.logaddexp(a.log_exposure, b.log_exposure))


def normalised(grid: Grid, rows: Values) -> Values:
    """The log of the density, from that of the probability of each cell. It integrates to 1 at each phase."""
    log_sum = logsumexp if isinstance(rows, np.ndarray) else jax.nn.logsumexp
    log_volume = np.log(grid.widths).sum().item()
    with np.errstate(invalid="ignore"):
        return rows - (log_sum(rows, tuple(range(1, len(grid.axes) + 1)), keepdims=True) + log_volume)


def jackknife_error(rows: Values) -> Values:
    """The standard error of the last row, from the rows that leave one replica out; NaN if one alone has it all."""
    with np.errstate(invalid="ignore"):
        return ((len(rows) - 2) * rows[:-1].var(axis=0)) ** 0.5


def with_error(rows: Values) -> tuple[Values, Values]:
    """The value and its standard error; both NaN unless at least two replicas saw it."""
    error, library = jackknife_error(rows), rows.__array_namespace__()
    return library.where(library.isfinite(error), rows[-1], np.nan), error
