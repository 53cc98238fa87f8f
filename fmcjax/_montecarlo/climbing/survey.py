"""A quick, rough climb that learns the terrain, so that the real ones can be planned."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.climbing.climb import Climb, OnStage, Sampler
from fmcjax._montecarlo.climbing.next_level import GAP
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.planning.plan import Plan, make_plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain, binned_diffusion, gaussian_terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.choice import RULES
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.kernel import BLOCK
from fmcjax._montecarlo.stage.walkers import ABSORBING
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import other_attractors
from fmcjax._noiseless.settling import at_phase_zero
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid

_REPLICAS, _EFFORT = 2, 2**19
_ATTEMPTS = 10
# A survey starts again on a finer plan when ln ρ changes by more than this in a cell, or in a step.
_TOO_STEEP = 7.0
# Nor is a step believed to gain more than this, so that one attempt never costs vastly more than the last.
_MOST_GAIN = 200.0
_STREAM = 0
_PLAIN_DEPTH = 10.0  # How much deeper than its survey a run of plain Monte Carlo sees.


class Survey(NamedTuple):
    plan: Plan
    terrain: Terrain
    attractors: list[Attractor]  # Those given, and any that trapped a walker.
    sampler: Sampler
    climb: Climb
    steps: int


def survey(
    well: Well,
    grid: Grid,
    attractors: list[Attractor],
    named: int,
    settings: Settings,
    on_stage: OnStage,
    depth: float | None = None,
) -> Survey:
    """Plan the climbs from one of `attractors`, of which the first `named` are those in `start`."""
    rough = dataclasses.replace(settings, gap=None, margin=0.0)
    rough = rough.measured() if RULES[settings.reinjection].staged else rough
    stream = ([attractor is well.attractor for attractor in attractors].index(True), _STREAM)
    terrain, steps = gaussian_terrain(well, grid, settings.depth), 0
    coarser, stopped_at, walled = terrain, -np.inf, False
    for attempt in range(_ATTEMPTS):
        plan = dataclasses.replace(make_plan(well, grid, attractors, terrain, rough), depth=depth)
        sampler = dataclasses.replace(Sampler.of(well, rough, plan, choose_layout(), stream), running=_REPLICAS)
        climb, seen, too_steep = _explore(sampler, attempt, named, walled, on_stage)
        steps += climb.steps
        trapping = _trapping_attractors(sampler, climb, attractors) if climb.trouble else []
        attractors = attractors + trapping
        if too_steep and climb.level < stopped_at + GAP / 2:
            # Finer cells got no further, so the density breaks off, as it can where `coordinates` end or pile up.
            terrain, walled = coarser, True
        elif too_steep:  # It will probably grow steeper still.
            coarser, stopped_at = terrain, climb.level
            gain_rate = max(terrain.gain_rate, min(2 * seen.gain_rate, _MOST_GAIN / plan.dt))
            terrain = terrain._replace(jumps=np.maximum(terrain.jumps, 1.5 * seen.jumps), gain_rate=gain_rate)
        elif not trapping:
            break
    terrain = seen if climb.stages else terrain
    plan = make_plan(well, grid, attractors, terrain, settings)
    stages = max(1, round(len(climb.stages) * GAP / (settings.gap or GAP)))
    return Survey(dataclasses.replace(plan, depth=depth, stages=stages), terrain, attractors, sampler, climb, steps)


def _explore(sampler: Sampler, number: int, named: int, walled: bool, on_stage: OnStage) -> tuple[Climb, Terrain, bool]:
    plan, climb = sampler.plan, sampler.begin(number, _EFFORT)
    curvature, steepest = 0.0, np.zeros(len(plan.refinement) + 1)
    last, too_steep, return_time = steepest, False, 0.0
    while not (too_steep or sampler.finished(climb, named)):
        before, climb = climb, sampler.stage(climb)
        on_stage()
        if len(climb.stages) == 2 and not climb.trouble:
            return_time = (climb.drained - BLOCK) * plan.dt
        rate, steepness = _measure(sampler, climb, before.level, walled)
        curvature += (climb.level - before.level) * rate**2
        # A wall that no walker passes shows in one stage only; a slope that is really steep shows in the next too.
        steepest, last = np.maximum(steepest, np.minimum(steepness, last) if before.stages else steepness), steepness
        gain = steepest[-1] * plan.dt if sampler.settings.dt is None else 0
        too_steep = not walled and max(gain, *steepest[:-1]) > _TOO_STEEP
    depth = max(climb.level, GAP) + (0 if sampler.rule.staged else _PLAIN_DEPTH)
    curvature = max(curvature * depth / max(climb.level, GAP), depth * sampler.well.attractor.fastest_rate**2)
    jumps, gain_rate = steepest[:-1] * plan.refinement, max(steepest[-1], 1e-300)
    return climb, Terrain(depth, curvature, jumps, gain_rate, return_time), too_steep


def _measure(sampler: Sampler, climb: Climb, low: float, walled: bool) -> tuple[float, np.ndarray]:
    """At the level just reached: the drift's rate, then the jump of ln ρ along each axis and the rate of its gain.

    If the density is `walled`, its greatest jumps say nothing of its slope.
    """
    fine, D = sampler.plan.fine, sampler.well.D
    pool = sampler.layout.fetch(climb.replicas)[0].pool
    size = int(pool.size)
    rows = np.linspace(0, size - 1, 64 if sampler.well.system.dim <= 8 else 8).astype(int)
    rows = rows[~sampler.absorbing[pool.states.bin[rows]]]
    if size == 0 or len(rows) == 0:
        return 0.0, np.zeros(len(fine.shape) + 1)
    x, t = pool.states.on_host(rows, sampler.plan.dt)
    local = linearise(sampler.well.system, x, t)

    depth = np.minimum(binning.field(fine, climb.depth), climb.resolved)
    depth = np.where(sampler.plan.sinks > 0, np.nan, depth)
    jumps = []
    for axis in range(depth.ndim):
        along = np.moveaxis(depth, axis, 0)
        lower, upper = np.minimum(along[1:], along[:-1]), np.maximum(along[1:], along[:-1])
        # A cell still unvisited after its neighbour has been through two stages lies behind a wall.
        wall = (upper >= climb.resolved) & (lower < low - 1.5 * GAP) | walled & (upper - lower > _TOO_STEEP)
        jump = (upper - lower)[(lower <= climb.level) & (upper > low) & ~wall]
        jumps.append(np.quantile(jump, 0.75) if len(jump) else 0.0)
    slopes = np.array(jumps[: len(fine.axes)]) / fine.widths
    gain_rate = D * np.max(binned_diffusion(sampler.well.system, fine, x, local, D * sampler.plan.dt) * slopes**2)
    return float(np.quantile(np.nan_to_num(local.rates, posinf=0), 0.9)), np.append(jumps, gain_rate)


def _trapping_attractors(sampler: Sampler, climb: Climb, known: list[Attractor]) -> list[Attractor]:
    """The attractors, if any, at which walkers were caught when the climb stopped."""
    for replica in sampler.layout.fetch(climb.replicas):
        caught = np.flatnonzero(replica.walkers.code & ABSORBING == 0)
        if len(caught):
            x, t = replica.walkers.on_host(caught[:1], sampler.plan.dt)
            system, rate = sampler.well.system, sampler.well.attractor.fastest_rate
            return other_attractors(system, sampler.plan.grid, known, at_phase_zero(system, x, t, rate))
    return []
