"""All that a stage knows of a problem: how walkers step, where they are counted, and what ends them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.arrival import Arrival, Edges
from fmcjax._montecarlo.stage.bins import BLOWN, Bins
from fmcjax._montecarlo.stage.boundaries import Confinement
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._montecarlo.stage.scores import constant_inverse
from fmcjax._montecarlo.stage.walkers import State, Tick
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._support.precision import cast, working_dtype
from fmcjax._support.types import AnyArray, Scalar


class Process(NamedTuple):
    scheme: Scheme
    bins: Bins
    edges: Edges
    arrivals: tuple[Arrival, ...] = ()
    cores: Arrival | None = None  # Walkers stay in these, so it is enough to look once in a block.

    def locate(self, x: State, tick: Tick, before: State | None = None, slack: Array | None = None) -> Array:
        """The bin of one state, as a float, reached in one step from `before`."""
        bins, now = self.bins, self.bins.position(x)
        earlier, reaches = [jnp.full_like(now[0], 0.5)] * len(now), [jnp.zeros_like(now[0])] * len(now)
        if before is not None and slack is not None:
            earlier, reaches = bins.position(before), self.edges.reach(self.scheme, before, tick, slack)
        cells = []
        for axis, (u, v, reach) in enumerate(zip(now, earlier, reaches, strict=True)):
            n = bins.cells[axis]
            if axis in bins.periodic:
                cells.append(jnp.where((u > 0) & (u < n), jnp.floor(u), 0))
            else:
                cells.append(self.edges.cell(axis, n, u, v, reach))
        index = bins.index([*cells, *map(jnp.floor, self.phase(tick))])
        for arrival in self.arrivals:
            index = arrival.overrule(index, x, self.scheme.time(tick))
        return jnp.where(jnp.isfinite(sum(now[1:], now[0]) + sum(earlier[1:], earlier[0])), index, BLOWN)

    def phase(self, tick: Tick) -> list[Array]:
        """The position along the axis of phases, if there is one."""
        return [] if tick is None else [tick * (self.bins.phases / self.scheme.ticks_per_period)]


def make_process(
    kind: Callable[..., Scheme],
    system: System,
    grid: Grid,
    D: Scalar,
    dt: Scalar,
    normals: AnyArray,
    confinement: Confinement,
    size: int,
    scored: tuple[int, ...] = (),
) -> Process:
    """With `size` bins. Under a drive, `dt` must divide the period and `grid` have phases."""
    dtype, inverse = working_dtype(), constant_inverse(system) if scored else None
    ticks = 0.0 if system.period is None else (system.period / dt + 0.5) // 1
    scheme = kind(system._bare(dtype), D, dt, ticks, scored, inverse, confinement.boundaries)
    edges = Edges.of(system, grid, D * dt * scheme.continuous, normals, confinement.give)
    return cast(Process(scheme, Bins.of(grid, size), edges), dtype)
