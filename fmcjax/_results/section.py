"""Fields on a grid, read at one time or along a line."""

import itertools
from typing import NamedTuple

import numpy as np

from fmcjax._problem.grid import Grid
from fmcjax._support.types import AnyArray, Numbers

_ROUNDING = 1e-4  # In cells. A point this near a centre is on it, so that an unknown neighbour does not spoil it.


class Section(NamedTuple):
    """Φ and its standard error at `points`, whose last axis runs over the grid's axes."""

    points: np.ndarray
    phi: np.ndarray
    phi_stderr: np.ndarray | None


class Axis(NamedTuple):
    """One axis of a field. The phases are an axis like the others, which wraps."""

    low: float
    high: float
    cells: int
    wraps: bool

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.cells + 1)

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def position(self, value: np.ndarray | float) -> np.ndarray:
        """The position in cells, with whole numbers at the centres."""
        position = (value - self.low) / (self.high - self.low) * self.cells - 0.5
        return np.where(np.abs(position - np.round(position)) < _ROUNDING, np.round(position), position)

    def holds(self, value: np.ndarray | float) -> bool:
        return self.wraps or bool(
            np.all(np.abs(self.position(value) + 0.5 - self.cells / 2) <= self.cells / 2 + _ROUNDING)
        )


def field_axes(grid: Grid, period: float | None) -> list[Axis]:
    """One `Axis` for each entry of `grid.shape`."""
    axes = [Axis(*axis, index in grid.periodic) for index, axis in enumerate(grid.axes)]
    if grid.phases is None:
        return axes
    if period is None:
        raise ValueError("The grid has phases, but the landscape has no period. Give Landscape a period.")
    return [*axes, Axis(0.0, float(period), grid.phases, True)]


def interpolate(field: AnyArray, axes: list[Axis], points: np.ndarray, *, extend: bool = True) -> np.ndarray:
    """Multilinear between the centres of cells, and NaN next to an unknown one.

    In the outer half of an edge cell the slope continues if `extend`, and otherwise the value does. Axes of `field`
    beyond `axes` are carried along. SciPy's interpolators neither wrap nor ignore a NaN of weight zero.
    """
    field = np.asarray(field, float)
    neighbours = [_neighbours(axis, points[..., index], extend) for index, axis in enumerate(axes)]
    total = np.zeros(())
    for corner in itertools.product(*neighbours):
        cells, shares = zip(*corner, strict=True)
        weight = np.prod(shares, axis=0).reshape(points.shape[:-1] + (1,) * (field.ndim - len(axes)))
        with np.errstate(invalid="ignore"):
            total = total + np.where(weight == 0, 0.0, weight * field[cells])
    return total


def check_time(grid: Grid, t: float) -> None:
    if grid.phases is None:
        raise ValueError("t was given, but the grid has no phases. Drop t, or solve on a Grid with phases.")
    if np.ndim(t) != 0 or np.asarray(t).dtype.kind not in "fiu" or not np.isfinite(t):
        raise ValueError(f"t must be one finite number, got {t!r}.")


def section_points(grid: Grid, period: float | None, t: float | None, line: Numbers | None) -> np.ndarray:
    """Where a section is read, with one component for each of `field_axes`."""
    axes = field_axes(grid, period)
    if t is not None:
        check_time(grid, t)
        axes = axes[:-1]
    if line is not None:
        points = _along(line, axes, needs_time=grid.phases is not None and t is None)
    elif t is not None or len(axes) == 1:
        points = np.stack(np.meshgrid(*grid.centres, indexing="ij"), axis=-1)
    else:
        remedy = "line=(start, end)" if grid.phases is None else "the time t"
        raise ValueError(f"A section of {grid} needs {remedy}.")
    return points if t is None else np.concatenate([points, np.full_like(points[..., :1], t)], axis=-1)


def _neighbours(axis: Axis, value: np.ndarray, extend: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cell on each side of `value`, with its weight."""
    position = axis.position(value)
    below = np.floor(position).astype(int)
    if not axis.wraps:
        below = np.clip(below, 0, max(axis.cells - 2, 0))
    share = position - below if extend else np.clip(position - below, 0, 1)
    return [(below % axis.cells, 1 - share), ((below + 1) % axis.cells, share)]


def _along(line: Numbers, axes: list[Axis], needs_time: bool) -> np.ndarray:
    try:
        ends = np.array(line, float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape == (2,):
        ends = ends[:, None]
    if ends.shape != (2, len(axes)) or not np.isfinite(ends).all() or np.array_equal(*ends):
        hint = " The last is the time, unless t is given." if needs_time else ""
        raise ValueError(f"line must be two different points of {len(axes)} finite number(s) each, got {line!r}.{hint}")
    for index, axis in enumerate(axes):
        if not axis.holds(ends[:, index]):
            raise ValueError(
                f"line leaves the grid, whose axis {index} runs from {axis.low:.7g} to {axis.high:.7g}. Shorten it."
            )
    crossed = max(np.ptp(axis.position(ends[:, index])) for index, axis in enumerate(axes))
    return np.linspace(ends[0], ends[1], max(int(np.ceil(2 * crossed - _ROUNDING)), 1) + 1)
