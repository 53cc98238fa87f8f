"""A climb: stage after stage from the attractor upwards, with the host choosing each level and each effort."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.next_level import GAP, UNSEEN, VISITS_FOR_A_LEVEL, Contours, PaperContours, borders
from fmcjax._montecarlo.climbing.replicas import Layout, Placed
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.choice import choose_rule
from fmcjax._montecarlo.reinjection.rule import Rule
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage import steps
from fmcjax._montecarlo.stage.arrival import Arrival
from fmcjax._montecarlo.stage.kernel import BLOCK, Schedule
from fmcjax._montecarlo.stage.process import Process, make_process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.steps import Task, make_schedule
from fmcjax._montecarlo.stage.stitching import ByFlux, Counts, Ladder, Piece, jackknife_error, raise_level, stitch

_LEAST_CROSSINGS = 20  # In each replica.
# In relaxation times: the warm-up, the memory of the scores, and the longest that an excursion may last.
_WARM_UP, _MEMORY, _PATIENCE = 6.0, 5.0, 1000.0
_TRIALS = (0.25, 1.0, 4.0)  # The efforts of the looks ahead, against that of the stage.
_MISMATCH, _MISMATCH_ERRORS = 0.3, 6.0  # Pieces disagree beyond this in ln ρ, and this many standard errors.

OnStage = Callable[[], object]  # Called after each stage, to show progress.


class Stage(NamedTuple):
    """The record of one finished stage."""

    log_density: np.ndarray  # Its own piece on the user's grid, relative to the peak.
    level: float
    steps: int


@dataclasses.dataclass(frozen=True)
class Climb:
    number: int  # Keys its random numbers.
    effort: float  # Walker-steps of an ordinary stage.
    ladder: Ladder
    replicas: Placed
    stages: tuple[Stage, ...] = ()
    passes: int = 0  # Stages and trials.
    steps: int = 0
    drained: int = 0  # The steps that the last of them waited for its last excursion to end.
    exhausted: bool = False  # Nothing is left beyond the level.
    trouble: str | None = None  # Why it cannot go on.
    doubts: tuple[str, ...] = ()  # Reasons not to trust it.
    cautions: tuple[str, ...] = ()  # Reasons to read it with care.

    @property
    def depth(self) -> np.ndarray:
        return np.asarray(self.ladder.depth)

    @property
    def level(self) -> float:
        return float(self.ladder.level)

    @property
    def resolved(self) -> float:
        return float(self.ladder.resolved)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """All that stays fixed while one basin is climbed."""

    well: Well
    settings: Settings
    plan: Plan
    rule: Rule
    contours: Contours
    layout: Layout
    stream: tuple[int, ...]  # Keeps its random numbers apart from other samplers'.
    running: int  # Replicas. A survey runs few and repeats their counts, so that it compiles nothing of its own.
    arrivals: tuple[Arrival, ...] = ()
    goal: np.ndarray | None = None  # For paths: the bins that never go inside. Walkers then carry their ancestry.

    @classmethod
    def of(cls, well: Well, settings: Settings, plan: Plan, layout: Layout, stream: tuple[int, ...]) -> "Sampler":
        """With the parts that `settings` names."""
        rule, gap = choose_rule(settings.reinjection, well.system), settings.gap or GAP
        contours = PaperContours(gap, settings.margin, smooth=not rule.exact) if settings.margin else Contours(gap)
        return cls(well, settings, plan, rule, contours, layout, stream, settings.replicas)

    @functools.cached_property
    def process(self) -> Process:
        well, plan = self.well, self.plan
        process = make_process(well.system, plan.fine, well.D, plan.dt, well.scattered(10, 32), self.settings.scored)
        return process._replace(arrivals=self.arrivals)

    @functools.cached_property
    def absorbing(self) -> np.ndarray:
        return binning.flat(self.plan.fine, self.plan.sinks > 0, True)

    def begin(self, number: int, effort: float) -> Climb:
        attractor, sizes = self.well.attractor, (self.settings.walkers, self.settings.replicas)
        ladder, replica = steps.start(self.process, attractor.x, attractor.t, *sizes, traced=self.goal is not None)
        return Climb(number, effort, ladder, self.layout.place([self.rule.refill.prepared(replica)] * self.running))

    def stage(self, climb: Climb) -> Climb:
        """The climb one stage higher, or with the reason why it cannot rise."""
        climb, level = self.look_ahead(climb)
        return climb if climb.trouble else self.rise(climb, level, self.stage_effort(climb))

    def look_ahead(self, climb: Climb) -> tuple[Climb, float]:
        """The next level. The last stage has usually seen that far; if not, trials of this one look."""
        for share in (*_TRIALS, 0):
            nearest = self._rank(climb)[self._outside(climb)].min(initial=np.inf)
            level = max(climb.level + self.contours.gap, float(nearest) + 0.01 if nearest < UNSEEN / 2 else 0.0)
            if climb.passes and level <= climb.resolved - math.log(VISITS_FOR_A_LEVEL):
                return climb, level
            if climb.trouble is None and share:
                climb, *_ = self._pass(climb, -np.inf, self.stage_effort(climb) * share, advance=False)
        trouble = climb.trouble or (
            f"The levels are too far apart: from Φ = {climb.level * self.well.D:.4g} too few walkers reach "
            f"{level * self.well.D:.4g}. Lower level_gap, or raise effort."
        )
        return dataclasses.replace(climb, trouble=trouble), level

    def rise(self, climb: Climb, level: float, effort: float) -> Climb:
        if climb.stages and not climb.cautions:
            climb = dataclasses.replace(climb, cautions=self.contours.cautions(self.plan, climb.ladder, self.well.D))
        base, done = climb.level, sum(stage.steps for stage in climb.stages)
        climb, counts, piece = self._pass(climb, level, effort, advance=True)
        stage = Stage(self.plan.log_sum_by_cell(np.asarray(piece.log_probability)), base, climb.steps - done)
        climb = dataclasses.replace(climb, stages=(*climb.stages, stage))
        if not np.isfinite(climb.depth[self._outside(climb)]).any():
            return dataclasses.replace(climb, exhausted=True)
        return _judged(climb, counts, piece, base * self.well.D) if self.rule.exact and self.rule.staged else climb

    def stage_effort(self, climb: Climb) -> float:
        """A level that borders many cells takes more steps, and always enough to see the next two levels."""
        if not climb.stages:  # Where it is the only stage, its trial's share counts towards the effort.
            return climb.effort / (1 if self.rule.staged else 1 + _TRIALS[0])
        cells = math.exp(self.log_mass_outside(climb) + climb.level)
        to_see = VISITS_FOR_A_LEVEL * cells * math.exp(min(2 * self.contours.gap, 6.0) + 0.5)
        return max(climb.effort * max(cells / np.exp(-climb.depth[~self.absorbing]).sum(), 0.3) ** 0.3, to_see)

    def log_mass_outside(self, climb: Climb) -> float:
        """The probability of being outside the inside set, relative to that of the most probable bin."""
        return float(logsumexp(-climb.depth[self._outside(climb)]))

    def finished(self, climb: Climb, named: int) -> bool:
        """Whether the climb is as high as was asked. The first `named` attractors are those in `start`."""
        if climb.trouble or climb.exhausted or not climb.stages or not self.rule.staged:
            return bool(climb.trouble or climb.stages)
        wanted = self.settings.depth or self.plan.depth
        if wanted is not None:
            # The user's peak is an average over their cell, so lies lower than that of the internal cells.
            wanted += math.log(math.prod(self.plan.refinement)) - np.max(climb.stages[0].log_density)
            if climb.level < wanted or named == 1:
                return climb.level >= wanted
        reached = {label: depth + 1 <= climb.level for label, depth in borders(self.plan, climb.depth).items()}
        neighbours = [reached[label] for label in reached if 0 < label <= named]
        return all(neighbours) or (any(neighbours) and reached[0]) if named > 1 else any(reached.values())

    def keys(self, climb: Climb) -> np.ndarray:
        """The keys of the climb's next stage or trial."""
        return self.settings.keys((*self.stream, climb.number, climb.passes), self.running)

    def _outside(self, climb: Climb) -> np.ndarray:
        return ~self.absorbing & ~np.asarray(climb.ladder.inside)

    def _rank(self, climb: Climb) -> np.ndarray:
        """The level at which each bin goes inside."""
        rank = np.minimum(climb.depth, UNSEEN)
        rank += self.contours.lag(self.plan, climb.ladder) if climb.stages else 0
        rank[: binning.ARRIVED] = np.inf
        return rank if self.goal is None else np.where(self.goal, np.inf, rank)

    def _pass(self, climb: Climb, level: float, effort: float, advance: bool) -> tuple[Climb, Counts, Piece]:
        """Run the kernel once on every replica, and stitch what they count."""
        first, replicas = not climb.stages, self.settings.replicas
        ladder, table = raise_level(climb.ladder, self.absorbing, self._rank(climb), climb.depth.dtype.type(level))
        refill = self.rule.refill.towards(ladder)
        schedule = self._schedule(climb, effort, refill)
        task = Task(self.process, self.contours.levels(ladder, table, first), refill, schedule, np.bool_(advance))
        report, placed = self.layout.run(task, self._reinjecting(climb), self.keys(climb))
        blocks = report.counts.blocks.sum(dtype=np.int64)
        blocks += advance * refill.kicks_in_a_step * self.running * int(schedule.inject)

        counts, log_flux = jax.tree.map(lambda a: np.resize(a, (replicas, *a.shape[1:])), report)
        placement = ByFlux() if first else self.contours.placement(self.plan, ladder)
        ladder, piece = stitch(ladder, counts, self.absorbing, np.bool_(advance), placement, log_flux)
        climb = dataclasses.replace(
            climb,
            ladder=ladder._replace(resolved=np.asarray(ladder.resolved) - math.log(replicas / self.running)),
            replicas=placed,
            passes=climb.passes + 1,
            steps=climb.steps + int(blocks) * BLOCK * self.settings.walkers,
            drained=int(np.median(counts.blocks) - schedule.warm - schedule.inject) * BLOCK,
            trouble=_trouble(counts, schedule, self.plan.dt),
        )
        return climb, counts, piece

    def _schedule(self, climb: Climb, effort: float, refill: Refill) -> Schedule:
        walkers, relaxation = self.settings.walkers, self.plan.relaxation_time / self.plan.dt
        inject, copies = effort / (self.running * walkers), self.goal is None
        if not climb.stages:  # Copies carry on from the trial, which has warmed them up.
            warm = 0 if copies and climb.passes else _WARM_UP * relaxation
            return make_schedule(walkers, True, copies, warm, inject, 0, _MEMORY * relaxation)
        if not refill.excursions:  # With none to follow to their end, it waits out the slow approach to a barrier.
            return make_schedule(walkers, True, False, 4 * _WARM_UP * relaxation, inject, 0)
        return make_schedule(walkers, False, False, 0, inject, _PATIENCE * relaxation + 64 * BLOCK)

    def _reinjecting(self, climb: Climb) -> Placed:
        if self.rule.exact or not climb.stages:
            return climb.replicas
        replicas = self.layout.fetch(climb.replicas)
        seeds = np.random.default_rng(self.keys(climb).ravel()).spawn(len(replicas))
        pool = functools.partial(self.rule.pool, self.well, self.plan, climb.ladder)
        return self.layout.place([r._replace(pool=pool(r.pool, seed)) for r, seed in zip(replicas, seeds, strict=True)])


def _judged(climb: Climb, counts: Counts, piece: Piece, phi: float) -> Climb:
    """With any reason to doubt its last stage, which started from the level `phi`."""
    if np.median(counts.crossings) < _LEAST_CROSSINGS:
        trouble = f"Too few walkers crossed the next level from Φ = {phi:.4g}. Lower level_gap, or raise effort."
        return dataclasses.replace(climb, trouble=climb.trouble or trouble, exhausted=not counts.crossings.any())
    mismatch = np.asarray(piece.mismatch)
    if not abs(mismatch[-1]) > max(_MISMATCH, _MISMATCH_ERRORS * jackknife_error(mismatch)):
        return climb
    doubt = (
        f"The piece from Φ = {phi:.4g} disagrees with those before it where they overlap, by {mismatch[-1]:.2g} in "
        "ln ρ. Raise effort, or bin coordinates that hold all the slow variables."
    )
    return dataclasses.replace(climb, doubts=(*climb.doubts, doubt))


def _trouble(counts: Counts, schedule: Schedule, dt: float) -> str | None:
    if counts.visits[:, binning.BLOWN].any():
        return (
            f"Some walkers stopped being finite. Either the time step dt={dt:.3g} makes them blow up, so lower it, or "
            "the equation is not defined on all of the grid: end the grid where it stops holding."
        )
    if schedule.drain and counts.unfinished.any():
        return (
            f"Some walkers neither returned nor escaped in {_PATIENCE:.0f} relaxation times, so something holds "
            "them. If it is another attractor, bin coordinates that tell it apart, or end the grid before it."
        )
    return None
