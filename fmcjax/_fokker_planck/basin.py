"""Whether the walkers that leave through an edge had left the basin, and whether the basin ends anywhere."""

import numpy as np

from fmcjax._fokker_planck.level import Outflow
from fmcjax._fokker_planck.problem import Problem, extent
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.settling import PROBES, returning, settled, typical_rows
from fmcjax._problem.evaluation import contains, linearise

_JUST_BEYOND = 0.01  # In cells.


def leaves_inside_basin(problem: Problem, outflow: Outflow) -> bool:
    """Whether most of the flux through the edges would come back, were there no noise and no edge."""
    rows = typical_rows(outflow.log_flux, PROBES)
    back = _returning(problem, [problem.attractor, *problem.merged], _across(problem, outflow.points[rows]), outflow.t)
    for end in problem.domain.ends:
        if end.singular:  # No wider grid would bring back a walker that has reached it.
            back &= np.abs(outflow.points[rows, end.axis] - end.position) > 2 * end.gap
    return bool(back.mean() > 0.5)


def basin_ends(problem: Problem, attractors: list[Attractor]) -> bool:
    """Whether any state within two grid lengths of the grid fails to come back to it."""
    model, grid = problem.model, problem.grid
    low, high, _ = np.transpose(grid.axes)
    probes = np.random.default_rng(0).uniform(low - 2 * extent(grid), high + 2 * extent(grid), (PROBES, model.dim))
    if model.bounds is not None:
        probes = np.clip(probes, *np.transpose(model.bounds))
    probes = probes[problem.domain.holds(probes) & np.isfinite(linearise(model, probes).rates)]
    lost = probes[~_returning(problem, attractors, probes, 0.0)]
    # One that has come back to the grid may only be slow, as on a plateau between stiff wells.
    return len(lost) > 0 and not contains(grid, settled(model, lost, 0.0, attractors)).all()


def _across(problem: Problem, x: np.ndarray) -> np.ndarray:
    """From the last nodes to just beyond their edges, so that an edge on the basin's boundary is not inside it."""
    ends, widths = [end for end in problem.domain.ends if end.absorbs and not end.singular], problem.grid.widths
    x, gaps = x.copy(), np.array([np.abs(x[:, end.axis] - end.position) / widths[end.axis] for end in ends])
    for end, gap in zip(ends, gaps, strict=True):
        x[gap <= gaps.min(axis=0).clip(max=1), end.axis] = end.position + end.outward * _JUST_BEYOND * widths[end.axis]
    return x


def _returning(problem: Problem, attractors: list[Attractor], x: np.ndarray, t: float) -> np.ndarray:
    back = np.zeros(len(x), bool)
    for attractor in attractors:
        if not back.all():
            back[~back] = returning(problem.model, problem.grid, attractor, problem.D, x[~back], t)
    return back
