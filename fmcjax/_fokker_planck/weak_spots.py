"""Where the solver errs by more than its levels show: a flux along an edge, and derivatives in some cells."""

import numpy as np
from scipy.special import softmax

from fmcjax._fokker_planck.domain import product
from fmcjax._fokker_planck.level import Outflow
from fmcjax._fokker_planck.problem import Problem
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import separation, turns

# Split steps take the layer at an edge to be that of a flow across it. Along it, their rate has been up to this low.
GRAZING_ERROR = 0.1
# That was seen where this share of the flux meets a drift whose part along the edge is so much of its part across.
_OF_THE_FLUX, _ALONG = 0.4, 0.5
_INFLOW_CELLS = 2


def grazes_an_edge(problem: Problem, outflow: Outflow) -> bool:
    """Whether much of a plane's flux diffuses out where the drift runs along the edge."""
    if problem.model.dim == 1 or not np.isfinite(outflow.log_flux).any():
        return False
    low, high, _ = np.transpose(problem.grid.axes)
    gaps = np.minimum(outflow.points - low, high - outflow.points) / (high - low)
    across, rows = np.argmin(gaps, axis=1), np.arange(len(gaps))
    speeds = np.abs(linearise(problem.model, outflow.points).drift) / problem.length
    grazing = (speeds[rows, 1 - across] > _ALONG * speeds[rows, across]) & (problem.strength[across] > 0)
    return bool(softmax(outflow.log_flux) @ grazing > _OF_THE_FLUX)


def cells_with_rough_derivatives(problems: list[Problem], unnamed: list[Attractor]) -> np.ndarray:
    """Those on the side of a core that absorbs, and those beside an edge through which the drift enters without noise.

    The derivative holds a core fixed, though the solver's own moves with the parameters and widens with D.
    """
    problem = problems[0]
    model, grid = problem.model, problem.grid
    centres, wraps = product(list(grid.centres)), turns(model.dim, grid)

    def distance(attractors: list[Attractor]) -> np.ndarray:
        states = np.concatenate([each.x[::64] for each in attractors])
        return np.linalg.norm(separation(centres[:, None], states, wraps) / problem.length, axis=2).min(axis=1)

    rough = np.zeros(len(centres), bool)
    if unnamed and (model.dim == 2 or model.period is not None):  # On an undriven line, the core is a point.
        rough = distance(unnamed) < distance([each.attractor for each in problems])
    for end in problem.domain.ends:
        if end.open and problem.strength[end.axis] == 0:
            beside = np.abs(centres[:, end.axis] - end.position) < _INFLOW_CELLS * grid.widths[end.axis]
            rough[beside] |= end.outward * linearise(model, centres[beside]).drift[:, end.axis] < 0
    cells = rough.reshape(grid.shape[: model.dim])
    return np.broadcast_to(cells[..., None] if grid.phases else cells, grid.shape)
