"""Sines and cosines that a CPU can vectorise.

XLA calls the C library for them one number at a time, at several times the cost of a whole step. Every walker has
its own phase of the drive, so a driven model would pay that twice a step.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from fmcjax._support.types import Tree

# π in three parts. The first two are so short that their multiples are exact in float32.
_PI = (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7)
# Those multiples are exact only up to 2¹³, so an angle first loses whole groups of this many half turns.
_GROUP = 2.0**12


def sine_near_zero(angle: Array) -> Array:
    """The Taylor series of the sine, good to float32 rounding for `|angle| ≤ π/2`."""
    square, series = angle * angle, jnp.zeros_like(angle)
    for power in range(11, 1, -2):
        series = (series + (-1) ** (power // 2) / math.factorial(power)) * square
    return angle + angle * series


def _less_half_turns(angle: Array, count: Array) -> Array:
    for part in _PI:
        angle = angle - count * part
    return angle


def _sine(angle: Array, lead: float = 0.0) -> Array:
    """`sin(angle + lead · π)`."""
    angle = _less_half_turns(angle, _GROUP * jnp.floor(angle * (1 / (_GROUP * math.pi)) + 0.5))
    half_turns = jnp.floor(angle * (1 / math.pi) + (lead + 0.5))
    # Past 1e8, float32 has no digit left for the phase, and the sine need only stay bounded.
    angle = jnp.clip(_less_half_turns(angle, half_turns - lead), -1.6, 1.6)
    return sine_near_zero(jnp.where(half_turns.astype(jnp.int32) & 1 == 1, -angle, angle))


_REPLACEMENTS = {lax.sin_p: jax.jit(_sine), lax.cos_p: jax.jit(lambda angle: _sine(angle, 0.5))}


def with_polynomial_sines(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function of arrays, with its float32 sines and cosines evaluated as polynomials."""

    def rewritten(*arguments: object) -> Tree:
        program, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(_rewrite(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return rewritten


def _rewrite(program: ClosedJaxpr) -> ClosedJaxpr:
    return program.replace(jaxpr=program.jaxpr.replace(eqns=[_substitute(eqn) for eqn in program.jaxpr.eqns]))


def _substitute(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name in ("jit", "scan"):
        return eqn.replace(params={**eqn.params, "jaxpr": _rewrite(eqn.params["jaxpr"])})
    if eqn.primitive not in _REPLACEMENTS or getattr(eqn.invars[0].aval, "dtype", None) != jnp.float32:
        return eqn
    (call,) = jax.make_jaxpr(_REPLACEMENTS[eqn.primitive])(eqn.invars[0].aval).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
