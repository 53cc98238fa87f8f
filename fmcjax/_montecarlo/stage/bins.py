"""The histogram's bins: the grid's cells, a layer of ghost cells beyond each edge, and spare bins.

An escape is a count in a ghost cell, so its rate, place and phase come out of the histogram with everything else.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage.walkers import State, join, split
from fmcjax._problem.grid import Grid
from fmcjax._support.precision import call_user
from fmcjax._support.types import AnyArray, Scalar, UserFunction

# The first bins hold states that are not finite, walkers that wait for the stage to end, and arrivals at a target.
BLOWN, IDLE, ARRIVED = range(3)
SPARE = 3
# Every bin costs memory for each replica, and its index must be exact in float32.
MOST_BINS = 2**22

Values = TypeVar("Values", Array, np.ndarray)
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Guided:
    """The user's coordinates, and after them the greatest of some linear measures of progress, held within (0, 1)."""

    own: UserFunction = dataclasses.field(metadata=_STATIC)
    rows: AnyArray | None = None

    def __call__(self, x: Array) -> Array:
        values = jnp.atleast_1d(call_user(self.own, x))
        if self.rows is None:
            return values
        rows = jnp.asarray(self.rows)
        progress = jnp.max(jnp.matmul(rows[:, :-1], x) + rows[:, -1])
        return jnp.append(values, jnp.clip(progress, 1e-4, 1 - 1e-4))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bins:
    """A grid as the kernel sees it. Its bounds and cells are data, so most changes of grid compile nothing."""

    low: AnyArray  # (axes,), like the next two.
    width: AnyArray
    cells: AnyArray
    phases: Scalar  # 0 without a drive.
    size: int = dataclasses.field(metadata=_STATIC)
    periodic: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    coordinates: Guided | None

    @classmethod
    def of(cls, grid: Grid, size: int) -> "Bins":
        low, _, cells = np.transpose(grid.axes)
        source = getattr(grid.coordinates, "source", None)
        coordinates = source if isinstance(source, Guided) else grid.coordinates and Guided(grid.coordinates)
        return cls(low, grid.widths, cells, float(grid.phases or 0), size, grid.periodic, coordinates)

    @property
    def hidden(self) -> tuple[int, ...]:
        """The axis of any guide. No walker can leave along it."""
        return () if self.coordinates is None or self.coordinates.rows is None else (len(self.cells) - 1,)

    def position(self, x: State) -> list[Array]:
        """Where one state lies along each axis, in cells from the low edge."""
        values = x if self.coordinates is None else self.coordinates(join(x))
        scaled = [(values[axis] - self.low[axis]) * (1 / self.width[axis]) for axis in range(len(self.cells))]
        for axis in self.periodic:
            scaled[axis] -= self.cells[axis] * jnp.floor(scaled[axis] * (1 / self.cells[axis]))
        return [u.astype(self.low.dtype) for u in scaled]

    def index(self, cells: Sequence[Array]) -> Array:
        """The bin of a cell, given as floats with −1 and `n` for the ghosts, and any phase last."""
        index = jnp.zeros_like(cells[0])
        for axis in range(len(self.cells)):
            ghosts = axis not in self.periodic
            index = index * (self.cells[axis] + 2 * ghosts) + (cells[axis] + ghosts)
        return SPARE + (index if len(cells) == len(self.cells) else index * self.phases + cells[-1])

    def wrap(self, x: State) -> State:
        """Bring angles back into the grid, before float32 runs out of digits for them."""
        if self.coordinates is not None or not self.periodic:
            return x
        values = list(x)
        for axis in self.periodic:
            turn = self.width[axis] * self.cells[axis]
            values[axis] -= turn * jnp.floor((values[axis] - self.low[axis]) / turn)
        return split(jnp.stack(values))


def padded_shape(grid: Grid) -> tuple[int, ...]:
    """The grid's shape with its ghost cells."""
    return tuple(n + 2 * (axis < len(grid.axes) and axis not in grid.periodic) for axis, n in enumerate(grid.shape))


def used(grid: Grid) -> int:
    """The number of bins up to the last ghost cell. Any for arrivals at attractors follow."""
    return SPARE + math.prod(padded_shape(grid))


def capacity(grid: Grid, arrivals: int = 0, parameters: int = 0) -> int:
    """The number of bins, rounded up so that grids of like size share a compiled kernel.

    Each holds a sum for every scored parameter, so many of those leave less to spare.
    """
    least = min(max(2**17 // max(parameters, 1), 2**9), 2**15)
    return 1 << (max(least, used(grid) + arrivals * (grid.phases or 1)) - 1).bit_length()


def padded(grid: Grid, values: Values) -> Values:
    """Values of shape `(..., bins)` as fields with ghost cells. It is a view of a NumPy array."""
    shape = padded_shape(grid)
    return values[..., SPARE : SPARE + math.prod(shape)].reshape(*values.shape[:-1], *shape)


def field(grid: Grid, values: Values) -> Values:
    """Values of shape `(..., bins)` as fields on the grid."""
    window: tuple = (..., *map(_without_ghosts, padded_shape(grid), grid.shape))
    return padded(grid, values)[window]


def _without_ghosts(full: int, cells: int) -> slice:
    return slice((full - cells) // 2, (full + cells) // 2)


def flat(grid: Grid, values: np.ndarray, fill: float, size: int) -> np.ndarray:
    """The inverse of `field`, with `fill` in every other bin."""
    result = np.full(size, fill, values.dtype)
    field(grid, result)[...] = values
    return result
