"""From a tally to densities and rates on the user's grid. The first axis of every array is the jackknife's."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo import bins as binning
from fmcjax._montecarlo.plan import Plan
from fmcjax._montecarlo.stitching import Tally, jackknife_error

# Beyond the depth asked for, a cell is reported only if it is known this well.
_FRINGE_ERROR = 0.35


class Estimate(NamedTuple):
    log_density: np.ndarray
    log_fluxes: np.ndarray  # (rows, ways out): through the edge, then into each attractor.
    log_rate_by_phase: np.ndarray | None

    @property
    def log_rate(self) -> np.ndarray:
        return logsumexp(self.log_fluxes, axis=1)


def log_probability(tally: Tally) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(tally.visits, dtype=float) - np.where(tally.visits[-1] > 0, tally.log_exposure, 0)


def exits(plan: Plan) -> np.ndarray:
    """For each bin: −1, or 0 beyond the edge, or 1 + the index of the attractor that absorbs there."""
    labels = np.full(binning.capacity(plan.fine), -1)
    binning.padded(plan.fine, labels)[...] = 0
    binning.field(plan.fine, labels)[...] = np.where(plan.sinks > 0, plan.sinks, -1)
    return labels


def coarse_log_sum(plan: Plan, values: np.ndarray) -> np.ndarray:
    """The log of the sum of `exp(values)` over the internal cells in each of the user's."""
    if math.prod(plan.refinement) == 1:
        return values.reshape(*values.shape[: -len(plan.refinement)], *plan.grid.shape)
    return logsumexp(blocks(plan, values), axis=-1)


def blocks(plan: Plan, values: np.ndarray) -> np.ndarray:
    """Fields on the internal grid as fields on the user's, with the internal cells of each on a last axis."""
    count = len(plan.refinement)
    lead = values.shape[:-count]
    pairs = [(n // factor, factor) for n, factor in zip(values.shape[-count:], plan.refinement, strict=True)]
    values = values.reshape(*lead, *np.ravel(pairs))
    values = np.moveaxis(values, range(len(lead) + 1, values.ndim, 2), range(-count, 0))
    return values.reshape(*lead, *plan.grid.shape, -1)


def estimate(plan: Plan, tally: Tally, attractors: int) -> Estimate:
    fine, grid, rows = plan.fine, plan.grid, len(tally.visits)
    log_p, labels = log_probability(tally), exits(plan)
    alive = np.where(plan.sinks > 0, -np.inf, binning.field(fine, log_p))
    log_mass = logsumexp(alive.reshape(rows, -1), axis=1)[:, None]
    log_density = coarse_log_sum(plan, alive)
    space = tuple(range(1, len(grid.axes) + 1))
    with np.errstate(invalid="ignore"):
        log_density = log_density - logsumexp(log_density, space, keepdims=True) - np.log(grid.widths).sum()

    log_flux = log_p - log_mass - math.log(plan.dt)
    ways = [log_flux[:, labels == label] for label in range(attractors + 1)]
    fluxes = np.array([logsumexp(way, axis=1) if way.size else np.full(rows, -np.inf) for way in ways]).T
    if fine.phases is None:
        return Estimate(log_density, fluxes, None)
    leaving = binning.padded(fine, np.where(labels >= 0, log_flux, -np.inf))
    phases = grid.phases or fine.phases
    by_phase = logsumexp(leaving.reshape(rows, -1, phases, fine.phases // phases), axis=(1, 3)) + math.log(phases)
    return Estimate(log_density, fluxes, by_phase)


def with_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and its standard error; both NaN unless at least two replicas saw it."""
    error = jackknife_error(rows)
    return np.where(np.isfinite(error), rows[-1], np.nan), error


def reported_density(rows: np.ndarray, depth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The density, its error, and which cells lie within `depth` of the peak, reported or not."""
    value, error = with_error(rows)
    wanted = rows[-1] >= np.nanmax(rows[-1]) - depth
    known = np.isfinite(error) & (wanted | (error < _FRINGE_ERROR))
    return np.where(known, value, np.nan), np.where(known, error, np.nan), wanted
