"""What a survey measures at each level: how fast the drift is there, and how steep the density."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.next_level import GAP
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.terrain import binned_diffusion
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.flow import mirrored
from fmcjax._noiseless.settling import at_phase_zero, settled
from fmcjax._problem.evaluation import binned, cells_of, linearise

TOO_STEEP = 7.0  # A change of ln ρ, in a cell or in a step, that a plan does not resolve.
RUNAWAY = 8.0  # Times the fastest rate on the attractor.
_DEEP = 16.0  # A climb that ends before this is cheap, however its levels are drawn.
KEPT = 4  # States of each level.


class Level(NamedTuple):
    """What the survey finds at one level."""

    rate: float  # The drift's fastest, where the steps look at it.
    steepness: (
        np.ndarray
    )  # The jump of ln ρ along each axis, then the rate of its gain in most cells and on most of the level.
    runaway: bool  # Walkers there leave for good, faster than any step can follow or needs to.
    peak: float  # The fastest rate of any walker that does not.
    x: np.ndarray
    t: np.ndarray


def is_blocked(sampler: Sampler, climb: Climb) -> bool:
    """Whether the climb has come to a jump of the density that few walkers pass, or none. A map's range simply ends."""
    return climb.starved or (climb.exhausted and sampler.process.scheme.continuous)


def measure_level(sampler: Sampler, climb: Climb, low: float, walled: bool) -> Level:
    """At the level just reached. If the density is `walled`, its greatest jumps say nothing of its slope."""
    well, fine, dt = sampler.well, sampler.plan.fine, sampler.plan.dt
    pool = sampler.layout.fetch(climb.replicas)[0].pool
    rows = np.linspace(0, int(pool.size) - 1, (64 if well.system.dim <= 8 else 8) * bool(pool.size)).astype(int)
    x, t = pool.states.on_host(rows[~sampler.absorbing[pool.states.bin[rows]]], dt)
    if len(x) == 0:  # No walker crossed, so the attractor stands for the level.
        x, t = well.attractor.x[:1], well.attractor.t[:1]
    local = linearise(well.system, x, t)
    rates = np.nan_to_num(local.rates, posinf=0)
    gone = (rates > RUNAWAY * well.attractor.fastest_rate) & sampler.process.scheme.continuous
    if gone.any():
        fast = at_phase_zero(well.system, x[gone], t[gone], rates.max())
        gone[gone] = ~(np.abs(settled(well.system, fast, 0.0, [well.attractor])) < 1e30).all(axis=1)
    if not well.is_smooth:  # Walkers keep out of a stiff wall, but their guesses do not.
        kicks = np.random.default_rng(0).standard_normal(x.shape) * np.sqrt(
            2 * well.D * dt * np.diagonal(local.diffusion, axis1=1, axis2=2)
        )
        kicked = np.nan_to_num(linearise(well.system, mirrored(well.system, x + kicks), t).rates, posinf=0)
        rates = np.maximum(rates, kicked)

    depth = np.minimum(binning.field(fine, climb.depth), climb.resolved)
    depth = np.where(sampler.plan.sinks > 0, np.nan, depth)
    jumps, steep = [], []
    for axis in range(depth.ndim):
        along = np.moveaxis(depth, axis, 0)
        lower, upper = np.minimum(along[1:], along[:-1]), np.maximum(along[1:], along[:-1])
        # A cell still unvisited after its neighbour has been through two stages lies behind a wall.
        wall = (upper >= climb.resolved) & (lower < low - 1.5 * GAP) | walled & (upper - lower > TOO_STEEP)
        jump = (upper - lower)[(lower <= climb.level) & (upper > low) & ~wall]
        jumps.append(np.quantile(jump, 0.75) if len(jump) else 0.0)
        if is_blocked(sampler, climb) and not walled:
            jumps[-1] = (upper - lower)[lower <= climb.level].max(initial=0.0)
        # Where it is steep, fewer cells lie between two levels, so each stands for more of the level.
        steep.append(np.quantile(jump, 0.75, method="inverted_cdf", weights=jump.clip(max=GAP)) if jump.any() else 0.0)
    slopes = np.array([jumps, steep])[:, : len(fine.axes)] / fine.widths
    gain_rates = well.D * np.max(binned_diffusion(well.system, fine, x, local, well.D * dt) * slopes**2, axis=1)
    rate, kept = float(np.quantile(np.where(gone, 0, rates), 0.9)), np.flatnonzero(~gone)[:KEPT]
    return Level(
        rate, np.append(jumps, gain_rates), bool(gone.any()), float(rates[~gone].max(initial=0)), x[kept], t[kept]
    )


def gain_at_the_edges(plan: Plan, climb: Climb) -> float:
    """From the slope of ln ρ a few cells before each edge that the climb has reached."""
    depth, gains = binning.field(plan.fine, climb.depth), [0.0]
    for axis, end in np.ndindex(len(plan.grid.axes), 2):
        along = np.moveaxis(depth, axis, 0)[:: 1 - 2 * end].reshape(depth.shape[axis], -1)
        line = along[:, along[0].argmin()]
        if len(line) > 8 and axis not in plan.fine.periodic and line[0] <= climb.level + GAP:
            gains.append(plan.diffusion[axis] / plan.dt * max(np.nan_to_num((line[3] - line[7]) / 4, posinf=0), 0) ** 2)
    return max(gains)


def fastest_attractor_met(sampler: Sampler, climb: Climb) -> float:
    """Its rate. A step that is too long for an attractor bounces off it, so that no walker is seen to arrive."""
    fine, others = sampler.plan.fine, (*sampler.plan.others, *sampler.well.merged)
    nearby = ndimage.minimum_filter(binning.field(fine, climb.depth), 5)
    met = [other for other in others if nearby[cells_of(fine, other.x[:1])].min() <= climb.level + GAP]
    return max((other.fastest_rate for other in met), default=0.0)


def summits(sampler: Sampler, climb: Climb) -> dict[bool, np.ndarray]:
    """The mean state in which walkers crossed the level, on either side of home along a single binned variable."""
    well, grid = sampler.well, sampler.plan.grid
    if grid.coordinates is None or len(grid.axes) > 1 or grid.periodic or climb.level < _DEEP:
        return {}
    pool = sampler.layout.fetch(climb.replicas)[0].pool
    x, _ = pool.states.on_host(np.arange(0, int(pool.size), 1 + int(pool.size) // 4096), sampler.plan.dt)
    above = binned(grid, x)[:, 0] > binned(grid, well.attractor.x[:1])[0, 0]
    return {side: x[above == side].mean(axis=0) for side in (False, True) if np.sum(above == side) >= 16}
