"""Curves that leave a periodic orbit, and end on a plane across the boundary of its basin."""

import dataclasses

import numpy as np
from scipy.interpolate import CubicSpline

from fmcjax._least_action.basin import Basin, Edge
from fmcjax._least_action.collocation.curve import Curve, Surface
from fmcjax._least_action.collocation.descent import Goal, Horizon, Minimum
from fmcjax._least_action.origin import Origin

_STEPS = 4  # Explicit ones in an element.
_ASTRAY = 0.02  # How far from the boundary a path may end, relative to its size.


def fitted(origin: Origin, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> Curve:
    """The curve through samples, with elements that are counted back from the last."""
    joints = np.append(t[0], t[: 0 : -1 if origin.is_map else -_STEPS][::-1])
    return Curve.through(origin.system, joints, CubicSpline(t, x), CubicSpline(t, p))


def ending_across(origin: Origin, curve: Curve, normal: np.ndarray) -> Curve:
    """With its last state free to move in a plane. The momentum dies away there, so any that cuts the boundary does."""
    size = np.linalg.norm(normal * origin.unit)
    return dataclasses.replace(curve, surface=Surface.plane(curve.x[-1], normal / size, origin.relaxation_time))


def begun_earlier(origin: Origin, curve: Curve, duration: float, lag: float = 0.0) -> Curve:
    """After a stay on the attractor."""
    at_rest = origin.attractor.kind == "point" and not origin.is_map
    h = origin.relaxation_time if at_rest else origin.time_step() * (1 if origin.is_map else _STEPS)
    joints = curve.start + h * np.arange(-np.ceil(duration / h), 1)
    slide = curve.x[0] - origin.at(curve.start + lag) if origin.family or origin.conserved else 0.0
    # Across a conserved quantity the momentum stays.
    kept = curve.p[0, 0] * bool(origin.conserved)
    stay = Curve.through(
        origin.system, joints, lambda t: origin.at(t + lag) + slide, lambda t: np.outer(t * 0 + 1, kept)
    )
    return stay + curve


class AlongEdge(Horizon):
    """More time is spent on the orbit, and in the noiseless motion within the boundary."""

    def __init__(self, basin: Basin) -> None:
        super().__init__()
        self._basin, self._origin = basin, basin.origin

    def extended(self, found: Minimum, curve: Curve, goal: Goal) -> Curve:
        origin, h, time = self._origin, self._basin.h, self._origin.relaxation_time
        early, late = found.forced_ends(goal, (time, time))
        curve = begun_earlier(origin, curve, 4 * time) if early else curve
        if not late:
            return curve
        end, middle = curve.joints[-1], np.average(found.curve.joints[1:], weights=found.power * found.curve.h)
        steps = _STEPS * int(np.ceil(0.6 * (end - middle) / h / _STEPS))
        if (slid := self._basin.slide(self.edge(found), end, steps)) is None:
            raise ValueError("The boundary of the basin was lost.")
        x, edge = slid
        return ending_across(
            origin, curve + fitted(origin, end + h * np.arange(len(x)), x, 0 * x), edge.across / origin.unit**2
        )

    @property
    def step(self) -> float:
        return self._basin.h

    def ends_on_the_boundary(self, found: Minimum) -> bool:
        edge, t = self.edge(found), found.curve.joints[-1]
        slid = self._basin.slide(edge, t, 0) if self._basin.ends_at(edge, t) else None
        return slid is not None and bool(
            self._origin.norm(slid[1].x - edge.x) < _ASTRAY * self._origin.norm(edge.across)
        )

    def edge(self, found: Minimum) -> Edge:
        assert found.terms.level is not None
        x, origin = found.curve.x, self._origin
        return Edge(x[-1], found.terms.level.normal * origin.unit**2 * origin.norm(np.ptp(x, axis=0)))
