"""Where a path must arrive: in one of several sets, or at one state."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from fmcjax._least_action.collocation.curve import Level, Surface
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.sets import Sets

_BATCH = 1024


class Aim(NamedTuple):
    """A state on the edge of the target, at a time."""

    x: np.ndarray
    t: float
    part: int  # Which of the sets.


class Point(NamedTuple):
    x: np.ndarray

    def values(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return -np.abs(x - self.x).max(axis=1, keepdims=True)

    def surface(self, aim: Aim, time: float) -> None:
        return None


class Region(NamedTuple):
    sets: Sets

    def values(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Of shape `(n, sets)`, and zero or more inside."""
        values = in_batches(functools.partial(_values, self.sets), _BATCH, x, t)[0]
        return np.where(np.isnan(values), -np.inf, values)

    def surface(self, aim: Aim, time: float) -> Surface:
        """On which a path may end instead of at the aim. `time` is that in which the system relaxes."""
        level = functools.partial(self.level, aim.part)
        return Surface(level, time * level(aim.x, aim.t).normal ** 2)

    def level(self, part: int, x: np.ndarray, t: float) -> Level:
        value, normal, bending, rise = map(np.asarray, _level(self.sets, part, x, float(t)))
        return Level(float(value), normal, np.nan_to_num(bending), float(rise))


Target: TypeAlias = Point | Region


@quick_jit
def _values(sets: Sets, x: Array, t: Array) -> tuple[Array]:
    return (jax.vmap(sets)(x, t),)


@quick_jit
def _level(sets: Sets, part: Array, x: Array, t: Array) -> tuple[Array, ...]:
    def level(x: Array, t: Array) -> Array:
        return sets(x, t)[part]

    value, (normal, rise) = jax.value_and_grad(level, (0, 1))(x, t)
    return value, normal, jax.hessian(level)(x, t), rise
