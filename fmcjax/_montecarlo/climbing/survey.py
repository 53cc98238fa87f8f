"""A quick, rough climb that learns the terrain, so that the real ones can be planned."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.next_level import GAP
from fmcjax._montecarlo.climbing.probing import (
    KEPT,
    TOO_STEEP,
    fastest_attractor_met,
    gain_at_the_edges,
    is_blocked,
    measure_level,
    summits,
)
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.climbing.sampler import OnStage, Sampler
from fmcjax._montecarlo.planning.destinations import check_told_apart
from fmcjax._montecarlo.planning.guide import choose_guide, guided
from fmcjax._montecarlo.planning.plan import Plan, make_plan
from fmcjax._montecarlo.planning.schemes import SCHEMES
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain, gaussian_terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.choice import RULES
from fmcjax._montecarlo.stage.kernel import BLOCK
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.grid import Grid

_REPLICAS, _WORK = 2, 2**19
_LEAST_RELAXATIONS = 2**11  # A stage's steps, for each in a relaxation time, however dear they are.
_ATTEMPTS = 10
# No step is believed to gain more than this, so that one attempt never costs vastly more than the last.
_MOST_GAIN = 200.0
_MISLEADING = 0.3  # A survey whose step biased Φ by this share is repeated, like one that was too steep.
_GUIDE_STEEPNESS = 1.5  # A guide by the summits is given up if it would shorten the steps by more than this.
_LEAK = 2.5 * GAP  # How much further shorter steps can take a climb, only by leaking less past where the states end.
_STREAM = 0
_PLAIN_DEPTH = 10.0  # How much deeper than its survey a run of plain Monte Carlo sees.


class Survey(NamedTuple):
    plan: Plan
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
    guide = choose_guide(well, grid, attractors)
    terrain, steps = gaussian_terrain(well, guided(grid, guide), settings.depth), 0
    coarser, stopped_at, walled, plan, unguided = terrain, -np.inf, False, None, None
    for attempt in range(_ATTEMPTS):
        plan = dataclasses.replace(make_plan(well, grid, attractors, named, terrain, rough, guide, plan), depth=depth)
        sampler = dataclasses.replace(Sampler.of(well, rough, plan, choose_layout(), stream), running=_REPLICAS)
        climb, seen, too_steep, cliff, tops = _explore(sampler, attempt, walled, on_stage)
        steps += climb.steps
        attractors = [*attractors, *climb.found]
        tops = tops if guide is None and unguided is None and not (too_steep or settings.margin) else []
        better = guide
        if unguided and guide is not None and (too_steep or seen.gain_rate > _GUIDE_STEEPNESS * unguided.gain_rate):
            better = choose_guide(well, grid, attractors)
        elif (climb.found or tops) and attempt < _ATTEMPTS - 2:
            better, unguided = (
                choose_guide(well, grid, attractors, tops),
                seen if tops and not climb.found else unguided,
            )
        if not np.array_equal(better, guide):  # type: ignore[arg-type]
            guide, stopped_at, walled = better, -np.inf, False
            terrain = coarser = gaussian_terrain(well, guided(grid, guide), settings.depth)
        elif too_steep and climb.level < stopped_at + (_LEAK if climb.exhausted else GAP / 2):
            # Finer cells got no further, so the density breaks off, as it can where `coordinates` end or pile up.
            terrain, walled = coarser, True
        elif too_steep:  # It will probably grow steeper still.
            coarser, stopped_at = terrain, climb.level
            gain_rate = max(terrain.gain_rate, min(2 * seen.gain_rate, _MOST_GAIN / plan.dt))
            terrain = terrain._replace(jumps=np.maximum(terrain.jumps, 1.5 * seen.jumps), gain_rate=gain_rate)
        elif (
            settings.dt is None and SCHEMES[plan.scheme](well, plan.fine, seen).bias(plan.dt) > _MISLEADING * seen.depth
        ):
            terrain = seen
        else:
            break
    terrain = seen if climb.stages else terrain
    plan = make_plan(well, grid, attractors, named, terrain, settings, guide, plan)
    check_told_apart(well, grid, plan.others)
    stages = max(1, round(len(climb.stages) * GAP / (settings.gap or GAP)))
    return Survey(dataclasses.replace(plan, depth=depth, cliff=cliff, stages=stages), attractors, sampler, climb, steps)


class _Explored(NamedTuple):
    climb: Climb
    seen: Terrain
    too_steep: bool  # To go on.
    cliff: float
    summits: list[np.ndarray]


def _explore(sampler: Sampler, number: int, walled: bool, on_stage: OnStage) -> _Explored:
    well, plan = sampler.well, sampler.plan
    climb = sampler.begin(
        number, max(_WORK / plan.work, min(_LEAST_RELAXATIONS * plan.relaxation_time / plan.dt, _WORK))
    )
    curvature, steepest, levels = 0.0, np.zeros(len(plan.refinement) + 2), []
    last, too_steep, return_time = steepest, False, 0.0
    tops: dict[bool, np.ndarray] = {}
    while not (too_steep or sampler.finished(climb)):
        before, climb = climb, sampler.stage(climb)
        on_stage()
        if len(climb.stages) == 2 and not climb.trouble:
            return_time = (climb.drained - BLOCK) * plan.dt
        rate, steepness, runaway, *_ = level = measure_level(sampler, climb, before.level, walled)
        levels.append(level)
        tops |= summits(sampler, climb)
        if runaway and np.isinf(sampler.plan.cliff):
            sampler = dataclasses.replace(sampler, plan=dataclasses.replace(plan, cliff=max(before.level, GAP)))
        curvature += (climb.level - before.level) * rate**2
        # A jump in one stage only is no slope, and needs no finer cells unless it ends the climb.
        lasting = np.minimum(steepness, last) if before.stages and not is_blocked(sampler, climb) else steepness
        steepest, last = np.maximum(steepest, lasting), steepness
        gain = steepest[-2] * plan.dt if sampler.settings.dt is None else 0
        too_steep = not walled and max(gain, *steepest[:-2]) > TOO_STEEP
    depth = max(climb.level, GAP) + (0 if sampler.rule.staged else _PLAIN_DEPTH)
    beyond = fastest_attractor_met(sampler, climb)
    curvature = max(curvature * depth / max(climb.level, GAP), depth * well.attractor.fastest_rate**2, beyond**2)
    fastest = max(beyond, *(level.rate for level in levels))
    x, t = (np.concatenate(part) for part in zip(*(level[-2:] for level in levels), strict=True))
    jumps, gain_rate = steepest[:-2] * plan.refinement, max(steepest[-1], 1e-300)
    found = (return_time, fastest, gain_at_the_edges(plan, climb), (x, t) if len(x) >= KEPT else None)
    seen = Terrain(depth, curvature, jumps, gain_rate, *found, peak=max(level.peak for level in levels))
    return _Explored(climb, seen, too_steep, sampler.plan.cliff, list(tops.values()))
