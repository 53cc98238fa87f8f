"""Trace a user's function past all that JAX remembers of it.

JAX remembers two things. One is the trace of each inner `jit` and loop body, with the globals that it read. The other,
from version 0.10, is how a NumPy array was converted, for as long as any program holds the conversion, whatever has
since become of the array or of the precision.
"""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from fmcjax._support import jaxprs
from fmcjax._support.precision import call_user, working_dtype, x64
from fmcjax._support.types import UserFunction

Kept = weakref.WeakValueDictionary[int, Any]


def trace(function: UserFunction, arguments: Sequence[object] = ()) -> dict[np.dtype, ClosedJaxpr]:
    """Its programs in float64 and in the working precision. They hold copies of the user's arrays."""
    programs = {}
    for dtype in dict.fromkeys([working_dtype(), np.dtype(np.float64)]):
        once = functools.partial(_trace, function, arguments, dtype == np.float64)
        try:
            programs[dtype], kept = once()
            if not _remembered(kept, once):
                continue
        except TypeError as error:
            if "dtype" not in str(error):
                raise
        _forget()
        programs[dtype], kept = once()
        if _remembered(kept, once):  # By the body of a loop, which would pass it on to the caller's own code.
            _forget()
    return programs


def _remembered(kept: Kept, once: Callable[[], tuple[ClosedJaxpr, Kept]]) -> bool:
    """Whether a second trace would meet any of the same conversions."""
    return bool(kept) and any(value is kept.get(place) for place, value in once()[1].items())


def _trace(function: UserFunction, arguments: Sequence[object], wide: bool) -> tuple[ClosedJaxpr, Kept]:
    """The program, and those of the conversions in it that something else keeps alive."""
    errors = []

    def finishing(*values: object) -> Array | None:
        try:
            return call_user(function, *values)
        except Exception as error:  # A trace that fails would hold its conversions for ever.
            errors.append(error)
            return None

    unseen = [(object(), 1)]  # The named axes are part of the key of every cache of traces.
    # What overflows float32 is for the sampler to find, if it is used at all.
    with x64(wide), jax.default_matmul_precision("highest"), np.errstate(over="ignore"):
        program = jax.make_jaxpr(finishing, axis_env=unseen)(*jax.tree.map(abstract, tuple(arguments)))
    if errors:
        raise errors.pop()
    found: Kept = weakref.WeakValueDictionary()

    def own(value: Any) -> Any:
        if isinstance(value, jax.Array | int | float | complex | np.generic):
            return value
        with contextlib.suppress(TypeError):  # Older versions have no weak references to conversions, and no memory.
            found[id(value)] = value
        return np.array(value)

    for part in jaxprs.programs_in(program):  # In place, since JAX's caches share the inner ones.
        if consts := getattr(part, "consts", None):
            consts[:] = map(own, consts)
        for literal in jaxprs.literals(part):
            literal.val = own(literal.val)
    return program, found


def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    """As wide as the precision allows, which is how the solvers pass every number."""
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
    wide = np.float64 if jnp.issubdtype(dtype, np.floating) else dtype
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.canonicalize_dtype(wide))


def _forget() -> None:
    jax.clear_caches()
    gc.collect()
