"""The cheapest scheme, and the longest time step whose bias is allowed."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.planning.schemes import SCHEMES, ByIterating, Stepping
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain, allowance
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless import drive
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map

BIAS = 0.02  # The default step keeps the estimated bias of the deepest cell's ln ρ below this.
_ROUGH_REACH = 0.25  # Where a greater bias is allowed, any step may be this long, times the fastest rate.
_PHASE_GAIN = 0.5  # The most that ln ρ should change as the drive moves on by one step.
_STEPS_ACROSS = 6.0  # The least distance between two walls, in kicks.
_LEAST_TICKS, _MOST_TICKS = 64, 2**21  # In a period. The clock must be exact in float32.
_DRIVE_REFINEMENT = 16  # A drive with jumps may shorten the step by up to this factor.
_COMPILING, _LEAST_WORK = 0.3, 0.2  # What compiling another scheme costs, in runs whose steps have a work of 1.
_MOST_TO_RELAX = 4e9  # The work of one relaxation time, unless max_steps allows more.
# Walkers take substeps if some meet a rate that is this many times the one planned for, and so many over the step.
_PEAK_OVER_USUAL, _PEAK_IN_A_STEP = 4.0, 0.6
_WORK_OF_CHOOSING = 1.0  # That of choosing a substep, over that of taking it.
_DEAREST = 30.0  # Substeps need an explicit scheme. Where that costs this many times more, the check must do alone.


class Step(NamedTuple):
    stepping: Stepping
    dt: float
    bias: float  # In the deepest ln ρ.
    fineness: float = 0.0  # Of the substeps: 1 for the usual ones, 1/2 for half as long, and 0 if there are none.

    @property
    def work(self) -> float:
        """Of one turn of the kernel."""
        return self.stepping.work * (1 + _WORK_OF_CHOOSING * (self.fineness > 0))


def choose_step(
    well: Well, grid: Grid | None, phases: int | None, terrain: Terrain, settings: Settings, compiled: str | None = None
) -> Step:
    """The step divides each of the internal `phases`. `compiled` names a scheme that is already in use."""
    whole = _whole_step(well, grid, phases, terrain, settings, compiled)
    if not _needs_substeps(whole, settings):
        return whole
    if not whole.stepping.uneven:
        if settings.dt is not None:
            return whole._replace(fineness=1.0)
        explicit = _whole_step(well, grid, phases, terrain, dataclasses.replace(settings, uneven=True), compiled)
        if explicit.work / explicit.dt > _DEAREST * whole.work / whole.dt:
            return whole
        whole = explicit
    return whole._replace(fineness=0.5**settings.halvings)


def allowed_bias(settings: Settings, depth: float) -> float:
    return min(BIAS * settings.leeway * allowance(depth), (settings.tolerance or math.inf) / 2)


def _needs_substeps(step: Step, settings: Settings) -> bool:
    well, terrain = step.stepping.well, step.stepping.terrain
    if isinstance(well.system, Map) or settings.margin:  # The paper's own procedure has one step for all.
        return False
    if settings.dt is not None:
        return settings.divided
    usual = max(terrain.fastest, well.attractor.fastest_rate)
    return settings.divided or well.has_poles or terrain.peak > max(_PEAK_OVER_USUAL * usual, _PEAK_IN_A_STEP / step.dt)


def _whole_step(
    well: Well, grid: Grid | None, phases: int | None, terrain: Terrain, settings: Settings, compiled: str | None
) -> Step:
    if isinstance(well.system, Map):
        return Step(ByIterating(well, grid, terrain), 1.0, 0.0)
    allowed = allowed_bias(settings, terrain.depth)
    kinds = (kind(well, grid, terrain) for kind in SCHEMES.values())
    suited = [each for each in kinds if each.suits(settings)][: 1 if settings.margin else None]
    if settings.dt is None:
        longest = _longest_in_any_scheme(well, grid, terrain, allowed)
        steps = [
            _longest(s, min(longest, s.scored_step) if settings.scored else longest, allowed, settings.leeway)
            for s in suited
        ]
        habit = 1 + _COMPILING / max(min(step.stepping.work for step in steps), _LEAST_WORK)
        best = min(steps, key=lambda step: step.stepping.work / step.dt / habit ** (step.stepping.name == compiled))
    else:
        best = _for_a_given_step(suited, settings.dt, allowed)
    dt, bias = settings.dt or best.dt / 2**settings.halvings, 0.0
    if phases is not None:
        dt, bias = _through_the_drive(well, terrain, phases, dt, 1 if settings.dt else _DRIVE_REFINEMENT, allowed)
    own = best.bias if dt == best.dt else best.stepping.bias(dt)
    return Step(best.stepping, dt, float(max(own, bias, _edge_bias(well, terrain) * dt**2)))


def check_affordable(relaxation_time: float, step: Step, walkers: int, settings: Settings) -> None:
    steps = relaxation_time / step.dt * walkers * settings.replicas
    if steps > max(_MOST_TO_RELAX / max(step.work, 1), settings.max_steps or 0):
        raise ValueError(
            f"The time scales are too far apart: relaxing takes a time of {relaxation_time:.3g}, which at "
            f"dt={step.dt:.3g} is {steps:.2g} walker-steps, and a run takes dozens of such times. Eliminate the fast "
            "variables, or allow it with max_steps."
        )


def _longest(stepping: Stepping, limit: float, allowed: float, leeway: float) -> Step:
    terrain = stepping.terrain
    reach = stepping.reach
    if not stepping.well.bends:  # Rough steps would drift off the surface that the state is bound to.
        reach = max(reach, min(reach * math.sqrt(leeway), _ROUGH_REACH))
    dt = min(limit, reach / stepping.rate, stepping.gain * terrain.caution / terrain.gain_rate)
    while (bias := stepping.bias(dt)) > 1.001 * allowed:
        dt *= np.clip((allowed / bias) ** (1 / 3), 0.3, 0.97)
    return Step(stepping, float(dt), bias)


def _for_a_given_step(suited: list[Stepping], dt: float, allowed: float) -> Step:
    """The cheapest scheme that is accurate enough, or else the most accurate."""
    steps = [Step(stepping, dt, stepping.bias(dt)) for stepping in suited if not stepping.blows_up(dt)]
    if not steps:
        rate = min(stepping.rate for stepping in suited)
        raise ValueError(
            f"dt={dt:.3g} makes the walkers blow up: the drift relaxes at a rate of {rate:.3g} on the attractor. Leave "
            f"dt out, or take it well below {1 / rate:.3g}."
        )
    return min(steps, key=lambda step: (max(step.bias, allowed), step.stepping.work))


def _edge_bias(well: Well, terrain: Terrain) -> float:
    """Over dt². The drift bows the path between two steps, which the Brownian bridge leaves out."""
    return terrain.exit_gain / min(well.attractor.relaxation_time, 2 / max(well.frequency, 1e-300)) / 6


def _longest_in_any_scheme(well: Well, grid: Grid | None, terrain: Terrain, allowed: float) -> float:
    system = well.system
    limits = [math.sqrt(allowed / 4 / max(_edge_bias(well, terrain), 1e-300))]
    if system.bounds is not None:  # No step may reach across from one wall to the other.
        strength = well.D * np.diagonal(well.samples[1].diffusion, axis1=1, axis2=2).max(axis=0)
        limits.append(np.min(np.ptp(system.bounds, axis=1) ** 2 / np.maximum(2 * _STEPS_ACROSS**2 * strength, 1e-300)))
    if system.period is not None:
        limits.append(system.period / _LEAST_TICKS)
    if system.period is not None and grid is not None:
        limits.append(_PHASE_GAIN * (system.period / (grid.phases or 1)) / max(terrain.jumps[-1], 1e-300))
    return min(limits)


def _through_the_drive(
    well: Well, terrain: Terrain, phases: int, dt: float, refinement: int, allowed: float
) -> tuple[float, float]:
    """A scheme sees the drive only at its steps, so can miss a pulse. Take the first that does not, or the best."""
    period = well.system.period
    least = phases * math.ceil(period / (phases * dt) - 1e-6)
    if least > _MOST_TICKS:
        raise ValueError(f"One period takes {period / dt:.3g} steps of dt={dt:.3g}, too many. Raise dt.")
    force, biases = well.drive_at(terrain.depth), {}
    for ticks in range(least, min(refinement * least, _MOST_TICKS) + 1, phases):
        biases[period / ticks] = drive.stepping_error(force, period, ticks)
        if biases[period / ticks] <= allowed:
            break
    return min(biases.items(), key=lambda choice: choice[1])
