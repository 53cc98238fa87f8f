"""Whether states lie on an attractor that is known only by samples: a chaotic one, or a family of fixed points.

In many dimensions no state comes close to any sample. So each test asks only that a state be no more unusual than the
samples themselves are.
"""

import numpy as np
from scipy.spatial.distance import cdist

from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map, System

_BLUR = 0.05  # Of the attractor's extent. A state this close to a sample always belongs.
_MARGIN = 1.5  # Over the most unusual sample.
_SLOWEST = 0.2  # Of the least speed among the samples.


def are_typical(system: System, attractor: Attractor, width: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Which of the states `x` at the times `t` could be samples themselves, give or take `width`."""
    samples = attractor.across(attractor.x)
    scale = width + _BLUR * np.ptp(samples, axis=0)
    scale = np.maximum(scale, 1e-3 * scale.max())
    samples, states = samples / scale, np.nan_to_num(attractor.across(x) / scale, nan=1e100).clip(-1e100, 1e100)
    nearest = cdist(states, samples, "chebyshev").min(axis=1)
    typical = nearest <= 1
    gap = np.quantile(cdist(*np.array_split(samples, 2), "chebyshev").min(axis=1), 0.99)
    unsure = np.flatnonzero(~typical & (nearest <= _MARGIN * gap))
    if len(unsure):
        lies_within = _lies_within(samples, states[unsure])
        least_speed = _speeds(system, attractor.x[::8], attractor.t[::8], scale).min()
        typical[unsure] = lies_within & (_speeds(system, x[unsure], t[unsure], scale) >= _SLOWEST * least_speed)
    return typical


def _lies_within(samples: np.ndarray, states: np.ndarray) -> np.ndarray:
    """By Mahalanobis's distance, which sees a shift along any direction in which the attractor is thin."""
    centre, dim = samples.mean(axis=0), samples.shape[1]
    precision = np.linalg.inv(np.cov(samples.T).reshape(dim, dim) + np.eye(dim))

    def distance(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum((x - centre) @ precision * (x - centre), axis=1))

    return distance(states) <= _MARGIN * distance(samples).max()


def _speeds(system: System, x: np.ndarray, t: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """They tell a fixed point in the midst of a chaotic attractor from the attractor."""
    velocity = linearise(system, x, t).drift - x * isinstance(system, Map)
    return np.linalg.norm(velocity / scale, axis=1)
