"""What ends a walker: touching an edge of the grid, or any other `Arrival`.

Each sends the step to a bin that absorbs, so rates come out of the histogram with everything else.
"""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.bins import ARRIVED
from fmcjax._montecarlo.stage.scheme import Scheme, noisy_columns
from fmcjax._montecarlo.stage.walkers import State, Tick, join
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._support.precision import call_user
from fmcjax._support.types import AnyArray, Scalar, UserFunction


class Arrival(Protocol):
    """A pytree that judges a walker by its whole state."""

    def overrule(self, index: Array, x: State, t: Array) -> Array:
        """The bin in which to count the state: `index`, unless it has arrived."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """The region in which paths end."""

    holds: UserFunction = dataclasses.field(metadata={"static": True})

    def overrule(self, index: Array, x: State, t: Array) -> Array:
        return jnp.where(call_user(self.holds, join(x), t), ARRIVED, index)


class Edges(NamedTuple):
    """A path can leave the grid and return within a step. Ignoring that would lower the rate by order `sqrt(dt)`."""

    # D a dt along each axis, in squared cells. Where the noise is a function, each step puts in its own `a`.
    bridge: AnyArray
    normals: AnyArray | None = None  # (axes, dim): the gradients of any `coordinates`.

    @classmethod
    def of(cls, system: System, grid: Grid, variance: Scalar, probes: AnyArray) -> "Edges":
        """`variance` is `D dt`. Coordinates must be linear over the states `probes`, or their edges get no bridge."""
        normals = None if grid.coordinates is None else _flat_normals(grid.coordinates, probes)
        if callable(system.noise):
            return cls(variance / grid.widths**2, normals)
        sigma = noisy_columns(system)
        along = sigma if normals is None else (normals[..., None] * sigma).sum(axis=1)
        return cls(variance * (along**2).sum(axis=1) / grid.widths**2)

    def reach(self, scheme: Scheme, before: State, tick: Tick, slack: Array) -> list[Array]:
        """A step has touched an edge if the product of its ends' distances from it, in cells, is less than this.

        That is the Brownian bridge's law, for a standard exponential number `slack`.
        """
        bridge = self.bridge
        if callable(scheme.system.noise):
            sigma = equation.noise_matrix(scheme.system, join(before), scheme.time(tick))
            bridge = bridge * jnp.sum((sigma if self.normals is None else self.normals @ sigma) ** 2, axis=1)
        return [slack * variance for variance in bridge]


@functools.partial(quick_jit, static_argnums=0)
def _flat_normals(coordinates: UserFunction, probes: Array) -> Array:
    """Zero for an axis that is curved. Its edge, such as zero amplitude, may be one that no path can touch."""
    slopes = jax.vmap(jax.jacrev(lambda x: jnp.atleast_1d(call_user(coordinates, x))))(probes)
    flat = jnp.abs(slopes - slopes[0]).max(axis=(0, 2)) <= 1e-4 * jnp.abs(slopes[0]).max(axis=1)
    return jnp.where(flat[:, None], slopes[0], 0)
