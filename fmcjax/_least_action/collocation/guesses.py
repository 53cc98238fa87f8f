"""Guesses from the noiseless motion, run backwards.

Where `b = −(a + Q) ∇Φ` with a constant antisymmetric `Q`, the optimal path run backwards obeys `ẋ = R b`, with
`R = (a − Q)(a + Q)⁻¹`. That covers every linear model, gradients and inertial particles. Other models take the `R` of
their attractor, or else none.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_lyapunov
from scipy.spatial import KDTree

from fmcjax._least_action.collocation import descent, lagrangian
from fmcjax._least_action.collocation.curve import DEGREE, Curve, node_times
from fmcjax._least_action.collocation.saddles import Saddle
from fmcjax._least_action.collocation.tracks import FINE, Track, Tracker

_STEPS = 32  # Of a fine track in one element, which then spans about one radian or one decay by e.


class Guesser:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._origin = tracker, tracker.origin
        unit, time = self._origin.unit, self._origin.relaxation_time
        self._give = descent.first_give(self._origin)
        jacobian = time * tracker.jacobian * unit / unit[:, None]
        diffusion = time * (tracker.diffusion + np.diag(self._give)) / np.outer(unit, unit)
        covariance = solve_continuous_lyapunov(jacobian, -2 * diffusion)
        mobility = -jacobian @ covariance  # a + Q
        self.covariance = covariance * np.outer(unit, unit)
        self._mirror = np.linalg.solve(mobility.T, mobility).T * unit[:, None] / unit

    def cost(self, curve: Curve) -> float:
        return float(np.nan_to_num(lagrangian.terms(self._origin.smooth, curve, self._give).action.sum(), nan=np.inf))

    def to_saddle(self, saddle: Saddle) -> Curve:
        rates, modes = np.linalg.eig(self._mirror @ saddle.jacobian)
        mode = modes[:, np.argmax(rates.real)].real
        mode = FINE.near * mode * self._tracker.distance(saddle.x) / self._origin.norm(mode)
        starts = [(-FINE.near * saddle.outward, None), (mode, self._mirror), (-mode, self._mirror)]
        tracks = [self._tracker.follow(saddle.x + offset, FINE, saddle.x, mirror) for offset, mirror in starts]
        return self._cheapest(tracks, saddle.x)

    def to_point(self, end: np.ndarray) -> Curve:
        return self._cheapest([self._tracker.follow(end, FINE, mirror=mirror) for mirror in (None, self._mirror)], end)

    def onwards(self, saddle: Saddle, end: np.ndarray) -> Curve:
        """Down the far side of a saddle, and across to the way up to `end` wherever that looks cheapest."""
        down = self.curve(self._tracker.follow(saddle.x + FINE.near * saddle.outward, FINE, saddle.x))
        up = self.curve(self._tracker.follow(end, FINE, mirror=self._mirror)).reversed()
        unit, time = self._origin.unit, self._origin.relaxation_time
        gaps, nearest = KDTree(down.x[DEGREE::DEGREE] / unit).query(up.x[::DEGREE] / unit)
        climbs = np.nan_to_num(lagrangian.terms(self._origin.smooth, up, self._give).action, nan=np.inf)
        joined = int(np.argmin(gaps**2 + np.append(np.cumsum(climbs[::-1])[::-1], 0)))
        down, up = down[: nearest[joined] + 1], up[joined:]
        t = node_times(down.h)
        blend = np.clip(1 - (t[-1] - t) / min(max(time, down.h[-1]), t[-1]), 0, 1)[:, None]
        return Curve.guess(down.h, down.x + blend * (up.x[0] - down.x[-1])) + up

    def random_side(self, random: np.random.Generator) -> np.ndarray:
        """A likely offset, which keeps no symmetry."""
        return self.covariance @ (random.standard_normal(len(self.covariance)) / self._origin.unit)

    def bent(self, curve: Curve, size: float, side: np.ndarray) -> Curve:
        """Moved towards `side`, most where it is half way."""
        origin, unit = self._origin, self._origin.unit
        chord = curve.x[-1] - curve.x[0]
        side = side - chord * np.sum(side * chord / unit**2) / origin.norm(chord) ** 2 * (len(unit) > 1)
        nearness = origin.norm(curve.x - curve.x[0]) * origin.norm(curve.x - curve.x[-1]) / origin.norm(chord)
        return Curve.guess(curve.h, curve.x + 4 * size * nearness[:, None] * side / origin.norm(side))

    def _cheapest(self, tracks: list[Track], end: np.ndarray) -> Curve:
        """Of the tracks that return, each run backwards, or else a straight line."""
        home, time = self._tracker.home, self._origin.relaxation_time
        curves = [self.curve(track).reversed() for track in tracks if track.returned]
        for curve in curves:
            curve.x[[0, -1]] = home, end
        line = Curve.straight(home, home, np.full(8, time)) + Curve.straight(home, end, np.full(16, time / 4))
        return min(curves, key=self.cost, default=line)

    def curve(self, track: Track) -> Curve:
        """The track, in elements."""
        # At rest the steps grow without limit, and mean nothing.
        moving = self._origin.norm(track.x - track.x[-1]) > 1e-6 * self._origin.norm(np.ptp(track.x, axis=0))
        steps = len(track.t) - 1 if track.returned else max(np.flatnonzero(moving).max(initial=0), 1)
        if len(track.t) < 2:
            return Curve.straight(track.x[0], track.x[0], np.full(1, self._origin.relaxation_time))
        count = min(-(-steps // _STEPS), max(descent.most_elements(track.x.shape[1]) // 2, 1))
        h = np.diff(track.t[np.linspace(0, steps, count + 1).astype(int)])
        return Curve.guess(h, CubicSpline(track.t[: steps + 1], track.x[: steps + 1])(node_times(h)))
