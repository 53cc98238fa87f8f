"""How finely the basin of one attractor is resolved, and where its walkers are absorbed."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.planning.cells import choose_refinement, refined
from fmcjax._montecarlo.planning.destinations import sink_cells
from fmcjax._montecarlo.planning.guide import guided
from fmcjax._montecarlo.planning.schemes import SCHEMES
from fmcjax._montecarlo.planning.settings import WALKERS, Settings
from fmcjax._montecarlo.planning.terrain import Terrain, binned_diffusion
from fmcjax._montecarlo.planning.time_step import check_affordable, choose_step
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.scores import count_parameters
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.grid import Grid

_FEWEST_WALKERS = 32
_NUMBERS = 2**12  # In the states of a replica's walkers.
_BALANCE = 6e6  # A stage's steps in a replica, times a step's overhead in work, over the relaxation times of its end.


@dataclasses.dataclass(frozen=True)
class Plan:
    grid: Grid  # The user's.
    refinement: tuple[int, ...]  # Internal cells to each of the user's, with the phase last if there is a drive.
    dt: float
    named: int  # How many attractors have a label of their own, counted from 1. The rest share the next.
    others: tuple[Attractor, ...]  # Those that absorb.
    labels: tuple[int, ...]
    sinks: np.ndarray  # On an internal grid over the whole state: 0, or the label that absorbs there.
    size: int  # The number of bins.
    diffusion: np.ndarray  # D a dt along each axis, in squared internal cells.
    relaxation_time: float
    terrain: Terrain
    scheme: str  # Its name in `SCHEMES`.
    bias: float  # The step's, in ln ρ at the terrain's depth.
    work: float  # Of a step.
    walkers: int  # In each replica.
    guide: np.ndarray | None = None
    depth: float | None = None  # Where a chosen grid, in want of `phi_max` and of any escape, ends.
    cliff: float = math.inf  # The depth beyond which escaping walkers run away faster than the steps can follow.
    stages: int = 1  # As many as the survey took.
    fineness: float = 0.0  # Of the substeps, as in `Step`.

    @functools.cached_property
    def fine(self) -> Grid:
        return refined(guided(self.grid, self.guide), self.refinement)

    @functools.cached_property
    def exits(self) -> np.ndarray:
        """For each bin: −1, or 0 beyond the edge, or the label of the attractor that absorbs there."""
        labels, first, phases = np.full(self.size, -1), self.arrival_bin(1), self.fine.phases or 1
        binning.padded(self.fine, labels)[...] = 0
        binning.field(self.fine, labels)[...] = np.where(self.sinks > 0, self.sinks, -1)
        arrivals = labels[first : self.arrival_bin(self.named + 2)]
        arrivals[...] = 1 + np.arange(len(arrivals)) // phases
        return labels

    @functools.cached_property
    def absorbing(self) -> np.ndarray:
        return self.flat(self.sinks > 0, True)

    def halved(self) -> "Plan":
        """With steps and substeps half as long."""
        return dataclasses.replace(self, dt=self.dt / 2, diffusion=self.diffusion / 2, fineness=self.fineness / 2)

    def arrival_bin(self, label: int) -> int:
        """Where to count an arrival that no cell shows, at the first phase."""
        return binning.used(self.fine) + (label - 1) * (self.fine.phases or 1)

    def flat(self, values: np.ndarray, fill: float) -> np.ndarray:
        return binning.flat(self.fine, values, fill, self.size)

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


def make_plan(
    well: Well,
    grid: Grid,
    attractors: Sequence[Attractor],
    named: int,
    terrain: Terrain,
    settings: Settings,
    guide: np.ndarray | None = None,
    compiled: Plan | None = None,
) -> Plan:
    """The first `named` of `attractors` are those in `start`. All but the well's own absorb.

    It keeps the scheme and the walkers of a plan that is already `compiled`, unless others would save much.
    """
    system, attractor, shown, grid = well.system, well.attractor, grid, guided(grid, guide)
    refinement = choose_refinement(system, grid, terrain)
    fine = refined(grid, refinement)
    stepping, dt, bias, fineness = step = choose_step(
        well, grid, fine.phases, terrain, settings, compiled.scheme if compiled else None
    )
    relaxation_time = max(attractor.relaxation_time, well.mixing_time, terrain.return_time / 2)
    walkers = settings.walkers or choose_walkers(system.dim, relaxation_time / dt, step.work, compiled)
    check_affordable(max(attractor.relaxation_time, well.mixing_time), step, walkers, settings)
    others = tuple(other for other in attractors if other is not attractor)
    labels = tuple(min(index, named) + 1 for index, other in enumerate(attractors) if other is not attractor)
    return Plan(
        grid=shown,
        guide=guide,
        refinement=refinement,
        dt=dt,
        named=named,
        others=others,
        labels=labels,
        sinks=sink_cells(well, fine, others, labels),
        size=min(binning.capacity(fine, named + 1, count_parameters(system, settings.scored)), binning.MOST_BINS),
        diffusion=well.D * dt * binned_diffusion(system, grid, *well.samples, well.D * dt) / fine.widths**2,
        relaxation_time=relaxation_time,
        terrain=terrain,
        scheme=stepping.name,
        bias=bias,
        work=max(step.work, 1.0),
        walkers=walkers,
        fineness=fineness,
    )


def fit_for(well: Well, plan: Plan, settings: Settings) -> Plan:
    """The same plan, with another scheme and step if its own does not suit these settings."""
    if SCHEMES[plan.scheme](well, plan.fine, plan.terrain).suits(settings):
        return plan
    settings = dataclasses.replace(settings, divided=plan.fineness > 0)
    stepping, dt, bias, fineness = choose_step(
        well, guided(plan.grid, plan.guide), plan.fine.phases, plan.terrain, settings
    )
    diffusion = plan.diffusion * dt / plan.dt
    return dataclasses.replace(plan, scheme=stepping.name, dt=dt, bias=bias, diffusion=diffusion, fineness=fineness)


def choose_walkers(dim: int, steps_to_relax: float, work: float, compiled: Plan | None) -> int:
    """Many share the overhead of a step. Few keep the caches warm, and waste little while the last excursions end."""
    best = np.clip(min(_NUMBERS / dim, math.sqrt(_BALANCE / (steps_to_relax * work))), _FEWEST_WALKERS, WALKERS)
    if compiled is not None and 1 / 3 < best / compiled.walkers < 3:
        return compiled.walkers
    return 2 ** round(math.log2(best))
