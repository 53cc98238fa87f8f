"""Whether the walkers that leave through an edge had left the basin, and whether the basin ends anywhere."""

import numpy as np
from scipy.special import softmax

from fmcjax._core import flow
from fmcjax._core.attractor import Attractor, separation
from fmcjax._core.basins import turns
from fmcjax._core.grid import Grid
from fmcjax._core.model import Model
from fmcjax._fokker_planck.measure import Outflow
from fmcjax._fokker_planck.problem import Problem, extent

_PROBES = 256
_MOST_STEPS = 50_000


def leaves_inside_basin(problem: Problem, outflow: Outflow) -> bool:
    """Whether most of the flux through the edges would come back, were there no noise and no edge."""
    rows = np.searchsorted(np.cumsum(softmax(outflow.log_flux)), (np.arange(_PROBES) + 0.5) / _PROBES)
    back = _comes_back(problem.model, problem.grid, [problem.attractor], outflow.points[rows], outflow.t)
    return bool(back.mean() > 0.5)


def basin_ends(model: Model, grid: Grid, attractors: list[Attractor]) -> bool:
    """Whether any state within two grid lengths of the grid fails to come back."""
    low, high, _ = np.transpose(grid.axes)
    probes = np.random.default_rng(0).uniform(low - 2 * extent(grid), high + 2 * extent(grid), (_PROBES, model.dim))
    probes = probes[np.isfinite(flow.linearise(model, probes).rates)]
    return (
        len(probes) > 0 and not _comes_back(model, grid, attractors, np.resize(probes, (_PROBES, model.dim)), 0.0).all()
    )


def _comes_back(model: Model, grid: Grid, attractors: list[Attractor], x: np.ndarray, t: float) -> np.ndarray:
    rates = flow.linearise(model, x, t).rates
    rate = rates[np.isfinite(rates)].max(
        initial=max(8 / (model.period or np.inf), *(a.fastest_rate for a in attractors))
    )
    span = 20 * max(attractor.relaxation_time for attractor in attractors)
    steps = min(int(2 * span * rate) + 1, _MOST_STEPS)
    ends = flow.trajectories(model, x, t, 0.5 / rate, 1, steps)[0]
    targets = np.concatenate([np.unique(attractor.x, axis=0) for attractor in attractors])
    gaps = np.abs(separation(ends[:, None], targets, turns(model, grid))) / extent(grid)
    return np.any(gaps.max(axis=-1) < 0.02, axis=1)
