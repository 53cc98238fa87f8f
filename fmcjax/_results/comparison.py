"""How far two landscapes differ, and whether their error bars explain it."""

import dataclasses
import math

import numpy as np
from scipy.special import stdtr

from fmcjax._problem.grid import Grid, coordinates_name
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import positive_number, require
from fmcjax._support.types import AnyArray

_LEVEL = 0.01
_USUAL_REPLICAS = 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """What `compare(a, b)` gives. Differences are in `log_density`; multiply by `−D` for differences in Φ.

    Attributes:
        difference: `a.log_density − b.log_density` on the grid; NaN in the cells that were not compared.
        stderr: Its standard error in each cell. This and the last three are `None` if neither has error bars.
        grid: The grid of both.
        period: The period of the drive.
        rms: The root mean square of `difference`.
        max: Its largest magnitude.
        median: Its median magnitude.
        coverage: The fraction of the cells asked for that both landscapes know.
        unreliable: The fraction of the cells compared that either landscape marks as `unreliable`.
        z: The rms of the difference in units of its standard error, taken as no less than the median one.
        p_value: The chance of so large a `z` if all cells err together. Where small, it bounds the true chance.
        significant: Whether `p_value` is under 0.01.

    >>> import numpy as np, fmcjax as fmc
    >>> flat = fmc.Landscape(grid=fmc.Grid([(0, 1, 2)]), D=0.1, log_density=np.zeros(2), solver="theory")
    >>> fmc.compare(flat, flat)
    Comparison of log_density: rms 0, median 0, max 0, coverage 100.0%
    """

    difference: np.ndarray
    stderr: np.ndarray | None
    grid: Grid
    period: float | None
    rms: float
    max: float
    median: float
    coverage: float
    unreliable: float
    z: float | None
    p_value: float | None
    significant: bool | None

    def __repr__(self) -> str:
        sizes = f"rms {self.rms:.3g}, median {self.median:.3g}, max {self.max:.3g}, coverage {self.coverage:.1%}"
        lines = [f"Comparison of log_density: {sizes}"]
        if self.significant is not None:
            verdict = "significant" if self.significant else "not significant"
            lines.append(f"{verdict}: {self.z:.2g} standard errors, p = {self.p_value:.2g}")
        if self.unreliable:
            lines.append(f"{self.unreliable:.1%} of these cells are marked unreliable; `where` can leave them out")
        return "\n  ".join(lines)


def compare(a: Landscape, b: Landscape, *, where: AnyArray | None = None, phi_max: float | None = None) -> Comparison:
    """The differences in `log_density` between two landscapes of one grid and one `D`.

    Args:
        a: A landscape from any solver.
        b: Another.
        where: A boolean array of the grid's shape: the cells to compare. The default is every cell that either knows.
        phi_max: Compare only the cells where the Φ of either is at most this.

    The stages of a simulation stand on one another, so its whole tail can shift at once. The test of significance
    therefore counts the cells as one measurement, and is cautious: it takes a difference of about three standard
    errors, in the rms. Use `where` to test a part of the grid by itself.

    >>> import numpy as np, fmcjax as fmc
    >>> same = {"grid": fmc.Grid([(0, 1, 2)]), "D": 0.1, "solver": "simulation"}
    >>> a = fmc.Landscape(log_density=np.log([1.1, 0.9]), log_density_stderr=np.full(2, 0.1), **same)
    >>> fmc.compare(a, fmc.Landscape(log_density=np.zeros(2), **same))
    Comparison of log_density: rms 0.1, median 0.1, max 0.105, coverage 100.0%
      not significant: 1 standard errors, p = 0.33
    """
    _check_comparable(a, b)
    first, second = np.asarray(a.log_density, float), np.asarray(b.log_density, float)
    asked = np.isfinite(first) | np.isfinite(second) if where is None else _checked_mask(where, a.grid)
    if phi_max is not None:
        asked = asked & (np.fmin(np.asarray(a.phi), np.asarray(b.phi)) <= positive_number("phi_max", phi_max))
    compared = asked & np.isfinite(first) & np.isfinite(second)
    if not compared.any():
        raise ValueError("No cell that was asked for is known to both landscapes. Widen where or phi_max.")
    difference = np.subtract(first, second, out=np.full_like(first, np.nan), where=compared)
    sizes = np.abs(difference[compared])
    marked = sum((np.asarray(r.unreliable) for r in (a, b) if r.unreliable is not None), np.zeros(first.shape)) > 0

    sampled = [result for result in (a, b) if result.log_density_stderr is not None]
    stderr = z = p_value = None
    if sampled:
        variance = sum(np.asarray(result.log_density_stderr, float) ** 2 for result in sampled)
        stderr = np.where(compared, np.sqrt(variance), np.nan)
    if stderr is not None and np.isfinite(stderr).any():
        z = _standard_errors_apart(difference, stderr)
        # Full correlation gives a mean of squares its heaviest tail, which is that of Student's t.
        replicas = min(result.settings.get("replicas", _USUAL_REPLICAS) for result in sampled)
        p_value = float(2 * stdtr(replicas - 1, -z))
    return Comparison(
        difference=difference,
        stderr=stderr,
        grid=a.grid,
        period=a.period or b.period,
        rms=float(np.sqrt(np.mean(sizes**2))),
        max=float(sizes.max()),
        median=float(np.median(sizes)),
        coverage=float(compared.sum() / asked.sum()),
        unreliable=float(marked[compared].mean()),
        z=z,
        p_value=p_value,
        significant=None if p_value is None else p_value < _LEVEL,
    )


def _standard_errors_apart(difference: np.ndarray, stderr: np.ndarray) -> float:
    measured = np.isfinite(stderr)
    # Error bars all but vanish near the peak, where a solver's slightest bias would otherwise decide the test.
    floor = max(np.median(stderr[measured]), np.finfo(np.float32).eps)
    return float(np.sqrt(np.mean((difference[measured] / np.maximum(stderr[measured], floor)) ** 2)))


def _check_comparable(a: Landscape, b: Landscape) -> None:
    require("a", a, Landscape)
    require("b", b, Landscape)
    if difference := _grid_difference(a.grid, b.grid):
        raise ValueError(f"The grids differ in {difference}: {a.grid} against {b.grid}. Solve both on one grid.")
    if not math.isclose(a.D, b.D, rel_tol=1e-6):
        raise ValueError(f"The landscapes differ in D: {a.D:.7g} against {b.D:.7g}. Use one D, or subtract their phi.")


def _grid_difference(a: Grid, b: Grid) -> str | None:
    if len(a.axes) != len(b.axes):
        return "the number of axes"
    for index, (ours, theirs) in enumerate(zip(a.axes, b.axes, strict=True)):
        # Ends that went through float32 still name the same cells.
        if ours[2] != theirs[2] or not np.allclose(ours[:2], theirs[:2], rtol=0, atol=1e-3 * a.widths[index]):
            return f"axis {index}"
    if coordinates_name(a) != coordinates_name(b):
        return "coordinates"
    return next((name for name in ("phases", "periodic") if getattr(a, name) != getattr(b, name)), None)


def _checked_mask(where: AnyArray, grid: Grid) -> np.ndarray:
    mask = np.asarray(where)
    if mask.dtype != bool or mask.shape != grid.shape:
        raise ValueError(
            f"where must be a boolean array of shape {grid.shape}, got {mask.dtype} of shape {mask.shape}."
        )
    return mask
