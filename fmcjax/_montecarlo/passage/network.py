"""The mean time to some sets, through any basins on the way.

A walker can stay in a basin for longer than any stage could wait. So each basin is climbed on its own, from the states
in which walkers enter it, and the mean times and branching ratios are joined as those of a renewal process.
"""

import contextlib
import dataclasses
import math

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.course import Destination
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.findings import NoEscapeError
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.passage.quest import DEEPEST_SHARE, Basin, Estimates, Logs, Quest
from fmcjax._montecarlo.planning.poles import with_poles
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.stitching import jackknife_error

_MOST_BASINS = 16
_OFTEN = 10.0  # A basin that is visited more often than this may be left in the end by a way that no climb has seen.
_MARGIN = 4.0
_ROUGH = 0.2  # The error beyond which a set's share gets a climb of its own.
_DEEPER = (15.0, 60.0, 240.0, 1000.0)  # Where no way to a set is known, one is sought so far below each first way out.


class Network(Quest):
    def __init__(self, expedition: Expedition, first: Basin) -> None:
        super().__init__(expedition)
        assert first.course.sets is not None
        self.basins, self._sets, self._unexplored = [first], first.course.sets.count, set[int]()

    @property
    def ascents(self) -> list[Ascent]:
        return [ascent for basin in self.basins for ascent in basin.ascents]

    def estimate(self, logs: dict[Ascent, Logs]) -> Estimates:
        time, ends, _ = self._solved(logs)
        reached = logsumexp(ends[:, :-1], axis=1, keepdims=True)
        time = np.where(np.isfinite(ends[-1, -1]), np.inf, time)
        return {"log_mean_time": time, "log_shares": ends[:, :-1] - reached}

    def main(self, estimates: Estimates) -> np.ndarray:
        return estimates["log_mean_time"]

    def grow(self) -> bool:
        logs = self.logs()
        for basin in self.basins:
            for key in basin.logs(logs):
                if key.kind == "attractor" and key.number not in (*self._homes, *self._unexplored):
                    self._enter(basin, key)
                    return True
        with np.errstate(all="ignore"):
            _, ends, visits = self._solved(logs)
            unreached = not np.isfinite(ends[-1, :-1]).any()
            rough = not np.all(jackknife_error(self.estimate(logs)["log_shares"]) < _ROUGH)
        if unreached:
            return any(basin.widen(self.expedition, deeper) for deeper in _DEEPER for basin in self.basins[::-1])
        counts = np.nan_to_num(visits[-1], posinf=0).tolist()
        often = ((basin, count) for basin, count in zip(self.basins, counts, strict=True) if count > math.log(_OFTEN))
        if any(basin.widen(self.expedition, count + _MARGIN) for basin, count in often):
            return True
        return rough and any(basin.widen(self.expedition, DEEPEST_SHARE) for basin in self.basins)

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        with np.errstate(all="ignore"):
            _, ends, _ = self._solved(self.logs())
        doubts, cautions = [], []
        if self._unexplored:
            doubts.append(
                f"Walkers reach {len(self._unexplored)} basin(s) from which they were not followed, since there are "
                f"more than {_MOST_BASINS} or no way out was found. The time spent there is left out."
            )
        if np.isfinite(ends[-1, -1]):
            cautions.append(
                f"The mean time is infinite: a share of {math.exp(ends[-1, -1]):.2g} of the walkers runs off to "
                "infinity, or dies at a root of the noise, and never arrives. Give first_passage a deadline."
            )
        elif not np.isfinite(ends[-1, :-1]).any() and not any(each.trouble for each in self.ascents):
            doubts.append("No walker reached a set: they only moved among other basins.")
        return tuple(doubts), tuple(cautions), ()

    def last_leg(self) -> Ascent:
        logs = self.logs()
        with np.errstate(all="ignore"):
            visits = np.nan_to_num(self._solved(logs)[2][-1], nan=0, posinf=0)
        flows = {}
        for basin, count in zip(self.basins, visits, strict=True):
            total = logsumexp([-np.inf, *(rows[-1, 0] for rows in basin.logs(logs).values())])
            for ascent in basin.ascents:
                arriving = [rows[-1, 0] for key, rows in logs[ascent].items() if key.kind == "set"]
                flows[ascent] = count - total + logsumexp([-np.inf, *arriving])
        return max(flows, key=lambda ascent: flows[ascent])

    @property
    def _homes(self) -> list[int | None]:
        return [basin.course.home for basin in self.basins]

    def _enter(self, source: Basin, destination: Destination) -> None:
        course, D, number = source.course, source.course.well.D, destination.number
        attractor = course.landmarks.at(number, D)
        entries = [each.entries[destination] for each in source.ascents if destination in each.entries]
        x, t = [*entries, (attractor.x, attractor.t)][0]
        course = dataclasses.replace(
            course, well=with_poles(Well(course.well.system, attractor, D)), x=x, t=t, home=number, steady=True
        )
        name = f"from {attractor}"
        self._unexplored.add(number)
        if len(self.basins) < _MOST_BASINS:
            with contextlib.suppress(NoEscapeError):
                self.basins.append(Basin(course, name, [self.expedition.planned(course, name, Advice())]))
                self._unexplored.remove(number)

    def _solved(self, logs: dict[Ascent, Logs]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the first basin, in logs: the mean time, the chances of each set and of none, and each basin's visits.

        The basins are eliminated one by one with no subtraction, so the smallest chances keep their digits.
        """
        count, homes = len(self.basins), self._homes
        rates = np.full((self.expedition.settings.replicas + 1, count, count + self._sets + 1), -np.inf)
        for row, basin in enumerate(self.basins):
            for key, rows in basin.logs(logs).items():
                if key.kind != "attractor" or key.number in homes:
                    column = {
                        "set": count + key.number,
                        "attractor": key.kind == "attractor" and homes.index(key.number),
                    }.get(key.kind, -1)
                    rates[:, row, column] = np.logaddexp(rates[:, row, column], rows[:, 0])
        dwell = -logsumexp(rates, axis=2, keepdims=True)
        table = np.concatenate(
            [rates + dwell, dwell, np.broadcast_to(np.log(np.eye(count)), (len(rates), count, count))], axis=2
        )
        for own in reversed(range(count)):
            table[:, own, own] = -np.inf
            table[:, own] -= logsumexp(table[:, own, : rates.shape[2]], axis=1, keepdims=True)
            through = np.nan_to_num(
                table[:, :own, own, None] + table[:, None, own], nan=-np.inf, posinf=np.inf, neginf=-np.inf
            )
            table[:, :own], table[:, :own, own] = np.logaddexp(table[:, :own], through), -np.inf
        ends, time, visits = np.split(table[:, 0, count:], [self._sets + 1, self._sets + 2], axis=1)
        return time[:, 0], np.where(np.isnan(ends), -np.inf, ends), visits
