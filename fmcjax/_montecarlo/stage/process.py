"""All that a stage knows of a problem: how walkers step, where they are counted, and what ends them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fmcjax._montecarlo.stage.arrival import Arrival, Cells, Edges, Move
from fmcjax._montecarlo.stage.bins import BLOWN, Bins
from fmcjax._montecarlo.stage.boundaries import Boundary, Confinement
from fmcjax._montecarlo.stage.scheme import Scheme, Substep
from fmcjax._montecarlo.stage.scores import constant_inverse
from fmcjax._montecarlo.stage.substeps import Substeps
from fmcjax._montecarlo.stage.walkers import State, Tick
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._support.precision import cast, working_dtype
from fmcjax._support.types import AnyArray, Scalar


class Process(NamedTuple):
    scheme: Scheme
    bins: Bins
    edges: Cells
    arrivals: tuple[Arrival, ...] = ()

    def locate(self, x: State, tick: Tick, substep: Substep | None = None, slack: Array | None = None) -> Array:
        """The bin of one state, as a float, reached by a `substep`."""
        move = Move(self.scheme, x, tick, substep, slack)
        cells, total = self.edges.cells(self.bins, move)
        index = self.bins.index([*cells, *map(jnp.floor, self.phase(tick))])
        for arrival in self.arrivals:
            index = arrival.overrule(index, move)
        return jnp.where(jnp.isfinite(total), index, BLOWN)

    def phase(self, tick: Tick) -> list[Array]:
        return self.scheme.phase(tick, self.bins.phases)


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
    substeps: Substeps | None = None,
) -> Process:
    """With `size` bins. Under a drive, `dt` must divide the period and `grid` have phases."""
    scheme = make_scheme(kind, system, D, dt, confinement.boundaries, scored, substeps)
    edges = Edges.of(system, grid, D * dt * scheme.continuous, normals, confinement.give)
    return cast(Process(scheme, Bins.of(grid, size), edges), working_dtype())


def make_scheme(
    kind: Callable[..., Scheme],
    system: System,
    D: Scalar,
    dt: Scalar,
    boundaries: tuple[Boundary, ...],
    scored: tuple[int, ...] = (),
    substeps: Substeps | None = None,
) -> Scheme:
    dtype, inverse = working_dtype(), constant_inverse(system) if scored else None
    ticks = 0.0 if system.period is None else (system.period / dt + 0.5) // 1
    return kind(system._bare(dtype), D, dt, ticks, scored, inverse, boundaries, substeps=substeps)
