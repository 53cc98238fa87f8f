"""Choose the reaction coordinate by trial: that whose pilot run promises the wanted error for the least work."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.guidance import Guidance
from fmcjax._montecarlo.passage.survey import OUT_OF_STEPS

# In units of work, of which two cores do some 3e7 in a second.
COMPILING = 1e8  # A kernel for one more coordinate.
_FIRST_BUDGET = 4e8  # Of a pilot run, for each `_USUAL_DEPTH` of the climb.
_USUAL_DEPTH = 20.0
_SHARE_FOR_TRIALS = 0.2  # Of the work that the best coordinate so far would need.
ELUDING = 0.05  # The share of the scouts' escapes that may get past the levels.
_DISAGREEMENT = 3.0  # Standard errors between two pilot runs.


class CoordinateTrial(NamedTuple):
    guidance: Guidance
    ascent: Ascent
    eluding: float  # The share of the scouts' escapes that get past its levels.

    @property
    def is_sound(self) -> bool:
        return self.ascent.trouble is None and self.eluding <= ELUDING

    @property
    def is_out_of_steps(self) -> bool:
        return str(self.ascent.trouble).endswith(OUT_OF_STEPS)

    @property
    def is_stuck(self) -> bool:
        """Whether its walkers blew up or were trapped, as they would be on any coordinate."""
        return str(self.ascent.trouble).endswith(self.ascent.climber.remedy)

    @property
    def work(self) -> float:
        """That of the trial itself."""
        return COMPILING + self.ascent.planning * self.ascent.climber.plan.work


def try_coordinates(
    candidates: Iterable[Guidance],
    tried: Callable[[Guidance, float], CoordinateTrial],
    depth: float,
    tolerance: float,
    plain_work: Callable[[list[CoordinateTrial]], float],
) -> list[CoordinateTrial]:
    """Trials, for as long as another could save more than it costs. `tried` takes a budget.

    `plain_work` says what plain walkers would need, as far as the trials so far show.
    """
    trials: list[CoordinateTrial] = []
    left = min(_FIRST_BUDGET * max(depth / _USUAL_DEPTH, 1), max(_SHARE_FOR_TRIALS * plain_work([]), COMPILING))
    for guidance in candidates:
        trials.append(tried(guidance, left))
        if trials[-1].is_stuck:
            break
        best = best_of(trials)
        least = min(plain_work(trials), math.inf if best is None else best.ascent.forecast.work(tolerance))
        left = min(_SHARE_FOR_TRIALS * least - sum(each.work for each in trials[1:]), left)
        if left < trials[-1].work:
            break
    return trials


def best_of(trials: list[CoordinateTrial]) -> CoordinateTrial | None:
    """A poor coordinate misses the rare walkers that carry the flux, so one that finds less than another is out."""
    sound = [each for each in trials if each.is_sound]

    def finds_less(trial: CoordinateTrial, other: CoordinateTrial) -> bool:
        own, theirs = trial.ascent.forecast, other.ascent.forecast
        return theirs.log_flux - own.log_flux > _DISAGREEMENT * math.sqrt(own.variance + theirs.variance)

    kept = [each for each in sound if not any(finds_less(each, other) for other in sound)]
    return min(kept, key=lambda each: each.ascent.forecast.work(1.0), default=None)
