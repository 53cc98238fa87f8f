"""The whole of a solve on the host: the attractors, the solution around each, their sum and the verdict."""

import dataclasses
from collections.abc import Collection

import numpy as np

from fmcjax._fokker_planck.combine import combine
from fmcjax._fokker_planck.domain import find_domain
from fmcjax._fokker_planck.problem import pose
from fmcjax._fokker_planck.refine import Solution, refine
from fmcjax._fokker_planck.states import separate_states
from fmcjax._fokker_planck.verdict import judge
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import core_cells, named_attractors, other_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Model
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import warn
from fmcjax._support.late_progress import LateProgress

_HALO = 2.5  # Standard deviations from an absorbing attractor, within which the blur of its wall shows.


def solve_landscape(
    model: Model, grid: Grid, D: float, progress: bool
) -> tuple[Landscape, list[Solution], list[Solution]]:
    """The landscape, a solution for each named attractor, and one for each separate state."""
    # The logarithm of no density is −∞ throughout, on purpose.
    with np.errstate(all="ignore"), LateProgress(progress, "solving", " iterations") as shown:
        named = [at_noise(model, attractor, D, grid) for attractor in named_attractors(model, grid)]
        domain = find_domain(model, grid, named)
        found = other_attractors(model, grid, named)
        unnamed = [at_noise(model, each, D, grid) for each in found if domain.holds(each.x).all()]

        def solve(own: int, absorbing: Collection[int]) -> Solution:
            others = [named[index] for index in absorbing if index != own] + unnamed
            merged = [each for index, each in enumerate(named) if index not in absorbing]
            judged = ~_cells_around(model, grid, others, _HALO**2 * D) | _cells_around(model, grid, [named[own]], D)
            return refine(pose(model, grid, domain, D, named[own], others, merged), judged, shown)

        alone = states = [solve(own, range(len(named))) for own in range(len(named))]
        if len(kept := separate_states(alone)) < len(named):
            states = [solve(own, kept) for own in kept]
        halo, cores = (_cells_around(model, grid, unnamed, noise) for noise in (_HALO**2 * D, D))
        result, leaks = combine(alone, states, halo, cores)
        doubts, cautions, notes = judge(alone, states, unnamed, leaks if result.escape == "edge" else None)
    for message in doubts + cautions:
        warn(message)
    return dataclasses.replace(result, converged=not doubts, messages=(*doubts, *cautions, *notes)), alone, states


def _cells_around(model: Model, grid: Grid, attractors: list[Attractor], D: float) -> np.ndarray:
    """The cores of the attractors at the noise `D`, with an axis for the phases whether or not the grid has one."""
    cells = np.zeros(grid.shape, bool)
    for attractor in attractors:
        cells |= core_cells(model, grid, attractor, D)
    return cells if grid.phases else cells[..., None]
