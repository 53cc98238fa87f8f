"""Explicit schemes, which must resolve the fastest rate."""

import dataclasses
import functools
import operator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.entries import entry_by_entry
from fmcjax._montecarlo.stage.scheme import Held, Scheme
from fmcjax._montecarlo.stage.walkers import State

_HUGE = 1e30
# A second kick, added to these shares at the two middle stages, gives ∫ W dt and the mean of ∫ W² dt their true laws.
_BOW = ((3**0.5 + 1) / 4, (3**0.5 - 1) / 4)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Heun(Scheme):
    """Of second order under constant noise."""

    def _move(self, x: State, t: Array, normals: State, held: Held) -> State:
        kick = functools.partial(self._kick, normals=normals)
        first = combined((1, self._flow(x, t)), (1, kick(x, t)))
        guess = held(self._stored(combined((1, x), (1, first))))
        second = tamed(combined((1, self._flow(guess, t + self.dt)), (1, kick(guess, t + self.dt))), first)
        return jax.tree.map(lambda y, a, b: y + 0.5 * (a + b), x, first, second)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RungeKutta(Scheme):
    """The classical four stages, for constant noise. Φ's error is of fourth order, and the prefactor's of second."""

    draws: ClassVar[int] = 2

    def _move(self, x: State, t: Array, normals: State, held: Held) -> State:
        count, dt = len(normals) // 2, self.dt
        kick, bow = (self._kick(x, t, part) for part in (normals[:count], normals[count:]))
        if not isinstance(x, tuple):  # XLA cannot vectorise a loop that slices both out of the normal numbers.
            kick, bow = self._stored(kick), self._stored(bow)
        slopes = [self._stored(self._flow(x, t))]
        for share, bowed in zip((0.5, 0.5, 1), (*_BOW, 0), strict=True):
            guess = combined((1, x), (share, slopes[-1]), (share, kick), (bowed, bow))
            guess = guess if isinstance(guess, tuple) else self._stored(guess)  # A stencil reads it several times.
            slopes.append(self._stored(tamed(self._flow(held(guess), t + share * dt), slopes[-1])))
        return combined((1, x), (1, combined((1, kick), *zip((1 / 6, 1 / 3, 1 / 3, 1 / 6), slopes, strict=True))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SteadyKick(Scheme):
    """The four stages under noise that depends on the state, held steady through the step.

    It follows the noise's own curves, so it keeps a conserved quantity to the sixth power of a kick, not the fourth.
    """

    def _move(self, x: State, t: Array, normals: State, held: Held) -> State:
        def whole(y: State, s: Array) -> State:
            return combined((1, self._flow(y, s)), (1, self._kick(y, s, normals)))

        increment = entry_by_entry(whole) if isinstance(x, tuple) else whole
        slopes = [self._stored(increment(x, t))]
        for share in (0.5, 0.5, 1):
            guess = held(combined((1, x), (share, slopes[-1])))
            slopes.append(self._stored(tamed(increment(guess, t + share * self.dt), slopes[-1])))
        return combined((1, x), (1, combined(*zip((1 / 6, 1 / 3, 1 / 3, 1 / 6), slopes, strict=True))))


def combined(*terms: tuple[float, State]) -> State:
    """A sum of states with weights."""
    weights, states = zip(*(term for term in terms if term[0]), strict=True)
    return jax.tree.map(lambda *parts: functools.reduce(jnp.add, map(operator.mul, weights, parts)), *states)


def tamed(slope: State, earlier: State) -> State:
    """A guess may lie far past an edge, where the drift overflows or a square root has no value."""
    return jax.tree.map(lambda new, old: jnp.where(abs(new) < _HUGE, new, old), slope, earlier)
