"""An unstable cycle that a path crosses on its way to a saddle. Beyond it the way is free, so the cycle is the exit.

The states beyond may wander and then return or not as if by chance, so the cycle is found as the edge of those that
return directly.
"""

import numpy as np

from fmcjax._least_action.collocation.curve import DEGREE, Curve
from fmcjax._least_action.collocation.descent import Minimum
from fmcjax._least_action.collocation.tracks import FINE, Track, Tracker

_DIRECT = FINE._replace(near=0.2, steps=2 * FINE.steps)
_REACH = 1.6  # A state that strays this many times as far as the path had does not return directly.
_BRACKET = 1e-6
_WITHIN = 0.3  # For this share of the time that it takes to return, a state from that bracket is still on the edge.


def paid_for(found: Minimum) -> Curve:
    """The curve until nearly all its action is spent."""
    spent = np.cumsum(found.terms.action)
    return found.curve[: int(np.searchsorted(spent, 0.99 * spent[-1]))]


def coasts(tracker: Tracker, found: Minimum) -> bool:
    """Whether a path then goes a long way for next to nothing."""
    rest = found.curve.x[DEGREE * len(paid_for(found).h) :]
    return bool(tracker.origin.norm(np.diff(rest, axis=0)).sum() > 8 * tracker.distance(found.curve.x).max())


def along_rim(tracker: Tracker, curve: Curve) -> list[Track] | None:
    """Stretches of the motion within the edge, from beside the end of a curve, if some states beyond never return."""
    reach, offset, stretches = _REACH * tracker.distance(curve.x).max(), curve.x[-1] - tracker.home, []

    def follow(factor: float) -> Track:
        return tracker.follow(tracker.home + factor * offset, _DIRECT, reach=reach)

    for low, high in ((0.6, 1.4), (0.997, 1.003)):
        inside = follow(low)
        if not inside.returned or follow(high).returned:
            return None
        while high - low > _BRACKET:
            track = follow(middle := (low + high) / 2)
            inside, low, high = (track, middle, high) if track.returned else (inside, low, middle)
        rows = inside.t <= _WITHIN * inside.t[-1]
        stretches.append(Track(inside.t[rows], inside.x[rows], True))
        offset = stretches[-1].x[-1] - tracker.home
    leaks = (not tracker.follow(tracker.home + (1 + more) * offset).returned for more in np.linspace(0.01, 0.03, 32))
    return stretches if any(leaks) else None
