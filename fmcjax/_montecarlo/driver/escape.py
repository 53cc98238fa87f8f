"""How most walkers escaped, and whether a way out of the grid is also a way out of the basin."""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp, softmax

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.next_level import borders
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.driver.estimate import Combined
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.planning.destinations import is_shallow, nearest
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.settling import at_phase_zero, returning, typical_rows
from fmcjax._problem.model import System

_STREAM, _WORK = 4, 2**18


def _exit_points(sampler: Sampler, climb: Climb, count: int = 16) -> tuple[np.ndarray, float]:
    """Where walkers leave through the edge, in the grid's variables, at the time when most do."""
    fine = sampler.plan.fine
    flux = binning.padded(fine, np.where(sampler.plan.exits == 0, -climb.depth, -np.inf))
    phase = 0 if fine.phases is None else int(np.argmax(softmax(flux).reshape(-1, fine.phases).sum(axis=0)))
    flux = flux if fine.phases is None else flux[..., phase]
    chosen = typical_rows(flux, count)
    ghosts = np.array([axis not in fine.periodic for axis in range(flux.ndim)])
    low, high, _ = np.transpose(fine.axes)
    points = low + (np.transpose(np.unravel_index(chosen, flux.shape)) + 0.5 - ghosts) * fine.widths
    return np.clip(points, low, high), (phase + 0.5) / (fine.phases or 1) * (sampler.well.system.period or 0.0)


def _exit_states(sampler: Sampler, climb: Climb) -> tuple[np.ndarray, float]:
    """Where the grid does not say which states leave through its edge, a rough climb to the edge collects some."""
    stream, goal = (sampler.stream[0], _STREAM), sampler.plan.exits == 0
    scout = Sampler.of(sampler.well, sampler.settings.measured(), sampler.plan, choose_layout(), stream)
    scout = dataclasses.replace(scout, running=2, goal=goal)
    *_, last = scout.to_goal(scout.begin(0, _WORK / sampler.plan.work**0.5, climb), arrivals=64)
    pool = scout.layout.fetch(last.replicas)[0].pool
    rows = np.flatnonzero(goal[pool.states.bin[: int(pool.size)]])[:64]
    x, t = pool.states.on_host(rows, sampler.plan.dt)
    return at_phase_zero(sampler.well.system, x, t, sampler.well.attractor.fastest_rate) if len(x) else x, 0.0


def _edge_is_in_basin(sampler: Sampler, climb: Climb) -> bool:
    """Whether most of the flux through the edge would come back if the grid were wider."""
    well, grid = sampler.well, sampler.plan.grid
    x, t = (_exit_points if grid.coordinates is None else _exit_states)(sampler, climb)
    # Nothing lies beyond a root of the noise: reaching it is the way out.
    margin = 0.01 * well.width
    at_a_root = np.any([x @ root.normal - root.offset <= np.abs(root.normal) @ margin for root in well.roots], axis=0)
    if len(x) == 0 or np.mean(at_a_root) > 0.5:
        return False
    homes = [returning(well.system, grid, each, well.D, x, t) for each in (well.attractor, *well.merged)]
    return bool(np.any(homes, axis=0).mean() > 0.5)


def _unnamed(sampler: Sampler, climb: Climb, share: float) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What to note and what to warn of, where walkers escape to attractors that `start` does not name."""
    well, plan = sampler.well, sampler.plan
    others = [other for other, label in zip(plan.others, plan.labels, strict=True) if label > plan.named]
    others += climb.found
    closest = nearest(well, others) if others else None
    name = f"{closest or 'an attractor'}" + f" and {len(others) - 1} more" * (len(others) > 1)
    note = (
        f"The grid holds {name}, which start does not name, so arriving there counts as escape ({share:.0%} of it). "
        "For the density across several attractors, give each a row in start."
    )
    if closest is None or not is_shallow(well, plan.grid, closest):
        return (note,), ()
    return (note,), (
        f"At this D the basin of {closest} is so shallow that many walkers come straight back, so log_rate depends on "
        "where they are counted: here, a standard deviation or two from it.",
    )


def subharmonic_remark(system: System, attractor: Attractor) -> tuple[str, ...]:
    """An orbit of several periods has as many copies, shifted in time, which are one attractor to the sampler."""
    if system.period is None or attractor.kind != "orbit" or (attractor.period or 0) < 1.5 * system.period:
        return ()
    laps = round(attractor.period / system.period)
    return (
        f"The attractor repeats only after {laps} periods, so a flip of its phase is no escape here, and the density "
        f"is that of all {laps} phases. period={attractor.period:.16g}, {laps} times yours, makes the flips an escape.",
    )


def way_out(rounds: Rounds, combined: Combined) -> tuple[str | None, tuple[str, ...], tuple[str, ...]]:
    """How most walkers escaped, then what to note and what to warn of."""
    named = len(rounds.basins)
    losses = [
        basin.log_fluxes[-1] + weight
        for basin, weight in zip(combined.basins, combined.log_populations[-1], strict=True)
    ]
    ways = {
        (own, way): flux for own, loss in enumerate(losses) for way, flux in enumerate(loss) if not 0 < way <= named
    }
    own, way = max(ways, key=lambda pair: ways[pair])
    share = math.exp(ways[own, way] - logsumexp(list(ways.values())))
    if way:
        return "attractor", *_unnamed(rounds.samplers[own], rounds.climbs[own], share)
    sampler, climb = rounds.samplers[own], rounds.climbs[own]
    if np.isfinite(climb.depth[sampler.absorbing]).any() and _edge_is_in_basin(sampler, climb):
        if sampler.well.merged and rounds.settings.depth is None:  # Nobody asked to climb so far.
            return "edge", ("log_rate is that of reaching the grid's edge, which lies inside the basins.",), ()
        if borders(sampler.plan, climb.depth)[0] > rounds.depths()[own] + 2 and rounds.rule.staged:
            return None, ("A few walkers reached the grid's edge, beyond phi_max, but not the basin's.",), ()
        caution = (
            "Most walkers leave through an edge that lies inside the basin, so log_rate measures the grid's edge and "
            "not the basin's, and the density is lowered next to it. Unless that is meant, move the edge past the "
            "barrier, or give a lower phi_max."
        )
        return "edge", (), (caution,)
    return "edge", (), ()
