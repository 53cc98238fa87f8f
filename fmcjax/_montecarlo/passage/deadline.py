"""The probability of having arrived by each time.

One ascent follows the likeliest way of arriving by the deadline. Earlier arrivals are far rarer, and come from
another.
"""

import math

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.course import Course, Destination
from fmcjax._montecarlo.passage.early import FRINGE, REACH, Early, work_of_a_step
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.findings import NoEscapeError
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.passage.quest import DEEPEST_SHARE, Basin, Estimates, Logs, Quest
from fmcjax._montecarlo.passage.trial import COMPILING
from fmcjax._montecarlo.stage.stitching import jackknife_error

_HANDOVER, _PRECISE = 3.0, 0.07  # The main ascent gives the curve to so far below its end, or while it has this error.
_WORST_ERROR, _GOOD_ERROR = 0.5, 0.4
_STARTING = 3 * COMPILING  # The work of scouting and compiling, which no count of steps holds.
_ROUGH = 0.2


class Deadline(Quest):
    def __init__(self, expedition: Expedition, course: Course, advice: Advice) -> None:
        super().__init__(expedition)
        try:
            ascent = expedition.planned(course, "by the deadline", advice, further=REACH)
        except NoEscapeError as effort:
            raise ValueError(
                f"No walker reaches to by until={course.until:g}, {effort}. Check that it is zero or more somewhere "
                "that the noise can take the state."
            ) from None
        self._basin, self._early, self._handover = Basin(course, ascent.name, [ascent]), list[Early](), 0
        self.t = ascent.climber.moments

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
        estimates = self.estimates()
        if not np.isfinite(estimates["log_probability"][-1, -1]) or self.error() > self.statistical_tolerance:
            return False
        rough = not np.all(jackknife_error(estimates["log_shares"]) < _ROUGH)
        return rough and self._basin.widen(self.expedition, DEEPEST_SHARE)

    def complete(self) -> None:
        """The curve's early times, for at most as much work as its last value has taken."""
        expedition = self.expedition
        main = self._basin.ascents[0]
        rows = self.estimates()["log_probability"]
        curve, spent = rows[-1], sum(each.steps * each.climber.plan.work for each in self.ascents)
        work = main.climber.plan.work
        budget = min(spent / work + _STARTING / work_of_a_step(main.climber), expedition.work_left / work)
        if not np.isfinite(curve[-1]) or budget <= 0 or any(each.trouble for each in self.ascents):
            return
        is_known = (jackknife_error(rows) < _PRECISE) | (curve > curve[-1] - _HANDOVER)
        self._handover = int(np.sum(~np.logical_and.accumulate(is_known[::-1])))
        opens = self._handover > 0 and curve[self._handover - 1] == -np.inf
        if opens and main.climber.process.scheme.continuous:  # A curve cannot jump, unless a set does.
            return
        expedition.announce("surveying earlier times")
        early = Early.before(main, self._handover, float(curve[-1]), budget, expedition.bar.update)
        self._early.append(early)
        expedition.ascents.append(early)
        expedition.extend(early, 1)
        while not (early.trouble or self._reach(_GOOD_ERROR) >= REACH or self._ends_sooner()):
            expedition.report(self)
            weight = min(early.weight, early.affordable_weight)
            if weight < early.weight / 4:
                return
            expedition.extend(early, weight)

    def given(self) -> np.ndarray:
        """The times at which the curve has been sampled well enough for its error bars to hold."""
        return np.append(self._given(_WORST_ERROR)[:-1], True)

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        given = self.given()
        if given.all():
            return (), (), ()
        note = (
            f"The curve begins at t = {self.t[given][0]:.4g}, {self._reach(_WORST_ERROR):.3g} below its last value. It "
            "is NaN before that, where there are no arrivals, or too few to follow with as much work again. For an "
            "earlier time, lower until."
        )
        return (), (), (note,)

    def _given(self, worst: float) -> np.ndarray:
        rows = self.estimates()["log_probability"]
        with np.errstate(invalid="ignore"):
            sound = (jackknife_error(rows) < worst) & (rows[-1] > rows[-1, -1] - REACH - FRINGE)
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
        edges, sets = np.append(0, self._ascent.climber.moments), self._ascent.climber.course.sets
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
