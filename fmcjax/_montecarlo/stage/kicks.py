"""Random numbers addressed by step and walker.

This is JAX's own Threefry generator, written out so that XLA fuses and vectorises it: `jax.random.normal` costs more
on a CPU than the rest of a step. Since any number can be drawn again from its address, one walker's trajectory can
be replayed without storing it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from fmcjax._montecarlo.stage.sines import sine_near_zero

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA

# Addresses beyond any walker's: for what all walkers share in a step, and for thinning a full pool.
SHARED, LOTTERY = np.uint32(2**32 - 1), np.uint32(2**32 - 2)


def random_words(key: Array, row: ArrayLike, column: ArrayLike) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds: two independent 32-bit words for each address. `key` is two such words."""
    first, second = key
    schedule = (first, second, first ^ second ^ jnp.uint32(_PARITY))
    a, b = jnp.broadcast_arrays(jnp.uint32(row) + first, jnp.uint32(column) + second)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[(group + 1) % 3]
        b = b + schedule[(group + 2) % 3] + jnp.uint32(group + 1)
    return a, b


def uniform(word: Array) -> Array:
    """A float32 in (0, 1] that keeps 31 bits near zero, where the tails of other laws come from."""
    return ((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def normal_pair(key: Array, row: ArrayLike, column: ArrayLike) -> Array:
    """Two independent standard normal numbers by Box and Muller's method. They reach 6.6 standard deviations.

    They come as one complex number, since XLA would run the generator once for each of two arrays.
    """
    a, b = random_words(key, row, column)
    angle = (lax.bitcast_convert_type(b, jnp.int32).astype(jnp.float32) + 0.5) * (math.pi * 2.0**-32)
    radius = jnp.sqrt(-2 * jnp.log(uniform(a)))
    radius = jnp.where(a & 1 == 1, -radius, radius)  # The angle covers half a turn, and `uniform` left this bit.
    return lax.complex(radius * sine_near_zero(angle), radius * sine_near_zero(math.pi / 2 - abs(angle)))
