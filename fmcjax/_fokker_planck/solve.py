"""The grid solver's entry point."""

import contextlib
import dataclasses
from collections.abc import Collection

import numpy as np

from fmcjax._fokker_planck.combine import combine
from fmcjax._fokker_planck.domain import find_domain
from fmcjax._fokker_planck.effort import Progress
from fmcjax._fokker_planck.problem import pose
from fmcjax._fokker_planck.refine import Solution, refine
from fmcjax._fokker_planck.states import separate_states
from fmcjax._fokker_planck.verdict import judge
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import core_cells, named_attractors, other_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._problem.consistency import as_they_are, check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import positive_number, warn

_HALO = 2.5  # Standard deviations from an absorbing attractor, within which the blur of its wall shows.


def solve_fokker_planck(model: Model, grid: Grid, *, D: float, progress: bool = True) -> Landscape:
    """The quasi-stationary density and the escape rate at finite `D`, for a state of one or two components.

    It solves `∂ρ/∂t = −∇·(b ρ) + D ∇∇:(a ρ)` for `ln ρ`, so the far tails are as precise as the peak. The mesh and the
    time step are its own, refined until the estimated rms error of `log_density`, and the error of `log_rate`, are
    below 0.02. Edges absorb, unless they wrap, lie on or beyond a wall, or lie on a root of the noise that walkers do
    not reach. So do attractors that `start` does not name. With several rows in `start` it gives the density across
    them all, with `log_rates` and `log_populations`.

    Args:
        model: One-dimensional or undriven, with noise of any rank that may depend on the state but not on time.
        grid: The cells over which the density is averaged. They need not resolve it.
        D: The noise intensity.
        progress: Show a progress bar once the solve has taken a few seconds.

    Returns:
        A `Landscape`. `unreliable` marks the cells whose own estimated error exceeds 0.1, and `settings` holds the
        resolution and the estimated errors.

    >>> import fmcjax as fmc
    >>> result = fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 46)]), D=0.01)
    >>> round(result.log_rate, 1), result.escape
    (-26.5, 'edge')
    """
    model, grid = as_they_are(model, grid)
    _check_reach(model, grid)
    D = positive_number("D", D)
    # The logarithm of no density is −∞ throughout, on purpose.
    with np.errstate(all="ignore"), contextlib.closing(Progress(progress)) as shown:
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
    return dataclasses.replace(result, converged=not doubts, messages=(*doubts, *cautions, *notes))


def _check_reach(model: object, grid: object) -> None:
    if isinstance(model, Map):
        raise TypeError("solve_fokker_planck needs a Model: a Map has no Fokker–Planck equation. Use simulate.")
    if isinstance(model, Model) and model.dim > 2:
        raise ValueError(
            f"solve_fokker_planck takes states of one or two dimensions, but this one has {model.dim}. Use simulate "
            "for the density, or optimal_path for the barrier."
        )
    if isinstance(model, Model) and model.dim == 2 and model.period is not None:
        raise ValueError(
            "solve_fokker_planck cannot afford a fine enough mesh for two dimensions and a drive. Use simulate for the "
            "density, or optimal_path for the barrier."
        )
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid([(-2.0, 2.0, 100)]), got {grid!r}.")
    if grid.coordinates is not None:
        raise ValueError(
            "solve_fokker_planck needs a grid over the state itself, without coordinates. Give one axis for each "
            "component, or use simulate."
        )
    check_problem("solve_fokker_planck", model, grid)


def _cells_around(model: Model, grid: Grid, attractors: list[Attractor], D: float) -> np.ndarray:
    """The cores of the attractors at the noise `D`, with an axis for the phases whether or not the grid has one."""
    cells = np.zeros(grid.shape, bool)
    for attractor in attractors:
        cells |= core_cells(model, grid, attractor, D)
    return cells if grid.phases else cells[..., None]
