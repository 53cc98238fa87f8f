"""What a step does beside a plane that the state cannot cross: a reflecting wall, or a root of the noise."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from fmcjax._montecarlo.stage.fusion import computed_once
from fmcjax._montecarlo.stage.walkers import SPLIT_UP_TO
from fmcjax._problem import equation
from fmcjax._problem.model import System
from fmcjax._support.types import AnyArray

# In steps of the noise there, D a′ dt: how far from a root its own step is taken, and where its slopes are read.
_LAYER, _INSET = 50.0, 0.1
_SWEEPS = 4


class Step(NamedTuple):
    """Where a step starts, and its random numbers."""

    system: System
    D: Array
    dt: Array
    x: Array
    t: Array
    normals: Array  # Those of the noise.
    extra: Array  # The boundary's own.


class Boundary(Protocol):
    @property
    def columns(self) -> int:
        """How many normal numbers of its own it takes in a step."""

    def guess(self, step: Step, free: Array) -> Array:
        """A state at which a scheme may look at the equation, in place of the `free` one."""

    def end(self, step: Step, free: Array) -> Array:
        """Where the step ends, in place of where it would without the boundary."""


class Confinement(NamedTuple):
    boundaries: tuple[Boundary, ...] = ()
    give: AnyArray | None = None  # As `Edges` takes it.

    @property
    def has_roots(self) -> bool:
        return any(isinstance(boundary, Roots) for boundary in self.boundaries)


class Planes(NamedTuple):
    normals: AnyArray  # (planes, dim), pointing inwards.
    offsets: AnyArray

    def distance(self, x: Array) -> Array:
        return _dot(self.normals, x) - self.offsets

    def noise(self, system: System, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """For each plane: `n σ`, then `n a n`, then `a n / n a n`, along which the noise moves the state off it."""
        sigma = equation.noise(system, x, t)
        rows = sigma * self.normals if sigma.ndim == 1 else _dot(self.normals, sigma)
        along = rows * sigma if sigma.ndim == 1 else _dot(rows, sigma.T)
        strength = _dot(rows**2, jnp.ones_like(rows[0]))
        straight = self.normals / jnp.sum(self.normals**2, axis=1, keepdims=True)
        directions = jnp.where(strength[:, None] > 0, along / strength[:, None], straight)
        every = len(system._noisy_columns) == rows.shape[1]
        return rows if every else rows[:, system._noisy_columns], strength, directions


class Walls(NamedTuple):
    """The path is pushed back by as far as its Brownian bridge went through the wall.

    That is Lépingle's step. It is exact under constant coefficients, where a mirror errs in proportion to the step.
    """

    planes: Planes

    @property
    def columns(self) -> int:
        return len(self.planes.offsets)

    def guess(self, step: Step, free: Array) -> Array:
        return self.end(step, free)

    def end(self, step: Step, free: Array) -> Array:
        _, strength, directions = self.planes.noise(step.system, step.x, step.t)
        before, after = self.planes.distance(step.x), self.planes.distance(free)
        reach = -jnp.log(ndtr(step.extra)) * step.D * strength * step.dt
        through = (jnp.sqrt((before - after) ** 2 + 4 * reach) - before - after) / 2
        pushes = through = jnp.where(before * after <= reach, jnp.maximum(through, 0), 0)
        if len(step.x) > 1 and equation.noise(step.system, step.x, step.t).ndim == 2:
            # At a corner, correlated noise makes each wall push the path off the other too.
            helps = jnp.maximum(_dot(self.planes.normals, directions.T), 0) * (1 - jnp.eye(len(through)))
            for _ in range(_SWEEPS):
                pushes = (pushes + jnp.maximum(through - _dot(helps, pushes), 0)) / 2
        pushed = free + _dot(directions.T, pushes)
        if step.system.bounds is None:
            return pushed
        return jnp.clip(pushed, *jnp.asarray(step.system.bounds).T)  # At a corner, one push may undo another.


class Roots(NamedTuple):
    """Planes from which `a` rises as a line, `a′ d`. Beside one, the distance takes a squared Bessel process's step.

    That step is exact, so the root is reached only where Feller's condition, `ν = b / (D a′) ≥ 1`, fails.
    """

    planes: Planes
    slopes: AnyArray  # The typical a′.
    absorbs_below: AnyArray  # The ν under which a walker that reaches the root ends there, and is not sent back.
    beyond: AnyArray  # How far past the root it is then put, to be outside the grid.

    @property
    def columns(self) -> int:
        return 4 * len(self.slopes)

    def guess(self, step: Step, free: Array) -> Array:
        return free

    def end(self, step: Step, free: Array) -> Array:
        planes, (system, D, dt, x, t, *_) = self.planes, step
        distance, inset = planes.distance(x), _INSET * D * self.slopes * dt
        _, strength, directions = planes.noise(system, x, t)
        distance, strength, directions, ahead = map(
            computed_once, (distance, strength, directions, planes.distance(free))
        )
        near = (distance**2 < _LAYER * D * strength * dt) | (abs(distance) < inset) | ~(ahead > 0)
        beside = computed_once(x + _dot(directions.T, jnp.where(near, inset - distance, 0)))
        rows, weakest, _ = planes.noise(system, beside, t)
        inflow, drift = (_dot(planes.normals, equation.ito_drift(system, y, t, D)) for y in (beside, x))
        least_slope, inflow = map(computed_once, (weakest / planes.distance(beside), inflow))
        slope = jnp.where(distance > inset, strength / distance, least_slope)
        scale, absorbs = D * slope * dt, inflow < self.absorbs_below * D * least_slope

        kick = _dot(rows, step.normals) / jnp.sqrt(weakest)
        start, nu, kick = map(computed_once, (distance / scale, inflow / (D * slope), kick))
        scaled, reached = _bessel_step(start, nu, absorbs, kick, step.extra.reshape(4, -1))
        rest = jnp.clip((drift - inflow) * dt / jnp.maximum(distance, scale), -1, 1)
        on_root = free - _dot(directions.T, jnp.where(near, ahead, 0))
        # Rounding must not put a walker where the noise has no value.
        least = jnp.maximum(4 * jnp.finfo(x.dtype).eps, 1e-7) * _dot(jnp.abs(planes.normals), abs(on_root))
        later = jnp.where(
            absorbs & reached, -self.beyond, jnp.maximum(computed_once(scale * scaled * jnp.exp(rest)), least)
        )
        return on_root + _dot(directions.T, computed_once(jnp.where(near, later, 0)))


def _bessel_step(start: Array, nu: Array, absorbs: Array, kick: Array, normals: Array) -> tuple[Array, Array]:
    """One unit of time of `dy = ν dt + sqrt(2 y) dW`, and whether a process that `absorbs` reached zero."""
    across, waiting, body, tail = normals
    waiting, tail = (computed_once(-jnp.log(ndtr(normal))) for normal in (waiting, tail))  # Exponential numbers.
    shape = jnp.where(absorbs, jnp.maximum(1 - nu, 1e-3), jnp.maximum(nu, 1e-20))
    # A gamma number, by Wilson and Hilferty's cube for one more than its shape.
    cube = jnp.maximum(1 - 1 / (9 * (shape + 1)) + body / (3 * jnp.sqrt(shape + 1)), 0) ** 3
    gamma = (shape + 1) * cube * jnp.exp(-tail / shape)
    left = start - jnp.where(absorbs, gamma, waiting)
    survivors = jnp.where(left > 0, ((kick + jnp.sqrt(2 * abs(left))) ** 2 + across**2) / 2, 0)
    return survivors + jnp.where(absorbs, 0, gamma), left <= 0


def _dot(matrix: AnyArray, other: Array) -> Array:
    """`matrix @ other`. Small products are written out, so that they fuse with the rest of the step."""
    if len(other) > SPLIT_UP_TO:
        return jnp.matmul(matrix, other)
    terms = [matrix[(slice(None), j) + (None,) * (other.ndim - 1)] * other[j] for j in range(len(other))]
    return jnp.asarray(sum(terms[1:], terms[0]))
