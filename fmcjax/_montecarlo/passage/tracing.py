"""Whole trajectories to the goal, from one more climb through an ascent's levels."""

import math

import numpy as np

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.paths.genealogy import ensemble, lines_of_descent
from fmcjax._results.paths import PathEnsemble

_NUMBER = 2**20  # Of the climb, beyond that of any round.
_LEAST_WEIGHT = 100.0


def traced_paths(
    expedition: Expedition, ascent: Ascent, count: int, dtype: np.dtype
) -> tuple[PathEnsemble | None, tuple[str, ...]]:
    """About `count` of them, and any reasons to doubt them."""
    climber, bar = ascent.climber, expedition.bar
    bar.reset(total=len(ascent.levels))
    bar.set_description("tracing paths")
    weight = min(max(count / math.sqrt(len(ascent.levels)), _LEAST_WEIGHT), ascent.most_weight)
    first = climber.begin(_NUMBER, weight * ascent.efforts[0])
    climb, lines = lines_of_descent(climber, first, ascent.stages(climber, first, weight, plenty=2 * count), bar.update)
    ascent.planning += climb.steps
    return ensemble(climber, climb, lines, count, dtype)
