"""Whether the drift has a kink on a route. Its second derivative would miss that, and the prefactor come out wrong."""

import numpy as np

from fmcjax._least_action.escape.sketch import Sketch
from fmcjax._least_action.origin import Origin
from fmcjax._problem.evaluation import linearise

KINK = "the drift has a kink on it"

_STRETCHES, _SUSPECTS, _HALVINGS = 256, 8, 16
_BEYOND = 2e-3  # How far past either end to look, in lengths of the route.


def has_kink(origin: Origin, sketch: Sketch) -> bool:
    """Halve the stretches along which the Jacobian is least straight, and see whether it still jumps across any."""
    arc = np.append(0, np.cumsum(origin.norm(np.diff(sketch.x, axis=0))))
    rows = np.searchsorted(arc, np.linspace(0, arc[-1], _STRETCHES)).clip(0, len(arc) - 1)
    x, t = sketch.x[rows], sketch.t[rows] * (not origin.is_map)
    ends, way = x[[0, -1]], _BEYOND * (x[-1] - x[0])
    low, high, t = np.vstack([x[:-1], ends - way]), np.vstack([x[1:], ends + way / 2]), np.append(t[:-1], t[[0, -1]])
    if origin.is_map:  # What lies between its iterates is never visited.
        low, high = low - way, low + way / 2

    def jacobians(states: np.ndarray) -> np.ndarray:
        return np.nan_to_num(linearise(origin.smooth, states, t).jacobian * origin.unit / origin.unit[:, None])

    def size(matrices: np.ndarray) -> np.ndarray:
        return np.abs(matrices).max(axis=(1, 2))

    first, last = jacobians(low), jacobians(high)
    rows = np.argsort(-size(first + last - 2 * jacobians((low + high) / 2)))[:_SUSPECTS]
    low, high, t, first, last = (each[rows] for each in (low, high, t, first, last))
    before = size(last - first)
    for _ in range(_HALVINGS):
        between = jacobians(middle := (low + high) / 2)
        early = size(between - first) > size(last - between)
        high[early], last[early], low[~early], first[~early] = (
            middle[early],
            between[early],
            middle[~early],
            between[~early],
        )
    return bool(np.any(size(last - first) > np.maximum(0.1 * before, 1e-3 / origin.relaxation_time)))
