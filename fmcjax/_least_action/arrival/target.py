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
_MOST_JUMPS = 4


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

    def closing(self, aim: Aim, until: float) -> float:
        return until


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

    def closing(self, aim: Aim, until: float) -> float:
        """The last moment before the set jumps away from the aim, or else `until`."""
        if not self.sets.moving or not aim.t < until < np.inf:
            return until
        t = np.linspace(aim.t, until, _BATCH)

        def falls(t: np.ndarray) -> np.ndarray:
            values = self.values(np.broadcast_to(aim.x, (len(t), len(aim.x))), t)[:, aim.part]
            return -np.diff(values.clip(-1e100, 1e100))

        rough = falls(t)
        beside = np.minimum(np.append(np.abs(rough[1:]), np.inf), np.append(np.inf, np.abs(rough[:-1])))
        for row in np.flatnonzero(rough > 10 * beside)[:_MOST_JUMPS]:
            low, high = t[row : row + 2]
            for _ in range(3):
                finer = np.linspace(low, high, _BATCH)
                steepest = np.argmax(fine := falls(finer))
                low, high = finer[steepest : steepest + 2]
            if fine.max() > rough[row] / 2:  # What is only steep has gone away.
                return float(low)
        return until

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
