"""Float64 where it is needed, without touching the caller's configuration."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from fmcjax._support.callbacks import refusing_callbacks
from fmcjax._support.types import AnyArray, Scalar, Tree, UserFunction

_CHOSEN_HOST: contextvars.ContextVar[jax.Device | None] = contextvars.ContextVar("host", default=None)


def x64(enabled: bool) -> contextlib.AbstractContextManager[object]:
    """Switch 64-bit types on or off in this thread. The switch moved between JAX 0.7 and 0.8."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(enabled)


@contextlib.contextmanager
def float64_on_host() -> Iterator[None]:
    """Compute in float64 on the CPU, since a TPU has no float64. Without a CPU back end, a GPU does."""
    with x64(True), jax.default_device(_CHOSEN_HOST.get() or _host()), refusing_callbacks():
        yield


@contextlib.contextmanager
def as_host(device: jax.Device) -> Iterator[None]:
    """Send all of this thread's programs to `device`, those of `float64_on_host` too."""
    token = _CHOSEN_HOST.set(device)
    try:
        with jax.default_device(device):
            yield
    finally:
        _CHOSEN_HOST.reset(token)


def _host() -> jax.Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.local_devices()[0]
    if device.platform == "tpu":
        raise RuntimeError(
            "fmcjax needs float64, which a TPU lacks, and JAX was started without its CPU back end. Set "
            "JAX_PLATFORMS=tpu,cpu, or leave it unset, and start Python again."
        )
    return device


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
    """`function(*arguments)` as an array, since users may return a list."""
    return jnp.asarray(function(*arguments))
