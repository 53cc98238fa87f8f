"""The Hamiltonian theory on a grid: `solve_hamiltonian` and its result."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import named_attractors
from fmcjax._problem.consistency import as_they_are, check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._rays import density, polylines, singularities
from fmcjax._rays.atlas import Atlas, chart
from fmcjax._rays.escape_path import escaping_ray, in_model_terms
from fmcjax._rays.mesh import lowest
from fmcjax._rays.rate import escape_rate
from fmcjax._results.landscape import Landscape
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import positive_number, warn
from fmcjax._support.late_progress import LateProgress
from fmcjax._support.precision import working_dtype

_RAYS_SHOWN = 10  # One ray is drawn to each node of a square lattice with this many a side.
_RESIDUAL = 1e-3  # The most by which `dS = p·dq` may fail across a triangle, as a fraction of the action.

# Rays meet caustics and leave the model's domain as a matter of course, and NaN is how they say so.
_quietly = np.errstate(all="ignore")


def solve_hamiltonian(model: Model, grid: Grid, *, progress: bool = True) -> "HamiltonianSolution":
    """The weak-noise theory `ρ ≈ z exp(−S / D)`, from the rays of `H = p·b + p·a p` that leave the attractor.

    One solve serves every D. It runs in float64 on the host, whatever the caller's precision.

    Args:
        model: One-dimensional, driven or not, or planar without a drive. The noise may have any rank and depend on
            the state. The attractor is a fixed point, a driven orbit or a limit cycle.
        grid: One axis for each component of the state.
        progress: Whether to show progress once the solve has taken ten seconds.

    >>> import fmcjax as fmc
    >>> theory = fmc.solve_hamiltonian(fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 46)]))
    >>> round(theory.barrier, 5), round(float(theory.action_at([-0.6])), 5)
    (0.25, 0.1024)
    >>> round(theory.landscape(D=0.01).log_rate, 2)
    -26.49
    """
    model, grid = as_they_are(model, grid)
    _check_reach(model, grid)
    (attractor,) = named_attractors(model, grid)
    _check_attractor(attractor)
    with LateProgress(progress, "following rays") as bar, np.errstate(all="ignore"):
        solution = HamiltonianSolution(chart(model, grid, attractor, bar))
    for message in solution.messages:
        warn(message)
    return solution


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

    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self.grid: Grid = atlas.grid
        self.barrier: float = atlas.barrier
        self.action: Array = _on_device(density.action_on_grid(atlas))
        self.messages: tuple[str, ...] = atlas.doubts + _residual_doubts(atlas)
        self.converged: bool = not self.messages

    def __repr__(self) -> str:
        return f"HamiltonianSolution({self.grid}, barrier={self.barrier:.6g}, converged={self.converged})"

    @_quietly
    def action_at(self, x: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Φ for D → 0 at states `x` of shape `(..., dim)`; NaN outside the grid and where no ray arrives.

        A one-dimensional model also takes plain numbers. A driven model needs the times `t`, which broadcast.
        """
        plane = self._atlas.plane
        x, dim = np.asarray(x, float), plane.model.dim
        if dim == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape (..., {dim}), one state in each row, got {x.shape}.")
        if t is None and plane.kind == "driven":
            raise ValueError("The model is driven, so the action depends on time. Give t.")
        t = np.asarray(0.0 if t is None else t, float)
        shape = np.broadcast_shapes(x.shape[:-1], t.shape)
        points = plane.place(np.broadcast_to(x, (*shape, dim)).reshape(-1, dim), np.broadcast_to(t, shape).ravel())
        return _on_device(density.action_at(self._atlas.mesh, points).reshape(shape))

    @_quietly
    def landscape(self, D: float, sum_sheets: bool = False) -> Landscape:
        """The density at noise intensity `D`, normalised and averaged over cells like a histogram.

        It comes from the least modified action `S − D ln z`, or with `sum_sheets` from the sum over all sheets, which
        is closer to the truth near switching lines. `unreliable` marks the cells where the asymptotics fail, and
        `messages` says where `log_rate` has no prefactor.
        """
        D, atlas = positive_number("D", D), self._atlas
        rate = escape_rate(atlas, D)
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
            converged=self.converged,
            messages=self.messages + rate.messages + self._edge_messages(),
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
            f"{model.dim}{'' if model.period is None else ' and a drive'}. Use optimal_path for barriers and paths, or "
            "simulate for the density."
        )
    if grid is None:
        raise TypeError("solve_hamiltonian needs a grid, such as Grid([(-2.0, 2.0, 100)]).")
    check_problem("solve_hamiltonian", model, grid)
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


def _check_attractor(attractor: Attractor) -> None:
    if attractor.on_wall:
        flaw, remedy = "lies on a wall", "solve_fokker_planck"
    elif len(attractor.conserved):
        flaw, remedy = "has no width across a quantity that the model conserves", "optimal_path"
    elif len(attractor.free):
        flaw, remedy = "is one of many along a free phase", "optimal_path"
    elif attractor.kind == "irregular":
        flaw, remedy = "never repeats", "solve_fokker_planck"
    elif np.isinf(attractor.relaxation_time):
        flaw, remedy = "is degenerate: its linearisation does not decay", "solve_fokker_planck"
    else:
        return
    raise ValueError(
        f"Rays start from the Gaussian around a stable point or orbit, but {attractor} {flaw}. "
        f"Use {remedy} or simulate."
    )


def _residual_doubts(atlas: Atlas) -> tuple[str, ...]:
    sheets = atlas.mesh.sheets(density.centres((128, 64)).reshape(-1, 2))
    rows = lowest(sheets.point, sheets.values.action)
    action = sheets.values.action[rows]
    worst = np.max(atlas.mesh.residual(sheets.triangle[rows]) / (action + np.median(action))) if len(rows) else 0
    if worst < _RESIDUAL:
        return ()
    return (
        f"The rays miss the Hamilton–Jacobi equation by {worst:.2g} of the action. They need a drift and a noise with "
        "two continuous derivatives, and a grid not vastly larger than their features. Use solve_fokker_planck.",
    )


def _zero_or_positive(D: float) -> float:
    return 0.0 if np.ndim(D) == 0 and D == 0 else positive_number("D", D)


def _on_device(values: ArrayLike) -> Array:
    return jnp.asarray(np.asarray(values, working_dtype()))
