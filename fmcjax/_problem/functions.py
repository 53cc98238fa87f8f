"""Snapshots of the user's functions, or errors that say why one cannot be traced."""

import contextlib
import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem.params import Layout, from_numbers
from fmcjax._support.callbacks import CallbackRefused, refusing_callbacks
from fmcjax._support.precision import call_user, working_dtype
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.tracing.programs import UnusableTraceError, try_with_numpy
from fmcjax._support.types import Params, UserFunction


@dataclasses.dataclass(frozen=True)
class Adapted:
    """A function of a system, which takes the numbers of `params` last, and may give one number for `size` alike."""

    function: UserFunction
    layout: Layout
    size: int | None

    def __call__(self, *arguments: Params) -> Array:
        value = call_user(self.function, *arguments[:-1], from_numbers(arguments[-1], self.layout))
        return jnp.broadcast_to(value, (self.size,)) if self.size and value.ndim == 0 else value


def checked_snapshot(name: str, signature: str, given: UserFunction, *arguments: Params) -> Snapshot:
    """`signature` is how users write the arguments."""
    if isinstance(given, Snapshot):
        return given
    function = given.function if isinstance(given, Adapted) else given
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}{signature}, got {function!r}.")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        raise TypeError(f"{name} must take the arguments {signature}: {error}.") from None
    except ValueError:  # Some built-in callables have no signature to inspect.
        pass
    try:
        with refusing_callbacks():
            snapshot = Snapshot(given, *arguments, source=function)
    except CallbackRefused:
        raise
    except UnusableTraceError as error:
        raise ValueError(f"{name} {error}") from None
    except (jax.errors.TracerBoolConversionError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} branches or loops in Python on one of its arguments, which JAX cannot trace. Use jnp.where for "
            "branches, and keep sizes and switches out of params."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must be written with jax.numpy, not NumPy or math, and keep sizes out of params: "
            "for example jnp.cos and jnp.array in place of math.cos and np.array."
        ) from error
    except Exception as error:
        raise TypeError(
            f"{name}{signature} failed for x of shape {np.shape(arguments[0])} with {type(error).__name__}: {error}. "
            "Check the order of its arguments, the length of start and the entries of params."
        ) from error
    if jnp.issubdtype(snapshot.program.out_avals[0].dtype, jnp.complexfloating):
        raise TypeError(f"{name} returns complex numbers. Write the real and imaginary parts as two components.")
    return snapshot


def check_indexing(name: str, function: UserFunction, dim: int, *rest: object) -> None:
    """JAX clamps an index that is out of range, so `x[1]` of a one-component state would pass for `x[0]`."""
    try:
        with contextlib.suppress(AttributeError, TypeError, ValueError, ArithmeticError):
            try_with_numpy(function, np.ones(dim, working_dtype()), *rest)
    except IndexError as error:
        raise ValueError(
            f"{name} reads past the end of an array, with a start of {dim} component(s): {error}."
        ) from None
