"""How deep, steep and fast a basin is: all that the resolution depends on."""

from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.basins import binned_spread
from fmcjax._problem.evaluation import Local, binned
from fmcjax._problem.grid import Grid, periods, separation
from fmcjax._problem.model import Map, System

USUAL_DEPTH = 30.0  # How deep to go, or to plan for, where nothing else says.
# Beyond this depth, allowances grow in proportion: what is then held fixed is the relative error of Φ.
_ORDINARY_DEPTH = 75.0
_GAUSSIAN_DEPTH = 15.0  # A well is not taken to steepen beyond this before a survey has seen it do so.
_LEAST_CAUTION = 0.3
_STEEPENING = 3.0  # How much faster than in a Gaussian well the optimal path is expected to climb somewhere.


class Terrain(NamedTuple):
    depth: float
    curvature: float  # ∫ (fastest local rate)² d(depth)
    jumps: np.ndarray  # The change of ln ρ across one of the user's cells, along each axis and the phase.
    gain_rate: float  # D ∇ln ρ · a ∇ln ρ: how fast the optimal path climbs.
    # The longest excursion from the lowest level. A well that softens outwards relaxes more slowly than its bottom.
    return_time: float = 0.0
    fastest: float = 0.0  # The fastest local rate on the way.
    exit_gain: float = 0.0  # The `gain_rate` beside an edge through which walkers leave.
    states: tuple[np.ndarray, np.ndarray] | None = None  # Some from each level, and their times.
    directions: np.ndarray | None = None  # Rows: the variables that the step must get right, where no grid names them.
    peak: float = 0.0  # The fastest local rate anywhere that walkers were seen, however seldom.

    @property
    def caution(self) -> float:
        """Long steps and wide cells add variance at every stage, so a deep climb needs shorter and narrower ones."""
        return max(allowance(self.depth) ** -0.5, _LEAST_CAUTION)


def allowance(depth: float) -> float:
    return max(1.0, depth / _ORDINARY_DEPTH)


def gaussian_terrain(well: Well, grid: Grid, depth: float | None) -> Terrain:
    """A first guess, from the linearised motion around the attractor."""
    attractor, narrowest = well.attractor, 1e-3 * grid.widths
    spread = np.maximum(binned_spread(grid, attractor, well.D), narrowest)
    size = np.array([high - low for low, high, _ in grid.axes])
    depth = min(depth or USUAL_DEPTH, max(np.max(size / spread) ** 2 / 8, 1.0))
    # An axis that the noise hardly spreads along has nothing to resolve.
    jumps = np.where(spread > narrowest, np.sqrt(2 * min(depth, _GAUSSIAN_DEPTH)) * grid.widths / spread, 0.0)
    jumps = jumps if well.system.period is None else np.append(jumps, 0.0)
    rate = 1 / attractor.relaxation_time
    if grid.coordinates is None:  # A component may relax much faster than the whole.
        diffusion = well.D * binned_diffusion(well.system, grid, *well.samples, 1.0)
        rate = max(rate, np.max(diffusion / (2 * spread**2) * (spread > narrowest)))
    return Terrain(depth, depth * attractor.fastest_rate**2, jumps, _STEEPENING * depth * rate)


def binned_diffusion(system: System, grid: Grid, x: np.ndarray, local: Local, scale: float) -> np.ndarray:
    """The mean diagonal of `a` in the grid's variables, at states `x`; 0 for a map, which jumps. `scale` is `D dt`."""
    if isinstance(system, Map):
        return np.zeros(len(grid.axes))
    if grid.coordinates is None:
        return np.diagonal(local.diffusion, axis1=1, axis2=2).mean(axis=0)
    values, vectors = np.linalg.eigh(local.diffusion)
    kicks = (vectors * np.sqrt(np.maximum(values, 0) * scale)[:, None]).mT
    moved = binned(grid, (x[:, None] + kicks).reshape(-1, x.shape[1])).reshape(*kicks.shape[:2], -1)
    return np.mean(np.sum(separation(moved, binned(grid, x)[:, None], periods(grid)) ** 2, axis=1), axis=0) / scale
