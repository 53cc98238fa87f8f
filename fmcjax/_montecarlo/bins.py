"""The histogram's bins: the grid's cells, a layer of ghost cells beyond each edge, and three spare bins.

An escape is a count in a ghost cell, so its rate, place and phase come out of the histogram with everything else.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._core.grid import Grid
from fmcjax._montecarlo.dynamics import Dynamics, State, join, split

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bins:
    """A grid as the kernel sees it. Its bounds are data, so moving them compiles nothing."""

    low: Any
    width: Any
    # D a dt along each axis, in squared cells: it sets the chance of touching an edge between two steps.
    bridge: Any
    cells: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    phases: int | None = dataclasses.field(metadata=_STATIC)
    periodic: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    coordinates: Callable[..., Any] | None = dataclasses.field(metadata=_STATIC)
    # Where paths end, if any are being collected: `target(x, t)` is true there.
    target: Callable[..., Any] | None = dataclasses.field(default=None, metadata=_STATIC)

    @classmethod
    def of(cls, grid: Grid, bridge: Any) -> "Bins":
        low, _, cells = zip(*grid.axes, strict=True)
        return cls(
            jnp.asarray(low), jnp.asarray(grid.widths), bridge, cells, grid.phases, grid.periodic, grid.coordinates
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's shape with its ghost cells."""
        padded = tuple(n if axis in self.periodic else n + 2 for axis, n in enumerate(self.cells))
        return padded if self.phases is None else (*padded, self.phases)

    @property
    def interior(self) -> tuple[slice, ...]:
        """The grid's own cells within `shape`."""
        return tuple(slice(None) if axis in self.periodic else slice(1, -1) for axis in range(len(self.cells)))

    @property
    def blown(self) -> int:
        """The bin of states that are not finite."""
        return math.prod(self.shape)

    @property
    def idle(self) -> int:
        """The bin of walkers that wait while the last excursions end."""
        return self.blown + 1

    @property
    def arrived(self) -> int:
        """The bin of states in the target."""
        return self.blown + 2

    @property
    def size(self) -> int:
        return self.blown + 3

    def padded(self, values: Any) -> Any:
        """Values of shape `(..., size)` as fields of shape `(..., *shape)`."""
        return values[..., : self.blown].reshape(*values.shape[:-1], *self.shape)

    def field(self, values: Any) -> Any:
        """Values of shape `(..., size)` as fields on the grid."""
        return self.padded(values)[(slice(None),) * (values.ndim - 1) + self.interior]

    def flat(self, field: Any, fill: Any) -> Array:
        """The inverse of `field`, with `fill` in every other bin."""
        padded = jnp.full(self.shape, fill, field.dtype).at[self.interior].set(field)
        return jnp.concatenate([padded.ravel(), jnp.full(3, fill, field.dtype)])


def position(bins: Bins, x: State) -> list[Array]:
    """Where one state lies along each axis, in cells from the low edge."""
    values = x if bins.coordinates is None else jnp.atleast_1d(jnp.asarray(bins.coordinates(join(x))))
    scaled = [(values[axis] - bins.low[axis]) * (1 / bins.width[axis]) for axis in range(len(bins.cells))]
    for axis in bins.periodic:
        scaled[axis] -= bins.cells[axis] * jnp.floor(scaled[axis] * (1 / bins.cells[axis]))
    return scaled


def locate(
    bins: Bins, dynamics: Dynamics, x: State, tick: Array | None, before: State | None = None, slack: Any = 0.0
) -> Array:
    """The bin of one state, reached in one step from `before`.

    A path can leave the grid and return within a step. Ignoring that would lower the escape rate by order
    `sqrt(dt)`, so it is drawn from the Brownian bridge: `slack` is a standard exponential number.
    """
    now = position(bins, x)
    earlier = [jnp.full_like(now[0], 0.5)] * len(now) if before is None else position(bins, before)
    index = jnp.int32(0)
    for axis, (u, v, n) in enumerate(zip(now, earlier, bins.cells, strict=True)):
        cell = jnp.minimum(u, n - 1)
        if axis not in bins.periodic:
            reach = bins.bridge[axis] * slack
            cell = jnp.where(u * v <= reach, 0, jnp.where((n - u) * (n - v) <= reach, n + 1, cell + 1))
        index = index * bins.shape[axis] + jnp.maximum(cell, 0).astype(jnp.int32)
    if bins.phases is not None:
        phase = jnp.minimum(tick * (bins.phases / dynamics.ticks_per_period), bins.phases - 1)
        index = index * bins.phases + phase.astype(jnp.int32)
    if bins.target is not None:
        index = jnp.where(bins.target(join(x), dynamics.time(tick)), bins.arrived, index)
    return jnp.where(jnp.isfinite(sum(now[1:], now[0])), index, bins.blown)


def wrap(bins: Bins, x: State) -> State:
    """Bring angles back into the grid, before float32 runs out of digits for them."""
    if bins.coordinates is not None or not bins.periodic:
        return x
    values = list(x)
    for axis in bins.periodic:
        turn = bins.width[axis] * bins.cells[axis]
        values[axis] -= turn * jnp.floor((values[axis] - bins.low[axis]) / turn)
    return split(jnp.stack(values))
