"""From a tally to densities and rates on the user's grid. The first axis of every array is the jackknife's."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.planning.plan import Plan, allowance
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.stitching import Tally, jackknife_error
from fmcjax._results.populations import log_populations

# Cells are reported this far beyond the depth asked for, so that none within it is lost to its own error.
_FRINGE = 1.5


class Estimate(NamedTuple):
    log_density: np.ndarray
    log_fluxes: np.ndarray  # (rows, ways out): through the edge, then into each attractor.
    log_rate_by_phase: np.ndarray | None


class Combined(NamedTuple):
    """The estimate over all the attractors in `start`."""

    log_density: np.ndarray
    wanted: np.ndarray  # The cells to report.
    log_rate: np.ndarray  # Of leaving them all.
    log_rates: np.ndarray
    log_populations: np.ndarray
    basins: list[Estimate]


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


def combine(basins: list[Estimate], depths: list[float]) -> Combined:
    """Every walker last visited one attractor, so the basins' densities add, each weighted by its population."""
    count = len(basins)
    log_rates = np.stack([basin.log_fluxes[:, 1 : count + 1] for basin in basins], axis=1)
    losses = [np.delete(basin.log_fluxes, range(1, count + 1), axis=1) for basin in basins]
    log_losses = np.stack([logsumexp(loss, axis=1) for loss in losses], axis=1)
    weights = np.array([log_populations(*row) for row in zip(log_rates, log_losses, strict=True)])
    log_density = np.full_like(basins[0].log_density, -np.inf)
    wanted = np.zeros(log_density.shape[1:], bool)
    for basin, weight, depth in zip(basins, weights.T, depths, strict=True):
        own = np.nan_to_num(basin.log_density, nan=-np.inf, neginf=-np.inf)
        with np.errstate(invalid="ignore"):
            log_density = np.logaddexp(log_density, (own.T + weight).T)
        wanted |= own[-1] > own[-1].max() - depth - _FRINGE * allowance(depth)
    return Combined(log_density, wanted, logsumexp(weights + log_losses, axis=1), log_rates, weights, basins)


def rms_error(combined: Combined) -> float:
    """The rms standard error of the cells that are reported; infinite if there are none."""
    errors = jackknife_error(combined.log_density[:, combined.wanted])
    errors = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else math.inf
