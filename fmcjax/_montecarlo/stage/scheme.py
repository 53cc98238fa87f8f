"""One time step of one walker: Heun's scheme for a model, or one iterate of a map."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage import kicks
from fmcjax._montecarlo.stage.sines import with_polynomial_sines
from fmcjax._problem import equation
from fmcjax._problem.model import Map, System

# Up to this dimension each component is its own array over walkers, which XLA compiles to much faster loops.
_SPLIT_UP_TO = 6

State = tuple[Array, ...] | Array


def split(x: Array) -> State:
    """A state of shape `(dim, ...)` in the layout that the kernel carries."""
    return tuple(x) if len(x) <= _SPLIT_UP_TO else x


def join(state: State) -> Array:
    return jnp.stack(state) if isinstance(state, tuple) else state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The discretised process.

    A driven model's clock, the tick, is a count of steps plus one half, wrapped at the period. It is exact in
    float32, and puts the samples of a phase cell at the midpoints of equal intervals.
    """

    system: System
    D: Any
    dt: Any
    ticks_per_period: Any = None
    # The leaves of `params` whose scores the walkers carry, and the pseudo-inverse of σ that those need.
    scored: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    noise_inverse: Any = None

    @property
    def columns(self) -> int:
        """How many normal numbers one step takes."""
        return len(self.system._noisy_columns)

    @property
    def kick_size(self) -> Array:
        return jnp.sqrt(2 * self.D) * jnp.sqrt(self.dt)  # The product D dt can underflow in small units.

    def time(self, tick: Array | None) -> Array:
        return jnp.zeros_like(self.dt) if tick is None else tick * self.dt

    def next_tick(self, tick: Array | None) -> Array | None:
        return None if tick is None else jnp.where(tick + 1 > self.ticks_per_period, 0.5, tick + 1)


def draw_pairs(dynamics: Dynamics, key: Array, row: Array, walker: Array) -> State:
    """The normal numbers of some walkers at steps `2 row` and `2 row + 1`. Many columns share the last axis but one."""
    columns = dynamics.columns
    if columns <= _SPLIT_UP_TO:
        streams: State = tuple(walker * columns + column for column in range(columns))
    else:
        streams, row = walker * columns + jnp.arange(columns, dtype=jnp.int32)[:, None], row[..., None]
    return jax.tree.map(lambda stream: kicks.normal_pair(key, row, stream), streams)


def normals_at(dynamics: Dynamics, pairs: State, count: Array | int) -> State:
    """The half of their pairs that belongs to step `count`."""
    return jax.tree.map(lambda z: jnp.where(count & 1, z.imag, z.real).astype(dynamics.dt.dtype), pairs)


def step(dynamics: Dynamics, x: State, tick: Array | None, normals: State) -> State:
    """The state one step later, given the step's standard normal numbers."""
    return with_polynomial_sines(_iterate if isinstance(dynamics.system, Map) else _heun)(dynamics, x, tick, normals)


def score_increment(dynamics: Dynamics, x: State, tick: Array | None, normals: State) -> tuple[Array, ...]:
    """The derivative of the step's log-likelihood, `(σ⁺ ∂b/∂θ) · dW / sqrt(2 D)`, for each scored leaf θ."""
    return with_polynomial_sines(_score_increment)(dynamics, x, tick, normals)


def with_parameters(system: System, values: dict[int, Any]) -> System:
    """The system with some leaves of `params`, given by their places, replaced."""
    leaves, structure = jax.tree.flatten(system.params)
    changed = copy.copy(system)
    changed.params = jax.tree.unflatten(structure, [values.get(index, leaf) for index, leaf in enumerate(leaves)])
    return changed


def _heun(dynamics: Dynamics, x: State, tick: Array | None, normals: State) -> State:
    def increment(y: State, t: Array) -> State:
        kick = _kick(dynamics, y, t, normals)
        return jax.tree.map(lambda b, k: b * dynamics.dt + k, split(_stratonovich_drift(dynamics, join(y), t)), kick)

    t = dynamics.time(tick)
    first = increment(x, t)
    second = increment(jax.tree.map(jnp.add, x, first), t + dynamics.dt)
    if callable(dynamics.system.noise):  # The guess may lie past an edge, where a square root has no value.
        second = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(b), a, b), first, second)
    return jax.tree.map(lambda y, a, b: y + 0.5 * (a + b), x, first, second)


def _iterate(dynamics: Dynamics, x: State, tick: None, normals: State) -> State:
    t = dynamics.time(tick)
    return jax.tree.map(jnp.add, split(equation.drift(dynamics.system, join(x), t)), _kick(dynamics, x, t, normals))


def _stratonovich_drift(dynamics: Dynamics, x: Array, t: Array) -> Array:
    """Heun's scheme converges to the Stratonovich equation, so an Itô model is converted first."""
    system = dynamics.system
    drift = equation.drift(system, x, t)
    if system.calculus == "ito" and callable(system.noise):
        return drift - dynamics.D * equation.noise_induced_drift(system, x, t)
    return drift


def _kick(dynamics: Dynamics, x: State, t: Array, normals: State) -> State:
    sigma = equation.noise(dynamics.system, join(x), t) * dynamics.kick_size
    columns = dynamics.system._noisy_columns
    if sigma.ndim == 2:
        return _product(sigma[:, columns], normals)
    if isinstance(x, tuple):
        return tuple(sigma[i] * normals[columns.index(i)] if i in columns else 0 * sigma[i] for i in range(len(x)))
    return sigma * (join(normals) if len(columns) == len(x) else jnp.zeros_like(x).at[columns,].set(join(normals)))


def _product(matrix: Array, vector: State) -> State:
    """Small products are written out, so that they fuse with the rest of the step."""
    if max(matrix.shape) > _SPLIT_UP_TO:
        return split(jnp.matmul(matrix, join(vector)))
    return tuple(sum((row[j] * vector[j] for j in range(1, len(row))), row[0] * vector[0]) for row in matrix)


def _score_increment(dynamics: Dynamics, x: State, tick: Array | None, normals: State) -> tuple[Array, ...]:
    leaves = jax.tree.leaves(dynamics.system.params)
    push = _product(dynamics.noise_inverse.T * (dynamics.dt / dynamics.kick_size), normals)

    def work(chosen: tuple[Array, ...]) -> Array:
        system = with_parameters(dynamics.system, dict(zip(dynamics.scored, chosen, strict=True)))
        drift = split(equation.drift(system, join(x), dynamics.time(tick)))
        return jax.tree.reduce(jnp.add, jax.tree.map(lambda b, p: jnp.sum(b * p), drift, push))

    return jax.grad(work)(tuple(jnp.asarray(leaves[i], dynamics.dt.dtype) for i in dynamics.scored))
