"""How finely the basin of one attractor is resolved, and where its walkers are absorbed."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.planning.cells import choose_refinement, refined
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain, binned_diffusion
from fmcjax._montecarlo.planning.time_step import BIAS, check_affordable, choose_step
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import core_cells
from fmcjax._problem.grid import Grid, turns


@dataclasses.dataclass(frozen=True)
class Plan:
    grid: Grid  # The user's.
    refinement: tuple[int, ...]  # Internal cells to each of the user's, with the phase last if there is a drive.
    dt: float
    sinks: np.ndarray  # On the internal grid: 0, or 1 + the index of the attractor that absorbs there.
    diffusion: np.ndarray  # D a dt along each axis, in squared internal cells.
    relaxation_time: float
    first_order_bias: float  # In ln ρ: from jumps in the drive, and from noise that depends on the state.
    depth: float | None = None  # Where a chosen grid, in want of `phi_max` and of any escape, ends.
    stages: int = 1  # As many as the survey took.

    @functools.cached_property
    def fine(self) -> Grid:
        return refined(self.grid, self.refinement)

    @functools.cached_property
    def exits(self) -> np.ndarray:
        """For each bin: −1, or 0 beyond the edge, or 1 + the index of the attractor that absorbs there."""
        labels = np.full(binning.capacity(self.fine), -1)
        binning.padded(self.fine, labels)[...] = 0
        binning.field(self.fine, labels)[...] = np.where(self.sinks > 0, self.sinks, -1)
        return labels

    def blocks(self, values: np.ndarray) -> np.ndarray:
        """Values of shape `(..., bins)` as fields on the user's grid, with each cell's internal ones on a last axis."""
        count, lead = len(self.refinement), values.shape[:-1]
        pairs = [(n // factor, factor) for n, factor in zip(self.fine.shape, self.refinement, strict=True)]
        values = binning.field(self.fine, values).reshape(*lead, *np.ravel(pairs))
        values = np.moveaxis(values, range(len(lead) + 1, values.ndim, 2), range(-count, 0))
        return values.reshape(*lead, *self.grid.shape, -1)

    def log_sum_by_cell(self, values: np.ndarray) -> np.ndarray:
        blocks = self.blocks(values)
        return blocks[..., 0] if math.prod(self.refinement) == 1 else logsumexp(blocks, axis=-1)


def make_plan(well: Well, grid: Grid, attractors: Sequence[Attractor], terrain: Terrain, settings: Settings) -> Plan:
    """Those of `attractors` that are not the well's own absorb."""
    system, attractor = well.system, well.attractor
    refinement = choose_refinement(system, grid, terrain)
    fine = refined(grid, refinement)
    dt, first_order_bias = choose_step(well, grid, fine.phases, terrain, settings)
    check_affordable(attractor.relaxation_time, dt, settings)
    diffusion = well.D * dt * binned_diffusion(system, grid, *well.samples, well.D * dt) / fine.widths**2
    relaxation_time = max(attractor.relaxation_time, terrain.return_time / 2)
    return Plan(grid, refinement, dt, _sinks(well, fine, attractors), diffusion, relaxation_time, first_order_bias)


def float32_suffices(well: Well, plan: Plan, depth: float) -> bool:
    """Rounding acts as extra noise on each step, and makes some cells hold more numbers than others."""
    width, local, grid, rounding = well.width, well.samples[1], plan.grid, np.finfo(np.float32).eps
    step = np.sqrt(2 * well.D * plan.dt * np.diag(local.diffusion[0]) + plan.dt**2 * local.jacobian[0] ** 2 @ width**2)
    spacing = rounding * np.abs(well.attractor.x).max(axis=0) * (turns(well.system.dim, grid) == 0)
    moving = width > 1e-6 * width.max()
    added_noise = depth * np.max((spacing[moving] / step[moving]) ** 2) / 12
    unevenness = np.max(rounding * np.abs(np.array(grid.axes)[:, :2]).max(axis=1) / plan.fine.widths)
    return bool(added_noise < BIAS / 2 and unevenness < BIAS / 2 and 1e-30 < well.D < 1e30)


def _sinks(well: Well, fine: Grid, attractors: Sequence[Attractor]) -> np.ndarray:
    sinks = np.zeros(fine.shape, np.int8)
    for label, other in enumerate(attractors, start=1):
        if other is not well.attractor:
            sinks[core_cells(well.system, fine, other, well.D)] = label
    if sinks.any() and (label := sinks[core_cells(well.system, fine, well.attractor, well.D)].max()):
        raise ValueError(
            f"The grid cannot tell {well.attractor} from {attractors[label - 1]}: they lie within the noise of each "
            "other. Lower D, or bin coordinates that separate them."
        )
    return sinks
