"""The forced motion in discrete time. Flows and maps differ only here."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.interpolate import CubicSpline

from fmcjax._noiseless import flow
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import Map, System
from fmcjax._support.precision import x64

# Kernels take BLOCK steps, of one path or of BATCH, so that no horizon or time step causes a compilation.
BLOCK = 64
BATCH = 32
MOST_STEPS = 2**17

_ROOT3 = 3**0.5

Row: TypeAlias = tuple[Array, ...]  # What a scan takes or gives at one step.
_Values = TypeVar("_Values", np.ndarray, Array)


@dataclasses.dataclass(frozen=True)
class Path:
    """States at evenly spaced times, and the force between them.

    Over one step of a flow the force is linear in time. A row of `u` holds its two coefficients in orthonormal
    Legendre polynomials, which makes the action a plain sum of squares, accurate to fourth order.
    """

    t: np.ndarray  # (n + 1,)
    x: np.ndarray  # (n + 1, dim)
    u: np.ndarray  # (n, 2 m) for a flow, (n, m) for a map
    p: np.ndarray  # (n + 1, dim)
    lag: float = 0.0  # The path starts where the attractor is at t[0] + lag.

    @classmethod
    def guess(cls, t: np.ndarray, x: np.ndarray, u: np.ndarray, lag: float) -> "Path":
        return cls(t, x, u, np.zeros_like(x), lag)

    @property
    def h(self) -> float:
        return float(self.t[-1] - self.t[0]) / len(self.u)

    @property
    def action(self) -> float:
        return self.h / 4 * float(np.sum(self.u**2))

    def until(self, row: int) -> "Path":
        return Path(self.t[: row + 1], self.x[: row + 1], self.u[:row], self.p[: row + 1], self.lag)

    def row_at(self, share: float) -> int:
        """The step by which `share` of the action has been spent."""
        spent = np.cumsum(np.sum(self.u**2, axis=1))
        return int(np.searchsorted(spent, share * spent[-1]))

    def halved(self) -> "Path":
        """The same path of a flow, with half the time step."""
        t = np.linspace(self.t[0], self.t[-1], 2 * len(self.u) + 1)
        mean, slope = np.split(self.u, 2, axis=1)
        halves = [np.hstack([mean + side * _ROOT3 / 2 * slope, slope / 2]) for side in (-1, 1)]
        u = np.stack(halves, axis=1).reshape(len(t) - 1, -1)
        return Path(t, CubicSpline(self.t, self.x)(t), u, CubicSpline(self.t, self.p)(t), self.lag)


def channels(system: System) -> int:
    """`m`, the number of columns of σ."""
    with x64(True):
        return jax.eval_shape(lambda x: equation.noise(system, x, 0.0), np.zeros(system.dim)).shape[-1]


def coefficients(system: System, values: _Values) -> _Values:
    """`Path.u` for a force given at the times: linear between them, or for a map acting after each but the last."""
    if isinstance(system, Map):
        return values[:-1]
    mean, slope = (values[1:] + values[:-1]) / 2, (values[1:] - values[:-1]) / (2 * _ROOT3)
    return values.__array_namespace__().concat([mean, slope], axis=-1)


def step(system: System, x: Array, u: Array, t: Array, h: Array) -> Array:
    """One iterate, or one Runge–Kutta step. With `h = 0`, which pads a block, nothing moves."""
    if isinstance(system, Map):
        return jnp.where(h > 0, _forced(system, x, u, t * 0), x)
    (mean, slope), inside = jnp.split(u, 2), functools.partial(flow.within_walls, system, x, t)

    def velocity(y: Array, share: Array) -> Array:
        return _forced(system, inside(y), mean + (2 * share - 1) * _ROOT3 * slope, flow.time_in_step(t, h, share))

    return inside(flow.runge_kutta(velocity, x, h))


def forces(system: System, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    """`u = 2 σᵀ p` at the times `t`. A map's acts after each iterate, so it has the next momentum, and ends in zero."""
    if isinstance(system, Map):
        t, p = 0 * t, np.vstack([p[1:], 0 * p[0]])
    parts = [_forces(system, times, *rest) for times, _, *rest in blocks(np.append(t, t[-1]), x, p)]
    return np.concatenate(parts)[: len(t)]


def time_stretch(varied: System, system: System) -> Array | float:
    """Time stretches with the period. That keeps the phase of the drive, so it is right for one that jumps too."""
    return 1.0 if system.period is None else varied.period / system.period


def blocks(t: np.ndarray, *arrays: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The times, lengths and rows of `arrays` for BLOCK steps at a time. The last block ends in steps of no length."""
    h = np.diff(t)
    for first in range(0, len(h), BLOCK):
        wanted = np.arange(first, first + BLOCK)
        rows = np.minimum(wanted, len(h) - 1)
        yield t[rows], h[rows] * (wanted == rows), *(array[rows] for array in arrays)


def follow(system: System, x: np.ndarray, t: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The states `(n + 1, BATCH, dim)` at times `t`, from `x` under forces `u` of shape `(n, BATCH, ·)`."""
    states = [x[None]]
    for block in blocks(t, u):
        states.append(np.asarray(_follow(system, states[-1][-1], *block)))
    return np.concatenate(states)[: len(t)]


def images(system: System, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """One iterate of a map from each of the states `x`, under the forces `u`."""
    return np.asarray(_follow(system, x, np.zeros(1), np.ones(1), u[None]))[0]


def pull_back(
    system: System, x: np.ndarray, t: np.ndarray, u: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of `Σ weights · x`, where `x` came from `follow`: in each state but the last, and in `u`."""
    adjoint, parts = np.zeros_like(x[0]), []
    for block in reversed(list(blocks(t, x, u, weights[1:]))):
        parts.append(jax.tree.map(np.asarray, _pull_back(system, adjoint, *block)))
        adjoint = parts[-1][0][0]
    by_state, by_force = (np.concatenate(field[::-1])[: len(u)] for field in zip(*parts, strict=True))
    return by_state, by_force


def _forced(system: System, x: Array, u: Array, t: Array) -> Array:
    sigma = equation.noise(system, x, t)
    return equation.drift(system, x, t) + (sigma * u if sigma.ndim == 1 else sigma @ u)


def _step_batch(system: System, t: Array, h: Array, x: Array, u: Array) -> Array:
    return jax.vmap(lambda y, v: step(system, y, v, t, h))(x, u)


@jax.jit
def _forces(system: System, t: Array, x: Array, p: Array) -> Array:
    return jax.vmap(lambda t, x, p: 2 * p @ equation.noise_matrix(system, x, t))(t, x, p)


@jax.jit
def _follow(system: System, x: Array, t: Array, h: Array, u: Array) -> Array:
    def advance(y: Array, row: Row) -> tuple[Array, Array]:
        y = _step_batch(system, row[0], row[1], y, row[2])
        return y, y

    return lax.scan(advance, x, (t, h, u))[1]


@quick_jit
def _pull_back(system: System, adjoint: Array, *rows: Array) -> Row:
    def retreat(adjoint: Array, row: Row) -> tuple[Array, Row]:
        t, h, x, u, weights = row
        gradients = jax.vjp(functools.partial(_step_batch, system, t, h), x, u)[1](adjoint + (h > 0) * weights)
        return gradients[0], gradients

    return lax.scan(retreat, adjoint, rows, reverse=True)[1]
