"""Whether the walkers that leave through an edge had left the basin, and whether the basin ends anywhere."""

import numpy as np

from fmcjax._fokker_planck.measure import Outflow
from fmcjax._fokker_planck.problem import Problem, extent
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.settling import PROBES, returning, typical_rows
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Model


def leaves_inside_basin(problem: Problem, outflow: Outflow) -> bool:
    """Whether most of the flux through the edges would come back, were there no noise and no edge."""
    rows = typical_rows(outflow.log_flux, PROBES)
    back = returning(problem.model, problem.grid, problem.attractor, problem.D, outflow.points[rows], outflow.t)
    return bool(back.mean() > 0.5)


def basin_ends(model: Model, grid: Grid, attractors: list[Attractor], D: float) -> bool:
    """Whether any state within two grid lengths of the grid fails to come back."""
    low, high, _ = np.transpose(grid.axes)
    probes = np.random.default_rng(0).uniform(low - 2 * extent(grid), high + 2 * extent(grid), (PROBES, model.dim))
    probes = probes[np.isfinite(linearise(model, probes).rates)]
    for attractor in attractors:
        probes = probes[~returning(model, grid, attractor, D, probes, 0.0)] if len(probes) else probes
    return len(probes) > 0
