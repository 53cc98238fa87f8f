"""What is estimated from the fluxes of some ascents, and the rounds that make it precise enough."""

import abc
import dataclasses
import math

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.climbing.climb import blew_up
from fmcjax._montecarlo.climbing.step_check import StepCheck
from fmcjax._montecarlo.driver.slopes import TILT
from fmcjax._montecarlo.driver.verdict import step_doubts
from fmcjax._montecarlo.passage.ascent import Ascent, Fluxes, mean_fluxes
from fmcjax._montecarlo.passage.course import Course, Destination
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.findings import NoEscapeError
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.stage.stitching import jackknife_error

Logs = dict[Destination, np.ndarray]  # The jackknife's rows of each flux.
Estimates = dict[str, np.ndarray]  # The same, of each field of a result.

_FIRST, _SIDE = 0.8, 60.0  # The weight of a first round: of the main ascent, over the tolerance squared; of any other.
_AIM = 0.9  # Of the tolerance.
_HOPELESS = 20.0  # Budgets. A run that would need more stops at once.
_WELL_SEEN = 0.02  # The share of a climb's arrivals from which a destination needs no climb of its own.
_MOST_SWEEPS, _ROUGHLY = 4, 1.5
DEEPEST_SHARE = 100.0  # How far below the commonest set a rare one is looked for.
_SLOPE_ERROR, _SLOPE_WORK = 0.02, 3e8


@dataclasses.dataclass(eq=False)
class Basin:
    """The ascents from one place. Each later one is for the destinations that those before it saw too seldom."""

    course: Course
    name: str
    ascents: list[Ascent]
    searched: float = 0.0  # How much deeper than its first way out no other was found.

    def logs(self, each: dict[Ascent, Logs]) -> Logs:
        found: Logs = {}
        for ascent in self.ascents:
            course, own = ascent.climber.course, each[ascent]
            if course.counts_walkers and not self.course.counts_walkers:
                rate_of_ending = logsumexp(list(each[self.ascents[0]].values()), axis=0)
                own = {key: rows + rate_of_ending for key, rows in own.items()}
            found = {key: rows for key, rows in found.items() if key in course.ignored} | own
        return found

    def widen(self, expedition: Expedition, deeper: float) -> bool:
        """Whether an ascent could be added, to a way out that is at most so much `deeper` than the first."""
        if deeper < self.searched + 2 or len(self.ascents) >= _MOST_SWEEPS or any(a.trouble for a in self.ascents):
            return False
        totals = {key: logsumexp(flux.log[-1]) for key, flux in self.ascents[-1].fluxes().items()}
        least = logsumexp([-math.inf, *totals.values()]) + math.log(_WELL_SEEN)
        ignored = self.ascents[-1].climber.course.ignored | {key for key, total in totals.items() if total >= least}
        course, name = dataclasses.replace(self.course, ignored=ignored), f"{self.name}, sweep {len(self.ascents) + 1}"
        if course.counts_walkers and not self.course.counts_walkers:
            name += ", by walkers"  # Checkpoints of format 2 hold rates under the plain name.
        deepest = _ROUGHLY * (self.ascents[0].climber.plan.terrain.depth + deeper)
        try:
            ascent = expedition.planned(course, name, Advice(), deepest=deepest)
        except NoEscapeError:
            ascent = None
        if ascent is None or ascent.trouble is not None:
            self.searched = deeper
            return False
        self.ascents.append(ascent)
        return True


class Quest(abc.ABC):
    """A subclass plans its first ascents as it is made."""

    def __init__(self, expedition: Expedition) -> None:
        self.expedition = expedition
        self.check = StepCheck()

    @property
    @abc.abstractmethod
    def ascents(self) -> list[Ascent]:
        """The main one first."""

    @abc.abstractmethod
    def estimate(self, logs: dict[Ascent, Logs]) -> Estimates: ...

    @abc.abstractmethod
    def main(self, estimates: Estimates) -> np.ndarray:
        """The rows of the number that the tolerance is for."""

    def grow(self) -> bool:
        """Add whatever the rounds so far have shown to be missing, and say whether anything was."""
        return False

    def complete(self) -> None:
        """Add whatever is of less use than the main estimate, once that is finished and checked."""
        return

    def last_leg(self) -> Ascent:
        """The one by which most walkers arrive."""
        return self.ascents[0]

    def remarks(self) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
        """Reasons of its own to doubt the result, to read it with care, and notes."""
        return (), (), ()

    def logs(self) -> dict[Ascent, Logs]:
        return {ascent: {key: flux.log for key, flux in ascent.fluxes().items()} for ascent in self.ascents}

    def estimates(self) -> Estimates:
        with np.errstate(all="ignore"):
            return self.estimate(self.logs())

    def error(self) -> float:
        """The statistical error of the main estimate."""
        return self._error(self.logs())

    @property
    def counted_bias(self) -> float:
        """The part of the step's estimated bias that the error bars include."""
        return min(max(each.climber.plan.bias for each in self.ascents), self.expedition.tolerance / 2)

    @property
    def statistical_tolerance(self) -> float:
        return math.sqrt(self.expedition.tolerance**2 - self.counted_bias**2)

    @property
    def blew_up(self) -> bool:
        return any(each.blew_up or blew_up(each.trouble) for each in self.ascents)

    def check_the_step(self) -> None:
        """Run each ascent again at half the step, and compare."""
        main, logs = self.ascents[0].climber, self.logs()
        if not main.process.scheme.continuous or any(each.trouble for each in self.ascents):
            return

        def compared(logs: dict[Ascent, Logs]) -> np.ndarray:
            with np.errstate(all="ignore"):
                estimates = self.estimate(logs)
            return np.column_stack([self.main(estimates), *np.transpose(estimates.get("log_shares", []))])

        def at_half_the_step(shares: int) -> tuple[np.ndarray, float]:
            halved = dict(logs)
            for each in self.ascents:
                self.expedition.check(each, shares * step_check.SHARE * each.weight)
                # A destination that the shorter run never saw may only be rare.
                seen = {key: flux.log for key, flux in mean_fluxes(each.checks).items() if key in logs[each]}
                halved[each] = logs[each] | seen if seen else {key: rows - np.inf for key, rows in logs[each].items()}
            # Walker-steps of half the length cover half the time.
            ratio = max(2 * each.weight / sum(check.weight for check in each.checks) for each in self.ascents)
            return compared(halved)[-1], ratio

        settings = self.expedition.settings
        self.check = step_check.check_step(compared(logs), at_half_the_step, settings, main.plan.terrain.depth)

    def pursue(self) -> None:
        expedition = self.expedition
        while not any(each.trouble for each in self.ascents):
            if waiting := [each for each in self.ascents if not each.rounds]:
                first = waiting[0] is self.ascents[0]
                expedition.extend(waiting[0], _FIRST / expedition.tolerance**2 if first else _SIDE)
            elif not (expedition.work_left > 0 and (self.grow() or self._sharpen() or self._steady_the_slopes())):
                return
            expedition.report(self)

    def slopes(self) -> Estimates:
        """The derivative of each estimate in each parameter, with that on a first axis."""
        columns = self._slope_rows()
        return {name: np.array([column[name][-1] for column in columns]) for name in self.estimates()}

    def doubts(self) -> tuple[str, ...]:
        expedition, error = self.expedition, math.hypot(self.error(), self.counted_bias)
        found = [text for ascent in self.ascents for text in (ascent.trouble, *ascent.doubts) if text]
        if not found and not error <= expedition.tolerance:
            steps = sum(each.steps for each in expedition.ascents)
            found.append(
                f"The error is {error:.2g}, above tolerance={expedition.tolerance:g}, after {steps:.3g} steps. Raise "
                "max_steps, or give a guide that follows the way out more closely."
            )
        found += self.check.doubts(self.ascents[0].climber.plan.dt, expedition.settings.dt is not None)
        for plan in (ascent.climber.plan for ascent in self.ascents):
            found += step_doubts(plan.dt, plan.bias, plan.terrain.depth)
        return tuple(dict.fromkeys(found))

    def _slope_rows(self) -> list[Estimates]:
        """For each parameter. Tilting the fluxes by their own slopes differentiates whatever follows from them."""
        fluxes: dict[Ascent, Fluxes] = {ascent: ascent.fluxes() for ascent in self.ascents}
        every, level, columns = [f.slopes for own in fluxes.values() for f in own.values()], self.estimates(), []
        for column in range(every[0].shape[-1] if every else 0):
            tilt = TILT / (max(np.abs(each[..., column]).max() for each in every) or 1)
            tilted = {a: {k: f.log + tilt * f.slopes[..., column] for k, f in own.items()} for a, own in fluxes.items()}
            with np.errstate(all="ignore"):
                columns.append({name: (rows - level[name]) / tilt for name, rows in self.estimate(tilted).items()})
        return columns

    def slope_error(self) -> float:
        """That of the gradient of the main estimate, as a share of its length; 0 if there is none."""
        rows = np.transpose([self.main(column) for column in self._slope_rows()])
        with np.errstate(all="ignore"):
            return (
                float(np.nan_to_num(np.linalg.norm(jackknife_error(rows)) / np.linalg.norm(rows[-1])))
                if rows.size
                else 0.0
            )

    def _steady_the_slopes(self) -> bool:
        """A gradient of zero would never be known to a share of itself, so this has a budget of its own."""
        short, expedition = (self.slope_error() / _SLOPE_ERROR) ** 2, self.expedition
        left = _SLOPE_WORK - sum(each.weight * each.work_of_a_weight for each in self.ascents)
        if short <= 1 or left <= 0:
            return False
        for each in self.ascents:
            expedition.extend(each, min(each.weight * max(short - 1, 0.5), left / each.work_of_a_weight))
        return True

    def _error(self, logs: dict[Ascent, Logs]) -> float:
        """Infinite where too few replicas saw anything, and 0 for a result that is infinite in every one."""
        with np.errstate(all="ignore"):
            rows = self.main(self.estimate(logs))
        return (
            0.0
            if np.isinf(rows).all() and any(logs.values())
            else float(np.nan_to_num(jackknife_error(rows), nan=np.inf, posinf=np.inf))
        )

    def _sharpen(self) -> bool:
        """One more round, where it gains most. It says whether one was needed and could be afforded."""
        expedition, logs, error = self.expedition, self.logs(), self.error()
        if error <= self.statistical_tolerance:
            return False
        still = {a: {k: np.broadcast_to(rows[-1], rows.shape) for k, rows in own.items()} for a, own in logs.items()}
        weights, costs = np.array([(each.weight, each.work_of_a_weight) for each in self.ascents]).T
        own = np.minimum([self._error(still | {each: logs[each]}) for each in self.ascents], 1) ** 2 * weights
        wanted = np.sqrt(own / costs) * np.sqrt(own * costs).sum() / (_AIM * self.statistical_tolerance) ** 2
        best = int(np.argmax(own / weights**2 / costs))
        if error < 1 and np.sum(np.maximum(wanted - weights, 0) * costs) > _HOPELESS * expedition.work_left:
            return False
        expedition.extend(
            self.ascents[best], float(np.clip(wanted[best] - weights[best], weights[best] / 4, 8 * weights[best]))
        )
        return True
