"""How finely a problem is resolved: the time step, and the internal cells on which levels are drawn."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.drive import MOST_TICKS, steps_in_a_period
from fmcjax._montecarlo.settings import Settings
from fmcjax._montecarlo.stage.bins import MOST_BINS, capacity
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import binned_spread, core_cells
from fmcjax._problem.evaluation import BATCH, Local, binned, linearise
from fmcjax._problem.grid import Grid, periods, separation
from fmcjax._problem.model import Map, System

# The default step keeps the estimated bias of the deepest cell's ln ρ below this.
_BIAS = 0.02
# Beyond this depth, allowances grow in proportion: what is then held fixed is the relative error of Φ.
_ORDINARY_DEPTH = 75.0
# The most that ln ρ should change in one step uphill, and from one cell to the next.
_STEP_GAIN, _CELL_JUMP = 4.0, 3.0
_LEAST_PHASES = 32
_DRIVE_REFINEMENT = 16  # A drive with jumps may shorten the step by up to this factor.
_MOST_REFINED_BINS = 2**20
_MOST_TO_RELAX = 4e9  # Walker-steps in one relaxation time, unless max_steps allows more.


class Terrain(NamedTuple):
    """What the resolution depends on."""

    depth: float
    curvature: float  # ∫ (fastest local rate)² d(depth)
    jumps: np.ndarray  # The change of ln ρ across one of the user's cells, along each axis and the phase.
    gain_rate: float  # D ∇ln ρ · a ∇ln ρ: how fast the optimal path climbs.
    # The longest excursion from the lowest level. A well that softens outwards relaxes more slowly than its bottom.
    return_time: float = 0.0

    def bias(self, dt: float) -> float:
        """Heun's scheme narrows a mode of rate k by (k dt)² / 4, so that is the relative error of a depth."""
        return self.curvature * dt**2 / 4


@dataclasses.dataclass(frozen=True)
class Plan:
    grid: Grid  # The user's.
    refinement: tuple[int, ...]  # Internal cells to each of the user's, with the phase last if there is a drive.
    dt: float
    sinks: np.ndarray  # On the internal grid: 0, or 1 + the index of the attractor that absorbs there.
    diffusion: np.ndarray  # D a dt along each axis, in squared internal cells.
    bridge: np.ndarray  # The same as `Bins` takes it: 0 where it does not describe the edges.
    relaxation_time: float
    first_order_bias: float  # In ln ρ: from jumps in the drive, and from noise that depends on the state.
    depth: float | None = None  # Where a chosen grid, in want of `phi_max` and of any escape, ends.
    stages: int = 1  # As many as the survey took.

    @property
    def fine(self) -> Grid:
        return refined(self.grid, self.refinement)


def refined(grid: Grid, refinement: Sequence[int]) -> Grid:
    axes = [(low, high, cells * factor) for (low, high, cells), factor in zip(grid.axes, refinement, strict=False)]
    phases = (grid.phases or 1) * refinement[-1] if len(refinement) > len(axes) else None
    return Grid(axes, phases, grid.coordinates, grid.periodic)


def allowance(depth: float) -> float:
    return max(1.0, depth / _ORDINARY_DEPTH)


def gaussian_terrain(system: System, grid: Grid, attractor: Attractor, settings: Settings) -> Terrain:
    """A first guess, from the linearised motion around the attractor."""
    spread = np.maximum(binned_spread(grid, attractor, settings.D), 1e-3 * grid.widths)
    size = np.array([high - low for low, high, _ in grid.axes])
    depth = min(settings.depth or 30.0, max(np.max(size / spread) ** 2 / 8, 1.0))
    # An axis that the noise hardly spreads along has nothing to resolve.
    jumps = np.where(spread > 1e-3 * grid.widths, np.sqrt(2 * min(depth, 15.0)) * grid.widths / spread, 0.0)
    jumps = jumps if system.period is None else np.append(jumps, 0.0)
    return Terrain(depth, depth * attractor.fastest_rate**2, jumps, depth / attractor.relaxation_time)


def make_plan(
    system: System, grid: Grid, attractors: Sequence[Attractor], own: int, terrain: Terrain, settings: Settings
) -> Plan:
    """The plan for the basin of `attractors[own]`. The other attractors absorb."""
    attractor, refinement = attractors[own], _refinement(system, grid, terrain)
    fine = refined(grid, refinement)
    dt = 1.0 if isinstance(system, Map) else settings.dt or _time_step(system, attractor, terrain, settings, grid)
    first_order_bias = 0.0
    if fine.phases is not None:
        least = math.ceil(system.period / (fine.phases * dt) - 1e-6)
        if least * fine.phases > MOST_TICKS:
            raise ValueError(f"One period takes {system.period / dt:.3g} steps of dt={dt:.3g}, too many. Raise dt.")
        choices = fine.phases * np.arange(least, (1 if settings.dt else _DRIVE_REFINEMENT) * least + 1)
        allowed = _allowed_bias(terrain, settings)
        ticks, first_order_bias = steps_in_a_period(system, attractor, settings.D, terrain.depth, choices, allowed)
        dt = system.period / ticks
    if not isinstance(system, Map) and attractor.fastest_rate * dt >= 2:
        raise ValueError(
            f"dt={dt:.3g} makes the walkers blow up: the drift relaxes at a rate of {attractor.fastest_rate:.3g} on "
            f"the attractor. Leave dt out, or take it well below {1 / attractor.fastest_rate:.3g}."
        )
    _check_affordable(attractor.relaxation_time, dt, settings)
    sinks = np.zeros(fine.shape, np.int8)
    for index, other in enumerate(attractors):
        if index != own:
            sinks[core_cells(system, fine, other, settings.D)] = index + 1
    if len(attractors) > 1 and (label := sinks[core_cells(system, fine, attractor, settings.D)].max()):
        raise ValueError(
            f"The grid cannot tell {attractor} from {attractors[label - 1]}: they lie within the noise of each other. "
            "Lower D, or bin coordinates that separate them."
        )
    rows = slice(None, None, len(attractor.x) // BATCH)
    local = linearise(system, attractor.x[rows], attractor.t[rows])
    diffusion = settings.D * dt * binned_diffusion(grid, attractor.x[rows], local, settings.D * dt) / fine.widths**2
    diffusion *= not isinstance(system, Map)
    if callable(system.noise):
        first_order_bias = max(first_order_bias, attractor.fastest_rate * dt)
        bridge = settings.D * dt / fine.widths**2 * (grid.coordinates is None and not isinstance(system, Map))
    else:
        bridge = diffusion * _has_flat_edges(system, grid, attractor, settings.D)
    relaxation_time = max(attractor.relaxation_time, terrain.return_time / 2)
    return Plan(grid, refinement, dt, sinks, diffusion, bridge, relaxation_time, first_order_bias)


def _check_affordable(relaxation_time: float, dt: float, settings: Settings) -> None:
    steps = relaxation_time / dt * settings.walkers * settings.replicas
    if steps > max(_MOST_TO_RELAX * settings.power, settings.max_steps or 0):
        raise ValueError(
            f"The time scales are too far apart: relaxing takes a time of {relaxation_time:.3g}, which at dt={dt:.3g} "
            f"is {steps:.2g} walker-steps, and a run takes dozens of such times. Eliminate the fast variables, use "
            "fewer walkers, or allow it with max_steps."
        )


def _has_flat_edges(system: System, grid: Grid, attractor: Attractor, D: float) -> np.ndarray:
    """The axes that are linear in the state. Any other edge, such as zero amplitude, may be one that no path can
    touch."""
    a, b = (
        attractor.x[:16]
        + 10 * np.random.default_rng(0).standard_normal((2, 16, system.dim)) * attractor.spread * D**0.5
    )
    first, second, middle = (binned(grid, x) for x in (a, b, (a + b) / 2))
    return np.all(np.abs(first + second - 2 * middle) < 1e-4 * grid.widths, axis=0)


def binned_diffusion(grid: Grid, x: np.ndarray, local: Local, scale: float) -> np.ndarray:
    """The mean diagonal of `a` in the grid's variables, at states `x`. `scale` is `D dt`."""
    if grid.coordinates is None:
        return np.diagonal(local.diffusion, axis1=1, axis2=2).mean(axis=0)
    values, vectors = np.linalg.eigh(local.diffusion)
    kicks = (vectors * np.sqrt(np.maximum(values, 0) * scale)[:, None]).mT
    moved = binned(grid, (x[:, None] + kicks).reshape(-1, x.shape[1])).reshape(*kicks.shape[:2], -1)
    lengths = periods(grid)
    return np.mean(np.sum(separation(moved, binned(grid, x)[:, None], lengths) ** 2, axis=1), axis=0) / scale


def float32_suffices(system: System, attractor: Attractor, plan: Plan, D: float, depth: float) -> bool:
    """Rounding acts as extra noise on each step, and makes some cells hold more numbers than others."""
    spread = attractor.spread * np.sqrt(D)
    local = linearise(system, attractor.x[:1], attractor.t[:1])
    step = np.sqrt(2 * D * plan.dt * np.diag(local.diffusion[0]) + plan.dt**2 * local.jacobian[0] ** 2 @ spread**2)
    spacing = np.finfo(np.float32).eps * (np.abs(attractor.x).max(axis=0))
    moving = spread > 1e-6 * spread.max()
    spacing = spacing * (plan.grid.coordinates is not None or ~np.isin(np.arange(system.dim), plan.grid.periodic))
    added_noise = depth * np.max((spacing[moving] / step[moving]) ** 2) / 12
    bounds = np.abs(np.array(plan.grid.axes)[:, :2]).max(axis=1)
    unevenness = np.max(np.finfo(np.float32).eps * bounds / plan.fine.widths)
    return bool(added_noise < _BIAS / 2 and unevenness < _BIAS / 2 and 1e-30 < D < 1e30)


def _caution(terrain: Terrain) -> float:
    """Long steps and wide cells add variance at every stage, so a deep climb needs shorter and narrower ones."""
    return max(allowance(terrain.depth) ** -0.5, 0.3)


def _allowed_bias(terrain: Terrain, settings: Settings) -> float:
    return min(_BIAS * allowance(terrain.depth), (settings.tolerance or math.inf) / 2)


def _time_step(system: System, attractor: Attractor, terrain: Terrain, settings: Settings, grid: Grid) -> float:
    bias = _allowed_bias(terrain, settings)
    rows = slice(None, None, len(attractor.x) // 8)
    frequency = np.abs(np.linalg.eigvals(linearise(system, attractor.x[rows], attractor.t[rows]).jacobian).imag)
    # Heun's scheme pumps an oscillation at a rate ω⁴ dt³ / 8, which a weak damping must swamp.
    pumping = terrain.depth * frequency.max() ** 4 * attractor.relaxation_time / 8
    limits = [
        math.sqrt(bias / terrain.bias(1.0)),
        (bias / 2 / max(pumping, 1e-300)) ** (1 / 3),
        _STEP_GAIN * _caution(terrain) / terrain.gain_rate,
        # Under noise that depends on the state, the prefactor is right only to first order.
        (min(bias, 0.1) if callable(system.noise) else 0.1) / attractor.fastest_rate,
    ]
    if system.period is not None:
        cell = system.period / (grid.phases or 1)
        limits += [system.period / 64, math.sqrt(bias / terrain.depth) * system.period / 2]
        limits.append(0.5 * cell / max(terrain.jumps[-1], 1e-300))
    return min(limits)


def check_size(system: System, grid: Grid) -> None:
    bins = _bins(grid, _least_refinement(system, grid))
    if bins > MOST_BINS:
        raise ValueError(
            f"The grid is too large for memory: it needs {bins:,} bins for each replica, and at most {MOST_BINS:,} "
            "fit. Use fewer cells, or bin fewer variables with Grid(coordinates=...)."
        )


def _least_refinement(system: System, grid: Grid) -> np.ndarray:
    """Levels must follow a drive even where the user averages over it."""
    return np.array([1] * len(grid.axes) + [-(-_LEAST_PHASES // (grid.phases or 1))] * (system.period is not None))


def _bins(grid: Grid, refinement: np.ndarray) -> int:
    return capacity(refined(grid, refinement.tolist()))


def _refinement(system: System, grid: Grid, terrain: Terrain) -> tuple[int, ...]:
    least = _least_refinement(system, grid)

    def factors(jump: float) -> np.ndarray:
        return np.maximum(least, np.where(terrain.jumps > 1.5 * jump, np.ceil(terrain.jumps / jump), 1).astype(int))

    for jump in _CELL_JUMP * np.array([_caution(terrain), 1, 1.3, 1.7, 2.2]):
        if _bins(grid, factors(jump)) <= max(_MOST_REFINED_BINS, _bins(grid, least)):
            return tuple(factors(jump).tolist())
    needed = refined(grid, factors(2 * _CELL_JUMP).tolist()).shape
    raise ValueError(
        f"Φ changes by up to {terrain.jumps.max():.0f} D from one cell to the next, and resolving that on this grid "
        f"needs {' × '.join(map(str, needed))} cells, too many to add unasked. Give that many, narrow the grid to the "
        "region of interest, or raise D."
    )
