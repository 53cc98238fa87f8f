"""Whole trajectories to the goal, from one more climb through an ascent's levels."""

import dataclasses
import functools
import math

import jax
import numpy as np

from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.paths.genealogy import ensemble, lines_of_descent
from fmcjax._noiseless.gauge import Gauge
from fmcjax._problem import equation
from fmcjax._problem.evaluation import BATCH, in_batches, quick_jit
from fmcjax._problem.model import System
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


def free_to_turn(paths: PathEnsemble, gauge: Gauge, system: System) -> PathEnsemble:
    """Paths that a gauge held still, as they would have been without it. The noise turns with them."""

    def released(x: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free, rotations = gauge.released(np.asarray(paths.t, float), x)
        before, after = (_noise_matrices(system, np.where(np.isnan(y), gauge.origin, y)) for y in (x, free))
        return free, (np.linalg.pinv(after) @ rotations @ before @ noise[..., None])[..., 0]

    pairs = map(released, np.asarray(paths.x, float), np.asarray(paths.noise, float))
    x, noise = (jax.device_put(np.array(part, paths.x.dtype)) for part in zip(*pairs, strict=True))
    return dataclasses.replace(paths, x=x, noise=noise)


def _noise_matrices(system: System, x: np.ndarray) -> np.ndarray:
    """At each state, or one for all where the noise is constant."""
    return in_batches(functools.partial(_at_each, system._bare()), BATCH, x if callable(system.noise) else x[:1])[0]


@quick_jit
def _at_each(system: System, x: jax.Array) -> tuple[jax.Array]:
    return (jax.vmap(lambda y: equation.noise_matrix(system, y, 0.0))(x),)
