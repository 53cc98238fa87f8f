"""Ready-made models. Each function's arguments become the model's `params`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from fmcjax._core.model import Model

__all__ = ["double_well", "driven_duffing", "inverted_van_der_pol", "maier_stein"]


def double_well(tilt: Any = 0.0) -> Model:
    """Overdamped motion in a quartic double well, `b = x − x³ + tilt`, from the left well.

    >>> double_well().start
    array([-1.])
    """
    return Model(_double_well, [-1.0], {"tilt": tilt * 1.0})


def driven_duffing(A: Any = 0.1, omega: Any = 1.0) -> Model:
    """The overdamped Duffing oscillator under a periodic force, `b = x − x³ + A cos(omega t)`, from the left well.

    >>> round(driven_duffing(omega=2.0).period, 4)
    3.1416
    """
    return Model(_driven_duffing, [-1.0], {"A": A * 1.0, "omega": omega * 1.0}, period=2 * math.pi / omega)


def inverted_van_der_pol(eta: Any = 0.25, omega0: Any = 1.0) -> Model:
    """`ẍ + 2 eta (1 − x²) ẋ + omega0² x = ξ(t)`, with state `(x, ẋ)`: a stable focus inside an unstable cycle.

    >>> inverted_van_der_pol().noise
    array([0., 1.])
    """
    return Model(_inverted_van_der_pol, [0.0, 0.0], {"eta": eta * 1.0, "omega0": omega0 * 1.0}, noise=[0.0, 1.0])


def maier_stein(beta: Any = 10.0) -> Model:
    """`b = (x − x³ − beta x y², −(1 + x²) y)`, from (−1, 0). Above `beta = 4` the escape paths leave the axis.

    >>> maier_stein(beta=3).params
    {'beta': 3.0}
    """
    return Model(_maier_stein, [-1.0, 0.0], {"beta": beta * 1.0})


def _double_well(x: Array, t: Array, params: dict[str, Array]) -> Array:
    return x - x**3 + params["tilt"]


def _driven_duffing(x: Array, t: Array, params: dict[str, Array]) -> Array:
    return x - x**3 + params["A"] * jnp.cos(params["omega"] * t)


def _inverted_van_der_pol(state: Array, t: Array, params: dict[str, Array]) -> Array:
    x, v = state
    return jnp.array([v, -2 * params["eta"] * (1 - x**2) * v - params["omega0"] ** 2 * x])


def _maier_stein(state: Array, t: Array, params: dict[str, Array]) -> Array:
    x, y = state
    return jnp.array([x - x**3 - params["beta"] * x * y**2, -(1 + x**2) * y])
