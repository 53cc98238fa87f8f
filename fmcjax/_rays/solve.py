"""The Hamiltonian theory on a grid: `solve_hamiltonian` and its result."""

import functools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from fmcjax._problem.closures import without_closures
from fmcjax._problem.consistency import check_form
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._rays import density, polylines, singularities
from fmcjax._rays.atlas import Atlas
from fmcjax._rays.bridge import Rays, Request
from fmcjax._rays.escape_path import escaping_ray, in_model_terms
from fmcjax._rays.mesh import lowest
from fmcjax._rays.rate import escape_rate
from fmcjax._results.landscape import Landscape
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import is_traced, positive_number, warn
from fmcjax._support.host import transforms
from fmcjax._support.precision import working_dtype

_RAYS_SHOWN = 10  # One ray is drawn to each node of a square lattice with this many a side.

# Rays meet caustics and leave the model's domain as a matter of course, and NaN is how they say so.
_quietly = np.errstate(all="ignore")


def solve_hamiltonian(model: Model, grid: Grid, *, progress: bool = True) -> "HamiltonianSolution":
    """The weak-noise theory `ρ ≈ z exp(−S / D)`, from the rays of `H = p·b + p·a p` that leave the attractor.

    One solve serves every D. It runs in float64 on the host, whatever the caller's precision. `jax.grad`, `jvp`, `jit`
    and `vmap` go through `action`, `action_at` and `barrier`, with respect to whatever built the model.

    Args:
        model: One-dimensional, driven or not, or planar without a drive. The noise may have any rank and depend on
            the state. The attractor is a fixed point, a driven orbit or a limit cycle.
        grid: One axis for each component of the state.
        progress: Whether to show progress once the solve has taken five seconds.

    >>> import fmcjax as fmc
    >>> theory = fmc.solve_hamiltonian(fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 46)]))
    >>> round(theory.barrier, 5), round(float(theory.action_at([-0.6])), 5)
    (0.25, 0.1024)
    >>> round(theory.landscape(D=0.01).log_rate, 2)
    -26.49
    """
    _check_reach(model, grid)
    return HamiltonianSolution(without_closures(model), grid, progress)


class HamiltonianSolution:
    """What `solve_hamiltonian` returns. Lines are tuples of NumPy arrays of shape `(n, 2)`, split where they wrap.

    Their columns are the grid's two axes, or `(x, t mod period)` for a driven model. An autonomous one-dimensional
    model has none.

    Attributes:
        grid: The grid that was solved on.
        action: Φ for D → 0 at the centres of the cells; NaN where no ray arrives, or the least has met a wall.
            For a driven model on a grid without phases it is the least over the period.
        barrier: The least action on the boundary of the basin; infinite if the rays meet none.
        converged: Whether the rays finished and satisfy the Hamilton–Jacobi equation.
        messages: Why they did not.

    >>> import fmcjax as fmc
    >>> theory = fmc.solve_hamiltonian(fmc.models.double_well(), fmc.Grid([(-1.5, 0.5, 4)]))
    >>> [round(float(value), 4) for value in theory.action]
    [0.0791, 0.0479, 0.2197, 0.25]
    """

    def __init__(self, model: Model, grid: Grid, progress: bool) -> None:
        self._model, self._solver = model, Rays(model, grid, progress)
        fields = transforms.solve(self._solver, Request(model))
        self.grid: Grid = grid
        self.barrier: float = fields["barrier"]
        self.action: Array = _on_device(fields["action"])
        self.messages: tuple[str, ...] = fields["messages"]
        self.converged: bool = fields["converged"]

    def __repr__(self) -> str:
        barrier = "traced" if is_traced(self._model) else f"{self.barrier:.6g}"
        return f"HamiltonianSolution({self.grid}, barrier={barrier}, converged={self.converged})"

    def action_at(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Φ for D → 0 at states `x` of shape `(..., dim)`; NaN outside the grid and where no ray arrives.

        A one-dimensional model also takes plain numbers. A driven model needs the times `t`, which broadcast.
        """
        if t is None and self._model.period is not None:
            raise ValueError("The model is driven, so the action depends on time. Give t.")
        states, times = (_library(each).asarray(each, float) for each in (x, 0.0 if t is None else t))
        dim = self._model.dim
        if dim == 1 and states.shape[-1:] != (1,):
            states = states[..., None]
        if states.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape (..., {dim}), one state in each row, got {states.shape}.")
        shape = np.broadcast_shapes(states.shape[:-1], times.shape)
        states, times = _library(x).broadcast_to(states, (*shape, dim)), _library(t).broadcast_to(times, shape)
        return _on_device(transforms.solve(self._solver, Request(self._model, states, times))["action"])

    @_quietly
    def landscape(self, D: float, sum_sheets: bool = False) -> Landscape:
        """The density at noise intensity `D`, normalised and averaged over cells like a histogram.

        It comes from the least modified action `S − D ln z`, or with `sum_sheets` from the sum over all sheets, which
        is closer to the truth near switching lines. `unreliable` marks the cells where the asymptotics fail, and
        `messages` says where `log_rate` has no prefactor. If the well or the barrier is too flat for that prefactor at
        this `D`, `converged` is false.
        """
        D, atlas = positive_number("D", D), self._atlas
        rate = escape_rate(atlas, D)
        for message in rate.doubts:
            warn(message)
        by_phase = None
        if self.grid.phases is not None and rate.has_prefactor and rate.escape == "edge":
            by_phase = density.log_outflow_by_phase(atlas, D)
        caustics, excess = self._caustics
        unreliable = singularities.unreliable_cells(atlas, self._lattice, caustics.points, excess, D)
        return Landscape(
            grid=self.grid,
            D=D,
            log_density=_on_device(density.cell_averages(atlas, self._lattice, D, sum_sheets)),
            solver="theory",
            period=float(atlas.plane.lengths[1]) if atlas.plane.kind == "driven" else None,
            converged=self.converged and not rate.doubts,
            messages=self.messages + rate.doubts + rate.messages + self._edge_messages(),
            settings={"sum_sheets": bool(sum_sheets)},
            unreliable=jnp.asarray(unreliable),
            escape=rate.escape,
            log_rate=rate.log_rate,
            log_rate_by_phase=None if by_phase is None else _on_device(rate.log_rate + by_phase),
        )

    @_quietly
    def escape_path(self, D: float = 0.0) -> OptimalPath:
        """The most probable path out of the basin, or one of them if several tie.

        For D = 0 it only approaches the boundary. At finite `D` it crosses an unstable orbit or cycle, at the point of
        least modified action, and so shifts with `D`. The path to a saddle does not shift.
        """
        D = _zero_or_positive(D)
        if not self._atlas.exits:
            raise ValueError(
                "The rays meet no boundary of the basin, so there is no escape path. If there is one further out, "
                "widen the grid. For the path to a point, use optimal_path(model, end)."
            )
        ray, action, on_caustic = escaping_ray(self._atlas, D)
        messages = self.messages
        if on_caustic:
            messages += (
                f"At D = {D:.3g} the least modified action on the boundary lies on a caustic, where the theory fails. "
                "Take a smaller D, or use the paths that simulate gives.",
            )
            warn(messages[-1])
        fields = {name: _on_device(value) for name, value in in_model_terms(self._atlas.plane, ray).items()}
        return OptimalPath(action=_on_device(action), converged=not messages, messages=messages, **fields)

    @functools.cached_property
    @_quietly
    def rays(self) -> tuple[np.ndarray, ...]:
        """About a hundred least-action rays, which end at points spread evenly over the grid."""
        mesh, points = self._atlas.mesh, density.centres((_RAYS_SHOWN, _RAYS_SHOWN)).reshape(-1, 2)
        if mesh.plane.kind == "line":
            return ()
        sheets = mesh.sheets(points)
        rows = lowest(sheets.point, sheets.values.action)
        rays = mesh.rays_to(sheets.triangle[rows], sheets.weights[rows])
        return polylines.on_grid(mesh.plane, (ray.q for ray in rays))

    @functools.cached_property
    def caustics(self) -> tuple[np.ndarray, ...]:
        """The lines on which neighbouring rays first cross, for as long as their sheets can compete to be least."""
        plane = self._atlas.plane
        return () if plane.kind == "line" else polylines.on_grid(plane, polylines.chains(*self._caustics[0]))

    @_quietly
    def switching_lines(self, D: float = 0.0) -> tuple[np.ndarray, ...]:
        """The lines on which the least sheet changes, where `S₁ − S₂ = D ln(z₁ / z₂)`."""
        D, plane = _zero_or_positive(D), self._atlas.plane
        if plane.kind == "line":
            return ()
        curves = singularities.find_switching_lines(self._atlas, self._lattice, D)
        return polylines.on_grid(plane, polylines.chains(*curves))

    @property
    def _atlas(self) -> Atlas:
        if is_traced(self._model):
            raise TypeError(
                "Under JAX's transformations solve_hamiltonian gives only action, action_at and barrier, since its "
                "prefactor and its lines have no derivative. For a density at finite D use solve_fokker_planck, and "
                "for a rate with its prefactor escape_routes."
            )
        return self._solver.atlas(self._model)

    @functools.cached_property
    def _lattice(self) -> density.Lattice:
        return density.lattice_over(self._atlas)

    @functools.cached_property
    @_quietly
    def _caustics(self) -> tuple[singularities.Curves, np.ndarray]:
        return singularities.find_caustics(self._atlas.mesh)

    def _edge_messages(self) -> tuple[str, ...]:
        edge = density.least_action_on_edges(self._atlas)
        if not edge < 0.999 * self.barrier < np.inf:
            return ()
        return (
            f"The grid's edge cuts the basin at the action {edge:.4g}, below the barrier {self.barrier:.4g}. log_rate "
            "is the basin's, whereas the other solvers would measure the edge. Widen the grid to compare them.",
        )


def _check_reach(model: Model, grid: Grid) -> None:
    if isinstance(model, Map):
        raise TypeError("solve_hamiltonian needs a Model: it has no rays for a Map. Use optimal_path or simulate.")
    if isinstance(model, Model) and model.dim + (model.period is not None) > 2:
        raise ValueError(
            "solve_hamiltonian handles one dimension, driven or not, and two without a drive, but the model has "
            f"{model.dim}{'' if model.period is None else ' and a drive'}. Use optimal_path or escape_routes for "
            "barriers and paths, escape_rate for the rate at finite D, or simulate for the density."
        )
    if grid is None:
        raise TypeError("solve_hamiltonian needs a grid, such as Grid([(-2.0, 2.0, 100)]).")
    check_form("solve_hamiltonian", model, grid)
    if grid.coordinates is not None:
        raise ValueError(
            "solve_hamiltonian needs one axis for each component of the state, and cannot bin coordinates. Give a grid "
            "over the state itself, or use simulate."
        )
    if len(np.atleast_2d(model.start)) > 1:
        raise ValueError(
            "solve_hamiltonian follows the rays of one attractor, but start has several rows. Solve for each row in "
            "turn, or use simulate for the rates and populations of several attractors."
        )


def _zero_or_positive(D: float) -> float:
    return 0.0 if np.ndim(D) == 0 and D == 0 else positive_number("D", D)


def _library(values: object) -> ModuleType:
    """NumPy keeps every digit of what is not traced."""
    return jnp if is_traced(values) else np


def _on_device(values: ArrayLike) -> Array:
    return jnp.asarray(_library(values).asarray(values, working_dtype()))
