"""The staged sampler on a course: its levels lead to the course's ends, and never past the barrier."""

import dataclasses
import functools
from typing import Self

import numpy as np
from scipy import ndimage

from fmcjax._montecarlo.climbing.climb import PATIENCE, Climb
from fmcjax._montecarlo.climbing.next_level import UNSEEN, Contours
from fmcjax._montecarlo.climbing.replicas import Layout
from fmcjax._montecarlo.climbing.sampler import FIRST_PATIENCE, MEMORY, WARM_UP, Sampler
from fmcjax._montecarlo.climbing.strays import new_attractors
from fmcjax._montecarlo.passage.course import Course, Destination
from fmcjax._montecarlo.passage.mesh import Mesh
from fmcjax._montecarlo.passage.stepper import Steps
from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.reinjection.choice import choose_rule
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage import steps as stages
from fmcjax._montecarlo.stage.kernel import Schedule
from fmcjax._montecarlo.stage.process import Process
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.steps import make_schedule
from fmcjax._montecarlo.stage.stitching import Counts, Piece
from fmcjax._noiseless.attractor import Attractor
from fmcjax._support.precision import cast, working_dtype

_STEEPEST = 6.0  # The most that a fixed rank rises from one cell to the next.
_CUT_OFF = 8.0  # A cell that does not touch the inside set joins it all the same, when so far below the level.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Climber(Sampler):
    remedy = "End them before that place with to, or add a wall with bounds."

    course: Course
    mesh: Mesh
    steps: Steps
    reach: np.ndarray  # Beyond which a walker has gone to infinity.
    patience: float = FIRST_PATIENCE
    pace: float | None = None
    ranks: np.ndarray | None = None  # The level at which each bin goes inside, once a survey has fixed it.

    @classmethod
    def on(
        cls,
        course: Course,
        mesh: Mesh,
        steps: Steps,
        reach: np.ndarray,
        plan: Plan,
        settings: Settings,
        layout: Layout,
        stream: tuple[int, ...],
    ) -> "Climber":
        rule = choose_rule("measured", course.well.system)
        settings = dataclasses.replace(settings, traced=rule.refill is Refill)  # Tilted kicks leave no line of descent.
        parts = (course.well, settings, plan, rule, Contours(), layout, stream, settings.replicas)
        climber = cls(*parts, course=course, mesh=mesh, steps=steps, reach=reach)
        goal = np.arange(plan.size) >= climber.bins(Destination("attractor")).start
        goal &= course.until is None
        for destination in (*course.destinations(0)[1:], *course.ignored):
            goal[course.bins(destination, climber._first_end)] = course.seeks(destination)
        return dataclasses.replace(climber, goal=goal, patience=PATIENCE if course.until else FIRST_PATIENCE)

    @functools.cached_property
    def process(self) -> Process:
        scheme = self.steps.scheme(self.course, self.well.D, self.settings)
        bins, ends = binning.Bins.of(self.plan.fine, self.plan.size), self.course.ends(self.reach, self._first_end)
        return cast(Process(scheme, bins, self.mesh.box, ends), working_dtype())

    def for_the_check(self) -> Self:
        return dataclasses.replace(super().for_the_check(), steps=self.steps.halved())

    def bins(self, destination: Destination) -> range:
        """Those in which arrivals there can be counted."""
        return self.course.bins(destination, self._first_end)[: len(self.moments) or None]

    @functools.cached_property
    def moments(self) -> np.ndarray:
        return self.steps.moments

    @property
    def destinations(self) -> list[Destination]:
        return [*self.course.destinations(0), *(Destination("attractor", n) for n in self._others)]

    def begin(self, number: int, effort: float, after: Climb | None = None) -> Climb:
        course, sizes = self.course, (self.plan.walkers, self.settings.replicas)
        ladder, replica = stages.start(
            self.process, course.x, course.t, *sizes, self.settings.traced, course.home is None
        )
        replicas = self.layout.place([self.rule.refill.prepared(replica)] * self.running)
        return Climb(number, effort, ladder, replicas, patience=self.patience, pace=self.pace)

    def at_level(self, climb: Climb, level: float, effort: float) -> Climb:
        """One stage to a level that is already chosen. It is run again if walkers strayed to a new attractor."""
        return self._minding_strays(climb, lambda start: self.rise(start, level, effort))

    def fixed_ranks(self, climb: Climb, entered: np.ndarray) -> np.ndarray:
        """From the depths of a finished climb, in which each bin `entered` the inside set at some level, or never."""
        ranks = np.clip(super()._rank(climb), entered - self.contours.gap, entered + self.contours.gap / 2)
        # A cell that one rare step reaches from far inside may have gone unseen. Outside, it would fill every pool.
        field = binning.field(self.plan.fine, ranks)
        while np.any(
            (capped := ndimage.minimum_filter(field, 3, mode="nearest") + _STEEPEST) < np.minimum(field, climb.level)
        ):
            field[...] = np.minimum(field, capped)
        assert self.goal is not None
        return np.where(self.goal, np.inf, np.where(self.absorbing, 0, np.minimum(ranks, UNSEEN)))

    @property
    def _unsettled(self) -> np.ndarray:
        return (self.absorbing | (self.ranks is not None)) & self.course.steady

    def _judged(self, climb: Climb, counts: Counts, piece: Piece, base: float) -> Climb:
        """With fixed levels, a replica that dies out is a fair sample like any other."""
        return super()._judged(climb, counts, piece, base) if self.ranks is None else climb

    def _is_exploring(self, climb: Climb) -> bool:
        """A plain stage does not wait for its walkers, so it cannot tell that some are trapped."""
        is_the_only_stage = self.mesh.guidance.name == "none"
        return (is_the_only_stage or self.running < self.settings.replicas) and not climb.stages and self.course.steady

    def _strays(self, climb: Climb) -> list[Attractor]:
        if self.course.through_basins:
            return []
        landmarks, known = self.course.landmarks, len(self.course.landmarks.attractors)
        others = [landmarks.at(number, self.well.D) for number in range(known) if number != self.course.home]
        found = new_attractors(self.well, self.plan, None, others, self.layout.fetch(climb.replicas))
        return [attractor for attractor in found if landmarks.number(attractor) >= known]

    def _rank(self, climb: Climb) -> np.ndarray:
        if self.ranks is not None:
            return self.ranks
        rank = super()._rank(climb)
        if self.goal is not None:
            rank[self.absorbing & ~self.goal & (np.arange(len(rank)) > binning.IDLE)] = 0
        if climb.stages:
            field, level = binning.field(self.plan.fine, rank), climb.level + self.contours.gap
            field[
                self._beyond_a_barrier(field, binning.field(self.plan.fine, np.asarray(climb.ladder.inside)), level)
            ] = UNSEEN
        return rank

    def _beyond_a_barrier(self, rank: np.ndarray, inside: np.ndarray, level: float) -> np.ndarray:
        """Walkers linger on the far side, which makes it look shallow. Were it inside, none would be seen to arrive."""
        parts = ndimage.label(ndimage.binary_dilation(inside | (rank < level)), np.ones((3,) * rank.ndim))[0]
        outermost = np.ones(rank.shape, bool)
        outermost[tuple(slice(1, -1) if n > 2 else slice(None) for _, _, n in self.plan.grid.axes)] = False
        return (rank < level) & ~np.isin(parts, np.unique(parts[inside])) & (outermost | (rank > level - _CUT_OFF))

    def _ending(self, climb: Climb) -> Process:
        cores = self.course.cores(self.well, self._others, self._first_end, self.plan.dt)
        return self.process._replace(arrivals=(*cores, *self.process.arrivals))

    def _schedule(self, climb: Climb, effort: float, refill: Refill) -> Schedule:
        walkers, relaxation = self.plan.walkers, self.plan.relaxation_time / self.plan.dt * self._pace(climb)
        inject = effort / (self.running * walkers)
        if self.course.steady and not climb.stages:
            inject, memory = map(self._in_whole_laps, (inject, MEMORY * relaxation))
            return make_schedule(walkers, True, False, WARM_UP * relaxation, inject, 0, memory)
        longest = climb.patience * relaxation if self.steps.times is None else len(self.steps.tick_times)
        return make_schedule(walkers, False, False, 0, inject, self._longest_wait(longest))

    @property
    def lead(self) -> float:
        """A path that is followed from its start is given whole."""
        return super().lead if self.course.steady else PATIENCE

    @property
    def wraps(self) -> np.ndarray:
        return np.zeros(self.well.system.dim)

    @property
    def _first_end(self) -> int:
        return binning.used(self.plan.fine)

    @property
    def _others(self) -> list[int]:
        return [n for n in self.course.others if self.bins(Destination("attractor", n)).start < self.plan.size]
