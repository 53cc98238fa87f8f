"""The longest time step whose bias is allowed."""

import math

import numpy as np

from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain, allowance
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless import drive
from fmcjax._problem.evaluation import BATCH
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map

BIAS = 0.02  # The default step keeps the estimated bias of the deepest cell's ln ρ below this.
_STEP_GAIN = 4.0  # The most that ln ρ should change in one step uphill,
_PHASE_GAIN = 0.5  # and as the drive moves on by one step.
_STIFFEST, _UNSTABLE = 0.1, 2.0  # The step times the fastest rate: at most, and where Heun's scheme blows up.
_LEAST_TICKS, _MOST_TICKS = 64, 2**21  # In a period. The clock must be exact in float32.
_DRIVE_REFINEMENT = 16  # A drive with jumps may shorten the step by up to this factor.
_MOST_TO_RELAX = 4e9  # Walker-steps in one relaxation time, unless max_steps allows more.


def choose_step(
    well: Well, grid: Grid, phases: int | None, terrain: Terrain, settings: Settings
) -> tuple[float, float]:
    """The step, which divides each of the internal `phases`, and the part of its bias that is of first order."""
    system, attractor = well.system, well.attractor
    if isinstance(system, Map):
        return 1.0, 0.0
    allowed = min(BIAS * allowance(terrain.depth), (settings.tolerance or math.inf) / 2)
    dt, bias = settings.dt or _longest_step(well, grid, terrain, allowed), 0.0
    if phases is not None:
        dt, bias = _through_the_drive(well, terrain, phases, dt, 1 if settings.dt else _DRIVE_REFINEMENT, allowed)
    if attractor.fastest_rate * dt >= _UNSTABLE:
        raise ValueError(
            f"dt={dt:.3g} makes the walkers blow up: the drift relaxes at a rate of {attractor.fastest_rate:.3g} on "
            f"the attractor. Leave dt out, or take it well below {1 / attractor.fastest_rate:.3g}."
        )
    return dt, max(bias, attractor.fastest_rate * dt * callable(system.noise))


def check_affordable(relaxation_time: float, dt: float, settings: Settings) -> None:
    steps = relaxation_time / dt * settings.walkers * settings.replicas
    if steps > max(_MOST_TO_RELAX * settings.power, settings.max_steps or 0):
        raise ValueError(
            f"The time scales are too far apart: relaxing takes a time of {relaxation_time:.3g}, which at dt={dt:.3g} "
            f"is {steps:.2g} walker-steps, and a run takes dozens of such times. Eliminate the fast variables, use "
            "fewer walkers, or allow it with max_steps."
        )


def _longest_step(well: Well, grid: Grid, terrain: Terrain, bias: float) -> float:
    system, attractor = well.system, well.attractor
    frequency = np.abs(np.linalg.eigvals(well.samples[1].jacobian[:: BATCH // 8]).imag).max()
    # Heun's scheme pumps an oscillation at a rate ω⁴ dt³ / 8, which a weak damping must swamp.
    pumping = terrain.depth * frequency**4 * attractor.relaxation_time / 8
    limits = [
        math.sqrt(bias / terrain.bias(1.0)),
        (bias / 2 / max(pumping, 1e-300)) ** (1 / 3),
        _STEP_GAIN * terrain.caution / terrain.gain_rate,
        # Under noise that depends on the state, the prefactor is right only to first order.
        (min(bias, _STIFFEST) if callable(system.noise) else _STIFFEST) / attractor.fastest_rate,
    ]
    if system.period is not None:
        limits += [system.period / _LEAST_TICKS, math.sqrt(bias / terrain.depth) * system.period / 2]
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
