"""States as the kernel carries them: many at once, each with its clock, its bin and its flags."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage.fusion import gather
from fmcjax._support.types import AnyArray, Flag, Tree

# Up to this dimension each component is its own array over walkers, which XLA compiles to much faster loops.
SPLIT_UP_TO = 6
# A state with neither of the first two flags lies in the band between the levels.
INSIDE, BEYOND, ABSORBING, INJECTED = 1, 2, 4, 8
FLAG_BITS = 4

State: TypeAlias = tuple[Array, ...] | Array  # (dim,) or (dim, walkers), in the layout that `split` gives.
# A driven model's clock: a count of steps plus one half, wrapped at the period. It is exact in float32, and puts the
# samples of a phase cell at the midpoints of equal intervals.
Tick: TypeAlias = Array | None


class Walkers(NamedTuple):
    """States along the last axis of every array."""

    x: State
    tick: Tick
    code: Array  # The bin, shifted left by FLAG_BITS, and the flags.
    score: tuple[Array, ...] = ()
    born: Array | None = None  # The step at which the excursion began; carried only for paths.
    left: Array | None = None  # The share of a step that is still to go, or 0; carried only with substeps.

    @property
    def number(self) -> int:
        return self.code.shape[-1]

    @property
    def bin(self) -> Array:
        return self.code >> FLAG_BITS

    def take(self, index: Array) -> "Walkers":
        return jax.tree.map(lambda leaf: gather(leaf, index), self)

    def on_host(self, rows: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Some of them as states of shape `(n, dim)`, and their times."""
        t = np.zeros(len(rows)) if self.tick is None else np.asarray(self.tick)[rows] * dt
        return np.array([np.asarray(component)[rows] for component in self.x], float).T, t


def split(x: Array) -> State:
    return tuple(x) if len(x) <= SPLIT_UP_TO else x


def join(state: State) -> Array:
    return jnp.stack(state) if isinstance(state, tuple) else state


def choose(condition: Flag, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def total(state: State) -> Array:
    """The sum of one state's components. A short one is written out, so that it fuses with the rest of the step."""
    return jax.tree.reduce(jnp.add, jax.tree.map(jnp.sum, state))


def offset(state: State, origin: AnyArray) -> State:
    return jax.tree.map(jnp.subtract, state, split(jnp.asarray(origin)))


class Angles(NamedTuple):
    """The components that are angles, where no grid wraps them."""

    centre: AnyArray
    turns: AnyArray  # The period of each, or 0.

    def wrapped(self, state: State) -> State:
        def wrap(y: Array, away: Array, turn: Array) -> Array:
            return y - turn * jnp.round(away / jnp.where(turn > 0, turn, jnp.inf))

        return jax.tree.map(wrap, state, offset(state, self.centre), split(jnp.asarray(self.turns)))
