"""Which side of a stage's two level sets a walker is on."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.bins import Bins, bin_index, phase_position, position
from fmcjax._montecarlo.stage.fusion import gather
from fmcjax._montecarlo.stage.scheme import Dynamics, State

# A state with neither of the first two flags lies in the band between the levels.
INSIDE, BEYOND, ABSORBING, INJECTED = 1, 2, 4, 8
FLAG_BITS = 4


class Zones(NamedTuple):
    """The flags of each bin: level sets as masks of cells, which need no geometry.

    The paper's reinjection rules need a smooth line instead. Then `table` says only what absorbs, and the levels
    are `inner` and `outer` in `depth`, interpolated between the centres of the bins.
    """

    table: Any
    depth: Any = None
    inner: Any = None
    outer: Any = None

    def flags(self, bins: Bins, dynamics: Dynamics, index: Array, x: State, tick: Array | None) -> Array:
        listed = gather(self.table, index).astype(jnp.int32)
        if self.depth is None:
            return listed
        depth = _interpolate(self.depth, bins, dynamics, x, tick)
        flags = jnp.where(depth < self.inner, INSIDE, jnp.where(depth < self.outer, 0, BEYOND))
        return jnp.where(listed & ABSORBING != 0, listed, flags.astype(jnp.int32))


def _interpolate(values: Array, bins: Bins, dynamics: Dynamics, x: State, tick: Array | None) -> Array:
    axes = [(u, bins.cells[axis], axis in bins.periodic) for axis, u in enumerate(position(bins, x))]
    if bins.phases is not None:
        axes.append((phase_position(bins, dynamics, tick), bins.phases, True))
    corners = []
    for u, n, periodic in axes:
        u = jnp.clip(jnp.nan_to_num(u), 0, n) - 0.5
        low = jnp.floor(u)
        pair = (jnp.where(low < 0, (n - 1) * periodic, low), jnp.where(low + 1 < n, low + 1, (n - 1) * (not periodic)))
        corners.append(list(zip(pair, (1 - (u - low), u - low), strict=True)))
    total = jnp.zeros((), values.dtype)
    for corner in itertools.product(*corners):
        term = gather(values, bin_index(bins, [cell for cell, _ in corner]).astype(jnp.int32))
        for _, weight in corner:
            term *= weight
        total += term
    return total
