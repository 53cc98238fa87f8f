"""Checks that a model and a grid describe one problem. Every solver starts with them."""

import dataclasses
from typing import Any

import numpy as np

from fmcjax._problem.bounds import check_noise_at_walls
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid, coordinates_now, turns
from fmcjax._problem.model import Map, System
from fmcjax._problem.time_dependence import check_time
from fmcjax._support.checks import is_traced
from fmcjax._support.types import AnyArray, Tree

_SAMPLES = 64


def as_they_are(system: Tree, grid: Any) -> tuple[Tree, Any]:
    """The two with snapshots for their functions, as a solve begins. What is not valid is left for `check_problem`."""
    if not isinstance(system, System):
        return system, grid
    if isinstance(grid, Grid) and grid.coordinates is not None:
        grid = dataclasses.replace(grid, coordinates=coordinates_now(grid, system.dim))
    return system._now(), grid


def check_problem(solver: str, system: object, grid: Grid | None, any_drive: bool = False) -> None:
    """Raise an error that names the cause, if the two cannot work. With `any_drive`, time needs no period."""
    system = check_form(solver, system, grid)
    if is_traced(system):
        raise TypeError(
            f"{solver} decides on the host when to stop, so it cannot run under jit, vmap or grad. Use fmcjax.stages "
            "for the sampler's pure steps, or optimal_path for a differentiable action."
        )
    system, grid = as_they_are(system, grid)
    x = _sample_states(system, grid)
    if system.bounds is not None:
        _check_walls(system, system.bounds, x, turns(system.dim, grid))
    if not isinstance(system, Map):
        if not any_drive:
            check_time(system, x)
        _check_wrapping(system, x, turns(system.dim, grid))


def check_form(solver: str, system: object, grid: Grid | None) -> System:
    """The part of `check_problem` that needs no values, and so works under `jit`."""
    if not isinstance(system, System):
        raise TypeError(f"{solver} needs a Model or a Map first, got {system!r}. Wrap a drift in Model(drift, start).")
    if grid is not None:
        check_variables(grid, system.dim)
        if grid.phases is not None and system.period is None:
            raise ValueError("The grid has phases, but the model has no period. Give Model a period, or drop phases.")
    return system


def check_variables(grid: Grid, dim: int) -> None:
    """Raise an error unless `grid` is a grid that bins states of `dim` components."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid([(-2.0, 2.0, 100)]), got {grid!r}.")
    axes = len(grid.axes)
    if grid.coordinates is None:
        if axes != dim:
            raise ValueError(
                f"The grid has {axes} axes, but the state has {dim} component(s). Give one axis for each, or "
                "say what to bin with Grid(coordinates=...). Time is not an axis: use phases. Several attractors "
                "are the rows of start, as in [[-1.0], [1.0]]."
            )
        return
    shape = coordinates_now(grid, dim).shape
    if (shape or (1,)) != (axes,):
        raise ValueError(f"coordinates returns shape {shape}, but the grid has {axes} axes, so it must be ({axes},).")


def _sample_states(system: System, grid: Grid | None) -> np.ndarray:
    random = np.random.default_rng(0)
    start = np.atleast_2d(np.asarray(system.start, float))[0]
    walls = (-np.inf, np.inf) if system.bounds is None else np.transpose(system.bounds)
    if grid is not None and grid.coordinates is None:
        low, high = np.clip(np.transpose(grid.axes)[:2], *walls)
        return random.uniform(low, high, (_SAMPLES, system.dim))
    sizes = (np.abs(start).max() or 1.0) * np.geomspace(1e-6, 1, _SAMPLES)[:, None]
    x = start + sizes * random.standard_normal((_SAMPLES, system.dim))
    return np.clip(2 * np.clip(x, *walls) - x, *walls)  # Mirrored, since the noise may vanish on a wall itself.


def _terms(system: System, x: np.ndarray, t: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    local = linearise(system, x, t)
    return np.nan_to_num(local.drift), np.nan_to_num(local.diffusion)


def _check_walls(system: System, bounds: AnyArray, x: np.ndarray, lengths: np.ndarray) -> None:
    for axis in np.flatnonzero(np.isfinite(bounds).any(axis=1) & (lengths > 0)):
        raise ValueError(f"periodic lists axis {axis}, but bounds puts a wall on it. Take it out of one of them.")
    diffusion = _terms(system, x, np.linspace(0, system.period or 0.0, len(x)))[1]
    check_noise_at_walls(bounds, np.diagonal(diffusion, axis1=1, axis2=2).T)


def _check_wrapping(system: System, x: np.ndarray, lengths: np.ndarray) -> None:
    for axis in np.flatnonzero(lengths):
        here = _terms(system, x, 0.0)[0]
        there = _terms(system, x + lengths * (np.arange(system.dim) == axis), 0.0)[0]
        if np.any(np.abs(there - here).max(axis=0) > 1e-3 * np.abs(here).max(axis=0)):
            raise ValueError(
                f"periodic lists axis {axis}, but the drift does not repeat over its length {lengths[axis]:.7g}. "
                "Make the axis one whole turn, or take it out of periodic."
            )
