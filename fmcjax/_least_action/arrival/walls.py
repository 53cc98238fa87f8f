"""Reflecting walls as a steep force along `a n`. The action tends to that with reflection as they become thin."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem import equation
from fmcjax._problem.model import Model, System
from fmcjax._support.types import AnyArray, Params, Scalar, UserFunction


class Cushioned(Model):
    """The force is `hardness` times the square of the depth beyond a wall."""

    _leaves = (*Model._leaves, "hardness")
    hardness: AnyArray

    @classmethod
    def of(cls, model: System, hardness: np.ndarray) -> "Cushioned":
        other = object.__new__(cls)
        vars(other).update(vars(model), _function=_WithWalls(model._function), hardness=hardness)
        return other

    def _arguments(self, x: AnyArray, t: Scalar) -> tuple[Params, ...]:
        return x, t, self


@dataclasses.dataclass(frozen=True)
class _WithWalls:
    drift: UserFunction

    def __call__(self, x: Array, t: Array, model: Cushioned) -> Array:
        depth = jnp.clip(x, *jnp.asarray(model.bounds).T) - x
        return self.drift(x, t, model.params) + reflection(model, x, t, model.hardness * depth * jnp.abs(depth))


def reflection(system: System, x: Array, t: Array, push: Array) -> Array:
    """The velocity along `a n` that has the component `push` across each wall."""
    if equation.noise(system, x, t).ndim == 1:
        return push
    a = equation.diffusion(system, x, t)
    return a @ (push / jnp.where(jnp.diag(a) > 0, jnp.diag(a), 1))
