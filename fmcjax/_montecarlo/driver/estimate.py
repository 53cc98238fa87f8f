"""From a tally to densities and rates on the user's grid. The first axis of every array is the jackknife's."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.terrain import allowance
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.stitching import Tally, jackknife_error, normalised
from fmcjax._results.populations import log_populations

# Cells are reported this far beyond the depth asked for, so that none within it is lost to its own error.
_FRINGE = 1.5


class Estimate(NamedTuple):
    log_density: np.ndarray
    log_fluxes: np.ndarray  # (rows, ways out): through the edge, then by the attractors' labels.
    log_rate_by_phase: np.ndarray | None


class Combined(NamedTuple):
    """The estimate over all the attractors in `start`."""

    log_density: np.ndarray
    wanted: np.ndarray  # The cells to report.
    log_rate: np.ndarray  # Of leaving them all.
    log_rates: np.ndarray
    log_populations: np.ndarray
    basins: list[Estimate]


def estimate(plan: Plan, tally: Tally) -> Estimate:
    fine, grid, rows = plan.fine, plan.grid, len(tally.visits)
    log_p, labels = np.asarray(tally.log_probability()), plan.exits
    alive = np.where(labels < 0, log_p, -np.inf)
    log_mass = logsumexp(binning.field(fine, alive).reshape(rows, -1), axis=1)[:, None]
    log_density = normalised(grid, plan.log_sum_by_cell(alive))
    log_flux = log_p - log_mass - math.log(plan.dt)
    ways = [log_flux[:, labels == label] for label in range(plan.named + 2)]
    fluxes = np.array([logsumexp(way, axis=1) if way.size else np.full(rows, -np.inf) for way in ways]).T
    if fine.phases is None:
        return Estimate(log_density, fluxes, None)
    leaving = np.where(labels >= 0, log_flux, -np.inf)[:, binning.SPARE :]
    leaving, phases = leaving[:, : leaving.shape[1] // fine.phases * fine.phases], grid.phases or fine.phases
    by_phase = logsumexp(leaving.reshape(rows, -1, phases, fine.phases // phases), axis=(1, 3)) + math.log(phases)
    return Estimate(log_density, fluxes, by_phase)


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
