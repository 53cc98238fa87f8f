"""The most probable state of a weighted cloud, followed through time."""

import numpy as np
from scipy.spatial.distance import cdist

_CANDIDATES = 32
_LOYALTY = 0.6  # The peak being followed is kept until it is lower than this fraction of the highest.


def follow_mode(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The peak of states `(paths, times, dim)` under weights `(paths, times)`; NaN where all weights are zero."""
    ridge = np.full(x.shape[1:], np.nan)
    previous = None
    for time in np.flatnonzero(weights.any(axis=0)):
        present = weights[:, time] > 0
        previous = ridge[time] = _mode(x[present, time].astype(float), weights[present, time], previous)
    return ridge


def _mode(states: np.ndarray, weights: np.ndarray, previous: np.ndarray | None) -> np.ndarray:
    centre = weights @ states
    spread = np.sqrt(weights @ (states - centre) ** 2)
    # A component that all paths share must not count as distance from the previous peak.
    scale = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf) * _bandwidth(weights, len(centre))
    cloud = (states - centre) / scale
    candidates = cloud[np.searchsorted(np.cumsum(weights), (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES)]
    peak, height = _climb(candidates[np.argmax(_kernel(candidates, cloud) @ weights)], cloud, weights)
    if previous is not None:
        followed, followed_height = _climb((previous - centre) / scale, cloud, weights)
        if followed_height >= _LOYALTY * height:
            peak = followed
    return centre + peak * np.where(np.isfinite(scale), scale, 0)


def _bandwidth(weights: np.ndarray, dim: int) -> float:
    """In standard deviations: the rule for estimating a gradient, widened until a kernel holds √n of the n states.

    Without the widening, every state in many dimensions would be a peak of its own.
    """
    count = max(1 / np.sum(weights**2), 2.0)
    return max(count ** (-1 / (dim + 6)), (count ** (1 / dim) - 1) ** -0.5)


def _kernel(points: np.ndarray, cloud: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(points, cloud, "sqeuclidean") / 2)


def _climb(point: np.ndarray, cloud: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Mean shift, up to the nearest peak of the kernel density. Gives the peak and its height."""
    for _ in range(100):
        pull = _kernel(point[None], cloud)[0] * weights
        height = pull.sum()
        if height == 0:
            break
        point, before = pull @ cloud / height, point
        if np.abs(point - before).max() < 3e-3:
            break
    return point, height
