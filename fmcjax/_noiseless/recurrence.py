"""Whether a trajectory, given as times `t` and states `x`, has begun to repeat itself."""

import numpy as np
from scipy.interpolate import CubicSpline

from fmcjax._problem.grid import separation

_LONGEST_ORBIT = 32  # In periods of the drive, or iterates.
_RETURN = 1e-5  # An orbit has closed when it returns to this fraction of its size.


def interpolate(t: np.ndarray, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    first, last = np.searchsorted(t, [times.min(), times.max()])
    window = slice(max(first - 4, 0), last + 4)
    return CubicSpline(t[window], x[window])(times)


def _shortest_return(laps: np.ndarray, misses: np.ndarray) -> float | None:
    """A slow alternating approach closes over two laps before one, so a near miss counts once any lap has closed."""
    return float(laps[np.argmax(misses <= 100)]) if np.any(misses <= 1) else None


def orbit_period(period: float, t: np.ndarray, x: np.ndarray, turns: np.ndarray, floor: np.ndarray) -> float | None:
    """The least multiple of `period` after which the last state recurs. Misses under `floor` are rounding."""
    laps = period * np.arange(1, min(_LONGEST_ORBIT, int(t[-1] / period) - 1) + 1)
    if len(laps) == 0:
        return None
    allowed = _RETURN * np.ptp(x[t >= t[-1] - period], axis=0) + floor + 1e-300
    misses = np.abs(separation(interpolate(t, x, t[-1] - laps), x[-1], turns)) / allowed
    return _shortest_return(laps, np.sqrt(np.mean(misses**2, axis=1)))


def cycle_period(t: np.ndarray, x: np.ndarray, turns: np.ndarray) -> float | None:
    """Look for returns to the plane through the last state, across the motion."""
    t, x = t[len(t) // 2 :], x[len(t) // 2 :]
    scale = np.where(turns > 0, turns, np.ptp(x, axis=0))
    scale = np.maximum(scale, 1e-6 * scale.max()) + 1e-300
    offsets = separation(x, x[-1], turns) / scale
    height = offsets @ (offsets[-1] - offsets[-2])
    laps, misses = [], []
    for index in np.flatnonzero((height[3:-9] < 0) & (height[4:-8] >= 0))[: -_LONGEST_ORBIT - 1 : -1] + 3:
        near = slice(index - 3, index + 5)
        roots = CubicSpline(t[near], height[near]).roots(extrapolate=False)
        size = np.ptp(offsets[index:], axis=0).max()
        if len(roots) and size * scale.max() > 1e-10 * np.abs(x[-1]).max():
            laps.append(t[-1] - roots[0])
            misses.append(np.abs(CubicSpline(t[near], offsets[near])(roots[0])).max() / (_RETURN * size))
    return _shortest_return(np.array(laps), np.array(misses))


def is_stationary(x: np.ndarray) -> bool:
    """Whether the last two thirds of a trajectory swing back and forth over the same range."""
    _, middle, last = np.array_split(x, 3)
    spans = np.array([np.ptp(part, axis=0) for part in np.array_split(x[len(x) // 3 :], 8)])
    if np.any(np.all(spans[1:] < (1 - 1e-4) * spans[:-1], axis=0) & (spans[-1] > 1e-6 * spans.max(initial=0))):
        return False  # A swing that shrinks steadily, however slowly, is a transient.
    span = np.ptp(last, axis=0)
    moving = span > 1e-6 * span.max(initial=0)
    shift = np.maximum(np.abs(middle.min(axis=0) - last.min(axis=0)), np.abs(middle.max(axis=0) - last.max(axis=0)))
    return bool(np.all(shift[moving] < 0.1 * span[moving]))
