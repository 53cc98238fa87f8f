"""One attractor's problem, and the scales that set its mesh. Nothing else in the solver knows about units."""

import dataclasses

import numpy as np

from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.drive import MOST_KNOTS, SmoothPieces, smooth_pieces
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Model

INSET = 1e-9  # The equation must hold this share of the grid in from an edge, and need not on the edge itself.
_SAMPLES = 512


@dataclasses.dataclass(frozen=True)
class Problem:
    """Walkers start on `attractor`, and leave through the edges of `grid` or into the core of one of the `others`."""

    model: Model
    grid: Grid
    D: float
    attractor: Attractor
    others: list[Attractor]
    columns: np.ndarray | None  # Rows σₖ with Σ σₖ σₖᵀ = a, or None where the noise depends on the state.
    strength: np.ndarray  # The typical diagonal of D a.
    length: np.ndarray  # Along each axis, the shortest distance over which the density has a shape of its own.
    rate: float  # The fastest rate that a time step has to follow.
    drive: SmoothPieces

    @property
    def memory(self) -> float:
        """The time in which a walker forgets where it started, if the well is as stiff throughout as at its bottom."""
        return min(self.attractor.relaxation_time, float(np.min(extent(self.grid) ** 2 / (self.strength + 1e-300))))

    @property
    def floor(self) -> float:
        """The `ln ρ`, from the peak, that stands for no density. A plane is summed in float64's own range."""
        return -1e7 if self.model.dim == 1 else -1200.0

    @property
    def deepest(self) -> float:
        """How far below the peak `ln ρ` is clear of the floor."""
        return -0.9 * self.floor


def extent(grid: Grid) -> np.ndarray:
    return np.array([high - low for low, high, _ in grid.axes])


def pose(model: Model, grid: Grid, D: float, attractor: Attractor, others: list[Attractor]) -> Problem:
    """The problem of leaving `attractor`, or a `ValueError` if no mesh can hold its density."""
    if not np.isfinite(attractor.relaxation_time):
        raise ValueError(
            f"solve_fokker_planck sizes its mesh from the linear decay towards the attractor, but {attractor} is "
            "degenerate. Use simulate, or move the parameters off the bifurcation."
        )
    widths = np.sqrt(D) * np.array([each.spread for each in (attractor, *others)])
    resolvable = widths > 1e-9 * extent(grid)
    if not resolvable[0].all():
        raise ValueError(
            f"The noise does not reach component {np.argmin(resolvable[0])} at {attractor}, so the density has no "
            "width there for a mesh to resolve. Drop that component, add noise to it, or use simulate."
        )
    length = np.minimum(widths.min(axis=0, where=resolvable, initial=np.inf), extent(grid) / 16)
    strength = D * np.diagonal(linearise(model, attractor.x[::8], attractor.t[::8]).diffusion.mean(axis=0))
    rate = max(
        *(each.fastest_rate for each in (attractor, *others)),
        *(2 * np.pi / period for period in (model.period, attractor.period) if period is not None),
        *(strength / length**2),
    )
    low, high, _ = np.transpose(grid.axes)
    columns, drive = _constant_columns(model, grid), smooth_pieces(model, np.linspace(low, high, 19)[1::2], 1 / length)
    if len(drive.knots) > MOST_KNOTS:
        raise ValueError("The drive has too many jumps or turns in a period for solve_fokker_planck. Use simulate.")
    return Problem(model, grid, D, attractor, others, columns, strength, length, float(rate), drive)


def _constant_columns(model: Model, grid: Grid) -> np.ndarray | None:
    random = np.random.default_rng(0)
    low, high, _ = np.transpose(grid.axes)
    x = random.uniform(low, high, (_SAMPLES, model.dim))
    x[:2] = low + INSET * (high - low), high - INSET * (high - low)
    local = linearise(model, x)
    for name, values in (("drift", local.drift), ("noise", local.diffusion)):
        finite = np.isfinite(values).reshape(_SAMPLES, -1).all(axis=1)
        if not finite.all():
            raise ValueError(
                f"{name} is not finite at {x[np.argmin(finite)].tolist()}, inside the grid. Keep the grid to the "
                "states where the equation holds."
            )
    a = local.diffusion
    rounding = 1e-12 * np.abs(a).max(axis=0)
    later = linearise(model, x, (model.period or 0.0) * random.random(_SAMPLES)).diffusion
    if np.any(np.abs(later - a) > rounding):
        raise ValueError("solve_fokker_planck cannot take noise that depends on time. Use simulate.")
    if np.any(np.ptp(a, axis=0) > rounding):
        return None
    # Cholesky's factor, which `numpy.linalg` refuses for a singular matrix. Its columns lie along axes where they can.
    columns, rest = [], a[0]
    for axis in range(model.dim):
        if rest[axis, axis] > rounding[axis, axis]:
            column = rest[axis] / np.sqrt(rest[axis, axis])
            columns.append(np.where(column**2 > np.diag(rounding), column, 0.0))
            rest = rest - np.outer(column, column)
    return np.array(columns)
