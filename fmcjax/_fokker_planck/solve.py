"""The grid solver's entry point."""

import dataclasses

from fmcjax._fokker_planck.bridge import GridSolver
from fmcjax._fokker_planck.problem import Request
from fmcjax._problem.closures import without_closures
from fmcjax._problem.consistency import check_form
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import is_traced, positive_or_traced
from fmcjax._support.host import transforms
from fmcjax._support.types import Scalar


def solve_fokker_planck(model: Model, grid: Grid, *, D: Scalar, progress: bool = True) -> Landscape:
    """The quasi-stationary density and the escape rate at finite `D`, for a state of one or two components.

    It solves `∂ρ/∂t = −∇·(b ρ) + D ∇∇:(a ρ)` for `ln ρ`, so the far tails are as precise as the peak. The mesh and the
    time step are its own, refined until the estimated rms error of `log_density`, and the error of `log_rate`, are
    below 0.02. Edges absorb, unless they wrap, lie on or beyond a wall, or lie on a root of the noise that walkers do
    not reach. So do attractors that `start` does not name. With several rows in `start` it gives the density across
    them all, with `log_rates` and `log_populations`.

    `jax.grad`, `jvp`, `jit` and `vmap` go through `log_density`, `phi`, the rates and the populations, with respect
    to `D` and whatever built the model. A transformed function returns those fields, not the landscape.

    Args:
        model: One-dimensional or undriven, with noise of any rank that may depend on the state but not on time.
        grid: The cells over which the density is averaged. They need not resolve it.
        D: The noise intensity.
        progress: Show a progress bar once the solve has taken five seconds.

    Returns:
        A `Landscape`. `unreliable` marks the cells whose own estimated error exceeds 0.1, and `settings` holds the
        resolution and the estimated errors.

    >>> import fmcjax as fmc
    >>> result = fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 46)]), D=0.01)
    >>> round(result.log_rate, 1), result.escape
    (-26.5, 'edge')
    >>> import jax
    >>> def log_rate(tilt):
    ...     return fmc.solve_fokker_planck(fmc.models.double_well(tilt), result.grid, D=0.01).log_rate
    >>> print(f"{jax.grad(log_rate)(0.0):.0f}")
    99
    """
    _check_reach(model, grid)
    request = Request(without_closures(model), positive_or_traced("D", D))
    result = transforms.solve(GridSolver(grid, progress), request)
    return dataclasses.replace(result, D=request.D, period=model.period) if is_traced(request) else result


def _check_reach(model: object, grid: object) -> None:
    if isinstance(model, Map):
        raise TypeError("solve_fokker_planck needs a Model: a Map has no Fokker–Planck equation. Use simulate.")
    if isinstance(model, Model) and model.dim > 2:
        raise ValueError(
            f"solve_fokker_planck takes states of one or two dimensions, but this one has {model.dim}. Use simulate "
            "for the density, escape_rate for the rate, or escape_routes for the barrier."
        )
    if isinstance(model, Model) and model.dim == 2 and model.period is not None:
        raise ValueError(
            "solve_fokker_planck cannot afford a fine enough mesh for two dimensions and a drive. Use simulate for the "
            "density, escape_rate for the rate, or escape_routes for the barrier."
        )
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid([(-2.0, 2.0, 100)]), got {grid!r}.")
    if grid.coordinates is not None:
        raise ValueError(
            "solve_fokker_planck needs a grid over the state itself, without coordinates. Give one axis for each "
            "component, or use simulate."
        )
    check_form("solve_fokker_planck", model, grid)
