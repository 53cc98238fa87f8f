"""Scouts: unguided walkers at one D, and what becomes of them without noise."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.climbing.replicas import on_all_cores
from fmcjax._montecarlo.passage.course import INFINITY, Course, Destination
from fmcjax._montecarlo.passage.stepper import Stepper, Steps, terrain_along
from fmcjax._montecarlo.passage.trips import BLOWN_UP, FRAMES, WALKERS, Trips, travel
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.arrival import Arrival
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._noiseless.settling import are_at, at_phase_zero, returning
from fmcjax._problem.evaluation import may_be_singular

LASTING = 20.0  # A trip, in relaxation times.
DEPTH = 4.5  # The barrier over D at which a few percent get out in a trip.
_COLD = 1e-8  # The share of D that stands for no noise. A root's step needs some.
_HOME, _GONE, _FAR = 0.5, 20.0, 1e4  # In widths of the well.
_MOST_STRIDE = 2**11
_FIRST_BIN = 1


class Fates(NamedTuple):
    """What becomes of some states without noise."""

    left: np.ndarray  # Whether each has gone for good, to where the course seeks.
    runaway: np.ndarray
    x: np.ndarray  # Where those that neither return nor end come to rest, at phase zero.


@dataclasses.dataclass(frozen=True, eq=False)
class Scouts:
    course: Course
    well: Well  # At their own D.
    steps: Steps
    keys: Iterator[np.ndarray]
    settings: Settings

    @classmethod
    def of(
        cls, stepper: Stepper, D: float, keys: Iterator[np.ndarray], seen: "tuple[Scouts, Trips] | None"
    ) -> "Scouts":
        """With steps that suit the states which earlier scouts have `seen`."""
        course, timing = stepper.course, stepper.course.timing
        attractor = course.well.attractor if course.home is None else course.landmarks.at(course.home, D)
        well = course.well if D == course.well.D else course.well.heated(attractor, D)
        x, t = seen[0].sample(seen[1], 128) if seen else (well.scattered(1)[::16], attractor.t[::16])
        terrain = terrain_along(well, DEPTH, x, t, DEPTH / attractor.relaxation_time)
        edges = timing.edges(FRAMES, None, DEPTH) if timing else None
        compiled = seen[0].steps.step.stepping.name if seen else None
        return cls(course, well, stepper.steps(well, terrain, 1, edges, compiled), keys, stepper.settings)

    @classmethod
    def sent(
        cls, stepper: Stepper, D: float, keys: Iterator[np.ndarray], seen: "tuple[Scouts, Trips] | None", batches: int
    ) -> "tuple[Scouts, Trips]":
        """Again, with shorter steps or with substeps, while they come to where the drift is much faster, or blow up."""
        if seen and seen[0].steps.step.fineness:  # That program is compiled already.
            stepper = stepper.divided()
        scouts = cls.of(stepper, D, keys, seen)
        for _ in range(4):
            sent = scouts, scouts.set_out(batches)
            if np.any(sent[1].ended[:, -1] == BLOWN_UP) and may_be_singular(stepper.course.well.system):
                stepper = stepper.divided()
            scouts = cls.of(stepper, D, keys, sent)
            old, new = sent[0].steps.step, scouts.steps.step
            if new.dt > old.dt / 3 and new.fineness <= old.fineness:
                break
        return sent

    @functools.cached_property
    def scheme(self) -> Scheme:
        return self.steps.scheme(self.course, self.well.D, self.settings)

    def stride(self, relaxations: float) -> int:
        """The steps in a frame, of a trip that lasts about so long, or to any deadline."""
        if self.steps.times is not None:
            return math.ceil((len(self.steps.times) - 1) / FRAMES)
        duration = max(relaxations * self.well.attractor.relaxation_time, 2 * (self.well.system.period or 0))
        return min(math.ceil(duration / (FRAMES * self.steps.step.dt)), _MOST_STRIDE)

    def set_out(self, batches: int) -> Trips:
        course = self.course
        x = course.x if course.scouts_origin is None else course.scouts_origin
        rows = np.arange(WALKERS) * len(x) // WALKERS
        tick = course.t[rows] % (self.well.system.period or math.inf) / self.steps.step.dt
        trip = functools.partial(travel, self.scheme, self._ends, x[rows], tick, self.stride(LASTING))
        return Trips.joined(on_all_cores(trip, itertools.islice(self.keys, batches)))

    def work(self, trips: Trips) -> float:
        """About that of these trips, and of finding their fates."""
        walkers = len(trips.x) + WALKERS * (self.course.home is not None)
        return walkers * FRAMES * self.stride(LASTING) * max(self.steps.step.work, 1)

    def cooled(self, x: np.ndarray, tick: np.ndarray, relaxations: float) -> Trips:
        scheme = dataclasses.replace(self.scheme, D=self.scheme.D * self.scheme.D.dtype.type(_COLD))
        return travel(scheme, self._ends, x, tick, self.stride(relaxations), np.zeros(2, np.uint32))

    def are_home(self, trips: Trips) -> np.ndarray:
        x, t = trips.x[:, -1], self.steps.time(trips.tick[:, -1])
        return are_at(self.well.system, self.well.attractor, _HOME * self.well.width, x, t) & (trips.ended[:, -1] == 0)

    def ended_at(self, trips: Trips, destinations: list[Destination]) -> np.ndarray:
        bins = [place for each in destinations for place in self.course.bins(each, _FIRST_BIN)]
        return np.isin(trips.ended[:, -1], bins + [BLOWN_UP] * (INFINITY in destinations))

    def arrived(self, trips: Trips) -> np.ndarray:
        """Whether each has ended in a set or at a root that the course seeks."""
        sought = [each for each in self.course.destinations(0) if self.course.seeks(each) and each != INFINITY]
        return self.ended_at(trips, [each for each in sought if each.kind != "deadline"])

    def fates(self, trips: Trips) -> Fates:
        """Each is cooled from its last frame under way. So one that a step has blown up is seen to come home."""
        left, runaway = self.arrived(trips), np.zeros(len(trips.x), bool)
        if self.course.home is None:
            return Fates(left, runaway, trips.x[:0, 0])
        last, everyone = np.sum(trips.ended == 0, axis=1) - 1, np.arange(len(left))
        x, tick = trips.x[everyone, last], trips.tick[everyone, last]
        lost = self.ended_at(trips, [INFINITY])
        undecided = np.flatnonzero((last == FRAMES) | lost)
        rows = undecided[np.argsort(-np.where(lost, np.inf, self._distance(x, tick))[undecided])[:WALKERS]]
        first_x, first_tick = x, tick
        x, tick, growing = x[rows], tick[rows], np.ones(len(rows), bool)
        for leg in range(5):
            if len(rows) == 0:
                break
            later = self.cooled(x, tick, LASTING / 2 * 2**leg)
            runaway[rows], left[rows] = self.ended_at(later, [INFINITY]), self.arrived(later)
            away = ~self.are_home(later) & (later.ended[:, -1] == 0)
            before, after = self._distance(x, tick), self._distance(later.x[:, -1], later.tick[:, -1])
            growing = (growing & (after > np.maximum(1.5 * before, _GONE)) | (leg == 0))[away]
            rows, x, tick = rows[away], later.x[away, -1], later.tick[away, -1]
            if leg >= 2 and away.all():
                break
        if runaway.any():  # Steps that are fit for each state tell a true runaway from a step that was too long.
            x_then = self._at_phase_zero(first_x[runaway], first_tick[runaway])
            runaway[runaway] = ~returning(self.well.system, None, self.well.attractor, self.well.D / 16, x_then, 0.0)
        runaway[rows[growing]] = left[rows] = True
        left = left & ~runaway | runaway & self.course.seeks(INFINITY)
        return Fates(left, runaway, self._at_phase_zero(x[~growing], tick[~growing]) if len(rows) else x[:0])

    def sample(self, trips: Trips, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of the states of walkers under way, and their times."""
        walker, frame = np.nonzero(trips.ended == 0)
        rows = np.random.default_rng(0).permutation(len(walker))[:count]
        return trips.x[walker[rows], frame[rows]], self.steps.time(trips.tick[walker[rows], frame[rows]])

    @functools.cached_property
    def _ends(self) -> tuple[Arrival, ...]:
        course, well = self.course, self.well
        reach = _FAR * np.where(well.width > 0, well.width + np.ptp(well.attractor.x, axis=0), np.inf)
        reach *= _FAR if course.home is None else 1  # The width at the start says little of where a drift leads.
        ignored = [each.number for each in sorted(course.ignored) if each.kind == "attractor"]
        return *course.cores(well, ignored, _FIRST_BIN, self.steps.step.dt), *course.ends(reach, _FIRST_BIN)

    def _distance(self, x: np.ndarray, tick: np.ndarray) -> np.ndarray:
        """From the nearest of a few states of the attractor that have about the same phase."""
        attractor, width = self.well.attractor, np.where(self.well.width > 0, self.well.width, np.inf)
        rows = np.arange(0, 1 if attractor.kind == "point" else len(attractor.x), 16)
        if attractor.kind == "orbit" and self.well.system.period:
            rows = (self.steps.time(tick)[:, None] / attractor.t[1]).astype(int) % len(attractor.x)
        offsets = attractor.across(x)[:, None] - attractor.across(attractor.x[rows])
        return np.linalg.norm(offsets / width, axis=2).min(axis=1)

    def _at_phase_zero(self, x: np.ndarray, tick: np.ndarray) -> np.ndarray:
        return at_phase_zero(self.well.system, x, self.steps.time(tick), self.well.attractor.fastest_rate)
