"""The histogram's bins: the grid's cells, a layer of ghost cells beyond each edge, and spare bins.

An escape is a count in a ghost cell, so its rate, place and phase come out of the histogram with everything else.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage.scheme import Dynamics, State, join, split
from fmcjax._problem import equation
from fmcjax._problem.grid import Grid
from fmcjax._support.precision import call_user

# The first bins hold states that are not finite, walkers that wait for the stage to end, and arrivals at a target.
BLOWN, IDLE, ARRIVED = range(3)
_SPARE = 3
# Every bin costs memory for each replica, and its index must be exact in float32.
MOST_BINS = 2**22

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bins:
    """A grid as the kernel sees it. Its bounds and cells are data, so most changes of grid compile nothing."""

    low: Any
    width: Any
    cells: Any
    phases: Any  # None without a drive.
    # D a dt along each axis, in squared cells: it sets the chance of touching an edge between two steps.
    # Where the noise is a function, `a` is left out, and each step puts in its own.
    bridge: Any
    size: int = dataclasses.field(metadata=_STATIC)
    periodic: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    coordinates: Callable[..., Any] | None = dataclasses.field(metadata=_STATIC)
    # Where paths end, if any are being collected: `target(x, t)` is true there.
    target: Callable[..., Any] | None = dataclasses.field(default=None, metadata=_STATIC)

    @classmethod
    def of(cls, grid: Grid, bridge: Any) -> "Bins":
        low, _, cells = np.transpose(grid.axes)
        phases = None if grid.phases is None else float(grid.phases)
        return cls(low, grid.widths, cells, phases, bridge, capacity(grid), grid.periodic, grid.coordinates)


def padded_shape(grid: Grid) -> tuple[int, ...]:
    """The grid's shape with its ghost cells."""
    return tuple(n + 2 * (axis < len(grid.axes) and axis not in grid.periodic) for axis, n in enumerate(grid.shape))


def capacity(grid: Grid) -> int:
    """The number of bins, rounded up so that grids of like size share a compiled kernel."""
    return max(2**15, 1 << (math.prod(padded_shape(grid)) + _SPARE - 1).bit_length())


def padded(grid: Grid, values: Any) -> Any:
    """Values of shape `(..., bins)` as fields with ghost cells. It is a view of a NumPy array."""
    shape = padded_shape(grid)
    return values[..., _SPARE : _SPARE + math.prod(shape)].reshape(*values.shape[:-1], *shape)


def field(grid: Grid, values: Any) -> Any:
    """Values of shape `(..., bins)` as fields on the grid."""
    margins = [(full - n) // 2 for full, n in zip(padded_shape(grid), grid.shape, strict=True)]
    return padded(grid, values)[(..., *(slice(m, m + n) for m, n in zip(margins, grid.shape, strict=True)))]


def flat(grid: Grid, values: np.ndarray, fill: Any) -> np.ndarray:
    """The inverse of `field`, with `fill` in every other bin."""
    result = np.full(capacity(grid), fill, values.dtype)
    field(grid, result)[...] = values
    return result


def position(bins: Bins, x: State) -> list[Array]:
    """Where one state lies along each axis, in cells from the low edge."""
    values = x if bins.coordinates is None else jnp.atleast_1d(call_user(bins.coordinates, join(x)))
    scaled = [(values[axis] - bins.low[axis]) * (1 / bins.width[axis]) for axis in range(len(bins.cells))]
    for axis in bins.periodic:
        scaled[axis] -= bins.cells[axis] * jnp.floor(scaled[axis] * (1 / bins.cells[axis]))
    return [u.astype(bins.low.dtype) for u in scaled]


def phase_position(bins: Bins, dynamics: Dynamics, tick: Array | None) -> Array:
    return tick * (bins.phases / dynamics.ticks_per_period)


def bin_index(bins: Bins, cells: list[Array]) -> Array:
    """The bin of a cell, given as floats with −1 and `n` for the ghosts, and its phase last."""
    index = jnp.zeros_like(cells[0])
    for axis in range(len(bins.cells)):
        ghosts = axis not in bins.periodic
        index = index * (bins.cells[axis] + 2 * ghosts) + (cells[axis] + ghosts)
    return _SPARE + (index if bins.phases is None else index * bins.phases + cells[-1])


def locate(
    bins: Bins, dynamics: Dynamics, x: State, tick: Array | None, before: State | None = None, slack: Any = 0.0
) -> Array:
    """The bin of one state, as a float, reached in one step from `before`.

    A path can leave the grid and return within a step. Ignoring that would lower the escape rate by order
    `sqrt(dt)`, so it is drawn from the Brownian bridge: `slack` is a standard exponential number.
    """
    now = position(bins, x)
    earlier = [jnp.full_like(now[0], 0.5)] * len(now) if before is None else position(bins, before)
    bridge, cells = bins.bridge, []
    if before is not None and bins.coordinates is None and callable(dynamics.system.noise):
        sigma = equation.noise_matrix(dynamics.system, join(before), dynamics.time(tick))
        bridge = bridge * jnp.sum(sigma**2, axis=1)
    for axis, (u, v) in enumerate(zip(now, earlier, strict=True)):
        n, reach = bins.cells[axis], bridge[axis] * slack
        if axis in bins.periodic:
            cells.append(jnp.where((u > 0) & (u < n), jnp.floor(u), 0))
        else:
            below, above = u * (abs(v) + 1e-6) < reach, (n - u) * (abs(n - v) + 1e-6) < reach
            cells.append(jnp.where(below, -1, jnp.where(above, n, jnp.floor(u))))
    if bins.phases is not None:
        cells.append(jnp.floor(phase_position(bins, dynamics, tick)))
    index = bin_index(bins, cells)
    if bins.target is not None:
        index = jnp.where(call_user(bins.target, join(x), dynamics.time(tick)), ARRIVED, index)
    return jnp.where(jnp.isfinite(sum(now[1:], now[0]) + sum(earlier[1:], earlier[0])), index, BLOWN)


def wrap(bins: Bins, x: State) -> State:
    """Bring angles back into the grid, before float32 runs out of digits for them."""
    if bins.coordinates is not None or not bins.periodic:
        return x
    values = list(x)
    for axis in bins.periodic:
        turn = bins.width[axis] * bins.cells[axis]
        values[axis] -= turn * jnp.floor((values[axis] - bins.low[axis]) / turn)
    return split(jnp.stack(values))
