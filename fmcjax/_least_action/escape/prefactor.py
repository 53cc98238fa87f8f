"""The prefactor of the rate along one route, and its derivatives.

A walker has escaped once it is past a plane across the route, taken so late that the momentum has nearly died away.
The chance of that is a Gaussian integral about the route, but for a shift in time, which costs little or nothing. So
the shift is held, which gives a rate per unit of time, and the stiffness against it is found as well.

The first state and the plane are too far from where the action is spent to matter. They stay put as the model changes,
so the derivatives need neither the attractor's nor the saddle's: only one more solve with the Hessian of the action.
"""

import dataclasses

import numpy as np

from fmcjax._least_action import scheme
from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation import descent, lagrangian, orbit
from fmcjax._least_action.collocation.curve import Curve, Rule
from fmcjax._least_action.collocation.descent import Minimum
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.escape import riccati
from fmcjax._least_action.escape.riccati import Passage
from fmcjax._least_action.escape.zero_modes import SaddleFamily
from fmcjax._least_action.origin import Origin
from fmcjax._problem.model import System

CAUSTIC = "its fluctuations diverge, as they do at a caustic, on a continuous family of paths, or at a flat barrier"

_LEVELS = 5
_AGREED = 6e-3  # Between the logarithms on two levels, of which the finer errs by a third of that at most.
# The share of the action beyond the plane on the first level: what is aimed for, and the most. Errors go as its root.
_UNSPENT, _MOST_UNSPENT = 1e-9, 1e-6
_DEPTH = 50  # The action over D at which levels are compared.
_SAVING = 1e-11
_PLANE, _PIN = 1e4, 1e2  # The stiffnesses that stand for the two constraints. Neither changes the result.
_FLAT = 1e-3  # A stiffness against sliding this small, in units of the action per lap squared, leaves Newton adrift.


@dataclasses.dataclass(frozen=True)
class Prefactor:
    """Walkers take the route at the rate `exp(log_rate − (S + stiffness shift² / 2) / D)` per shift in time."""

    origin: Origin
    level: int
    window: Minimum  # The route up to the plane.
    passages: list[Passage]
    family: SaddleFamily | None  # Of the route's saddle.

    @classmethod
    def of(cls, origin: Origin, found: Found, family: SaddleFamily | None = None) -> "Prefactor | None":
        """On finer meshes and longer windows, until two agree. `None` if they never do."""
        if (curve := _with_fine_tail(origin, found)) is None:
            return None
        changes, last = [np.inf], None
        for level in range(_LEVELS):
            now = cls._on_level(origin, found, curve, level, family)
            if now is None or not np.isfinite(now._typical):
                if level > 0:
                    return None
                continue
            if last is not None:
                changes.append(abs(now._typical - last._typical))
                if changes[-1] <= _AGREED:
                    return now
                if changes[-1] > max(changes[-2] / 1.5, 10 * _AGREED):
                    return None
            last = now
        return None

    def for_copy(self, found: Found) -> "Prefactor | None":
        """On the same level, for a symmetric copy, whose derivatives are its own."""
        curve = _with_fine_tail(self.origin, found)
        family = self.family and SaddleFamily.of(self.origin, found.saddle)  # type: ignore[union-attr, arg-type]
        return None if curve is None else self._on_level(self.origin, found, curve, self.level, family)

    @property
    def log_rate(self) -> float:
        """The density at both constraints, times the speed through the pin and the reach `D / pull` past the plane."""
        density = self.passages[0].w + np.log(_PLANE / self._variance) / 2 - np.log(2 * np.pi)
        if self.family is not None:  # The density along each zero mode, times their volume.
            density += self.zero_modes * np.log(_PLANE / (2 * np.pi)) / 2 + self.family.log_volume
        return float(density + np.log(self.window.action / self.window.terms.pull))

    @property
    def zero_modes(self) -> int:
        """The rate has a further factor of `D^(−1/2)` for each."""
        return 0 if self.family is None else len(self.family.tangents)

    @property
    def stiffness(self) -> float:
        action = self.window.action
        return float(action**2 * (1 / self._variance - _pin(self.origin, action))) if self.origin.lap else 0.0

    @property
    def is_flat(self) -> bool:
        return abs(self.stiffness) * self.origin.lap**2 < _FLAT * self.window.action

    def slopes(self, by_rate: float, by_stiffness: float) -> tuple[list[System], np.ndarray]:
        """The gradient of a weighted sum of the two: its terms in the system, and that in the first state."""
        origin, window, curve, variance = self.origin, self.window, self.window.curve, self._variance
        assert curve.surface is not None
        assert window.terms.level is not None
        by_variance = -by_rate / (2 * variance) - by_stiffness * (window.action / variance) ** 2
        weights = Passage(*map(np.zeros_like, self.passages[0]))
        weights = weights._replace(spread=np.full((1, 1), by_variance), w=np.array(float(by_rate)))
        direct, by_nodes, by_momenta = riccati.pulled_back(origin, curve, self.passages, weights)
        give = descent.first_give(origin) / 50  # The multipliers stay put, which makes an error in proportion to this.
        by_nodes[-1, -1] += by_rate / window.terms.pull * window.terms.level.normal / (2 * give @ curve.surface.reach)
        if self.family is not None:  # What counts is the volume of the family of last states.
            by_nodes[-1, -1] += by_rate * self.family.volume_gradient(origin)
        by_action = np.full(len(curve.h), (by_rate + 2 * by_stiffness * self.stiffness) / window.action)

        def pulled_back(move: np.ndarray) -> tuple[list[System], np.ndarray]:
            return lagrangian.pulled_back(origin.smooth, curve, give, by_action, by_momenta, move)

        respond, force = descent.responder(origin, window, give, self.is_flat), by_nodes + pulled_back(0 * by_nodes)[1]
        move = force * np.nan if respond is None else dataclasses.replace(curve, x=respond(force)).elements
        implied, more = pulled_back(move)
        return direct + implied, by_nodes[0, 0] + more[0, 0]

    @property
    def _variance(self) -> float:
        return float(self.passages[0].spread[0, 0])

    @property
    def _typical(self) -> float:
        """The logarithm of the whole prefactor, roughly, at a weak noise."""
        if self.origin.attractor.kind == "cycle":
            return self.log_rate - np.log(self.stiffness) / 2
        return self.log_rate - np.log1p(_DEPTH * abs(self.stiffness) * self.origin.lap**2 / self.window.action / 6) / 2

    @classmethod
    def _on_level(
        cls, origin: Origin, found: Found, curve: Curve, level: int, family: SaddleFamily | None
    ) -> "Prefactor | None":
        lag = 0.0 if isinstance(found, Route) else found.path.lag
        curve = orbit.begun_earlier(origin, curve, (3 + level) * origin.relaxation_time, lag)
        for _ in range(level):
            curve = curve.split(np.ones(len(curve.h), bool))
        left = _unspent(origin, curve)
        count = int(np.sum(left > _at_the_plane(curve, left) / 3**level))
        if count > descent.most_elements(origin.system.dim):
            return None
        cut = orbit.ending_across(origin, curve[:count], curve.p[count - 1, -1])
        along = np.zeros((origin.system.dim,) * 2) if family is None else family.tangents.T @ family.tangents
        assert cut.surface is not None
        held = cut.surface._replace(held=along / np.outer(origin.unit, origin.unit))
        window = _solved(origin, dataclasses.replace(cut, surface=held))
        if window is None or window.terms.level is None or not window.terms.pull > 0:
            return None
        plane = np.append(window.terms.level.normal * origin.unit, 0.0)
        slid = np.eye(len(plane))[-1:]
        R = -_PLANE * (np.outer(plane, plane) + np.pad(along, (0, 1))) - _pin(origin, window.action) * slid.T @ slid
        passages = riccati.sweep(origin, window.curve, Passage(slid, np.zeros((1, 1)), R, np.zeros(())))
        return cls(origin, level, window, passages, family)


def _solved(origin: Origin, curve: Curve) -> Minimum | None:
    found = descent.descended(origin, curve, _SAVING, slides=not origin.lap)
    return found and descent.polished(origin, found)


def _at_the_plane(curve: Curve, left: np.ndarray) -> float:
    """The share that is left there. It is well before the force is least, after which the end itself exerts one."""
    power = np.where(left < _MOST_UNSPENT, -np.diff(left, append=0) / curve.h, np.inf)
    return float(np.clip(300 * left[np.argmin(power)], _UNSPENT, _MOST_UNSPENT))


def _pin(origin: Origin, action: float) -> float:
    return _PIN / (action * origin.relaxation_time**2)


def _unspent(origin: Origin, curve: Curve) -> np.ndarray:
    """The share of the action that is left at the start of each element."""
    x = (Rule.of(origin.system).values @ curve.elements).reshape(-1, curve.x.shape[1])
    u = scheme.forces(origin.system, curve.clock.ravel(), x, curve.p.reshape(x.shape))
    left = np.cumsum((curve.h * np.sum(u.reshape(len(curve.h), -1) ** 2, axis=1))[::-1])[::-1]
    return left / left[0]


def _with_fine_tail(origin: Origin, found: Found) -> Curve | None:
    """The action needs no fine mesh where the momentum is small, but the prefactor needs its relative size."""
    if not isinstance(found, Route):
        return orbit.fitted(origin, found.path.t, found.path.x, found.path.p)
    curve, growth = found.minimum.curve, found.saddle.growth if found.saddle else 0.0
    if growth:
        curve += Curve.straight(curve.x[-1], curve.x[-1], np.full(6, 1 / growth))
    marked = np.zeros(len(curve.h), bool)
    for _ in range(20):
        if (finer := _solved(origin, curve.split(marked))) is None:
            return None
        left = _unspent(origin, curve := finer.curve)
        # Across a long element the momentum falls far, or else fails to fall at all.
        is_long = (left > 50 * np.append(left[1:], 0)) | ((left < 0.1) & (curve.h * growth > 2))
        marked = is_long & (left > _at_the_plane(curve, left) / 30)
        if curve.degree == 1 or not marked[:-1].any():
            break
    return curve
