"""How a walker steps. A scheme is a subclass that gives `_move`."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage import kicks, scores
from fmcjax._montecarlo.stage.boundaries import Boundary, Step
from fmcjax._montecarlo.stage.clock import Clock
from fmcjax._montecarlo.stage.fusion import computed_once
from fmcjax._montecarlo.stage.scores import Score
from fmcjax._montecarlo.stage.sines import with_polynomial_sines
from fmcjax._montecarlo.stage.substeps import Substeps
from fmcjax._montecarlo.stage.walkers import SPLIT_UP_TO, State, Tick, join, split
from fmcjax._problem import equation
from fmcjax._problem.model import System
from fmcjax._support import jaxprs
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import AnyArray, Scalar

Held = Callable[[State], State]
_SHORT = 20  # Operations in the drift and the noise.


class Substep(NamedTuple):
    """What one walker does in a turn of the kernel: a whole step, or with `substeps` a part of one."""

    scheme: "Scheme"  # Its `dt` is the substep's own length.
    x: State
    t: Array
    share: Array | None = None  # Of the whole step.
    left: Array | None = None  # The share that is still to go afterwards.

    def end(self, normals: State) -> State:
        """The state afterwards, given the standard normal numbers."""
        return with_polynomial_sines(type(self.scheme)._step)(self.scheme, self.x, self.t, normals)

    def score(self, normals: State) -> Score:
        """The derivative of its log-likelihood in each scored leaf."""
        if not self.scheme.scored:
            return ()
        return with_polynomial_sines(type(self.scheme)._score)(self.scheme, self.x, self.t, normals)

    def clock_after(self, tick: Tick, next_tick: Tick) -> Tick:
        """A walker's clock moves on only when its step is whole."""
        if tick is None or next_tick is None or self.left is None:
            return next_tick
        return jnp.where(self.left > 0, tick, next_tick)


@dataclasses.dataclass(frozen=True)
class Scheme(abc.ABC):
    """The discretised process. Each subclass is a pytree."""

    continuous: ClassVar[bool] = True  # Whether there is a path between two steps, which can touch an edge.
    draws: ClassVar[int] = 1  # Normal numbers in a step, for each column of σ.

    system: System
    D: Array
    dt: Array
    ticks_per_period: Array | float = 0.0  # 0 without a drive.
    # The leaves of `params` whose scores the walkers carry, and the `constant_inverse` of σ that those need.
    scored: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    noise_inverse: Array | None = None
    boundaries: tuple[Boundary, ...] = ()
    clock: Clock | None = None  # In place of equal steps.
    substeps: Substeps | None = None
    longest_move: State | None = None  # Within a substep: the furthest that the drift may move a walker in a stage.

    @abc.abstractmethod
    def _move(self, x: State, t: Array, normals: State, held: Held) -> State:
        """The step without boundaries. `held` brings a guess back within them."""

    def step(self, x: State, tick: Tick, normals: State) -> State:
        """The state one undivided step later, given the step's standard normal numbers."""
        return self.substep(x, tick, None).end(normals)

    def score_increment(self, x: State, tick: Tick, normals: State) -> Score:
        """The derivative of an undivided step's log-likelihood in each scored leaf."""
        return self.substep(x, tick, None).score(normals)

    def substep(self, x: State, tick: Tick, left: Array | None) -> Substep:
        """The next one of a walker that has the share `left` of the step from `tick` to go, or 0 for all of it."""
        whole, t = self.at(tick), self.time(tick)
        if self.substeps is None or left is None:
            return Substep(whole, x, t)
        remaining = jnp.where(left > 0, left, 1)
        t = t if tick is None else t + (1 - remaining) * whole.dt
        x, share, longest_move = with_polynomial_sines(Substeps.choose)(
            self.substeps, self.system, self.D, whole.dt, x, t, remaining
        )
        own = dataclasses.replace(whole, dt=whole.dt * share, substeps=None, longest_move=longest_move)
        return Substep(own, x, t, share, remaining - share)

    @property
    def kicks(self) -> int:
        """How many normal numbers the noise takes in one step."""
        return self.draws * len(self.system._noisy_columns)

    @property
    def columns(self) -> int:
        """How many normal numbers one step takes: the noise's, and then each boundary's."""
        return self.kicks + sum(boundary.columns for boundary in self.boundaries)

    @property
    def kick_size(self) -> Array:
        return jnp.sqrt(2 * self.D) * jnp.sqrt(self.dt)  # The product D dt can underflow in small units.

    @property
    def scored_leaves(self) -> list[Array]:
        return [jax.tree.leaves(self.system.params)[index] for index in self.scored]

    def increments(self, normals: np.ndarray) -> np.ndarray:
        """The Wiener increments, over `sqrt(dt)`, that steps' normal numbers stand for."""
        return normals[..., : len(self.system._noisy_columns)]

    def at(self, tick: Tick) -> Self:
        """With the length of the step from `tick` as its `dt`."""
        if self.clock is None or tick is None:
            return self
        return dataclasses.replace(self, dt=self.clock.read(self.clock.steps, tick), clock=None)

    def time(self, tick: Tick) -> Array:
        if tick is None:
            return jnp.zeros_like(self.dt)
        return tick * self.dt if self.clock is None else self.clock.read(self.clock.times, tick)

    def phase(self, tick: Tick, phases: Scalar) -> list[Array]:
        """The position along an axis of so many `phases`, if there is one."""
        if tick is None:
            return []
        return [
            tick * (phases / self.ticks_per_period) if self.clock is None else self.clock.read(self.clock.phases, tick)
        ]

    def next_tick(self, tick: Tick) -> Tick:
        if tick is None:
            return None
        return jnp.where(tick + 1 >= self.ticks_per_period, tick + 1 - self.ticks_per_period, tick + 1)

    def draw_pairs(self, key: Array, row: Array, walker: Array) -> State:
        """Some walkers' normal numbers at steps `2 row` and `2 row + 1`. Many columns share the last axis but one."""
        columns = self.columns
        if columns <= SPLIT_UP_TO:
            streams: State = tuple(walker * columns + column for column in range(columns))
        else:
            streams, row = walker * columns + jnp.arange(columns, dtype=jnp.int32)[:, None], row[..., None]
        return jax.tree.map(lambda stream: kicks.normal_pair(key, row, stream), streams)

    def normals_at(self, pairs: State, count: Array | int) -> State:
        """The half of their pairs that belongs to step `count`."""
        return jax.tree.map(lambda z: jnp.where(count & 1, z.imag, z.real).astype(self.dt.dtype), pairs)

    def _step(self, x: State, t: Array, normals: State) -> State:
        if not self.boundaries:
            return self._move(x, t, normals, lambda guess: guess)
        sizes = [self.kicks, *(boundary.columns for boundary in self.boundaries)]
        own, *extras = jnp.split(join(normals), np.cumsum(sizes)[:-1])
        steps = [Step(self.system, self.D, self.dt, join(x), t, own, extra) for extra in extras]

        def held(free: State, final: bool = False) -> State:
            for boundary, step in zip(self.boundaries, steps, strict=True):
                free = split((boundary.end if final else boundary.guess)(step, join(free)))
            return free

        return held(self._stored(self._move(x, t, split(own), held)), final=True)

    def _flow(self, x: State, t: Array) -> State:
        """The drift of Stratonovich's equation, to which the schemes converge, times the step."""
        move = jax.tree.map(lambda b: b * self.dt, split(equation.stratonovich_drift(self.system, join(x), t, self.D)))
        if self.longest_move is None:
            return move
        return jax.tree.map(lambda each, most: jnp.clip(each, -most, most), move, self.longest_move)

    def _stored(self, guess: State) -> State:
        """XLA would work a guess out again for all that reads it, which is quicker only for the shortest equations."""
        functions = (self.system._function, self.system._noise_function)
        length = sum(len(list(jaxprs.equations(f.program))) for f in functions if isinstance(f, Snapshot))
        return guess if isinstance(guess, tuple) and length <= _SHORT else jax.tree.map(computed_once, guess)

    def _kick(self, x: State, t: Array, normals: State) -> State:
        return self._spread(equation.noise(self.system, join(x), t) * self.kick_size, x, normals)

    def _spread(self, sigma: Array, x: State, normals: State) -> State:
        """Something in the shape of σ, applied to the numbers of its noisy columns."""
        columns = self.system._noisy_columns
        if sigma.ndim == 2:
            return product(sigma if len(columns) == sigma.shape[1] else sigma[:, columns], normals)
        if isinstance(x, tuple):
            return tuple(sigma[i] * normals[columns.index(i)] if i in columns else 0 * sigma[i] for i in range(len(x)))
        every = len(columns) == len(x)
        return sigma * (join(normals) if every else jnp.zeros_like(x).at[columns,].set(join(normals)))

    def _pushed(self, x: State, t: Array, normals: State) -> State:
        """The derivative of the step's log-likelihood in the drift, were that steady."""
        inverse = self.noise_inverse
        if inverse is None:
            inverse = scores.inverse(equation.noise(self.system, join(x), t))
        return self._spread(inverse * (self.dt / self.kick_size), x, normals)

    def _score_at(self, t: Array, x: State, normals: State) -> Score:
        return scores.of_push(self.system, self.scored, x, t, self._pushed(x, t, normals))

    def _score(self, x: State, t: Array, normals: State) -> Score:
        at_start, at_end = functools.partial(self._score_at, t, x), functools.partial(self._score_at, t + self.dt)
        step = functools.partial(self._step, x, t)
        return scores.over_a_step(at_start, at_end, step, normals, self.kicks // self.draws)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iterate(Scheme):
    """A map's own step."""

    continuous: ClassVar[bool] = False

    def _move(self, x: State, t: Array, normals: State, held: Held) -> State:
        return jax.tree.map(jnp.add, split(equation.drift(self.system, join(x), t)), self._kick(x, t, normals))

    def _score(self, x: State, t: Array, normals: State) -> Score:
        """The kick comes after the map, so the start alone is exact."""
        return self._score_at(t, x, normals)


def noisy_columns(system: System) -> np.ndarray:
    """A constant σ as a matrix, without its columns of zeros."""
    sigma = np.ones(system.dim) if system.noise is None else system.noise
    return (sigma * np.eye(system.dim) if sigma.ndim == 1 else sigma)[:, system._noisy_columns]


def product(matrix: AnyArray, vector: State) -> State:
    """Small products are written out, so that they fuse with the rest of the step."""
    if max(matrix.shape) > SPLIT_UP_TO:
        return split(jnp.matmul(matrix, join(vector)))
    return tuple(sum((row[j] * vector[j] for j in range(1, len(row))), row[0] * vector[0]) for row in matrix)
