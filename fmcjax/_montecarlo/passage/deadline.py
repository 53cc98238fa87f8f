"""The probability of having arrived by each time.

One ascent follows the likeliest way of arriving by the deadline. Earlier arrivals are far rarer, and each time has its
own way, so they come from climbs whose levels are those of the density over the guide and time.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.passage.ascent import Ascent, Round, counted
from fmcjax._montecarlo.passage.course import Course, Destination
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.passage.network import DEEPEST_SHARE
from fmcjax._montecarlo.passage.quest import Basin, Estimates, Logs, Quest
from fmcjax._montecarlo.stage.stitching import jackknife_error

REACH = 20.0  # How far below its last value the curve is followed.
_FRINGE = 12.0  # The furthest that a climb goes beyond that, in search of a time that is so low.
_HANDOVER = 3.0  # The main ascent gives the curve to this far below its end.
_WORST_ERROR, _GOOD_ERROR = 0.5, 0.35
_WORK, _LEAST_STEPS, _MOST_ROUNDS = 2**21, 2**20, 4
_ROUGH = 0.2
_STREAM = 2


@dataclasses.dataclass(eq=False)
class Early(Ascent):
    """Its climbs choose their own levels, as those of `simulate` do."""

    end: float = 0.0  # The log of the probability at the deadline.

    def next_round(self, weight: float, on_stage: Callable[[], object]) -> Round:
        climber = self.climber
        climb = climber.begin(len(self.rounds), weight * self.efforts[0])
        while not (climb.trouble or climb.exhausted):
            climb = climber.stage(climb)
            on_stage()
            peak = float(climb.resolved - np.max(climb.ladder.tally.log_exposure))
            lowest = peak - climb.level  # The log probability of a bin on the level.
            if lowest < self.end - REACH:
                curve = _curve(_total({key: flux.log for key, flux in counted(climber, climb).items()}))
                if lowest < self.end - REACH - _FRINGE or np.any(
                    (lowest + 1 < curve[-1]) & (curve[-1] < self.end - REACH)
                ):
                    break
        return Round(weight, climb.steps, counted(climber, climb), climb.trouble if climber.is_stuck(climb) else None)


class Deadline(Quest):
    def __init__(self, expedition: Expedition, course: Course, advice: Advice) -> None:
        super().__init__(expedition)
        ascent = expedition.planned(course, "by the deadline", advice, further=REACH)
        if ascent is None:
            raise ValueError(
                f"No walker reaches to by until={course.until:g}, even in noise thousands of times stronger. Check "
                "that it is zero or more somewhere that the noise can take the state."
            )
        self._basin, self._early, self._handover = Basin(course, ascent.name, [ascent]), list[Early](), 0
        edges = ascent.climber.mesh.edges
        assert edges is not None
        self.t = edges[1:]

    @property
    def ascents(self) -> list[Ascent]:
        return [*self._basin.ascents, *self._early]

    def estimate(self, logs: dict[Ascent, Logs]) -> Estimates:
        main, sets = self._basin.ascents[0], self._basin.course.sets
        assert sets is not None
        nothing = np.full((self.expedition.settings.replicas + 1, len(self.t)), -np.inf)
        cells = np.logaddexp(nothing, _total(logs[main]))
        for early in self._early:
            cells[:, : self._handover] = np.logaddexp(nothing, _total(logs[early]))[:, : self._handover]
        by_set = self._basin.logs(logs)
        shares = np.array([logsumexp(by_set.get(Destination("set", n), nothing), axis=1) for n in range(sets.count)]).T
        return {"log_probability": _curve(cells), "log_shares": shares - logsumexp(shares, axis=1, keepdims=True)}

    def main(self, estimates: Estimates) -> np.ndarray:
        return estimates["log_probability"][:, -1]

    def grow(self) -> bool:
        estimates, main = self.estimates(), self._basin.ascents[0]
        curve = estimates["log_probability"][-1]
        if not np.isfinite(curve[-1]):
            return False
        if not self._early:
            climber = dataclasses.replace(main.climber, goal=None, ranks=None, stream=(*main.climber.stream, _STREAM))
            efforts = np.array([max(_WORK / climber.plan.work, _LEAST_STEPS)])
            stages = [0.0] * math.ceil((REACH - curve[-1]) / 2)
            self._early = [Early("before the deadline", climber, stages, efforts, 0, end=float(curve[-1]))]
            self._handover = int(np.searchsorted(curve, curve[-1] - _HANDOVER))
            self.expedition.ascents += self._early
        elif self._reach(_GOOD_ERROR) >= REACH or len(self._early[0].rounds) >= _MOST_ROUNDS or self._ends_sooner():
            rough = not np.all(jackknife_error(estimates["log_shares"]) < _ROUGH)
            return rough and self._basin.widen(self.expedition, DEEPEST_SHARE)
        self.expedition.extend(self._early[0], max(self._early[0].weight, 1))
        return True

    def given(self) -> np.ndarray:
        """The times at which the curve has been sampled well enough for its error bars to hold."""
        return self._given(_WORST_ERROR)

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        reach = self._reach(_WORST_ERROR)
        note = (
            f"The curve is given to {reach:.3g} below its last value. Earlier arrivals were seen too seldom, or never."
        )
        return (), (), (note,) * (reach < REACH)

    def _given(self, worst: float) -> np.ndarray:
        rows = self.estimates()["log_probability"]
        with np.errstate(invalid="ignore"):
            sound = (jackknife_error(rows) < worst) & (rows[-1] > rows[-1, -1] - REACH - _FRINGE)
        given = np.logical_and.accumulate(sound[::-1])[::-1]
        # Where the climbs stopped, the few arrivals that were seen are too few to be a fair sample.
        deep = np.flatnonzero(rows[-1] < rows[-1, -1] - REACH)
        given[: deep[-1] if len(deep) else 0] &= rows[-1, : deep[-1] if len(deep) else 0] > rows[-1, -1] - REACH - 2
        return given

    def _reach(self, worst: float) -> float:
        curve = self.estimates()["log_probability"][-1]
        return float(curve[-1] - curve[self._given(worst)].min(initial=curve[-1]))

    def _ends_sooner(self) -> bool:
        """Whether nothing at all arrives before the earliest time that is well known."""
        curve = self.estimates()["log_probability"][-1]
        return not np.isfinite(curve[~self._given(_GOOD_ERROR)]).any()


class Horizon(Quest):
    """The mean time under a drive that never repeats, from a deadline by which every walker has arrived."""

    def __init__(self, expedition: Expedition, ascent: Ascent) -> None:
        super().__init__(expedition)
        self._ascent = ascent

    @property
    def ascents(self) -> list[Ascent]:
        return [self._ascent]

    def estimate(self, logs: dict[Ascent, Logs]) -> Estimates:
        edges, sets = self._ascent.climber.mesh.edges, self._ascent.climber.course.sets
        assert edges is not None
        assert sets is not None
        nothing = np.full((self.expedition.settings.replicas + 1, len(edges) - 1), -np.inf)
        cells = np.array([logs[self._ascent].get(Destination("set", n), nothing) for n in range(sets.count)])
        arrived = logsumexp(cells, axis=(0, 2))
        time = logsumexp(cells + np.log((edges[1:] + edges[:-1]) / 2), axis=(0, 2)) - arrived
        return {"log_mean_time": time, "log_shares": (logsumexp(cells, axis=2) - arrived).T, "arrived": arrived}

    def main(self, estimates: Estimates) -> np.ndarray:
        return estimates["log_mean_time"]

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        left, until = -math.expm1(self.estimates()["arrived"][-1]), self._ascent.climber.course.until
        doubt = (
            f"A share of {left:.2g} of the walkers had not arrived by t = {until:.4g}, and is left out. The mean time "
            "may be much longer, or infinite. Give until for the probability by a deadline."
        )
        return (doubt,) * (left > 1e-5), (), ()


def _total(logs: Logs) -> np.ndarray:
    return logsumexp(list(logs.values()), axis=0) if logs else np.full((1, 1), -np.inf)


def _curve(cells: np.ndarray) -> np.ndarray:
    return np.minimum(np.logaddexp.accumulate(cells, axis=1), 0)
