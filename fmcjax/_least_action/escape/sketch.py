"""A route as samples, and whether two are the same."""

import dataclasses
import functools

import numpy as np
from scipy.interpolate import CubicSpline

from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.origin import Origin

ALIKE = 0.02  # Minima that come this close all along, relative to their size, are one.
NEAR = 0.2  # The same for paths that are not yet minima.
MATTERS = 2.0  # Times the barrier: the action of the dearest route that is kept.
_LANDMARKS = np.linspace(0.05, 0.95, 10)  # Shares of the action.


@dataclasses.dataclass(frozen=True)
class Sketch:
    """A path from the attractor to the boundary of its basin. `t` keeps the phase of any drive."""

    t: np.ndarray  # (n,)
    x: np.ndarray  # (n, dim)
    momentum: np.ndarray  # (n, dim)
    spent: np.ndarray  # (n,), the action so far
    outward: np.ndarray  # Through the boundary at the end, and as long as the way there.

    @classmethod
    def of(cls, found: Found) -> "Sketch":
        if isinstance(found, Route):
            t, x, p = found.sampled()
            spent = np.append(0, np.cumsum(np.maximum(found.minimum.terms.action, 0)))
            return cls(t, x, p, np.interp(t, found.minimum.curve.joints, spent), np.asarray(found.outward))
        path = found.path
        spent = np.append(0, np.cumsum(path.h / 4 * np.sum(path.u**2, axis=1)))
        return cls(path.t + path.lag, path.x, path.p, spent, np.asarray(found.across))

    @property
    def action(self) -> float:
        return float(self.spent[-1])

    @functools.cached_property
    def centre(self) -> tuple[float, np.ndarray]:
        """The mean time and state at which the action is spent."""
        shares = np.gradient(self.spent) / np.gradient(self.spent).sum()
        return float(shares @ self.t), shares @ self.x

    def every(self, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, states and momenta at even steps, counted back from the end."""
        t = self.t[-1] + step * np.arange(-np.floor(np.ptp(self.t) / step + 1e-6), 1)
        return t, CubicSpline(self.t, self.x)(t), CubicSpline(self.t, self.momentum)(t)

    @property
    def landmarks(self) -> np.ndarray:
        return self.x[np.append(np.searchsorted(self.spent, _LANDMARKS * self.action), -1)]


def along(origin: Origin, line: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The states at these shares of the length of a broken line."""
    arc = np.append(0, np.cumsum(origin.norm(np.diff(line, axis=0))))
    return np.column_stack([np.interp(shares * arc[-1], arc, column) for column in line.T])


def offsets(origin: Origin, points: np.ndarray, line: np.ndarray) -> np.ndarray:
    """From the nearest place on a broken line to each of the points."""
    if origin.family:  # Where along it a path leaves makes no difference.
        points, line = origin.family.offset(points), origin.family.offset(line)
    sides, found = np.diff(line, axis=0) / origin.unit, []
    for point in points:
        away = (point - line[:-1]) / origin.unit
        away -= sides * np.clip(np.sum(away * sides, axis=1) / (np.sum(sides**2, axis=1) + 1e-300), 0, 1)[:, None]
        found.append(away[np.argmin(np.sum(away**2, axis=1))])
    return np.array(found) * origin.unit


def run_together(origin: Origin, a: Sketch, b: Sketch, tolerance: float) -> bool:
    """Whether two go through the same states, at whatever times."""
    near = tolerance * origin.norm(a.outward)
    if not origin.family and origin.norm(a.centre[1] - b.centre[1]) > 2 * near:
        return False
    if origin.norm(offsets(origin, a.x[-1:], b.x))[0] > near:  # Most that differ end far apart.
        return False
    return all(origin.norm(offsets(origin, c.landmarks, d.x)).max() <= near for c, d in ((a, b), (b, a)))


def in_step(origin: Origin, a: Sketch, b: Sketch, tolerance: float = ALIKE) -> bool:
    """Whether two spend their action at the same phase of any drive."""
    lap = origin.lap if origin.period or origin.is_map else 0.0
    return not lap or abs(((a.centre[0] - b.centre[0]) / lap + 0.5) % 1 - 0.5) <= min(tolerance, 0.1)


def coincide(origin: Origin, a: Sketch, b: Sketch, tolerance: float = ALIKE) -> bool:
    return in_step(origin, a, b, tolerance) and run_together(origin, a, b, tolerance)
