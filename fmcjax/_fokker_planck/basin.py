"""Whether the walkers that leave through an edge had left the basin, and whether the basin ends anywhere."""

import numpy as np
from scipy.special import softmax

from fmcjax._core import flow
from fmcjax._core.attractor import Attractor
from fmcjax._core.basins import PROBES, returning
from fmcjax._core.grid import Grid
from fmcjax._core.model import Model
from fmcjax._fokker_planck.measure import Outflow
from fmcjax._fokker_planck.problem import Problem, extent


def leaves_inside_basin(problem: Problem, outflow: Outflow) -> bool:
    """Whether most of the flux through the edges would come back, were there no noise and no edge."""
    rows = np.searchsorted(np.cumsum(softmax(outflow.log_flux)), (np.arange(PROBES) + 0.5) / PROBES)
    back = returning(problem.model, problem.grid, problem.attractor, problem.D, outflow.points[rows], outflow.t)
    return bool(back.mean() > 0.5)


def basin_ends(model: Model, grid: Grid, attractors: list[Attractor], D: float) -> bool:
    """Whether any state within two grid lengths of the grid fails to come back."""
    low, high, _ = np.transpose(grid.axes)
    probes = np.random.default_rng(0).uniform(low - 2 * extent(grid), high + 2 * extent(grid), (PROBES, model.dim))
    probes = probes[np.isfinite(flow.linearise(model, probes).rates)]
    for attractor in attractors:
        probes = probes[~returning(model, grid, attractor, D, probes, 0.0)] if len(probes) else probes
    return len(probes) > 0
