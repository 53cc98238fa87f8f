"""What is reported of one D beside its estimates: the settings, the paths, and every message."""

from typing import Any, NamedTuple

import numpy as np

from fmcjax._montecarlo.driver.result import unknown_memory
from fmcjax._montecarlo.passage.quest import Quest
from fmcjax._montecarlo.passage.tracing import free_to_turn, traced_paths
from fmcjax._montecarlo.planning.poles import pole_cautions
from fmcjax._noiseless.gauge import Gauge
from fmcjax._results.paths import PathEnsemble

_VAGUE = 0.1


class Outcome(NamedTuple):
    """Of one D."""

    quest: Quest
    paths: PathEnsemble | None
    doubts: tuple[str, ...]
    cautions: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def settings(self) -> dict[str, Any]:
        ascents, expedition = self.quest.ascents, self.quest.expedition
        climber = ascents[0].climber
        continuous = climber.process.scheme.continuous
        return {
            "dt": climber.plan.dt if continuous else None,
            "scheme": climber.plan.scheme,
            "dt_bias": max(each.climber.plan.bias for each in ascents) if continuous else None,
            "substeps": any(each.climber.divides_steps for each in ascents),
            **{name: value if continuous else None for name, value in self.quest.check.settings.items()},
            "guide": climber.mesh.guidance.name,
            "cells": climber.plan.fine.shape,
            "stages": len(ascents[0].levels),
            "walkers": climber.plan.walkers * expedition.settings.replicas,
        }


def outcome_of(quest: Quest, count: int | None, gauge: Gauge | None, dtype: np.dtype) -> Outcome:
    doubts, cautions, notes = quest.remarks()
    doubts, paths = quest.doubts() + doubts, None
    if count and not any(each.trouble for each in quest.ascents):
        paths, more = traced_paths(quest.expedition, quest.last_leg(), count, dtype)
        doubts += more
        if paths is not None and gauge is not None:
            paths = free_to_turn(paths, gauge, quest.ascents[0].climber.well.system)
    notes += tuple(note for each in quest.ascents for note in each.notes)
    if quest.expedition.settings.scored:
        cautions += unknown_memory([each.climber.well for each in quest.ascents if each.climber.course.steady])
    if (error := quest.slope_error()) > _VAGUE:
        cautions += (
            f"The gradient's standard error is {error:.0%} of its length. It may be zero; if not, lower tolerance.",
        )
    plan = max((each.climber.plan for each in quest.ascents), key=lambda plan: plan.bias)
    for each in quest.ascents:
        cautions += pole_cautions(each.climber.well, each.climber.divides_steps)
        cautions += each.climber.steps.cautions(each.climber.divides_steps)
    if plan.bias > 2 * quest.counted_bias:
        notes += (f"dt={plan.dt:.3g} may bias the log by about {plan.bias:.2g}, more than the error bars count.",)
    return Outcome(quest, paths, doubts, cautions, notes)


def unseen(estimates: dict[str, Any]) -> tuple[str, ...]:
    """Why an estimate for a set or a destination is NaN. The curve and the main estimate have messages of their own."""
    return tuple(
        f"{name} is NaN at {np.argwhere(np.isnan(estimates[name])).tolist()}: too few walkers arrived there. It is "
        "out of reach, or far rarer than the others."
        for name in ("log_rates", "log_shares")
        if name in estimates and np.isnan(estimates[name]).any()
    )


def gathered(outcomes: list[Outcome], kind: str) -> tuple[str, ...]:
    texts = [(each.quest.expedition.settings.D, text) for each in outcomes for text in getattr(each, kind)]
    return tuple(dict.fromkeys(f"At D = {D:g}: {text}" if len(outcomes) > 1 else text for D, text in texts))
