"""Arrivals well before the deadline. Each time has its own likeliest way, so the levels are those of the density."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.passage.ascent import Ascent, Round, counted
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.outfit import ROUGH_REPLICAS
from fmcjax._montecarlo.passage.survey import stage_effort
from fmcjax._montecarlo.passage.usefulness import Crossings, penalties, shares
from fmcjax._montecarlo.stage.process import Process
from fmcjax._support.precision import working_dtype

REACH = 20.0  # How far below its last value the curve is followed.
FRINGE = 12.0  # The furthest that a climb goes beyond that, in search of a time that is so low.
_LINGER = 1.0  # How far past the curve's own depth the level goes before a time is no longer measured.
_WORK, _LEAST_STEPS = 2**21, 2**20
_SURVEY_SHARE, _MARGIN = 0.3, 0.7  # Of the budget, and of what is left of it.
_STREAM, _SURVEYING = 2, 3
_CLOCK_AND_SET = 0.25  # Their work in a step.
_BINS_FOR_A_MISS = 2**18  # With so many, each visit misses the cache, for one unit of work.


def work_of_a_step(climber: Climber) -> float:
    """Under a deadline. Unlike the plan's, it has no floor, and it counts the histogram and the precision."""
    work = climber.steps.step.work + _CLOCK_AND_SET + climber.plan.size / _BINS_FOR_A_MISS
    return work * working_dtype().itemsize / 4


def _steps_for_a_pass(climber: Climber) -> float:
    """Stitching takes about one unit of work for each bin of each replica."""
    return climber.plan.size * climber.settings.replicas / work_of_a_step(climber)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EarlyClimber(Climber):
    """It brings the deadline forward as it rises, since a walker can do nothing for times that are already past."""

    retries = (1, 4)  # Where the true curve ends, no effort brings a crossing.

    handover: int  # The first moment that is not its own.
    penalty: np.ndarray | float = 0.0  # How much sooner each bin goes inside, for leading to few early arrivals.

    @property
    def arrival_bins(self) -> np.ndarray:
        """Their bins, of shape `(sets, moments)`."""
        return np.array([self.bins(each) for each in self.destinations if each.kind == "set"])

    def _rank(self, climb: Climb) -> np.ndarray:
        rank, bins = super()._rank(climb) - self.penalty, self.arrival_bins
        rank[bins] = _LINGER - np.logaddexp.accumulate(logsumexp(-rank[bins], axis=0))
        rank[bins[:, self.handover :]] = 0
        return rank

    def _ending(self, climb: Climb) -> Process:
        scheme, times = self.process.scheme, self.steps.times
        assert scheme.clock is not None
        assert times is not None
        latest = np.flatnonzero(~np.asarray(climb.ladder.inside)[self.arrival_bins].all(axis=0)).max(initial=0)
        last = scheme.dt.dtype.type(np.searchsorted(times, self.moments[latest]))
        return self.process._replace(scheme=dataclasses.replace(scheme, clock=scheme.clock._replace(last=last)))


@dataclasses.dataclass(eq=False)
class Early(Ascent):
    """Its climbs choose their own levels, as those of `simulate` do."""

    end: float = 0.0  # The log of the probability at the deadline.
    budget: float = math.inf  # Of walker-steps. A climb that meets it ends, and so does the curve.

    @classmethod
    def before(cls, main: Ascent, handover: int, end: float, budget: float, on_stage: Callable[[], object]) -> "Early":
        parts = {field.name: getattr(main.climber, field.name) for field in dataclasses.fields(Climber)}
        parts |= {"goal": None, "ranks": None, "stream": (*main.climber.stream, _STREAM), "handover": handover}
        efforts, expected = np.array([max(_WORK / main.climber.plan.work, _LEAST_STEPS)]), math.ceil((REACH - end) / 2)
        early = cls("before the deadline", EarlyClimber(**parts), [0.0] * expected, efforts, 0, end=end, budget=budget)
        if main.climber.settings.traced:  # A map's tilted kicks leave no lines of descent to learn from.
            early._survey(on_stage)
        return early

    @property
    def least_weight(self) -> float:
        return 0.0

    @property
    def affordable_weight(self) -> float:
        """Of one more round that the budget would let finish."""
        left = self._left - self._stitching
        return _MARGIN * left * self.climber.plan.work / self.work_of_a_weight

    @property
    def _left(self) -> float:
        return self.budget - self.steps - (len(self.rounds) + 1) * self._stitching

    @property
    def _limit(self) -> float:
        """Only the first round may be cut short. A later one would then count the earliest times as never reached."""
        return math.inf if self.rounds else max(self._left, _SURVEY_SHARE * self.budget)

    @property
    def _stitching(self) -> float:
        """The walker-steps that would take as long as the host's work in a whole climb."""
        return len(self.levels) * _steps_for_a_pass(self.climber)

    def next_round(self, weight: float, on_stage: Callable[[], object]) -> Round:
        climber = self.climber
        for climb in self._climbing(climber, len(self.rounds), weight * self.efforts[0], self._limit):  # noqa: B007
            on_stage()
        return Round(weight, climb.steps, counted(climber, climb), climb.trouble if climb.stuck else None)

    def _survey(self, on_stage: Callable[[], object]) -> None:
        """Most of a level of the density leads away from the sets. A rough climb shows which parts."""
        assert isinstance(self.climber, EarlyClimber)
        stream, history = (*self.climber.stream, _SURVEYING), list[Crossings]()
        rough = dataclasses.replace(self.climber, layout=choose_layout(), running=ROUGH_REPLICAS, stream=stream)
        for climb in self._climbing(rough, 0, stage_effort(rough), _SURVEY_SHARE * self.budget):
            if len(climb.stages) > len(history):
                history.append(Crossings.of(rough, climb, history[-1] if history else None))
            on_stage()
        passing, self.planning = np.isin(np.arange(rough.plan.size), rough.arrival_bins), climb.steps
        if any(passing[each.bin].any() for each in history):
            penalty = penalties(rough, history, shares(rough, history, passing))
            self.climber = dataclasses.replace(self.climber, penalty=penalty)

    def _climbing(self, climber: Climber, number: int, effort: float, budget: float) -> Iterator[Climb]:
        climb, spent = climber.begin(number, effort), 0.0
        while not (climb.trouble or climb.exhausted or self._is_high_enough(climb)):
            before, climb = climb, climber.stage(climb)
            cost = climb.steps - before.steps + (climb.passes - before.passes) * _steps_for_a_pass(climber)
            spent += cost
            yield climb
            if spent + cost > budget:  # The next stage would take about as long.
                return

    def _is_high_enough(self, climb: Climb) -> bool:
        if not climb.stages:
            return False
        lowest = climb.resolved - float(np.max(climb.ladder.tally.log_exposure)) - climb.level  # Of a bin on the level.
        if lowest > self.end - REACH:
            return False
        cells = [flux.log[-1] for flux in counted(self.climber, climb).values()]
        curve = np.logaddexp.accumulate(logsumexp(cells, axis=0)) if cells else np.zeros(0)
        return lowest < self.end - REACH - FRINGE or bool(np.any((lowest < curve) & (curve < self.end - REACH)))
