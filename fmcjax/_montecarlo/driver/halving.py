"""The check of the time step for a landscape: which of its numbers are compared, and the climbs at half the step."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.climbing.step_check import StepCheck
from fmcjax._montecarlo.driver.estimate import Combined, combine, estimate
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.stage.stitching import Tally, add_tallies, jackknife_error

_BANDS = 3  # Of depth, in each of which the density is compared.
_WELL_KNOWN = 0.3  # The largest standard error of a cell that is compared.


class HalfStepRounds:
    """The same climbs as those of finished `rounds`, by a share of the replicas and at half the step.

    Attributes:
        steps: The walker-steps that they have taken.
    """

    def __init__(self, rounds: Rounds, on_stage: Callable[[], object]) -> None:
        self._rounds, self._on_stage = rounds, on_stage
        self._samplers = [sampler.for_the_check() for sampler in rounds.samplers]
        self._tallies: list[Tally | None] = [None] * len(self._samplers)
        self._climbs = 0
        self._sound = True
        self._combined = rounds.combined()
        self._bands = _bands(self._combined)
        self.steps = 0

    @property
    def climbs_in_a_share(self) -> int:
        return math.ceil(self._rounds.effort / self._rounds.most_effort())

    def check(self) -> StepCheck:
        rows, depth = self._compared(self._combined), max(climb.level for climb in self._rounds.climbs)
        return step_check.check_step(rows, self._at_half_the_step, self._rounds.settings, depth)

    def _at_half_the_step(self, shares: int) -> tuple[np.ndarray, float]:
        while self._climbs < shares * self.climbs_in_a_share:
            self._climb(step_check.SHARE * self._rounds.effort / self.climbs_in_a_share)
        pairs = zip(self._samplers, self._tallies, strict=True)
        halved = combine([estimate(sampler.plan, tally) for sampler, tally in pairs if tally], self._rounds.depths())
        values = self._compared(halved)[-1]
        # Walker-steps of half the length cover half the time.
        return values if self._sound else np.nan * values, 2 / (shares * step_check.SHARE)

    def _climb(self, effort: float) -> None:
        for own, sampler in enumerate(self._samplers):
            climb = sampler.begin(self._climbs, effort, self._rounds.climbs[own])
            while not sampler.finished(climb):
                climb = sampler.stage(climb)
                self._on_stage()
            self._sound &= climb.trouble is None
            self._tallies[own] = add_tallies(self._tallies[own], climb.ladder.tally)
            self.steps += climb.steps
        self._climbs += 1

    def _compared(self, combined: Combined) -> np.ndarray:
        """The jackknife of the density in each band, relative to the run's own, and then of the rates."""
        ratios = (combined.log_density[:, band] - self._combined.log_density[-1, band] for band in self._bands)
        columns = [logsumexp(each, axis=1) - math.log(each.shape[1]) for each in ratios]
        if self._rounds.rate_error(self._combined) > 0:
            columns.append(combined.log_rate)
        between = combined.log_rates.reshape(len(combined.log_rate), -1)
        return np.column_stack([*columns, between])


def _bands(combined: Combined) -> list[np.ndarray]:
    """Masks of cells, the deepest first."""
    log_density = combined.log_density[-1]
    with np.errstate(invalid="ignore"):
        known = combined.wanted & (jackknife_error(combined.log_density) < _WELL_KNOWN)
    if not known.any():
        return []
    edges = np.linspace(log_density[known].min(), log_density[known].max(), _BANDS + 1)
    bands = [known & (low <= log_density) & (log_density <= high) for low, high in itertools.pairwise(edges)]
    return [band for band in bands if band.any()]
