"""The user's functions at many points, in float64, from NumPy arrays to NumPy arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from fmcjax._problem import equation
from fmcjax._problem.grid import Grid, coordinates_now
from fmcjax._problem.model import System
from fmcjax._support import jaxprs
from fmcjax._support.precision import float64_on_host
from fmcjax._support.snapshot import Snapshot

BATCH, _LARGE_BATCH = 128, 8  # States at once, and where their Jacobians are large.
# How far from an isolated 0/0 the drift is evaluated, relative to the state. Float32 then keeps two digits of it.
BESIDE = 1e-5
_LARGE_MATRIX, _SQUARINGS = 32, 8
_SINGULAR = {"rsqrt", "tan", "log", "pow"}

# These programs are small and run briefly, so compiling them is what takes the time.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})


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
        rates[finite] = spectral_radius(self.jacobian[finite])
        return rates


def spectral_radius(matrices: np.ndarray) -> np.ndarray:
    """Of large ones by Gelfand's formula, from the growth of a high power. That is good to a percent, and quick."""
    if matrices.shape[-1] <= _LARGE_MATRIX:
        return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)
    log_radius = np.zeros(len(matrices))
    for squarings in range(_SQUARINGS + 1):
        sizes = np.abs(matrices).max(axis=(1, 2), initial=1e-300)
        # The last size counts twice, which cancels the constant in front of the growth.
        log_radius += np.log(sizes) / 2 ** min(squarings, _SQUARINGS - 1)
        matrices = matrices / sizes[:, None, None]
        matrices = np.where(np.abs(matrices) > 1e-100, matrices, 0)  # Subnormal numbers are slow.
        matrices = matrices @ matrices
    return np.exp(log_radius) * (sizes > 1e-300)


def in_batches(function: Callable[..., Sequence[Array]], size: int, *arrays: np.ndarray | float) -> list[np.ndarray]:
    """Call a compiled function on `size` rows at a time, so that any number compiles once. Scalars go in whole."""
    given = [np.asarray(array, float) for array in arrays]
    count = len(given[0])
    batches = np.arange(-(-count // size) * size).reshape(-1, size) % count
    with float64_on_host():
        parts = [function(*(array[rows] if array.ndim else array for array in given)) for rows in batches]
        return [np.concatenate([np.asarray(part) for part in field])[:count] for field in zip(*parts, strict=True)]


def linearise(system: System, x: np.ndarray, t: np.ndarray | float = 0.0) -> Local:
    """The drift, its Jacobian and `a` at states `x` of shape `(n, dim)`."""
    size = BATCH if system.dim <= 16 else _LARGE_BATCH
    evaluate = functools.partial(in_batches, functools.partial(_linearise, system._bare()), size)
    t = np.broadcast_to(t, len(x))
    local = Local(*evaluate(x, t))
    singular = np.isnan(local.drift).any(axis=1) & np.isfinite(x).all(axis=1)
    if singular.any() and may_be_singular(system._now()):  # An isolated 0/0 is evaluated a little to one side.
        nearby = Local(*evaluate(beside(x[singular]), t[singular]))
        local.drift[singular], local.jacobian[singular] = nearby.drift, nearby.jacobian
    return local


def beside(x: Any) -> Any:
    """States very near these, in no special direction."""
    weights = np.random.default_rng(0).uniform(0.5, 1, x.shape[-1])
    return x + BESIDE * weights * (abs(x) + BESIDE * (x == 0))


def may_be_singular(system: System) -> bool:
    """Whether the drift divides by anything that depends on the state."""
    function = system._function
    if not isinstance(function, Snapshot):
        return False
    program = function.program
    equations = jaxprs.reading(program, slice(1))
    varying = {program.jaxpr.invars[0], *(var for eqn in equations for var in eqn.outvars)}
    steady = {*program.jaxpr.constvars, *program.jaxpr.invars, *(var for eqn in program.eqns for var in eqn.outvars)}
    steady -= varying

    def is_singular(eqn: JaxprEqn) -> bool:
        if eqn.primitive.name == "div":
            return not isinstance(eqn.invars[1], Literal) and eqn.invars[1] not in steady
        return eqn.primitive.name in _SINGULAR or (eqn.primitive.name == "integer_pow" and eqn.params["y"] < 0)

    return any(map(is_singular, equations))


def at_each(function: Snapshot, *arrays: np.ndarray) -> np.ndarray:
    """A function's value at each row of its arguments."""
    return in_batches(functools.partial(_at_each, function), 4096, *arrays)[0]


def binned(grid: Grid, x: np.ndarray) -> np.ndarray:
    """The grid's variables at states `x` of shape `(n, dim)`, with periodic ones brought into the grid."""
    values = np.array(x, float)
    if grid.coordinates is not None and len(x):
        values = at_each(coordinates_now(grid, values.shape[-1]), x).reshape(len(x), -1)
    for axis in grid.periodic:
        low, high, _ = grid.axes[axis]
        values[:, axis] = low + (values[:, axis] - low) % (high - low)
    return values


def cells_of(grid: Grid, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each axis, the index of the cell nearest to each of the states `x`."""
    low, _, cells = np.transpose(grid.axes)
    return tuple(np.clip((binned(grid, x) - low) / grid.widths, 0, cells - 1).astype(int).T)


def contains(grid: Grid, x: np.ndarray) -> np.ndarray:
    low, high, _ = np.transpose(grid.axes)
    values, rounding = binned(grid, x), 1e-6 * (high - low)  # An attractor may lie on an edge.
    return np.all((low - rounding <= values) & (values <= high + rounding), axis=-1)


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _linearise(system: System, x: Array, t: Array) -> tuple[Array, Array, Array]:
    jacobian = jax.jacfwd(lambda y: equation.drift(system, y, t))(x)
    return equation.drift(system, x, t), jacobian, equation.diffusion(system, x, t)


@functools.partial(quick_jit, static_argnums=0)
def _at_each(function: Snapshot, *arrays: Array) -> tuple[Array]:
    return (jax.vmap(function)(*arrays),)
