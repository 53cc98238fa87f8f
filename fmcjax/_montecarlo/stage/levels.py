"""What orders the levels: which side of a stage's two level sets a walker is on."""

import itertools
import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.fusion import gather
from fmcjax._montecarlo.stage.process import Process
from fmcjax._montecarlo.stage.walkers import ABSORBING, BEYOND, INSIDE, State, Tick
from fmcjax._support.types import AnyArray, Scalar


class Levels(Protocol):
    """A pytree that holds two nested sets."""

    def flags(self, process: Process, index: Array, x: State, tick: Tick) -> Array:
        """Which of INSIDE, BEYOND and ABSORBING hold for one state, which lies in the bin `index`."""


class CellLevels(NamedTuple):
    """Level sets as masks of cells, which need no geometry."""

    table: AnyArray  # (bins,): the flags.

    def flags(self, process: Process, index: Array, x: State, tick: Tick) -> Array:
        return gather(self.table, index).astype(jnp.int32)


class SmoothLevels(NamedTuple):
    """The lines `inner` and `outer` of `depth`, interpolated between the bins. `table` says only what absorbs."""

    table: AnyArray
    depth: AnyArray
    inner: Scalar
    outer: Scalar

    def flags(self, process: Process, index: Array, x: State, tick: Tick) -> Array:
        listed, depth = gather(self.table, index).astype(jnp.int32), _interpolate(self.depth, process, x, tick)
        flags = jnp.where(depth < self.inner, INSIDE, jnp.where(depth < self.outer, 0, BEYOND))
        return jnp.where(listed & ABSORBING != 0, listed, flags.astype(jnp.int32))


def _interpolate(values: AnyArray, process: Process, x: State, tick: Tick) -> Array:
    bins, corners = process.bins, []
    axes = [(u, bins.cells[axis], axis in bins.periodic) for axis, u in enumerate(bins.position(x))]
    for u, n, periodic in axes + [(u, bins.phases, True) for u in process.phase(tick)]:
        u = jnp.clip(jnp.nan_to_num(u), 0, n) - 0.5
        low = jnp.floor(u)
        pair = (jnp.where(low < 0, (n - 1) * periodic, low), jnp.where(low + 1 < n, low + 1, (n - 1) * (not periodic)))
        corners.append(list(zip(pair, (1 - (u - low), u - low), strict=True)))
    total = jnp.zeros((), values.dtype)
    for corner in itertools.product(*corners):
        cells, weights = zip(*corner, strict=True)
        total += math.prod(weights, start=gather(values, bins.index(cells).astype(jnp.int32)))
    return total
