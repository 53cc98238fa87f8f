"""The grid solver's entry point."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.basin import basin_ends
from fmcjax._fokker_planck.combine import combine, mean_over_phases
from fmcjax._fokker_planck.problem import Problem, pose
from fmcjax._fokker_planck.refine import TOLERANCE, Solution, refine
from fmcjax._fokker_planck.roots import uncounted_root
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import core_cells, named_attractors, other_attractors
from fmcjax._problem.consistency import as_they_are, check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import positive_number, warn

_HALO = 2.5  # Standard deviations from an absorbing attractor, within which the blur of its wall shows.
_DISTORTING = 1e-3  # The share of walkers that an edge must take in a relaxation time to show in the density.


def solve_fokker_planck(model: Model, grid: Grid, *, D: float) -> Landscape:
    """The quasi-stationary density and the escape rate at finite `D`, for a state of one or two components.

    It solves `∂ρ/∂t = −∇·(b ρ) + D ∇∇:(a ρ)` for `ln ρ`, so the far tails are as precise as the peak. The mesh and the
    time step are its own, refined until the estimated rms error of `log_density`, and the error of `log_rate`, are
    below 0.02. Edges that do not wrap absorb, and so do attractors that `start` does not name. With several rows in
    `start` it gives the density across them all, with `log_rates` and `log_populations`.

    Args:
        model: One-dimensional or undriven, with noise of any rank that may depend on the state but not on time.
        grid: The cells over which the density is averaged. They need not resolve it.
        D: The noise intensity.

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
    named = named_attractors(model, grid)
    unnamed = other_attractors(model, grid, named)
    # Each named attractor is solved for on its own, with the others absorbing.
    problems = [pose(model, grid, D, own, [a for a in named if a is not own] + unnamed) for own in named]
    halo = _cells_around(model, grid, unnamed, _HALO**2 * D)
    with np.errstate(all="ignore"):  # The logarithm of no density is −∞ throughout, on purpose.
        solutions = [refine(problem, ~_cells_around(model, grid, problem.others, _HALO**2 * D)) for problem in problems]
        result, leaks = combine(problems, solutions, halo, _cells_around(model, grid, unnamed, D))
        doubts = list(_doubts(problems, solutions))
        remarks, notes = _judge_edges(problems, solutions, leaks) if result.escape == "edge" else ([], [])
    if len(named) > 1:
        remarks += [f"The grid also holds {a}, which absorbs. Add a row to start to include it." for a in unnamed]
    for message in doubts + remarks:
        warn(message)
    return dataclasses.replace(result, converged=not doubts, messages=(*doubts, *remarks, *notes))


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


def _doubts(problems: list[Problem], solutions: list[Solution]) -> Iterator[str]:
    """The reasons not to trust the result."""
    for problem, solution in zip(problems, solutions, strict=True):
        if not solution.settled:
            yield (
                f"The density around {problem.attractor} was still changing when solve_fokker_planck ran out of "
                "steps: its slowest motion is too slow for its fastest. Narrow the grid, raise D, or use simulate."
            )
        elif not solution.accurate:
            yield (
                f"At the finest mesh that solve_fokker_planck can afford around {problem.attractor}, the estimated "
                f"errors are {solution.settings['density_error']:.2g} in log_density and "
                f"{solution.settings['rate_error']:.2g} in log_rate, against a tolerance of {TOLERANCE}. Narrow the "
                "grid, raise D, or use simulate."
            )
        if len(problems) > 1 and not np.isfinite(solution.log_fluxes[1 : len(problems)]).any():
            yield (
                f"No flux from {problem.attractor} reached another row of start, so the populations are not known. "
                "Widen the grid to hold the way between them, raise D, or use simulate."
            )
        log_rate = logsumexp(mean_over_phases(solution.log_fluxes))
        if root := uncounted_root(problem, solution.log_density, log_rate):
            yield (
                f"The noise vanishes near x[{root[0]}] = {root[1]:.3g}, and walkers that end there are not counted. "
                "Put the grid's edge exactly there if σ vanishes as a square root, and otherwise a little short of it."
            )
        leaving = np.exp(log_rate) * solution.memory
        if len(problems) > 1 and leaving > TOLERANCE:
            yield (
                f"{leaving:.0%} of the walkers leave {problem.attractor} in one relaxation time, so the attractors "
                "are not separate states, and the density across them is off by about as much. Lower D, or use "
                "simulate."
            )


def _judge_edges(problems: list[Problem], solutions: list[Solution], leaks: np.ndarray) -> tuple[list[str], list[str]]:
    """What to warn of and what only to note, where most of the flux leaves through the edges."""
    problem, solution = problems[np.argmax(leaks)], solutions[np.argmax(leaks)]
    model, grid, named = problem.model, problem.grid, [each.attractor for each in problems]
    if not solution.inside_basin:
        return [], []
    message = (
        "Most of the flux leaves through an edge inside the basin: log_rate measures the grid's edge, not the basin's."
    )
    if solution.settings["rate_error"] > TOLERANCE:
        message += f" It is not refined, and may be off by {3 * solution.settings['rate_error']:.2f}."
    if np.exp(logsumexp(leaks)) * solution.memory > _DISTORTING:
        return [f"{message} The edge is close enough to distort the density. Widen the grid."], []
    if basin_ends(model, grid, named, problem.D):
        return [f"{message} Widen the grid for the rate out of the basin."], []
    return [], [message]
