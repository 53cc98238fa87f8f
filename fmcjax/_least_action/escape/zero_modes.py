"""A continuous family of saddles, such as a droplet that can sit anywhere on a periodic field.

Langer's rate then has the family's volume in place of one Gaussian integral for each zero mode. The family must be a
closed loop or a sphere, and all its members alike. Lengths are in the components' units.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from fmcjax._least_action.collocation.saddles import Saddle, linearised
from fmcjax._least_action.escape.exits import neutral_modes
from fmcjax._least_action.origin import Origin
from fmcjax._problem.evaluation import linearise

_TURN = 0.15  # Of the tangent in one step along the family, in radians.
_MOST_STEPS = 4096
_ALIKE = 5e-3  # How much the members' rates, and the lengths of a sphere's great circles, may differ.
_LOOKS = 5  # Members whose rates are compared.


class _Member(NamedTuple):
    x: np.ndarray
    tangent: np.ndarray  # A unit vector along the loop.


class SaddleFamily(NamedTuple):
    tangents: np.ndarray  # Orthonormal rows: the zero modes at the saddle.
    loop: list[_Member]  # Once round, along a geodesic.
    length: float
    centre: np.ndarray

    @classmethod
    def of(cls, origin: Origin, saddle: Saddle) -> "SaddleFamily | None":
        """`None` unless the saddle has zero modes, and they lead round such a family."""
        count, unit = neutral_modes(origin, saddle.jacobian), origin.unit
        if count <= 0 or not origin.is_isolated_point:
            return None
        tangents = np.linalg.svd(saddle.jacobian * unit / unit[:, None])[2][-count:]
        mixed = np.random.default_rng(0).standard_normal(count) @ tangents
        families = []
        for heading in [tangents[0], mixed][:count]:
            if (loop := _geodesic(origin, saddle.x, tangents, heading)) is None or not _are_alike(origin, loop):
                return None
            x = np.array([member.x for member in loop])
            arcs = _arcs(origin, loop)
            families.append(cls(tangents, loop, float(arcs.sum()), np.average(x, 0, arcs + np.roll(arcs, 1))))
        first, last = families[0], families[-1]
        is_round = origin.norm(last.centre - first.centre) < _ALIKE * first.length
        return first if is_round and abs(last.length / first.length - 1) < _ALIKE else None

    @property
    def log_volume(self) -> float:
        """That of a sphere with this circumference, which for one zero mode is the length itself."""
        half = (len(self.tangents) + 1) / 2
        unit_sphere = math.log(2) + half * math.log(math.pi) - math.lgamma(half)
        return unit_sphere + len(self.tangents) * math.log(self.length / (2 * math.pi))

    def holds(self, origin: Origin, x: np.ndarray) -> bool:
        """Whether a symmetric copy of the saddle is a member."""
        members = np.array([member.x for member in self.loop])
        if len(self.tangents) == 1:
            return bool(origin.norm(members - x).min() < _arcs(origin, self.loop).max())
        outwards = (members[0] - self.centre) / origin.unit
        span = np.vstack([self.tangents, outwards / np.linalg.norm(outwards)])
        offset = (x - self.centre) / origin.unit
        return bool(np.linalg.norm(offset - offset @ span.T @ span) < _ALIKE * self.length)

    def volume_gradient(self, origin: Origin) -> np.ndarray:
        """Of `log_volume` in the saddle, as all members move alike: minus the curvature, for each zero mode."""
        x, heading = self.loop[0]
        step = 1e-3 * self.length / len(self.loop)
        ahead, behind = (
            _member(origin, x + side * step * heading * origin.unit, self.tangents, heading) for side in (1, -1)
        )
        if ahead is None or behind is None:
            return x * np.nan
        return -len(self.tangents) * (ahead[0].tangent - behind[0].tangent) / (2 * step) / origin.unit


def _geodesic(origin: Origin, start: np.ndarray, tangents: np.ndarray, heading: np.ndarray) -> list[_Member] | None:
    """The members on the way from `start` until it is reached again, by continuation."""
    loop: list[_Member] = []
    x, heading, step = start, heading / np.linalg.norm(heading), 0.02 * float(origin.norm(start - origin.at(0.0)))
    for _ in range(_MOST_STEPS):
        ahead = _member(origin, x + step * heading * origin.unit * bool(loop), tangents, heading)
        turn = math.inf if ahead is None else np.linalg.norm(ahead[0].tangent - heading)
        if ahead is None or turn > 2 * _TURN:
            step /= 2
            if step < 1e-6 * origin.norm(start - origin.at(0.0)):
                return None
            continue
        member, tangents = ahead
        x, heading, step = member.x, member.tangent, step * min(_TURN / (turn + 1e-9), 1.5)
        loop.append(member)
        home = (loop[0].x - x) / origin.unit
        if len(loop) > 4 and np.linalg.norm(home) < 1.5 * step and home @ heading > 0.9 * np.linalg.norm(home):
            return loop
    return None


def _member(
    origin: Origin, x: np.ndarray, tangents: np.ndarray, heading: np.ndarray
) -> tuple[_Member, np.ndarray] | None:
    """The member beside `x`, by Newton's steps across the zero modes, and those modes there."""
    unit, (count, dim) = origin.unit, tangents.shape
    size = origin.norm(x - origin.at(0.0))
    for _ in range(8):
        origin.spend(300 + dim**3 / 1e4 + dim**2 / 20)
        drift, jacobian = linearised(origin.smooth, x)
        if not np.isfinite(jacobian).all():
            return None
        factors = lu_factor(
            np.block([[jacobian * unit / unit[:, None], tangents.T], [tangents, np.zeros((count,) * 2)]])
        )
        move = lu_solve(factors, np.append(-drift / unit, np.zeros(count)))
        x = x + unit * move[:dim]
        if np.linalg.norm(move[:dim]) < 1e-8 * size:
            break
    else:
        return None
    if np.linalg.norm(move[dim:]) * origin.relaxation_time > 1e-4 * size:  # The drift along the family.
        return None
    tangents = np.linalg.qr(lu_solve(factors, np.eye(dim + count)[:, dim:])[:dim])[0].T
    tangent = heading @ tangents.T @ tangents
    return _Member(x, tangent / np.linalg.norm(tangent)), tangents


def _arcs(origin: Origin, loop: list[_Member]) -> np.ndarray:
    """From each member to the next, on the circle that has their tangents."""
    x, tangents = (np.array([member[part] for member in loop]) for part in (0, 1))
    turns = np.linalg.norm(np.roll(tangents, -1, axis=0) - tangents, axis=1)
    return origin.norm(np.roll(x, -1, axis=0) - x) * (1 + turns**2 / 24)


def _are_alike(origin: Origin, loop: list[_Member]) -> bool:
    """Whether they have the same rates, noise along the unstable mode, and distance from the attractor."""
    local = linearise(origin.smooth, np.array([member.x for member in loop[:: max(len(loop) // _LOOKS, 1)]]))
    marks = []
    for jacobian, diffusion, member in zip(
        local.jacobian, local.diffusion, loop[:: max(len(loop) // _LOOKS, 1)], strict=True
    ):
        rates, left = np.linalg.eig(jacobian.T)
        unstable = left[:, np.argmax(rates.real)].real
        reach = unstable @ (member.x - origin.at(0.0))
        marks.append(
            [
                rates.real.max(),
                rates.real.sum(),
                unstable @ diffusion @ unstable / reach**2,
                origin.norm(member.x - origin.at(0.0)),
            ]
        )
    return bool(np.all(np.ptp(marks, axis=0) <= _ALIKE * np.abs(marks).max(axis=0) + 1e-9 * marks[0][0]))
