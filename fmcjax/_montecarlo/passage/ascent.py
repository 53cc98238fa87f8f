"""Rounds of climbs through fixed levels. Nothing in them adapts to their own luck, so they are unbiased."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.course import Destination
from fmcjax._montecarlo.passage.survey import OUT_OF_STEPS
from fmcjax._montecarlo.passage.usefulness import Crossings, hidden_variance, shares, variances
from fmcjax._montecarlo.stage.kernel import BLOCK

# The steps of one stage and the work of one round, at most. More would overfill pools, or keep a checkpoint waiting.
_MOST_IN_A_STAGE, _MOST_IN_A_ROUND = 2**25, 3e8
_LEAST_LIMIT = 16.0  # On the weight of a round, however dear its steps.
_LEAST_BLOCKS = 3
_MOST_WAITING = 2.0  # Steps over effort in a round. A short pilot run waits longer for its last walkers.
_NEVER = -1e30  # Stands for the log of zero.
_GUESSED_VARIANCE = 1e-3  # Of a rough stage that leaves no lines of descent.
_PILOT, _FIRST_ROUND = 16, 17  # The numbers of their climbs. Surveys have the lower ones.


class Flux(NamedTuple):
    """Into one destination: its rate, or under a deadline the probability since the moment before."""

    log: np.ndarray  # (replicas + 1, moments), as the jackknife's rows.
    slopes: np.ndarray  # (replicas + 1, moments, parameters)

    def at_moments(self, own: np.ndarray, wanted: np.ndarray) -> "Flux":
        """Another device or release may plan other steps. The log of the curve is then read between its `own` times."""
        if np.array_equal(own, wanted):
            return self
        curves = np.maximum(np.logaddexp.accumulate(self.log, axis=1), _NEVER)
        curves = np.array([np.interp(np.append(0, wanted), own, curve, left=_NEVER) for curve in curves])
        with np.errstate(divide="ignore"):
            log = curves[:, 1:] + np.log(-np.expm1(np.minimum(-np.diff(curves), 0)))
        slopes = self.slopes[:, np.searchsorted(own[:-1], wanted)]
        return Flux(np.where(log > -math.sqrt(-_NEVER), log, -np.inf), slopes)


Fluxes = dict[Destination, Flux]


class Round(NamedTuple):
    weight: float  # In proportion to its effort.
    steps: int
    fluxes: Fluxes
    trouble: str | None


class PilotEstimate(NamedTuple):
    """What a pilot run found."""

    log_flux: float = -math.inf  # Into all destinations together.
    variance: float = math.inf  # Of that.
    work_for_unit_variance: float = math.inf

    def work(self, error: float) -> float:
        return self.work_for_unit_variance / error**2


@dataclasses.dataclass(eq=False)
class Ascent:
    """The work so far on one course. A round of weight `w` is expected to have a variance of `1 / w` in its log."""

    name: str
    climber: Climber
    levels: list[float]
    efforts: np.ndarray  # Of each stage, for a weight of 1.
    planning: int  # The steps before the first round.
    trouble: str | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    entries: dict[Destination, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)
    scouted: dict[Destination, float] = dataclasses.field(default_factory=dict)  # Each one's share of the scouts.
    rounds: list[Round] = dataclasses.field(default_factory=list)
    checks: list[Round] = dataclasses.field(default_factory=list)  # At half the step. Only their last rows count.
    blew_up: bool = False
    forecast: PilotEstimate = dataclasses.field(default_factory=PilotEstimate)

    @property
    def steps(self) -> int:
        return self.planning + sum(each.steps for each in (*self.rounds, *self.checks))

    @property
    def weight(self) -> float:
        return sum(each.weight for each in self.rounds)

    @property
    def work_of_a_weight(self) -> float:
        steps = sum(each.steps for each in self.rounds) / self.weight if self.rounds else self.efforts.sum()
        return steps * self.climber.plan.work

    @property
    def most_weight(self) -> float:
        """Of one round."""
        work = self.efforts * self.climber.plan.work
        if len(work) == 1:  # No pool is used again.
            return max(_MOST_IN_A_ROUND / 2 / work[0], 1)
        affordable = max(_MOST_IN_A_ROUND / work.sum(), _LEAST_LIMIT)
        return min(_MOST_IN_A_STAGE / self.efforts.max(), affordable)

    @property
    def least_weight(self) -> float:
        """Below this, most of a stage would be spent in waiting for its last walkers."""
        plan = self.climber.plan
        return min(
            _LEAST_BLOCKS * BLOCK * plan.walkers * self.climber.running / np.median(self.efforts),
            _MOST_IN_A_ROUND / 8 / self.work_of_a_weight,
        )

    def stages(self, climber: Climber, first: Climb, weight: float, plenty: float = 0) -> Iterator[Climb]:
        """The last has at least the effort of the weight `plenty`, which brings about so many arrivals."""
        climb = first
        for level, effort in zip(self.levels, self.efforts, strict=True):
            yield (climb := climber.at_level(climb, level, max(weight, plenty * (level == math.inf)) * effort))
            if climb.trouble:
                return

    def next_round(self, weight: float, on_stage: Callable[[], object]) -> Round:
        return self._round(self.climber, len(self.rounds), weight, on_stage)

    def next_check(self, weight: float, on_stage: Callable[[], object]) -> Round:
        """A round at half the step, which takes the walker-steps of an ordinary one of this weight."""
        return self._round(self.climber.for_the_check(), len(self.checks), weight, on_stage)

    def _round(self, climber: Climber, number: int, weight: float, on_stage: Callable[[], object]) -> Round:
        climb = first = climber.begin(_FIRST_ROUND + number, weight * self.efforts[0])
        for climb in self.stages(climber, first, weight):  # noqa: B007
            on_stage()
        return Round(weight, climb.steps, counted(climber, climb), climb.trouble)

    def fluxes(self) -> Fluxes:
        return mean_fluxes(self.rounds)

    def pilot(self, rough: Climber, budget: float, on_stage: Callable[[], object]) -> None:
        """Share the effort among the stages as the variances of a rough climb ask, and keep some of its arrivals.

        It gives up after a `budget` of walker-steps.
        """
        history: list[Crossings] = []
        for climb in self.stages(rough, rough.begin(_PILOT, self.efforts[0]), 1):
            history.append(Crossings.of(rough, climb, history[-1] if history else None))
            on_stage()
            if climb.steps > budget and len(history) < len(self.levels):
                climb = dataclasses.replace(
                    climb, trouble=climb.trouble or f"The pilot run was too dear.{OUT_OF_STEPS}"
                )
                break
        self.planning, self.trouble = self.planning + climb.steps, climb.trouble
        self.climber = dataclasses.replace(self.climber, patience=climb.patience, pace=climb.pace)
        if climb.trouble:
            return
        last, parts = history[-1], np.full(len(history), _GUESSED_VARIANCE)
        hidden = 1.0
        if rough.settings.traced:
            own = variances(history, shares(rough, history)) if len(last.bin) else np.ones(len(history))
            parts = np.where(own > 0, own, parts)
            hidden = hidden_variance(rough, history, parts)
        roots = np.sqrt(parts * self.efforts)
        roots = np.maximum(roots, 0.5 * np.median(roots))
        work_for_an_effort = climb.steps * rough.plan.work / self.efforts.sum()
        self.efforts = roots * roots.sum()
        fluxes = [flux.log[-1] for flux in counted(rough, climb).values()]
        if fluxes:
            work = hidden * self.efforts.sum() * min(work_for_an_effort, _MOST_WAITING * rough.plan.work)
            self.forecast = PilotEstimate(float(logsumexp(fluxes)), hidden * parts.sum(), work)
        for destination in rough.destinations:
            rows = np.isin(last.bin[last.kept], rough.bins(destination))
            if rows.sum() >= 8:
                self.entries[destination] = (last.x[rows], rough.steps.time(last.tick[rows]))


def mean_fluxes(rounds: list[Round]) -> Fluxes:
    found: Fluxes = {}
    total = sum(each.weight for each in rounds)
    for destination in dict.fromkeys(key for each in rounds for key in each.fluxes):
        parts = [(each.weight, each.fluxes[destination]) for each in rounds if destination in each.fluxes]
        logs = np.array([flux.log + math.log(weight / total) for weight, flux in parts])
        with np.errstate(invalid="ignore"):
            weights = np.nan_to_num(softmax(logs, axis=0))[..., None]
        found[destination] = Flux(logsumexp(logs, axis=0), np.sum(weights * [f.slopes for _, f in parts], axis=0))
    return found


def counted(climber: Climber, climb: Climb) -> Fluxes:
    """Into each destination that the course seeks, and that a walker reached."""
    tally, course, alive = climb.ladder.tally, climber.course, ~climber.absorbing
    log_p, scale = np.asarray(tally.log_probability(), float), np.zeros((len(tally.visits), 1))
    scores, usual = np.zeros((*log_p.shape, 0)), np.zeros(())
    if tally.scores is not None:
        scores, known = map(np.asarray, tally.score_by_bin())
        usual = usual if course.counts_walkers else tally.mean_score(alive)[:, None]
    if not course.counts_walkers:
        # A path touches a set half way through its last step, on average.
        sets = [climber.bins(each).start for each in climber.destinations if each.kind == "set"]
        weights = alive - 0.5 * climber.process.scheme.continuous * np.isin(np.arange(len(alive)), sets)
        scale = logsumexp(log_p[:, weights != 0], 1, weights[weights != 0], keepdims=True) + math.log(climber.plan.dt)
    found = {}
    for destination in filter(course.seeks, climber.destinations):
        bins = np.array(climber.bins(destination))
        if np.isfinite(log_p[-1, bins]).any():
            own = scores[:, bins] if tally.scores is None else _filled(scores[:, bins], known[:, bins])
            found[destination] = Flux(np.nan_to_num(log_p[:, bins] - scale, nan=-np.inf, neginf=-np.inf), own - usual)
    return found


def _filled(scores: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Scores are read at only some steps, so a moment without one takes the nearest that there is."""
    apart = np.abs(np.subtract.outer(*[np.arange(known.shape[1])] * 2))
    nearest = np.array([np.where(row, apart, len(row)).argmin(axis=1) for row in known])
    return np.take_along_axis(scores, nearest[..., None], axis=1)
