"""A path as one cubic over each element of time, with its momentum at Gauss's three points in each."""

import dataclasses

import numpy as np
from numpy.polynomial import legendre, polynomial

DEGREE = 3
NODES = (1 + np.array([-1, -(5**-0.5), 5**-0.5, 1])) / 2  # Lobatto's, as shares of an element.
GAUSS, WEIGHTS = (legendre.leggauss(DEGREE)[0] + 1) / 2, legendre.leggauss(DEGREE)[1] / 2


def basis(nodes: np.ndarray, shares: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The matrix that takes a polynomial's values at `nodes` to its values, or a derivative, at `shares`."""
    coefficients = np.linalg.inv(polynomial.polyvander(nodes, len(nodes) - 1))
    return polynomial.polyval(shares, polynomial.polyder(coefficients, derivative)).T


VALUES, SLOPES = basis(NODES, GAUSS), basis(NODES, GAUSS, 1)


@dataclasses.dataclass(frozen=True)
class Curve:
    h: np.ndarray  # (n,), the lengths of the elements
    x: np.ndarray  # (3 n + 1, dim), at their nodes
    p: np.ndarray  # (n, 3, dim)

    @classmethod
    def guess(cls, h: np.ndarray, x: np.ndarray) -> "Curve":
        return cls(h, x, np.zeros((len(h), DEGREE, x.shape[1])))

    @classmethod
    def straight(cls, start: np.ndarray, end: np.ndarray, h: np.ndarray) -> "Curve":
        return cls.guess(h, start + (node_times(h) / h.sum())[:, None] * (end - start))

    @property
    def elements(self) -> np.ndarray:
        """The states at the nodes of each, of shape `(n, 4, dim)`."""
        return self.x[DEGREE * np.arange(len(self.h))[:, None] + np.arange(DEGREE + 1)]

    def __add__(self, later: "Curve") -> "Curve":
        """One after the other. Where they do not meet, the first state of the later one is dropped."""
        return Curve(np.append(self.h, later.h), np.vstack([self.x, later.x[1:]]), np.vstack([self.p, later.p]))

    def __getitem__(self, elements: slice) -> "Curve":
        first, last, _ = elements.indices(len(self.h))
        return Curve(self.h[elements], self.x[DEGREE * first : DEGREE * last + 1], self.p[elements])

    def reversed(self) -> "Curve":
        return Curve.guess(self.h[::-1], self.x[::-1])

    def split(self, marked: np.ndarray) -> "Curve":
        """The same curve, with the marked elements halved."""
        rows = np.repeat(np.arange(len(self.h)), 1 + marked)
        part = marked[rows] * (1 + (rows == np.roll(rows, 1)) * (np.arange(len(rows)) > 0))  # Whole, first or second.
        to_x, to_p = (np.array([basis(at, to) for to in (at, at / 2, (1 + at) / 2)])[part] for at in (NODES, GAUSS))
        x = np.vstack([self.x[:1], *(to_x @ self.elements[rows])[:, 1:]])
        return Curve((self.h / (1 + marked))[rows], x, to_p @ self.p[rows])


def node_times(h: np.ndarray) -> np.ndarray:
    return times_within(h, NODES[1:])


def times_within(h: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Zero, and then the times at these shares of each element."""
    return np.append(0.0, (np.cumsum(h) - h)[:, None] + h[:, None] * shares)
