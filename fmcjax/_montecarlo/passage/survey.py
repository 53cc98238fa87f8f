"""A rough climb to the goal, which fixes the levels and the step for all the real ones."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.next_level import GAP, UNSEEN
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.mesh import Mesh, measure
from fmcjax._montecarlo.passage.stepper import terrain_along
from fmcjax._montecarlo.passage.usefulness import Crossings, penalties, shares
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.kernel import BLOCK

_WORK, _LEAST_RELAXATIONS = 2**19, 2**11
_ATTEMPTS = 4
_STEEP, _JUMP = 4.5, 2.5  # Changes of ln ρ across a cell: too much, and what to aim for then.
_TOO_FAST = 11.0  # The same in a step.
_SOME, _ENOUGH = 8, 128  # Arrivals: to judge a stage by, and to learn from.
_PLENTY = 1 / 300  # Arrivals in a step.
_MOST_BOOST = 32
OUT_OF_STEPS = " Raise max_steps."

Builder = Callable[[Mesh, Terrain], Climber]


class Surveyed(NamedTuple):
    climber: Climber  # With fixed ranks, unless there is `trouble`.
    levels: list[float]  # That each stage reaches. The last is infinite, so that only arrivals cross it.
    efforts: list[float]
    entered: np.ndarray  # For each bin, the level at which it went inside.
    steps: int
    trouble: str | None = None


class _Explored(NamedTuple):
    climb: Climb  # After its last stage.
    history: list[Crossings]
    levels: list[float]
    efforts: list[float]
    entered: np.ndarray
    arrivals: float
    return_time: float


def stage_effort(climber: Climber) -> float:
    plan = climber.plan
    return max(_WORK / plan.work, min(_LEAST_RELAXATIONS * plan.relaxation_time / plan.dt, _WORK))


def survey(
    build: Builder, mesh: Mesh, terrain: Terrain, further: float, budget: float, on_stage: Callable[[], object]
) -> Surveyed:
    """`build` gives a climber that runs few replicas. Its steps must also serve for a depth `further` on."""
    steps = 0
    for attempt in range(_ATTEMPTS):
        climber = build(mesh, terrain)
        explored = _explore(climber, attempt, budget / climber.plan.work - steps, on_stage)
        steps, climb = steps + explored.climb.steps, explored.climb
        is_spent = steps * climber.plan.work > budget
        if climb.stuck or (is_spent and explored.arrivals < _SOME):
            break
        if explored.arrivals < _SOME:
            if not climb.trouble:
                break
            mesh, terrain = mesh.refined(np.full(len(mesh.cells), 2)), terrain._replace(gain_rate=3 * terrain.gain_rate)
            continue
        weights = shares(climber, explored.history)
        jumps, terrain = _seen(climber, explored, weights, further)
        finer = mesh.refined(np.maximum(jumps / _JUMP, 0.6)) if np.any(jumps > _STEEP) else mesh
        too_long = terrain.gain_rate * climber.plan.dt > _TOO_FAST and climber.settings.dt is None
        too_long &= climber.process.scheme.continuous
        if attempt < _ATTEMPTS - 1 and (too_long or (np.any(finer.cells > 1.3 * mesh.cells) and not is_spent)):
            mesh = finer
            continue
        ranks = climber.fixed_ranks(climb, explored.entered) - penalties(climber, explored.history, weights)
        fixed = dataclasses.replace(build(mesh, terrain), ranks=ranks, patience=climb.patience, pace=climb.pace)
        return Surveyed(fixed, explored.levels, explored.efforts, explored.entered, steps)
    trouble = climb.trouble if climb.stuck else None
    spent = OUT_OF_STEPS if steps * climber.plan.work > budget else " A guide that leads there may help."
    lost = f"The walkers climbed to Φ = {climb.level * climber.well.D:.4g}, and too few of them arrived."
    return Surveyed(climber, [], [], explored.entered, steps, trouble or lost + spent)


def _explore(climber: Climber, number: int, budget: float, on_stage: Callable[[], object]) -> _Explored:
    """Climb until the arrivals stop growing, and then go back to the stage that had the most."""
    climbs, history, yields = [climber.begin(number, stage_effort(climber))], list[Crossings](), list[float]()
    arrivals, carried, return_time = list[float](), 0.0, 0.0
    deepest = 3 * climber.plan.terrain.depth + 30
    while True:
        before, climb = climbs[-1], climber.stage(climbs[-1])
        on_stage()
        if len(climb.stages) == len(before.stages) or climb.stuck:
            break
        history.append(Crossings.of(climber, climb, history[-1] if history else None))
        settling = climber.course.steady and not before.stages
        arrivals.append(0.0 if settling else _arrivals(climber, before, climb, carried))
        yields.append(arrivals[-1] / (climb.steps - before.steps))
        climbs.append(climb)
        if len(history) == 2 and climber.course.steady:
            return_time = (climb.drained - BLOCK) * climber.plan.dt
        assert climber.goal is not None
        carried = float(climber.goal[history[-1].bin].sum() / max(len(history[-1].bin), 1))
        best = int(np.argmax(yields[:-1] or [0]))
        past_it = len(yields) > 1 and arrivals[best] >= _SOME and yields[-1] < 1.5 * yields[best]
        if past_it or yields[-1] > _PLENTY or climb.trouble or (not settling and (carried > 0.2 or climb.exhausted)):
            break
        if climb.level > deepest or climb.steps > budget:
            break
    entered = np.full(climber.plan.size, UNSEEN)
    if not any(arrivals) and not carried:
        return _Explored(climb, history, [], [], entered, 0, return_time)
    best = int(np.argmax(yields)) if any(arrivals) else len(yields) - 1
    for each in climbs[best:0:-1]:
        entered[np.asarray(each.ladder.inside)] = each.level
    levels, efforts = (
        [each.level for each in climbs[1 : best + 1]],
        [climber.stage_effort(c) for c in climbs[: best + 1]],
    )
    efforts[-1] *= np.clip(min(_ENOUGH / max(arrivals[best], 1), (budget - climb.steps) / efforts[-1]), 1, _MOST_BOOST)
    start = dataclasses.replace(climbs[best], passes=climb.passes, steps=climb.steps, patience=climb.patience)
    last = climber.at_level(start, math.inf, efforts[-1])
    history = [*history[:best], Crossings.of(climber, last, history[best - 1] if best else None)]
    # The later stages have seen the cells around the last levels best.
    worst = last if last.stuck else climb
    known = dataclasses.replace(climb, steps=last.steps, trouble=worst.trouble, stuck=worst.stuck)
    return _Explored(
        known, history, [*levels, math.inf], efforts, entered, _arrivals(climber, start, last, 0), return_time
    )


def _arrivals(climber: Climber, before: Climb, after: Climb, carried: float) -> float:
    """In one stage, less those that only came with the share `carried` of its pool."""
    earlier, tally = before.ladder.tally, after.ladder.tally
    kept = not (climber.course.steady and len(before.stages) == 1)
    count = np.sum((np.asarray(tally.visits[-1]) - kept * np.asarray(earlier.visits[-1]))[climber.goal])
    if count <= 0:
        return 0.0
    log_flux = logsumexp(np.asarray(tally.log_probability()[-1])[climber.goal])
    fresh = 1 - carried * math.exp(min(float(before.ladder.log_flux[-1]) - log_flux, 50))
    return float(count * max(fresh, 0) * climber.running / climber.settings.replicas)


def _seen(
    climber: Climber, explored: _Explored, weights: list[np.ndarray], further: float
) -> tuple[np.ndarray, Terrain]:
    """Where the useful walkers went: the change of ln ρ across a cell along each axis, and the terrain."""
    well, plan, climb, grid = climber.well, climber.plan, explored.climb, climber.plan.fine
    pairs, random = list(zip(explored.history, weights, strict=True)), np.random.default_rng(0)
    passed = [each[c.kept] * np.where(climber.absorbing[c.bin[c.kept]], 1e-9, 1) for c, each in pairs]
    chances = np.concatenate([each / (each.sum() or 1) for each in passed[:-1] or passed])
    rows = np.sort(random.choice(len(chances), 128, p=chances / chances.sum()))
    x, tick = (np.concatenate([getattr(c, name) for c, _ in pairs])[rows] for name in ("x", "tick"))
    t = climber.steps.time(tick)

    useful = binning.field(grid, np.sum([np.bincount(c.bin, each, plan.size) for c, each in pairs], axis=0))
    depth, routes = binning.field(grid, climb.depth), bool(climber.mesh.guidance.routes)
    counted = [n > 2 and not (axis == 1 and routes) for axis, n in enumerate(grid.shape)]
    slopes = np.array([_slope(depth, axis, counted)[useful > 0] * each for axis, each in enumerate(counted)])
    normals = measure(climber.mesh.guidance.guide, x, t)[1]
    scaled, along = normals / grid.widths[:, None], slopes[: len(grid.axes)]
    spreading = well.D * np.mean(scaled @ well.samples[1].diffusion.mean(axis=0) @ scaled.mT, axis=0)
    steepness = np.abs(np.vstack([slopes, np.sum(along * (spreading @ along), axis=0)]))
    if steepness.shape[1]:
        *jumps, gain_rate = np.quantile(steepness, 0.85, 1, method="inverted_cdf", weights=useful[useful > 0])
    else:
        jumps, gain_rate = [0.0] * len(counted), plan.terrain.gain_rate

    reached = max([0.0, *explored.levels[:-1]]) + 2 * GAP
    growth = 1 + min(further / reached, 2)
    gain_rate = max(gain_rate * growth, 1 / well.attractor.relaxation_time)
    terrain = terrain_along(well, reached + further, x, t, gain_rate, normals[:: len(x) // 4].reshape(-1, x.shape[1]))
    return np.array(jumps) * growth**0.5, terrain._replace(return_time=explored.return_time)


def _slope(depth: np.ndarray, axis: int, blurred: list[bool]) -> np.ndarray:
    """The change from one cell to the next, averaged over the pairs nearby that have both been seen."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(depth, axis=axis, append=np.inf)
    known = np.isfinite(changes)
    sums, counts = (
        ndimage.gaussian_filter(each, 1.0 * np.array(blurred)) for each in (np.where(known, changes, 0), known * 1.0)
    )
    return sums / np.maximum(counts, 1e-9)
