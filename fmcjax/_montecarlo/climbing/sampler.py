"""Stage after stage from the attractor upwards, with the host choosing each level and each effort."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax
import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.climbing.climb import PATIENCE, Climb, Stage, judged, trouble_in
from fmcjax._montecarlo.climbing.next_level import (
    GAP,
    UNSEEN,
    VISITS_FOR_A_LEVEL,
    Contours,
    PaperContours,
    borders,
    screened,
)
from fmcjax._montecarlo.climbing.replicas import Layout, Placed
from fmcjax._montecarlo.climbing.strays import new_attractors
from fmcjax._montecarlo.planning.confinement import confine, edge_planes
from fmcjax._montecarlo.planning.destinations import make_cores
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.schemes import SCHEMES
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.substeps import make_substeps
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
from fmcjax._montecarlo.stage.stitching import ByFlux, Counts, Piece, raise_level, stitch
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._noiseless.settling import settles_in_full
from fmcjax._problem.grid import turns

WARM_UP, MEMORY = 6.0, 5.0  # In relaxation times: the warm-up, and the memory of the scores.
FIRST_PATIENCE = 50.0  # After which to look for an attractor that the coordinates hide, before waiting on.
_LAP_BLOCKS = 16  # With at least so many, rounding to a block moves a length by at most 3%.
_MOST_FOUND = 4096
_TRIALS = (0.25, 1.0, 4.0)  # The efforts of the looks ahead, against that of the stage.
_CHECKING = 4  # Marks the random stream of the check of the step.
_GUESSED_PACE = 4.0  # Substeps in a step, until that is measured.
_PATIENCE_FOR_SUBSTEPS = 16.0  # An excursion that ends at a small set can take thousands of them.

OnStage = Callable[[], object]  # Called after each stage, to show progress.


@dataclasses.dataclass(frozen=True)
class Sampler:
    """All that stays fixed while one basin is climbed."""

    retries: ClassVar[tuple[int, ...]] = (1, 8, 64)  # The efforts of a stage, until enough walkers cross.
    remedy: ClassVar[str] = "End the grid before that place."

    well: Well
    settings: Settings
    plan: Plan
    rule: Rule
    contours: Contours
    layout: Layout
    stream: tuple[int, ...]  # Keeps its random numbers apart from other samplers'.
    running: int  # Replicas. A survey runs few and repeats their counts, so that it compiles nothing of its own.
    arrivals: tuple[Arrival, ...] = ()
    goal: np.ndarray | None = None  # The bins that never go inside, and so can be climbed to.

    @classmethod
    def of(cls, well: Well, settings: Settings, plan: Plan, layout: Layout, stream: tuple[int, ...]) -> "Sampler":
        """With the parts that `settings` names."""
        rule, gap = choose_rule(settings.reinjection, well.system), settings.gap or GAP
        contours = PaperContours(gap, settings.margin, smooth=not rule.exact) if settings.margin else Contours(gap)
        return cls(well, settings, plan, rule, contours, layout, stream, settings.replicas)

    @functools.cached_property
    def process(self) -> Process:
        well, plan, normals = self.well, self.plan, self.well.normals(self.plan.fine)
        confinement = confine(well.system, plan.fine, edge_planes(plan.fine, normals), well.roots)
        confinement = confinement._replace(boundaries=(*confinement.boundaries, *well.oblique_walls))
        stepping = SCHEMES[plan.scheme](well, plan.fine, plan.terrain)
        substeps = make_substeps(stepping, plan.fineness, self.settings)
        parts = (normals, confinement, plan.size, self.settings.scored, substeps)
        return make_process(stepping.builder(plan.dt), well.system, plan.fine, well.D, plan.dt, *parts)

    def for_the_check(self) -> Self:
        """A share of the replicas, at half the step and with random numbers of their own."""
        running = self.layout.at_least(max(round(self.settings.replicas * step_check.SHARE), 1))
        return dataclasses.replace(self, plan=self.plan.halved(), running=running, stream=(*self.stream, _CHECKING))

    @property
    def divides_steps(self) -> bool:
        """A step that the user gave is kept whole, even where the plan has the kernel for substeps."""
        return self.plan.fineness > 0 and self.settings.dt is None

    @property
    def absorbing(self) -> np.ndarray:
        return self.plan.absorbing

    @property
    def lead(self) -> float:
        """A path begins this many relaxation times before it first crosses the lowest level."""
        return 4.0

    @property
    def wraps(self) -> np.ndarray:
        """The period of each component that the kernel wraps, or 0."""
        return turns(self.well.system.dim, self.plan.grid)

    def begin(self, number: int, effort: float, after: Climb | None = None) -> Climb:
        """A climb that knows what the one that it comes `after` has learnt."""
        attractor, sizes = self.well.attractor, (self.plan.walkers, self.settings.replicas)
        ladder, replica = steps.start(self.process, attractor.x, attractor.t, *sizes, self.settings.traced)
        climb = Climb(number, effort, ladder, self.layout.place([self.rule.refill.prepared(replica)] * self.running))
        if after is not None:
            return dataclasses.replace(
                climb, found=after.found, patience=after.patience, pace=after.pace, doubts=after.doubts
            )
        return climb if self.plan.grid.coordinates is None else dataclasses.replace(climb, patience=FIRST_PATIENCE)

    def stage(self, climb: Climb) -> Climb:
        """The climb one stage higher, or with the reason why it cannot rise."""
        return self._minding_strays(climb, self._crossed)

    def _minding_strays(self, climb: Climb, step: Callable[[Climb], Climb]) -> Climb:
        """A stage in which walkers strayed to an unknown attractor is run again, with that attractor absorbing."""
        while True:
            risen = step(climb)
            # A stiff model is too dear to look at unasked.
            looking = self._is_exploring(climb) and settles_in_full([self.well.attractor])
            if not (looking or risen.trouble) or len(climb.found) > _MOST_FOUND:
                return risen
            found = self._strays(risen)
            if not found and not (risen.trouble and climb.patience < PATIENCE):
                return risen
            patience = climb.patience if found else PATIENCE
            climb = dataclasses.replace(climb, found=(*climb.found, *found), patience=patience, steps=risen.steps)

    def _is_exploring(self, climb: Climb) -> bool:
        """Whether an attractor may be hidden. Later rounds go where the survey and the first have been."""
        return self.plan.grid.coordinates is not None and (climb.number == 0 or self.running < self.settings.replicas)

    def _strays(self, climb: Climb) -> list[Attractor]:
        well, grid = self.well, self.plan.grid
        found = new_attractors(well, self.plan, grid, climb.found, self.layout.fetch(climb.replicas))
        return [at_noise(well.system, each, well.D, grid) for each in found]

    def _crossed(self, climb: Climb) -> Climb:
        """Where excursions are long, the usual effort gives too few crossings, so the stage is run again with more."""
        climb, level = self.look_ahead(climb)
        for more in self.retries[: 1 if self.settings.effort else None] if climb.trouble is None else ():
            risen = self.rise(climb, level, more * self.stage_effort(climb))
            if not risen.starved:
                break
            climb = dataclasses.replace(climb, steps=risen.steps)
        return climb if climb.trouble else risen

    def to_goal(self, climb: Climb, arrivals: int) -> Iterator[Climb]:
        """Climb until the goal is as likely as a cell on the next level, then make arriving the only way to cross.

        It gives the climb after each stage. The last pools hold about so many `arrivals`.
        """
        last, climb = False, dataclasses.replace(climb, patience=PATIENCE)
        while not (last or climb.trouble):
            climb, level = self.look_ahead(climb)
            effort, log_chance = self.stage_effort(climb), logsumexp(-climb.depth[self.goal])
            last = -log_chance <= level or climb.exhausted
            if last and log_chance > -np.inf:
                needed = arrivals * math.exp(self.log_mass_outside(climb) - log_chance)
                effort, level = max(effort, min(needed, 32 * effort)), np.inf
            yield (climb := climb if climb.trouble else self.rise(climb, level, effort))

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
        return self._judged(climb, counts, piece, base)

    def _judged(self, climb: Climb, counts: Counts, piece: Piece, base: float) -> Climb:
        return judged(climb, counts, piece, base * self.well.D) if self.rule.exact and self.rule.staged else climb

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

    def finished(self, climb: Climb) -> bool:
        """Whether the climb is as high as was asked."""
        if climb.trouble or climb.exhausted or not climb.stages or not self.rule.staged:
            return bool(climb.trouble or climb.stages)
        wanted, named = self.settings.depth or self.plan.depth, self.plan.named
        if wanted is not None:
            # The user's peak is an average over their cell, so lies lower than that of the internal cells.
            wanted += math.log(math.prod(self.plan.refinement)) - np.max(climb.stages[0].log_density)
            if climb.level < wanted or named == 1:
                return climb.level >= wanted
        reached = {label: depth + 1 <= climb.level for label, depth in borders(self.plan, climb.depth).items()}
        hidden = screened(self.plan, climb.depth) if self.process.scheme.continuous else ()
        neighbours = [reached[label] for label in reached if 0 < label <= named and label not in hidden]
        return all(neighbours) or (any(neighbours) and reached[0]) if named > 1 else any(reached.values())

    def keys(self, climb: Climb, ahead: int = 0) -> np.ndarray:
        """The keys of the climb's next stage or trial, or with −1 of its last."""
        return self.settings.keys((*self.stream, climb.number, climb.passes + ahead), self.running)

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
        ladder = climb.ladder
        if len(climb.stages) == 1:
            ladder = ladder._replace(tally=ladder.tally.without(self._unsettled & ~np.asarray(ladder.inside)))
        ladder, table = raise_level(ladder, self.absorbing, self._rank(climb), climb.depth.dtype.type(level))
        refill = self.rule.refill.towards(ladder)
        schedule = self._schedule(climb, effort, refill)
        task = Task(
            self._ending(climb), self.contours.levels(ladder, table, first), refill, schedule, np.bool_(advance)
        )
        report, placed = self.layout.run(task, self._reinjecting(climb), self.keys(climb))
        blocks = report.counts.blocks.sum(dtype=np.int64)
        blocks += advance * refill.kicks_in_a_step * self.running * int(schedule.inject)

        counts, log_flux = jax.tree.map(lambda a: np.resize(a, (replicas, *a.shape[1:])), report)
        placement = ByFlux() if first else self.contours.placement(self.plan, ladder)
        ladder, piece = stitch(ladder, counts, self.absorbing, np.bool_(advance), placement, log_flux)
        trouble = trouble_in(counts, schedule, self.plan.dt, self.remedy)
        climb = dataclasses.replace(
            climb,
            ladder=ladder._replace(resolved=np.asarray(ladder.resolved) - math.log(replicas / self.running)),
            replicas=placed,
            passes=climb.passes + 1,
            steps=climb.steps + int(blocks) * BLOCK * self.plan.walkers,
            drained=int((np.median(counts.blocks) - schedule.warm - schedule.inject) * BLOCK / self._pace(climb)),
            trouble=trouble,
            stuck=trouble is not None,
        )
        if schedule.plain and self.plan.fineness:
            turns = int(schedule.inject) * BLOCK * self.plan.walkers
            climb = dataclasses.replace(climb, pace=turns / max(float(np.mean(counts.trials)), 1))
        return climb, counts, piece

    @property
    def _unsettled(self) -> np.ndarray:
        """The bins whose counts the second stage replaces. The first may end before any walker has gone so far."""
        return self.absorbing

    def _ending(self, climb: Climb) -> Process:
        """With all that ends a walker. Cells show an attractor only on a grid over the whole state."""
        plan, hidden = self.plan, slice(0 if self.plan.grid.coordinates is None else None)
        others, labels = plan.others[hidden] + climb.found, plan.labels[hidden] + (plan.named + 1,) * len(climb.found)
        bins = [plan.arrival_bin(label) for label in labels]
        cores = (make_cores(self.well, others, bins, plan.fine.phases or 0, plan.dt),) if others else ()
        return self.process._replace(arrivals=(*cores, *self.arrivals))

    def _schedule(self, climb: Climb, effort: float, refill: Refill) -> Schedule:
        walkers, relaxation = self.plan.walkers, self.plan.relaxation_time / self.plan.dt * self._pace(climb)
        inject, copies = effort / (self.running * walkers), not self.settings.traced
        if not climb.stages:  # Copies carry on from the trial, which has warmed them up.
            warm = 0 if copies and climb.passes else WARM_UP * relaxation
            inject, memory = map(self._in_whole_laps, (inject, MEMORY * relaxation))
            return make_schedule(walkers, True, copies, warm, inject, 0, memory)
        if not refill.excursions:  # With none to follow to their end, it waits out the slow approach to a barrier.
            return make_schedule(walkers, True, False, 4 * WARM_UP * relaxation, inject, 0)
        return make_schedule(walkers, False, False, 0, inject, self._longest_wait(climb.patience * relaxation))

    def _pace(self, climb: Climb) -> float:
        """The turns of the kernel for each whole step."""
        return (climb.pace or _GUESSED_PACE) if self.plan.fineness else 1.0

    def _longest_wait(self, steps: float) -> float:
        """In turns of the kernel, for the last excursions."""
        return (steps + 64 * BLOCK) * (_PATIENCE_FOR_SUBSTEPS if self.plan.fineness else 1)

    def _in_whole_laps(self, steps: float) -> float:
        """A cycle never forgets when a score began. That cancels if the scores' ages are spread over whole laps."""
        attractor = self.well.attractor
        if not self.settings.scored or attractor.kind != "cycle" or attractor.period is None:
            return steps
        lap = attractor.period / self.plan.dt
        return BLOCK * round(math.ceil(max(steps, _LAP_BLOCKS * BLOCK) / lap) * lap / BLOCK)

    def _reinjecting(self, climb: Climb) -> Placed:
        if self.rule.exact or not climb.stages:
            return climb.replicas
        replicas = self.layout.fetch(climb.replicas)
        seeds = np.random.default_rng(self.keys(climb).ravel()).spawn(len(replicas))
        pool = functools.partial(self.rule.pool, self.well, self.plan, climb.ladder)
        return self.layout.place([r._replace(pool=pool(r.pool, seed)) for r, seed in zip(replicas, seeds, strict=True)])
