"""What ends a walker: touching an edge of the grid, or any other `Arrival`.

Each sends the step to a bin that absorbs, so rates come out of the histogram with everything else.
"""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.stage.bins import ARRIVED, Bins
from fmcjax._montecarlo.stage.scheme import Scheme, Substep, noisy_columns, product
from fmcjax._montecarlo.stage.walkers import State, Tick, join, split, total
from fmcjax._problem import equation
from fmcjax._problem.grid import Grid, periods
from fmcjax._problem.model import System
from fmcjax._support.precision import call_user
from fmcjax._support.types import AnyArray, Flag, Scalar, UserFunction

_AT_ONCE, _WAIT = 4, 32  # Cores looked at in a step, at least; and steps until a given one is, on average at most.


class Move(NamedTuple):
    """Where one walker is, and any substep that brought it there."""

    scheme: Scheme
    x: State
    tick: Tick  # At the end of the whole step.
    substep: Substep | None = None
    slack: Array | None = None  # A standard exponential number, which decides how far the substep's path strayed.

    @property
    def t(self) -> Array:
        """At the end of the whole step."""
        return self.scheme.time(self.tick)

    @property
    def is_midway(self) -> Flag:
        """Whether a part of the step is still to go."""
        return False if self.substep is None or self.substep.left is None else self.substep.left > 0

    @property
    def now(self) -> Array:
        """The time of `x`."""
        if self.tick is None or self.substep is None or self.substep.left is None:
            return self.t
        return jnp.where(self.is_midway, self.substep.t + self.substep.scheme.dt, self.t)


class Arrival(Protocol):
    """A pytree that judges a walker by its whole state."""

    def overrule(self, index: Array, move: Move) -> Array:
        """The bin in which to count the state: `index`, unless it has arrived."""


class Cells(Protocol):
    """A pytree that places a walker along each axis."""

    def cells(self, bins: Bins, move: Move) -> tuple[list[Array], Array]:
        """Its cell along each, as a float, and a number that is finite unless the walker has blown up."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """The region in which paths end."""

    holds: UserFunction = dataclasses.field(metadata={"static": True})

    def overrule(self, index: Array, move: Move) -> Array:
        return jnp.where(call_user(self.holds, join(move.x), move.now), ARRIVED, index)


class Cores(NamedTuple):
    """Balls around other attractors, each cut off by a plane that faces home, in units of the wells' widths.

    Each step looks at a few of them, chosen at random. To look at all of them at fixed intervals would cost as little,
    but a walker that is reinjected would then forget how long it had waited, and some arrivals would be lost.
    """

    origin: AnyArray  # (dim,), like the next.
    scale: AnyArray
    free: AnyArray  # Orthonormal rows, along which distance does not count.
    phase_rate: Scalar  # Cells of phase in a unit of time.
    centres: AnyArray  # (cores, dim). The rest have one entry for each.
    ball: AnyArray  # The least of 2 centre · y − y² in it.
    plane: AnyArray  # The least of centre · y.
    t: AnyArray  # Under a drive a core exists only within `window` of this time.
    window: AnyArray
    bins: AnyArray  # That of the first phase.

    def overrule(self, index: Array, move: Move) -> Array:
        count = max(_AT_ONCE, len(self.bins) // _WAIT)
        group = 0 if move.slack is None else (jnp.exp(-move.slack) * (len(self.bins) // count)).astype(jnp.int32)
        centres, ball, plane, when, window, bins = (
            lax.dynamic_slice_in_dim(table, group * count, count) for table in self[4:]
        )
        y, t = split((join(move.x) - self.origin) * self.scale), move.t
        square = total(jax.tree.map(jnp.square, y)) - (
            total(jax.tree.map(jnp.square, product(self.free, y))) if len(self.free) else 0
        )
        overlaps = product(centres, y)

        def arrived(overlap: Array, k: int | slice) -> Array:
            within = overlap >= jnp.maximum(plane[k], (ball[k] + square) / 2)
            return jnp.where(within if move.tick is None else within & (abs(t - when[k]) <= window[k]), bins[k], 0)

        if isinstance(overlaps, tuple):  # Written out, so that it fuses with the rest of the step.
            first = functools.reduce(jnp.maximum, map(arrived, overlaps, range(count)))
        else:
            first = jnp.max(arrived(overlaps, slice(None)))
        return jnp.where(first > 0, first + jnp.floor(t * self.phase_rate), index)


class Edges(NamedTuple):
    """A path can leave the grid and return within a step. Ignoring that would lower the rate by order `sqrt(dt)`."""

    # D a dt along each axis, in squared cells. Where the noise is a function, each step puts in its own `a`.
    bridge: AnyArray
    normals: AnyArray | None = None  # (axes, dim): the gradients of any `coordinates`.
    # (2, axes), in cells: how far past a low or a high edge a walker must be, where no bridge applies. Otherwise 0.
    give: AnyArray | None = None

    @classmethod
    def of(cls, system: System, grid: Grid, variance: Scalar, normals: AnyArray, give: AnyArray | None) -> "Edges":
        """`variance` is `D dt`, and `normals` is the `linear_part` of the grid."""
        if callable(system.noise):
            return cls(variance / grid.widths**2, None if grid.coordinates is None else normals[:, :-1], give)
        along = (normals[:, :-1, None] * noisy_columns(system)).sum(axis=1)
        return cls(variance * (along**2).sum(axis=1) / grid.widths**2, None, give)

    def cells(self, bins: Bins, move: Move) -> tuple[list[Array], Array]:
        now = bins.position(move.x)
        earlier, reaches = [jnp.full_like(now[0], 0.5)] * len(now), [jnp.zeros_like(now[0])] * len(now)
        if move.substep is not None and move.slack is not None:
            before, share = move.substep.x, move.substep.share
            slack = move.slack if share is None else move.slack * share
            earlier, reaches = bins.position(before), self.reach(move.scheme, before, move.tick, slack)
        cells, closed = [], (*bins.periodic, *bins.hidden)
        for axis, (u, v, reach) in enumerate(zip(now, earlier, reaches, strict=True)):
            n = bins.cells[axis]
            if axis in closed:
                cells.append(jnp.where((u > 0) & (u < n), jnp.floor(u), 0))
            else:
                cells.append(self.cell(axis, n, u, v, reach))
        return cells, sum([*now[1:], *(v for axis, v in enumerate(earlier) if axis not in closed)], now[0])

    def reach(self, scheme: Scheme, before: State, tick: Tick, slack: Array) -> list[Array]:
        """A step has touched an edge if the product of its ends' distances from it, in cells, is less than this.

        That is the Brownian bridge's law, for a standard exponential number `slack`.
        """
        bridge = self.bridge
        if callable(scheme.system.noise):
            sigma = equation.noise(scheme.system, join(before), scheme.time(tick))
            if self.normals is not None:
                sigma = sigma * self.normals if sigma.ndim == 1 else jnp.matmul(self.normals, sigma)
            bridge = bridge * (sigma**2 if sigma.ndim == 1 else jnp.sum(sigma**2, axis=1))
        return [slack * variance for variance in bridge]

    def cell(self, axis: int, cells: Scalar, now: Array, earlier: Array, reach: Array) -> Array:
        """Along one axis, with −1 and `cells` for having left."""
        ends, inner = [(now, earlier), (cells - now, cells - earlier)], jnp.floor(now)
        if self.give is None:
            below, above = (u * (jnp.abs(v) + 1e-6) < reach for u, v in ends)
        else:
            pairs, inner = zip(ends, self.give[:, axis], strict=True), jnp.clip(inner, 0, cells - 1)
            below, above = (jnp.where(give > 0, u < -give, u * (jnp.abs(v) + 1e-6) < reach) for (u, v), give in pairs)
        return jnp.where(below, -1, jnp.where(above, cells, inner))


def linear_part(grid: Grid, probes: AnyArray) -> AnyArray:
    """For each axis, the gradient of its variable and then its value at zero.

    The gradient is zero for an axis that wraps, or that is curved over the states `probes`: an edge such as zero
    amplitude may be one that no path can touch.
    """
    dim, open_axes = probes.shape[1], periods(grid)[:, None] == 0
    return open_axes * (np.eye(dim, dim + 1) if grid.coordinates is None else _flat_part(grid.coordinates, probes))


@functools.partial(jax.jit, static_argnums=0)
def _flat_part(coordinates: UserFunction, probes: Array) -> Array:
    def variables(x: Array) -> Array:
        return jnp.atleast_1d(call_user(coordinates, x)).astype(x.dtype)

    with jax.default_matmul_precision("highest"):
        slopes = jax.vmap(jax.jacrev(variables))(probes)
        flat = jnp.abs(slopes - slopes[0]).max(axis=(0, 2)) <= 1e-4 * jnp.abs(slopes[0]).max(axis=1)
        return jnp.where(flat[:, None], jnp.column_stack([slopes[0], variables(probes[0]) - slopes[0] @ probes[0]]), 0)
