"""The measured check of the time step: a further quarter of the work is done at half the step, and compared.

The error may fall as slowly as `sqrt(dt)`, so a difference is never extrapolated. It calls for a shorter step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.time_step import allowed_bias
from fmcjax._montecarlo.stage.stitching import jackknife_error
from fmcjax._problem.evaluation import may_be_singular
from fmcjax._problem.model import Map, System

SHARE = 0.25  # Of the run's own walker-steps.
_MOST_HALVINGS = 3
_SIGNIFICANT, _SUSPICIOUS = 3.0, 2.5  # Standard errors.
# One run in a hundred shows such a difference by chance, so it is believed only after this many more shares.
_TO_CONFIRM = 3
_TOO_ROUGH = 0.7  # Beyond this standard error, a logarithm is too skewed to compare.


class StepCheck(NamedTuple):
    """How an estimate's logarithm changed at half the step. All is NaN if it could not be measured."""

    change: float = math.nan
    stderr: float = math.nan
    failed: bool = False

    @property
    def settings(self) -> dict[str, Any]:
        # Halving takes away half of a bias of first order.
        least_bias = 2 * _SIGNIFICANT * self.stderr
        return {"dt_change": self.change, "dt_change_stderr": self.stderr, "dt_detectable_bias": least_bias}

    def doubts(self, dt: float, given: bool) -> tuple[str, ...]:
        if not self.failed:
            return ()
        remedy = "Lower dt, or leave it out." if given else "Shorter steps did not settle it within the budget."
        return (
            f"The time step dt={dt:.3g} is too long for this model: halving it changes a logarithm by "
            f"{self.change:+.2g} ± {self.stderr:.2g}, and the whole bias may be several times that. {remedy}",
        )


# Given a number of shares, it brings the work at half the step up to that. It returns the estimates there, and the
# ratio of their variance to that of the run's own.
AtHalfTheStep = Callable[[int], tuple[np.ndarray, float]]


def check_step(rows: np.ndarray, at_half_the_step: AtHalfTheStep, settings: Settings, depth: float) -> StepCheck:
    """`rows` is the jackknife of some logarithms at this depth, with the main one first."""
    allowed = allowed_bias(settings, depth)
    if settings.halvings and settings.dt is None:  # A fault has been seen, and halving may only have made it smaller.
        return _compared(rows, *at_half_the_step(1 + _TO_CONFIRM), allowed, _SUSPICIOUS)
    check = _compared(rows, *at_half_the_step(1), allowed, _SIGNIFICANT)
    return _compared(rows, *at_half_the_step(1 + _TO_CONFIRM), allowed, _SIGNIFICANT) if check.failed else check


def should_refine(settings: Settings, system: System, check: StepCheck, blew_up: bool) -> bool:
    """Whether to run again with `settings.refined()`."""
    if isinstance(system, Map):
        return False
    if settings.dt is not None:
        return blew_up and not settings.divided and may_be_singular(system)
    return (blew_up or check.failed) and settings.halvings < _MOST_HALVINGS


def _compared(
    rows: np.ndarray, halved: np.ndarray, variance_ratio: float, allowed: float, significant: float
) -> StepCheck:
    errors = jackknife_error(rows)
    stderr = errors * math.sqrt(1 + variance_ratio)
    with np.errstate(invalid="ignore"):
        # The mean of a logarithm lies half a variance below the logarithm of the mean.
        change = halved + errors**2 * (variance_ratio - 1) / 2 - rows[-1]
        usable = (errors > 0) & (stderr < _TOO_ROUGH) & ~np.isnan(change)
        failed = usable & (np.abs(change) > np.maximum(significant * stderr, allowed / 2))
    if not usable.any():
        return StepCheck()
    shown = int(np.argmax(failed if failed.any() else usable))
    return StepCheck(float(change[shown]), float(stderr[shown]), bool(failed.any()))
