"""Float64 where it is needed, without touching the caller's configuration."""

import contextlib
import gc
from collections.abc import Iterator

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fmcjax._support.types import AnyArray, Scalar, Tree, UserFunction


def x64(enabled: bool) -> contextlib.AbstractContextManager[object]:
    """Switch 64-bit types on or off in this thread. The switch moved between JAX 0.7 and 0.8."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(enabled)


@contextlib.contextmanager
def float64_on_host() -> Iterator[None]:
    """Compute in float64 on the CPU, since a TPU has no float64."""
    with x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def working_dtype() -> np.dtype:
    """float32, or float64 where that is switched on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every real leaf one dtype, so that how a number was typed never causes a compilation."""

    def convert(leaf: Scalar) -> AnyArray:
        array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
        return array.astype(dtype) if np.issubdtype(array.dtype, np.floating) else array

    return jax.tree.map(convert, tree)


def on_device(array: np.ndarray) -> AnyArray:
    """A device array, unless JAX as it is configured would narrow the dtype: then the NumPy array itself."""
    fits = array.dtype.kind in "biufc" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if fits else array


def call_user(function: UserFunction, *arguments: object) -> Array:
    """`function(*arguments)` as an array, keeping no hold on the NumPy arrays that it closes over.

    JAX 0.10 and 0.12 remember how a NumPy array was converted for as long as any program holds it, but not in which
    precision. A float64 program of ours would then break the caller's float32 code, and the reverse. So our programs
    hold copies, and where one of the caller's is in the way, JAX's caches are cleared.
    """

    def with_copies() -> Array:
        with jax.disable_jit():  # A jitted function would keep the arrays itself.
            program = jax.make_jaxpr(lambda: jnp.asarray(function(*arguments)))()
        constants = [np.array(value) if isinstance(value, np.ndarray) else value for value in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, constants)[0]

    try:
        return with_copies()
    except TypeError as error:
        if "dtype" not in str(error):
            raise
    jax.clear_caches()
    gc.collect()
    return with_copies()
