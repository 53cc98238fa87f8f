"""`vmap` over the last axis, which stays last all the way through.

JAX's own rules move it to the front at the first concatenation or broadcast. XLA then transposes the walkers back and
forth, and vectorises over a state's few components instead, at three times the cost.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from fmcjax._support import jaxprs
from fmcjax._support.types import Tree

_SAME_AXES = {"concatenate", "squeeze", "stack", "unstack", "split"}  # Their parameters hold with a new last axis.
_SHORT = 8  # XLA takes shorter concatenations apart.


class _Value(NamedTuple):
    array: Array
    each: bool  # Whether it has the walkers' axis.


def over_walkers(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same as `jax.vmap(function, -1, -1)`."""

    def mapped(*arguments: Tree) -> Tree:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        width = leaves[0].shape[-1]
        results = _run(program, [_Value(leaf, True) for leaf in leaves], width)
        whole = [_spread(value, shape.shape, width) for value, shape in zip(results, program.out_avals, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(shapes), whole)

    return mapped


def _run(program: ClosedJaxpr, inputs: Sequence[_Value], width: int) -> list[_Value]:
    def shared(constant: Any, _: object) -> _Value:
        return _Value(constant, each=False)

    return jaxprs.interpret(program, inputs, functools.partial(_equation, width=width), shared)


def _equation(eqn: Any, inputs: list[_Value], width: int) -> list[_Value]:
    name, arrays, apply = eqn.primitive.name, [value.array for value in inputs], functools.partial(jaxprs.apply, eqn)
    if name in ("jit", "custom_jvp_call"):  # No derivative is taken of the result.
        return _run(eqn.params["jaxpr" if name == "jit" else "call_jaxpr"], inputs, width)
    if not any(value.each for value in inputs):
        return [_Value(array, False) for array in apply(*arrays)]
    shape = eqn.outvars[0].aval.shape
    if name in jaxprs.PAIRWISE:
        results = apply(*(_spread(value, shape, width) for value in inputs))
    elif name in _SAME_AXES:
        whole = [_spread(value, var.aval.shape, width) for value, var in zip(inputs, eqn.invars, strict=True)]
        results = (
            [_joined(whole, shape)] if name == "concatenate" and len(shape) == 1 < shape[0] / _SHORT else apply(*whole)
        )
    elif name == "broadcast_in_dim":
        results = [lax.broadcast_in_dim(arrays[0], (*shape, width), (*eqn.params["broadcast_dimensions"], len(shape)))]
    elif name == "reshape" and eqn.params["dimensions"] is None:
        results = [arrays[0].reshape(*shape, width)]
    else:
        results = jax.vmap(apply, [-1 if value.each else None for value in inputs], -1)(*arrays)
    return [_Value(array, True) for array in results]


def _joined(parts: list[Array], shape: tuple[int, ...]) -> Array:
    """A concatenation that is fused into a loop, as in a stencil, keeps that loop from being vectorised."""
    whole, place = jnp.zeros_like(parts[0], shape=(*shape, parts[0].shape[-1])), 0
    for part in parts:
        whole, place = lax.dynamic_update_slice_in_dim(whole, part, place, 0), place + len(part)
    return whole


def _spread(value: _Value, shape: tuple[int, ...], width: int) -> Array:
    return jnp.broadcast_to(value.array if value.each else jnp.asarray(value.array)[..., None], (*shape, width))
