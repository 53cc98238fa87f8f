"""Arrivals well before the deadline. Each time has its own likeliest way, so the levels are those of the density."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.passage.ascent import Ascent, Round, counted
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.stage.process import Process

REACH = 20.0  # How far below its last value the curve is followed.
FRINGE = 12.0  # The furthest that a climb goes beyond that, in search of a time that is so low.
_DWARFED = 3.0  # An arrival is no longer measured once earlier ones are known that are so much likelier, in ln.
_WORK, _LEAST_STEPS = 2**21, 2**20
_STREAM = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class EarlyClimber(Climber):
    """It brings the deadline forward as it rises, since a walker can do nothing for times that are already past."""

    handover: int  # The first cell of time that is not its own.

    @property
    def _arrivals(self) -> np.ndarray:
        """Their bins, of shape `(sets, cells)`."""
        return np.array([self.bins(each) for each in self.destinations if each.kind == "set"])

    def _rank(self, climb: Climb) -> np.ndarray:
        rank, bins = super()._rank(climb), self._arrivals
        rank[bins] = np.minimum(rank[bins], np.minimum.accumulate(rank[bins].min(axis=0)) + _DWARFED)
        rank[bins[:, self.handover :]] = 0
        return rank

    def _ending(self, climb: Climb) -> Process:
        scheme, (_, times, edges) = self.process.scheme, self.steps
        assert scheme.clock is not None
        assert times is not None
        assert edges is not None
        cells = 1 + np.flatnonzero(~np.asarray(climb.ladder.inside)[self._arrivals].all(axis=0)).max(initial=0)
        last = scheme.dt.dtype.type(np.argmin(np.abs(times - edges[cells])))
        return self.process._replace(scheme=dataclasses.replace(scheme, clock=scheme.clock._replace(last=last)))


@dataclasses.dataclass(eq=False)
class Early(Ascent):
    """Its climbs choose their own levels, as those of `simulate` do."""

    end: float = 0.0  # The log of the probability at the deadline.

    @classmethod
    def before(cls, main: Ascent, handover: int, end: float) -> "Early":
        parts = {field.name: getattr(main.climber, field.name) for field in dataclasses.fields(Climber)}
        parts |= {"goal": None, "ranks": None, "stream": (*main.climber.stream, _STREAM), "handover": handover}
        efforts, expected = np.array([max(_WORK / main.climber.plan.work, _LEAST_STEPS)]), math.ceil((REACH - end) / 2)
        return cls("before the deadline", EarlyClimber(**parts), [0.0] * expected, efforts, 0, end=end)

    @property
    def least_weight(self) -> float:
        return 0.0

    def next_round(self, weight: float, on_stage: Callable[[], object]) -> Round:
        climber = self.climber
        climb = climber.begin(len(self.rounds), weight * self.efforts[0])
        while not (climb.trouble or climb.exhausted or self._is_high_enough(climb)):
            climb = climber.stage(climb)
            on_stage()
        return Round(weight, climb.steps, counted(climber, climb), climb.trouble if climber.is_stuck(climb) else None)

    def _is_high_enough(self, climb: Climb) -> bool:
        if not climb.stages:
            return False
        lowest = climb.resolved - float(np.max(climb.ladder.tally.log_exposure)) - climb.level  # Of a bin on the level.
        if lowest > self.end - REACH:
            return False
        cells = [flux.log[-1] for flux in counted(self.climber, climb).values()]
        curve = np.logaddexp.accumulate(logsumexp(cells, axis=0)) if cells else np.zeros(0)
        return lowest < self.end - REACH - FRINGE or bool(np.any((lowest < curve) & (curve < self.end - REACH)))
