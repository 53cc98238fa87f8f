"""Where no grid is given: a few functions of the state that lead along the ways out, and closed cells on them."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.arrival import Move
from fmcjax._montecarlo.stage.bins import Bins
from fmcjax._montecarlo.stage.fusion import computed_once, gather
from fmcjax._montecarlo.stage.scheme import product
from fmcjax._montecarlo.stage.walkers import Angles, State, join, offset, total
from fmcjax._problem.sets import Sets
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import AnyArray

MOST_PHASES = 1024


class Guide(Protocol):
    """A pytree."""

    def __call__(self, x: State, t: Array) -> list[Array]: ...


class Projection(NamedTuple):
    origin: AnyArray
    rows: AnyArray  # (axes, dim)

    def __call__(self, x: State, t: Array) -> list[Array]:
        return list(product(self.rows, offset(x, self.origin)))


class Progress(NamedTuple):
    """How far the state has come along the route on which it is furthest, and which route that is.

    Along a route, it is the mean of the planes normal to the momentum at several points, weighted by how near each is.
    """

    origin: AnyArray
    rows: AnyArray  # (2, points, routes, dim): the slopes of the log of each point's weight, and of its plane.
    offsets: AnyArray  # (2, points, routes)

    def __call__(self, x: State, t: Array) -> list[Array]:
        rows = jnp.reshape(self.rows, (-1, len(self.origin)))
        values = jnp.matmul(rows, join(offset(x, self.origin))).reshape(self.offsets.shape) + self.offsets
        nearness, planes = values[0], values[1]
        weights = jnp.exp(nearness - nearness.max(axis=0))
        progress = computed_once(jnp.sum(weights * planes, axis=0) / jnp.sum(weights, axis=0))
        furthest = progress.max()
        routes = jnp.arange(len(progress), dtype=furthest.dtype)
        return [furthest, jnp.max(jnp.where(progress == furthest, routes, 0)) + 0.5]


class DistanceFromAttractor(NamedTuple):
    """From the nearest of a few states of the attractor."""

    origin: AnyArray
    metric: AnyArray  # (dim, dim)
    states: AnyArray  # (n, dim), after the metric.

    def __call__(self, x: State, t: Array) -> list[Array]:
        y = jnp.matmul(self.metric, join(offset(x, self.origin)))
        nearest = jnp.min(jnp.sum(self.states**2, axis=1) - 2 * jnp.matmul(self.states, y))
        return [jnp.sqrt(jnp.maximum(jnp.sum(y**2) + nearest, 1e-12))]


class SetLevel(NamedTuple):
    """The greatest of the sets' own functions, each in units of its distance from the start."""

    sets: Sets
    weights: AnyArray  # Zero for a set that is not sought.

    def __call__(self, x: State, t: Array) -> list[Array]:
        values = self.sets(join(x), t)
        return [jnp.max(jnp.where(self.weights > 0, values * self.weights, -jnp.inf))]


class PeriodicGuide(NamedTuple):
    """A guide that sees each angle within half a turn of the attractor's."""

    guide: Guide
    angles: Angles

    def __call__(self, x: State, t: Array) -> list[Array]:
        return self.guide(self.angles.wrapped(x), t)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Given:
    """The user's own."""

    function: Snapshot

    def __call__(self, x: State, t: Array) -> list[Array]:
        return [self.function(join(x), t).reshape(()).astype(t.dtype)]


class Box(NamedTuple):
    """Cells on a guide. The outermost hold all that lies beyond them, so no edge absorbs."""

    guide: Guide
    # (axes, MOST_PHASES + 1): the guide's values at the start of each phase, with which the cells move.
    centres: AnyArray | None = None

    def cells(self, bins: Bins, move: Move) -> tuple[list[Array], Array]:
        values = self.guide(move.x, move.t)
        for phase in move.scheme.phase(move.tick, bins.phases):
            assert self.centres is not None
            whole = jnp.clip(phase, 0, MOST_PHASES - 1).astype(jnp.int32)
            for axis, table in enumerate(self.centres):
                early, late = gather(table, whole), gather(table, whole + 1)
                values[axis] -= early + (phase - whole) * (late - early)
        scaled = [(value - bins.low[axis]) * (1 / bins.width[axis]) for axis, value in enumerate(values)]
        cells = [jnp.floor(jnp.where(u > 0, jnp.minimum(u, n - 1), 0)) for u, n in zip(scaled, bins.cells, strict=True)]
        return cells, total(move.x)
