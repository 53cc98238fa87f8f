"""Control over how XLA's CPU back end fuses the kernel."""

import jax.numpy as jnp
from jax import Array, lax

from fmcjax._support.types import AnyArray


def computed_once(value: Array) -> Array:
    """`value`, stored where XLA would compute it again inside each of its users.

    XLA drops `lax.optimization_barrier` before it fuses, but never repeats a division. It cannot see through a
    divisor that is 1 for all but NaN, and the quotient is exact.
    """
    return value / (value == value).astype(value.dtype)


def index_once(value: Array) -> Array:
    """`computed_once` for whole numbers in [0, 2²³), as int32.

    Adding 2²³ puts such a number in the low bits of a float. Its users read it there, where a conversion would cost
    each of them more than a gather does.
    """
    return lax.bitcast_convert_type(computed_once(value.astype(jnp.float32) + 2.0**23), jnp.int32) & (2**23 - 1)


def gather(values: AnyArray, index: Array) -> Array:
    """`values[..., index]`, without the checks of bounds that keep a loop from being vectorised."""
    return jnp.asarray(values).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
