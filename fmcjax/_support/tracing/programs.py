"""The programs of a user's function as it is now, in float64 and in the working precision."""

import copy
import functools
import gc
import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from fmcjax._support import jaxprs
from fmcjax._support.precision import call_user, working_dtype, x64
from fmcjax._support.tracing.private_copy import private_copy
from fmcjax._support.tracing.references import References
from fmcjax._support.tracing.rewriting import rewritten, widened
from fmcjax._support.types import UserFunction

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

# Its value is part of the key of each of JAX's caches of traces.
_CACHE_CONTEXT = jax.make_user_context()
_UNUSED_VALUES = itertools.count()


class UnusableTraceError(ValueError):
    """The trace cannot stand for the function. The message goes on from the function's name."""


class Traced(NamedTuple):
    """A function in each precision, and its derivative if that follows a rule of the function's own."""

    programs: dict[np.dtype, ClosedJaxpr]
    derivative: ClosedJaxpr | None


def trace(function: UserFunction, arguments: Sequence[object] = ()) -> Traced:
    """What cannot be traced in float64, such as a loop that starts from a float32 array, is widened from float32."""
    shapes = jax.tree.map(abstract, tuple(arguments))
    references = References((function, jax.tree.structure(shapes)))  # The classes of the arguments have methods too.
    programs: dict[np.dtype, ClosedJaxpr] = {}
    with _CACHE_CONTEXT(_context_for(references.state)):
        # The caller's precision comes first. If JAX keeps a conversion, it is then the one that their own code needs.
        if working_dtype() == FLOAT32:
            programs[FLOAT32], derivative = _in_precision(FLOAT32, function, references, shapes)
        try:
            programs[FLOAT64], derivative = _in_precision(FLOAT64, function, references, shapes)
        except TypeError:
            narrow, derivative = _in_precision(FLOAT32, function, references, shapes)
            with _tracing_in(FLOAT64):
                programs[FLOAT64] = widened(narrow)
    return Traced(programs, derivative)


def try_with_numpy(function: UserFunction, *arguments: object) -> None:
    """Run a private copy of it on NumPy arrays, for the errors that they raise and JAX's arrays do not."""
    references = References(function)
    copied = private_copy(function, references)
    with _CACHE_CONTEXT(_context_for(references.state)), np.errstate(all="ignore"):
        jax.eval_shape(lambda: call_user(copied, *jax.tree.map(copy.copy, arguments)))


def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    """As wide as the precision allows, which is how the solvers pass every number."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    wide = np.float64 if jnp.issubdtype(dtype, np.floating) else dtype
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.canonicalize_dtype(wide))


@functools.lru_cache(maxsize=64)
def _context_for(state: Hashable) -> int:
    """JAX keeps what it traces under each value for good, so a new one is taken only after an edit."""
    return next(_UNUSED_VALUES)


@contextmanager
def _tracing_in(dtype: np.dtype) -> Iterator[None]:
    # What overflows float32 is for the sampler to find, if it is used at all.
    with x64(dtype == FLOAT64), jax.default_matmul_precision("highest"), np.errstate(over="ignore"):
        yield


def _in_precision(
    dtype: np.dtype, function: UserFunction, references: References, shapes: tuple[Any, ...]
) -> tuple[ClosedJaxpr, ClosedJaxpr | None]:
    copied = private_copy(function, references)
    stale = _stale_conversions((copied, jax.tree.structure(shapes)), references)
    with _tracing_in(dtype):
        program = jax.make_jaxpr(functools.partial(call_user, copied))(*jax.tree.map(abstract, shapes))
        if not all(isinstance(var.aval, jax.core.ShapedArray) for var in program.jaxpr.constvars):
            raise UnusableTraceError(
                "reads a mutable reference, but must be a pure function. Read it outside, with ref[...]."
            )
        derivative = _custom_derivative(program)
        for each in filter(None, (program, derivative)):
            _refuse_if_held(each, stale)
        return rewritten(program), derivative


def _custom_derivative(program: ClosedJaxpr) -> ClosedJaxpr | None:
    """JAX runs a custom rule only when it is first needed, so an edit of what the rule reads shows only here."""
    if not any(map(jaxprs.has_own_derivative, jaxprs.equations(program))):
        return None
    if not program.in_avals or not jnp.issubdtype(program.out_avals[0].dtype, jnp.floating):
        return None

    def slope(x: jax.Array, *rest: jax.Array) -> jax.Array:
        value, pull = jax.vjp(lambda y: jax.core.eval_jaxpr(usable.jaxpr, usable.consts, y, *rest)[0], x)
        return pull(value)[0]

    usable = rewritten(program)
    return jax.make_jaxpr(slope)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.in_avals))


def _stale_conversions(copied: object, references: References) -> list[np.ndarray]:
    """The old values that JAX holds of those arrays that the copy still shares with the user."""
    originals = {id(array) for array in references.arrays}
    if not originals:
        return []
    shared = [array for array in References(copied).arrays if id(array) in originals and array.dtype.kind in "iufc"]
    if any(_old_values(array) is not None for array in shared):
        gc.collect()  # Whatever held the conversion may be garbage by now.
    return [old for old in map(_old_values, shared) if old is not None]


def _old_values(array: np.ndarray) -> np.ndarray | None:
    if type(array) is not np.ndarray:
        return None
    with x64(True):
        (converted,) = map(np.array, jaxprs.constants(jax.make_jaxpr(lambda: array)()))
    with np.errstate(over="ignore"):
        unchanged = np.array_equal(converted, array.astype(converted.dtype), equal_nan=True)
    return None if unchanged else converted


def _refuse_if_held(program: ClosedJaxpr, stale: list[np.ndarray]) -> None:
    for old, constant in itertools.product(stale, jaxprs.constants(program)):
        if not isinstance(constant, jax.Array) and np.array_equal(constant, old, equal_nan=True):
            raise UnusableTraceError(
                f"reads a NumPy array of shape {old.shape} that was edited in place, and JAX still holds its old "
                "values for an earlier program. It cannot be copied, as when it is read through a class. Bind its name "
                "to a new array, as with A = A.copy(), or pass it in params."
            )
