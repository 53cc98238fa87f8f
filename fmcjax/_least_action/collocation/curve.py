"""A path as one cubic over each element of time, with its momentum at Gauss's three points in each.

The path of a map is a curve of degree one: an element is an iterate, and has one momentum, that of the image.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre, polynomial

from fmcjax._problem.model import Map, System

DEGREE = 3
NODES = (1 + np.array([-1, -(5**-0.5), 5**-0.5, 1])) / 2  # Lobatto's, as shares of an element.
GAUSS, WEIGHTS = (legendre.leggauss(DEGREE)[0] + 1) / 2, legendre.leggauss(DEGREE)[1] / 2

Function: TypeAlias = Callable[[np.ndarray], np.ndarray]


def basis(nodes: np.ndarray, shares: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to its values, or a derivative, at `shares`."""
    coefficients = np.linalg.inv(polynomial.polyvander(nodes, len(nodes) - 1))
    return polynomial.polyval(shares, polynomial.polyder(coefficients, derivative)).T


VALUES, SLOPES = basis(NODES, GAUSS), basis(NODES, GAUSS, 1)


class Rule(NamedTuple):
    """The points at which an element's Lagrangian is taken, and the matrices from its nodes to what that needs."""

    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # For a map, the image takes the place of the velocity.

    @classmethod
    def of(cls, system: System) -> "Rule":
        return cls(np.ones(1), *np.eye(2)[:, None]) if isinstance(system, Map) else cls(WEIGHTS, VALUES, SLOPES)


class Level(NamedTuple):
    """A function of the state and the time, to second order in the state."""

    value: float
    normal: np.ndarray
    bending: np.ndarray
    rise: float = 0.0  # In time.


class Surface(NamedTuple):
    """Where a curve may end: anywhere that a level is zero."""

    level: Callable[[np.ndarray, float], Level]
    reach: np.ndarray  # By how much the noise of each component would spread the level: its normal squared, by a time.
    pull: float = 0.0  # The multiplier. The last momentum is this times the normal.
    held: np.ndarray | None = None  # A stiffness that keeps Newton's steps from sliding along a zero mode.

    @classmethod
    def plane(cls, x: np.ndarray, normal: np.ndarray, time: float) -> "Surface":
        return cls(lambda y, _: Level(normal @ (y - x), normal, np.zeros((len(x), len(x)))), time * normal**2)


@dataclasses.dataclass(frozen=True)
class Curve:
    h: np.ndarray  # (n,), the lengths of the elements
    x: np.ndarray  # (3 n + 1, dim), at their nodes
    p: np.ndarray  # (n, 3, dim)
    start: float = 0.0  # The first time.
    surface: Surface | None = None  # Without one the last state is fixed, as the first always is.

    @classmethod
    def guess(cls, h: np.ndarray, x: np.ndarray) -> "Curve":
        return cls(h, x, np.zeros((len(h), DEGREE, x.shape[1])))

    @classmethod
    def straight(cls, start: np.ndarray, end: np.ndarray, h: np.ndarray) -> "Curve":
        return cls.guess(h, start + (node_times(h) / h.sum())[:, None] * (end - start))

    @classmethod
    def through(cls, system: System, joints: np.ndarray, x: Function, p: Function | None = None) -> "Curve":
        """With elements between the times `joints`, from functions of time."""
        h, start, is_map = np.diff(joints), float(joints[0]), isinstance(system, Map)
        states = x(joints if is_map else start + node_times(h))
        momenta = 0 * states[1:] if p is None else p(joints[1:] if is_map else start + times_within(h, GAUSS)[1:])
        return cls(h, states, momenta.reshape(len(h), -1, system.dim), start)

    @property
    def degree(self) -> int:
        return self.p.shape[1]

    @property
    def joints(self) -> np.ndarray:
        """The times at which the elements meet, with the first and the last."""
        return self.start + np.append(0.0, np.cumsum(self.h))

    @property
    def clock(self) -> np.ndarray:
        """The times that the equation is given, of shape `(n, degree)`."""
        return self.joints[:-1, None] + self.h[:, None] * GAUSS if self.degree > 1 else np.zeros((len(self.h), 1))

    def state(self, t: np.ndarray) -> np.ndarray:
        return self._between(NODES if self.degree > 1 else np.arange(2.0), self.elements, t)

    def momentum(self, t: np.ndarray) -> np.ndarray:
        return self._between(GAUSS if self.degree > 1 else np.ones(1), self.p, t)

    def _between(self, nodes: np.ndarray, values: np.ndarray, t: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self.joints[1:-1], t)
        shares = np.clip((t - self.joints[rows]) / self.h[rows], 0, 1)
        return np.einsum("tk,tkd->td", basis(nodes, shares), values[rows])

    @property
    def elements(self) -> np.ndarray:
        """The states at the nodes of each, of shape `(n, 4, dim)`."""
        return self.x[self.degree * np.arange(len(self.h))[:, None] + np.arange(self.degree + 1)]

    def __add__(self, later: "Curve") -> "Curve":
        """One after the other. Where they do not meet, the first state of the later one is dropped."""
        x, p = np.vstack([self.x, later.x[1:]]), np.vstack([self.p, later.p])
        return Curve(np.append(self.h, later.h), x, p, self.start, later.surface)

    def __getitem__(self, elements: slice) -> "Curve":
        first, last, _ = elements.indices(len(self.h))
        x = self.x[self.degree * first : self.degree * last + 1]
        return Curve(self.h[elements], x, self.p[elements], self.joints[first])

    def reversed(self) -> "Curve":
        return Curve.guess(self.h[::-1], self.x[::-1])

    def split(self, marked: np.ndarray) -> "Curve":
        """The same curve, with the marked elements halved."""
        if self.degree == 1:
            return self
        rows = np.repeat(np.arange(len(self.h)), 1 + marked)
        part = marked[rows] * (1 + (rows == np.roll(rows, 1)) * (np.arange(len(rows)) > 0))  # Whole, first or second.
        to_x, to_p = (np.array([basis(at, to) for to in (at, at / 2, (1 + at) / 2)])[part] for at in (NODES, GAUSS))
        x = np.vstack([self.x[:1], *(to_x @ self.elements[rows])[:, 1:]])
        return Curve((self.h / (1 + marked))[rows], x, to_p @ self.p[rows], self.start, self.surface)


def node_times(h: np.ndarray) -> np.ndarray:
    return times_within(h, NODES[1:])


def times_within(h: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Zero, and then the times at these shares of each element."""
    return np.append(0.0, (np.cumsum(h) - h)[:, None] + h[:, None] * shares)
