"""Control over how XLA's CPU back end fuses the kernel."""

import jax.numpy as jnp
from jax import Array


def computed_once(value: Array) -> Array:
    """`value`, stored where XLA would compute it again inside each of its users.

    XLA drops `lax.optimization_barrier` before it fuses, but never repeats a division. It cannot see through a
    divisor that is 1 for all but NaN, and the quotient is exact, for integers below 2²⁴ too.
    """
    real = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(jnp.float32)
    return (real / (real == real).astype(real.dtype)).astype(value.dtype)


def gather(values: Array, index: Array) -> Array:
    """`values[..., index]`, without the checks of bounds that keep a loop from being vectorised."""
    return jnp.asarray(values).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
