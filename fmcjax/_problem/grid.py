"""The cells on which a density is given."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np

from fmcjax._problem.functions import check_indexing, checked_snapshot
from fmcjax._support.checks import whole_number
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import UserFunction

Axes = Iterable[Sequence[float]] | np.ndarray


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Grid:
    """A box of equal cells, over the state or over functions of it.

    Args:
        axes: One `(low, high, cells)` for each axis.
        phases: Adds a last axis whose cell `j` covers `t mod period` in `[j, j + 1) · period / phases`. Without it,
            the density of a driven model is averaged over the period.
        coordinates: `coordinates(x)` gives the binned variables, where they are not the state itself. The density is
            then per unit volume of those variables.
        periodic: The indices of the axes that wrap. A walker that leaves through any other edge has escaped.

    >>> import fmcjax as fmc
    >>> grid = fmc.Grid([(-1.0, 1.0, 4)], phases=8)
    >>> grid.shape, grid.centres[0]
    ((4, 8), array([-0.75, -0.25,  0.25,  0.75]))
    """

    axes: tuple[tuple[float, float, int], ...]
    phases: int | None
    coordinates: UserFunction | None
    periodic: tuple[int, ...]

    def __init__(
        self,
        axes: Axes,
        phases: int | None = None,
        coordinates: UserFunction | None = None,
        periodic: Sequence[int] | int = (),
    ) -> None:
        if coordinates is not None and not callable(coordinates):
            raise TypeError(f"coordinates must be a function of the state, got {coordinates!r}.")
        axes = _checked_axes(axes)
        if isinstance(periodic, bool):
            raise TypeError("periodic lists the axes that wrap, such as periodic=[0] for the first.")
        wrapping = {whole_number("Each entry of periodic", axis, -len(axes)) for axis in np.ravel(periodic)}
        if any(axis >= len(axes) for axis in wrapping):
            raise ValueError(f"periodic lists axis {max(wrapping)}, but the axes are numbered 0 to {len(axes) - 1}.")
        vars(self).update(
            axes=axes,
            phases=None if phases is None else whole_number("phases", phases),
            coordinates=coordinates,
            periodic=tuple(sorted({axis % len(axes) for axis in wrapping})),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field on the grid, with the phases last."""
        cells = tuple(cells for _, _, cells in self.axes)
        return cells if self.phases is None else (*cells, self.phases)

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """The centres of the cells: one array for each of `axes`."""
        return tuple(low + (np.arange(cells) + 0.5) * (high - low) / cells for low, high, cells in self.axes)

    @property
    def widths(self) -> np.ndarray:
        """The width of a cell along each of `axes`."""
        return np.array([(high - low) / cells for low, high, cells in self.axes])

    def __repr__(self) -> str:
        parts = ["[" + ", ".join(f"({low:.7g}, {high:.7g}, {cells})" for low, high, cells in self.axes) + "]"]
        if self.phases is not None:
            parts.append(f"phases={self.phases}")
        if self.coordinates is not None:
            parts.append(f"coordinates={coordinates_name(self)}")
        if self.periodic:
            parts.append(f"periodic={self.periodic}")
        return f"Grid({', '.join(parts)})"


@dataclasses.dataclass(frozen=True)
class SavedCoordinates:
    """Stands for the `coordinates` of a grid that was read from a file, which holds no code."""

    __name__: str

    @property
    def remedy(self) -> str:
        return (
            f"This grid came from a file, which holds only the name of its coordinates, {self.__name__}. Give the "
            "function again: dataclasses.replace(grid, coordinates=...)."
        )

    def __call__(self, x: object) -> NoReturn:
        raise ValueError(self.remedy)


def coordinates_now(grid: Grid, dim: int) -> Snapshot:
    """The snapshot that a solve has taken of the grid's `coordinates`, or else a new one."""
    function = grid.coordinates
    assert function is not None
    if isinstance(function, SavedCoordinates):
        raise ValueError(function.remedy)
    snapshot = checked_snapshot("coordinates", "(x)", function, np.zeros(dim))
    if snapshot is not function:
        check_indexing("coordinates", function, dim)
    return snapshot


def as_given(grid: Grid) -> Grid:
    """With the user's own function in place of a snapshot, for a result to hold."""
    function = grid.coordinates
    return dataclasses.replace(grid, coordinates=function.source) if isinstance(function, Snapshot) else grid


def coordinates_name(grid: Grid) -> str | None:
    """All that a file keeps of `coordinates`, and so all that two results can be told apart by."""
    return None if grid.coordinates is None else getattr(grid.coordinates, "__name__", "function")


def periods(grid: Grid) -> np.ndarray:
    """The length of each axis that wraps, and 0 for the others."""
    return np.array([(high - low) * (axis in grid.periodic) for axis, (low, high, _) in enumerate(grid.axes)])


def turns(dim: int, grid: Grid | None) -> np.ndarray:
    """The period of each component of the state, or 0 where it does not wrap."""
    return np.zeros(dim) if grid is None or grid.coordinates is not None else periods(grid)


def separation(a: np.ndarray, b: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """`a − b`, the short way round for components that wrap."""
    difference = a - b
    return difference - turns * np.round(difference / np.where(turns > 0, turns, np.inf))


def _checked_axes(axes: Axes) -> tuple[tuple[float, float, int], ...]:
    try:
        rows = [(float(low), float(high), cells) for low, high, cells in axes]
    except (TypeError, ValueError):
        raise TypeError(
            f"axes must be a list of (low, high, cells), such as [(-2.0, 2.0, 100)], got {axes!r}."
        ) from None
    if not rows:
        raise ValueError("axes is empty. Give one (low, high, cells) for each axis.")
    for index, (low, high, _) in enumerate(rows):
        if not (math.isfinite(low) and math.isfinite(high) and low < high):
            raise ValueError(f"axes[{index}] runs from {low} to {high}, but needs finite ends with low < high.")
    return tuple((low, high, whole_number(f"The cells of axes[{i}]", n)) for i, (low, high, n) in enumerate(rows))
