"""The noiseless motion and its linearisation, in float64, from NumPy arrays to NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._core import equation
from fmcjax._core.grid import Grid
from fmcjax._core.model import Map, System
from fmcjax._core.precision import call_user, cast, float64_on_host

# Points are evaluated in batches of one size, so that any number of them compiles once.
BATCH = 128


class Local(NamedTuple):
    """The equation at each of `n` points."""

    drift: np.ndarray  # (n, dim)
    jacobian: np.ndarray  # (n, dim, dim)
    diffusion: np.ndarray  # (n, dim, dim)

    @property
    def rates(self) -> np.ndarray:
        """The largest modulus of the Jacobian's eigenvalues at each point; infinite where it is not finite."""
        finite = np.isfinite(self.jacobian).all(axis=(1, 2))
        rates = np.full(len(finite), np.inf)
        rates[finite] = np.abs(np.linalg.eigvals(self.jacobian[finite])).max(axis=-1)
        return rates


def linearise(system: System, x: np.ndarray, t: np.ndarray | float = 0.0) -> Local:
    """The drift, its Jacobian and `a` at states `x` of shape `(n, dim)`."""
    count = len(x)
    order = np.arange(-(-count // BATCH) * BATCH).reshape(-1, BATCH) % count
    x, t = np.asarray(x, float), np.broadcast_to(np.asarray(t, float), count)
    with float64_on_host():
        parts = [_linearise(_bare(system), x[rows], t[rows]) for rows in order]
    return Local(
        *(np.concatenate([np.asarray(array) for array in field])[:count] for field in zip(*parts, strict=True))
    )


def trajectories(system: System, x: np.ndarray, t: float, h: float, records: int, stride: int = 1) -> np.ndarray:
    """States of shape `(records, n, dim)` after every `stride` Runge–Kutta steps of length `h`, or iterates."""
    with float64_on_host():
        return np.asarray(_trajectories(_bare(system), np.asarray(x, float), float(t), float(h), stride, records))


def binned(grid: Grid, x: np.ndarray) -> np.ndarray:
    """The grid's variables at states `x` of shape `(n, dim)`, with periodic ones brought into the grid."""
    values = np.array(x, float)
    if grid.coordinates is not None:
        padded = np.resize(values, (-(-len(x) // 4096) * 4096, values.shape[1]))
        with float64_on_host():
            values = np.array(_coordinates(grid.coordinates, padded))[: len(x)]
    for axis in grid.periodic:
        low, high, _ = grid.axes[axis]
        values[:, axis] = low + (values[:, axis] - low) % (high - low)
    return values


def contains(grid: Grid, x: np.ndarray) -> np.ndarray:
    low, high, _ = np.transpose(grid.axes)
    values = binned(grid, x)
    return np.all((low <= values) & (values <= high), axis=-1)


def runge_kutta_step(system: System, x: Array, t: Array, h: Array) -> Array:
    k1 = equation.drift(system, x, t)
    k2 = equation.drift(system, x + h / 2 * k1, t + h / 2)
    k3 = equation.drift(system, x + h / 2 * k2, t + h / 2)
    k4 = equation.drift(system, x + h * k3, t + h)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _bare(system: System) -> System:
    """Without the rows of `start`, whose number would otherwise cause a compilation."""
    return cast(system._starting_at(np.zeros(system.dim)), np.float64)


# These programs are small and run briefly, so compiling them is what takes the time.
_quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})


@_quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _linearise(system: System, x: Array, t: Array) -> tuple[Array, Array, Array]:
    jacobian = jax.jacfwd(lambda y: equation.drift(system, y, t))(x)
    return equation.drift(system, x, t), jacobian, equation.diffusion(system, x, t)


@functools.partial(_quick_jit, static_argnames="records")
def _trajectories(system: System, x: Array, t: Array, h: Array, stride: Array, records: int) -> Array:
    def step(count: Array, y: Array) -> Array:
        if isinstance(system, Map):
            return jax.vmap(lambda z: equation.drift(system, z, t))(y)
        return jax.vmap(lambda z: runge_kutta_step(system, z, t + count * h, h))(y)

    def record(y: Array, index: Array) -> tuple[Array, Array]:
        y = lax.fori_loop(index * stride, (index + 1) * stride, step, y)
        return y, y

    return lax.scan(record, x, jnp.arange(records))[1]


@functools.partial(_quick_jit, static_argnums=0)
def _coordinates(function: Callable[..., Any], x: Array) -> Array:
    return jax.vmap(lambda y: jnp.atleast_1d(call_user(function, y)))(x)
