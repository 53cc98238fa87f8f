"""All that a stage knows of a problem: how walkers step, where they are counted, and what ends them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.stage.arrival import Arrival, Edges
from fmcjax._montecarlo.stage.bins import BLOWN, Bins
from fmcjax._montecarlo.stage.scheme import Heun, Iterate, Scheme, noisy_columns
from fmcjax._montecarlo.stage.walkers import State, Tick
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, System
from fmcjax._support.precision import cast, working_dtype
from fmcjax._support.types import AnyArray, Scalar


class Process(NamedTuple):
    scheme: Scheme
    bins: Bins
    edges: Edges
    arrivals: tuple[Arrival, ...] = ()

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
                below, above = u * (abs(v) + 1e-6) < reach, (n - u) * (abs(n - v) + 1e-6) < reach
                cells.append(jnp.where(below, -1, jnp.where(above, n, jnp.floor(u))))
        index = bins.index([*cells, *map(jnp.floor, self.phase(tick))])
        for arrival in self.arrivals:
            index = arrival.overrule(index, x, self.scheme.time(tick))
        return jnp.where(jnp.isfinite(sum(now[1:], now[0]) + sum(earlier[1:], earlier[0])), index, BLOWN)

    def phase(self, tick: Tick) -> list[Array]:
        """The position along the axis of phases, if there is one."""
        return [] if tick is None else [tick * (self.bins.phases / self.scheme.ticks_per_period)]


def make_process(
    system: System, grid: Grid, D: Scalar, dt: Scalar, probes: AnyArray, scored: tuple[int, ...] = ()
) -> Process:
    """With a drive, `dt` must divide the period and `grid` have phases. `probes` are states around the attractor."""
    dtype, kind = working_dtype(), Iterate if isinstance(system, Map) else Heun
    inverse = np.linalg.pinv(noisy_columns(system)) if scored else None
    edges = Edges.of(system, grid, D * dt * kind.continuous, cast(probes, dtype))
    ticks = 0.0 if system.period is None else (system.period / dt + 0.5) // 1
    scheme = kind(system._bare(dtype), D, dt, ticks, scored, inverse)  # type: ignore[arg-type]
    return cast(Process(scheme, Bins.of(grid), edges), dtype)
