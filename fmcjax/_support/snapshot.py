"""A user's function as it is at one moment."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fmcjax._support import jaxprs
from fmcjax._support.checks import is_traced
from fmcjax._support.precision import working_dtype
from fmcjax._support.tracing.programs import FLOAT64, abstract, trace
from fmcjax._support.tracing.references import Frozen
from fmcjax._support.types import UserFunction


class _Hole(NamedTuple):
    place: int


class Snapshot(Frozen):
    """It replays a trace, which no later edit reaches. Equal traces make equal snapshots, which compile only once.

    Args:
        function: What to trace.
        arguments: Like those that it will be called with.
        source: The user's own function, where `function` adapts it.
    """

    def __init__(self, function: UserFunction, *arguments: object, source: UserFunction | None = None) -> None:
        self._function, self.source = function, function if source is None else source
        self.__name__ = getattr(self.source, "__name__", "function")
        self._shapes = jax.tree.map(abstract, arguments)
        self._programs, self._derivative = trace(function, arguments)
        self.program = self._programs[FLOAT64]
        self.shape: tuple[int, ...] = self.program.out_avals[0].shape

    def __call__(self, *arguments: object) -> Array:
        program, leaves = self._programs.get(working_dtype()), jax.tree.leaves(arguments)
        if program is None or not all(map(_fits, leaves, program.in_avals)):
            program, leaves = trace(functools.partial(self._function, *arguments)).programs[working_dtype()], []
        values = [jnp.asarray(leaf, aval.dtype) for leaf, aval in zip(leaves, program.in_avals, strict=True)]
        return jnp.asarray(jax.core.eval_jaxpr(program.jaxpr, program.consts, *values)[0])

    @property
    def traced(self) -> dict[int, Array]:
        """The traced values that the function closes over, by their `id`."""
        return {id(value): value for each in self._programs.values() for value in each.consts if is_traced(value)}

    def opened(self, order: Sequence[int]) -> UserFunction:
        """The function `(values, *arguments)`, which has `values` in place of the traced ones with the ids `order`."""
        programs = {
            dtype: (each.jaxpr, [_Hole(order.index(id(c))) if is_traced(c) else c for c in each.consts])
            for dtype, each in self._programs.items()
        }

        def function(values: Sequence[Array], *arguments: object) -> Array:
            jaxpr, consts = programs.get(working_dtype(), programs[FLOAT64])
            inputs = [values[c.place] if isinstance(c, _Hole) else c for c in consts] + jax.tree.leaves(arguments)
            typed = [jnp.asarray(v, x.aval.dtype) for v, x in zip(inputs, jaxpr.constvars + jaxpr.invars, strict=True)]
            return jax.core.eval_jaxpr(jaxpr, typed[: len(consts)], *typed[len(consts) :])[0]

        return function

    def __reduce__(self) -> tuple[UserFunction, tuple[object, ...]]:
        """A trace cannot be pickled, so the copy takes its own."""
        return functools.partial(Snapshot, source=self.source), (self._function, *self._shapes)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Snapshot) and self._key == other._key)

    def __hash__(self) -> int:
        return self._key[0]

    @functools.cached_property
    def _key(self) -> tuple[int, Hashable]:
        key = tuple(jaxprs.fingerprint(each) for each in (self.program, self._derivative) if each is not None)
        return hash(key), key


def _fits(leaf: Any, aval: Any) -> bool:
    """Not a whole number that has been made real, nor a value that varies over the devices of a `shard_map`."""
    given = jax.typeof(leaf)
    varies = getattr(given, "vma", None) or getattr(getattr(given, "mat", None), "varying", None)
    return given.shape == aval.shape and jnp.can_cast(given.dtype, aval.dtype, "same_kind") and not varies
