"""Checks of arguments, and the warning for results that cannot be trusted."""

import numbers
import os
import sys
import warnings
from typing import Any

import jax
import numpy as np

from fmcjax._support.text import printable

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class TrustWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it or to read it with care.

    Turn it into an error where a doubtful result must stop a program:

    >>> import warnings, fmcjax as fmc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fmc.TrustWarning)
    """


def warn(message: str) -> None:
    """Issue a `TrustWarning` that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message, sys.stderr), TrustWarning, stacklevel=level)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        wanted, given = (("an " if k.__name__[0] in "AEIOU" else "a ") + k.__name__ for k in (kind, type(value)))
        hint = " Call its landscape(D)." if hasattr(value, "landscape") else ""
        raise TypeError(f"{name} must be {wanted}, but {name} is {given}.{hint}")


def positive_number(name: str, value: object) -> float:
    array = np.asarray(value)
    if array.ndim != 0 or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one real number, got {value!r}.")
    if not 0 < array < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {float(array)}.")
    return float(array)


def positive_or_traced(name: str, value: Any) -> Any:
    """A `positive_number`, or one traced number, whose value is left to be checked when it is known."""
    if not is_traced(value):
        return positive_number(name, value)
    if not isinstance(value, jax.Array) or value.shape != () or value.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be one real number, got {value!r}. Use jax.vmap for several.")
    return value


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Accepts floats such as `1e9`, which is how people write large counts."""
    number = np.asarray(value).item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number).is_integer():
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if float(number) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}.")
    return int(float(number))
