"""What ends a walker where there is no grid: a set, a root of the noise, infinity, or the deadline."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.arrival import Arrival, Move
from fmcjax._montecarlo.stage.boundaries import Planes
from fmcjax._montecarlo.stage.scheme import product
from fmcjax._montecarlo.stage.walkers import Angles, choose, join, offset, split, total
from fmcjax._problem import equation
from fmcjax._problem.sets import Sets
from fmcjax._support.types import AnyArray, Scalar

_LOW_DIGITS = 97.0


class Expiry(NamedTuple):
    bin: Scalar

    def overrule(self, index: Array, move: Move) -> Array:
        assert move.scheme.clock is not None
        assert move.tick is not None
        return jnp.where((move.tick >= move.scheme.clock.last) & jnp.logical_not(move.is_midway), self.bin, index)


class Far(NamedTuple):
    """Outside a box around home, from where nothing returns."""

    origin: AnyArray
    reach: AnyArray
    bin: Scalar
    across: AnyArray | None = None  # Takes out any free phases.

    def overrule(self, index: Array, move: Move) -> Array:
        away = offset(move.x, self.origin)
        away = away if self.across is None else product(self.across, away)
        beyond = total(jax.tree.map(lambda y, reach: abs(y) > reach, away, split(jnp.asarray(self.reach)))) > 0
        return jnp.where(beyond, self.bin, index)


class DestinationCloud(NamedTuple):
    """The outer part of a cloud that no few balls could cover: far enough from home, and on the cloud's side of it."""

    origin: AnyArray
    metric: AnyArray  # (dim, dim)
    squared_radius: Scalar
    normal: AnyArray  # After the metric.
    plane: Scalar
    bin: Scalar

    def overrule(self, index: Array, move: Move) -> Array:
        y = jnp.matmul(self.metric, join(offset(move.x, self.origin)))
        within = (jnp.sum(y**2) >= self.squared_radius) & (jnp.sum(self.normal * y) >= self.plane)
        return jnp.where(within, self.bin, index)


class PeriodicArrival(NamedTuple):
    """An end that sees each angle within half a turn of the attractor's."""

    end: Arrival
    angles: Angles

    def overrule(self, index: Array, move: Move) -> Array:
        return self.end.overrule(index, move._replace(x=self.angles.wrapped(move.x)))


class PastRoots(NamedTuple):
    """Beyond a root of the noise, which is where the step puts a walker that cannot leave it again."""

    planes: Planes
    bins: AnyArray

    def overrule(self, index: Array, move: Move) -> Array:
        for distance, place in zip(self.planes.distance(join(move.x)), self.bins, strict=True):
            index = jnp.where(distance < 0, place, index)
        return index


class Touching(NamedTuple):
    """In a set, or on a path that touched it since the last step.

    That path is a Brownian bridge. The set is asked about the furthest point that the bridge reached towards it, and
    not about a distance, so how `to` is scaled makes no difference.
    """

    sets: Sets
    bins: AnyArray  # For each set. Under a deadline, that of the first moment.
    bridged: AnyArray  # False for a set that begins at a root of the noise, whose own step decides who reaches it.

    def overrule(self, index: Array, move: Move) -> Array:
        x, clock = join(move.x), move.scheme.clock
        moment = 0 if clock is None or move.tick is None else clock.read(clock.moments, move.tick - 1)
        inside = self.sets(x, move.now) >= 0
        for which in reversed(range(self.sets.count)):
            touched = inside[which]
            if move.substep is not None and move.scheme.continuous:
                touched |= self.bridged[which] & (self.sets(*self._furthest(which, move))[which] >= 0)
            index = jnp.where(touched, self.bins[which] + moment, index)
        return index

    def _furthest(self, which: int, move: Move) -> tuple[Array, Array]:
        """That point and its time, reckoned from the nearer end of the step."""
        assert move.substep is not None
        assert move.slack is not None
        scheme, before = move.substep.scheme, join(move.substep.x)
        x, t = join(move.x), move.now
        normal, speed = jax.grad(lambda y, s: self.sets(y, s)[which], (0, 1))(x, t)
        sigma = equation.noise(scheme.system, x, t) * scheme.kick_size
        along = sigma * normal if sigma.ndim == 1 else join(product(sigma.T, split(normal)))
        variance, gained = total(split(along**2)), total(split(normal * (x - before))) + speed * scheme.dt
        slack = _own_slack(move.slack, gained / jnp.sqrt(variance))
        further = slack / (jnp.sqrt(gained**2 + 2 * slack * variance) + abs(gained))
        direction = sigma * along if sigma.ndim == 1 else join(product(sigma, split(along)))
        x, t = choose(gained < 0, (before, t - scheme.dt), (x, t))
        furthest, bounds = x + direction * jnp.where(variance > 0, further, 0), scheme.system.bounds
        return furthest if bounds is None else jnp.clip(furthest, bounds[:, 0], bounds[:, 1]), t


def _own_slack(shared: Array, normal: Array) -> Array:
    """Another exponential number for each walker, from the one that all share and the low digits of its own kick.

    If all had the same, those that start beside a set would all touch it, or all get away.
    """
    turn = jnp.nan_to_num(normal * _LOW_DIGITS, posinf=0, neginf=0)
    uniform = jnp.exp(-shared) + (turn - jnp.floor(turn))
    return -jnp.log1p(jnp.floor(uniform) - uniform)
