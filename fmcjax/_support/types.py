"""Names for what crosses between the host and JAX. A shape is given beside an alias or a field."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

AnyArray: TypeAlias = Array | np.ndarray  # NumPy's on the host, and JAX's on a device or in a trace.
Scalar: TypeAlias = float | AnyArray  # One number, which may be traced.
Numbers: TypeAlias = Scalar | Sequence["Numbers"]  # What users write for an array.
Flag: TypeAlias = bool | np.bool_ | AnyArray
Params: TypeAlias = Any  # The user's own pytree.
UserFunction: TypeAlias = Callable[..., Any]  # A drift, a noise, coordinates or a region: it gives an array or a list.
Tree = TypeVar("Tree")
