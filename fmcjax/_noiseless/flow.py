"""The motion without noise, by Runge and Kutta's rule or by iterating a map. It slides along any walls."""

import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._problem import equation
from fmcjax._problem.evaluation import beside, may_be_singular, quick_jit
from fmcjax._problem.model import Map, System
from fmcjax._support.precision import float64_on_host

Times = float | np.ndarray  # One for all states, or one for each.
_SWEEPS = 8


def runge_kutta(field: Callable[[Array, Array], Array], y: Array, h: float | Array, compact: bool = False) -> Array:
    """One classical step of `ẏ = field(y, share of the step gone)`. `compact` compiles `field` once, not four times."""

    def stage(carried: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        (slope, total), (share, weight) = carried, row
        slope = field(y + share * h * slope, share)
        return (slope, total + weight * slope), None

    zero, stages = jnp.zeros_like(y), jnp.array([[0, 1], [0.5, 2], [0.5, 2], [1, 1]], y.dtype)
    return y + h / 6 * lax.scan(stage, (zero, zero), stages, unroll=not compact)[0][1]


def time_in_step(t: Array, h: Array, share: Array) -> Array:
    """Times just inside the step keep its order where a drive jumps at either end."""
    return t + jnp.clip(share, 1e-4, 1 - 1e-4) * h


def trajectories(system: System, x: np.ndarray, t: Times, h: Times, records: int, stride: int = 1) -> np.ndarray:
    """States of shape `(records, n, dim)` after every `stride` steps of length `h`, or iterates."""
    with float64_on_host():
        return np.asarray(_trajectories(system._bare(), *(np.asarray(a, float) for a in (x, t, h)), stride, records))


def _step(system: System, t: Array, h: Array, x: Array) -> Array:
    if isinstance(system, Map):
        return equation.drift(system, x, t)
    inside = functools.partial(within_walls, system, x, t)
    return inside(runge_kutta(lambda y, share: _drift(system, inside(y), time_in_step(t, h, share)), x, h))


def _drift(system: System, x: Array, t: Array) -> Array:
    """An isolated 0/0 is evaluated a little to one side."""
    drift = equation.drift(system, x, t)
    if not may_be_singular(system):
        return drift
    return jnp.where(jnp.isnan(drift), equation.drift(system, beside(x), t), drift)


def within_walls(system: System, start: Array, t: Array, x: Array) -> Array:
    """`x` pushed back along `a n`, as the noise would reflect it. At a corner the pushes are found in turn."""
    if system.bounds is None:
        return x
    low, high = jnp.asarray(system.bounds).T
    if equation.noise(system, start, t).ndim == 2:
        a = equation.diffusion(system, start, t)
        directions = jnp.where(jnp.diag(a)[:, None] > 0, a / jnp.diag(a)[:, None], jnp.eye(len(x)))

        def push(count: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            (y, pushes), axis = carried, count % len(x)
            free = y[axis] - pushes[axis]
            needed = jnp.clip(free, low[axis], high[axis]) - free
            return y + (needed - pushes[axis]) * directions[axis], pushes.at[axis].set(needed)

        x, pushes = lax.fori_loop(0, _SWEEPS * len(x), push, (x, jnp.zeros_like(x)))
        x = jnp.where(pushes > 0, low, jnp.where(pushes < 0, high, x))
    return jnp.clip(x, low, high)


@functools.partial(quick_jit, static_argnames="records")
def _trajectories(system: System, x: Array, t: Array, h: Array, stride: Array, records: int) -> Array:
    def step(count: Array, y: Array) -> Array:
        return jax.vmap(functools.partial(_step, system), (0 if h.ndim else None,) * 2 + (0,))(t + count * h, h, y)

    def record(y: Array, index: Array) -> tuple[Array, Array]:
        y = lax.fori_loop(index * stride, (index + 1) * stride, step, y)
        return y, y

    return lax.scan(record, x, jnp.arange(records))[1]


def without_walls(system: System) -> System:
    other = copy.copy(system)
    other.bounds = None
    return other


def mirrored(system: System, x: np.ndarray) -> np.ndarray:
    """States that were scattered without regard to any walls, brought back inside them."""
    if system.bounds is None:
        return x
    low, high = np.transpose(system.bounds)
    return np.clip(np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x)), low, high)
