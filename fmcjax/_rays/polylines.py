"""Curves of the plane as polylines in the grid's own axes, ready to plot."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from fmcjax._rays.plane import Plane


def chains(points: np.ndarray, links: np.ndarray) -> list[np.ndarray]:
    """Linked pairs of points, joined end to end."""
    neighbours = defaultdict(set)
    for a, b in links[links[:, 0] != links[:, 1]].tolist():
        neighbours[a].add(b)
        neighbours[b].add(a)
    found = []
    for start in sorted(neighbours, key=lambda node: len(neighbours[node]) == 2):  # Ends first, closed loops last.
        while neighbours[start]:
            chain = [start]
            while neighbours[chain[-1]]:
                chain.append(neighbours[chain[-1]].pop())
                neighbours[chain[-1]].remove(chain[-2])
            found.append(points[chain])
    return found


def on_grid(plane: Plane, curves: Iterable[np.ndarray]) -> tuple[np.ndarray, ...]:
    """The parts of curves that lie in the grid, split where they wrap."""
    lines = []
    for curve in curves:
        q = np.where(plane.wraps > 0, curve % 1, curve)
        inside = plane.overshoot(q).max(axis=1) == 0
        cuts = np.any(np.abs(np.diff(q, axis=0)) * plane.wraps > 0.5, axis=1) | (inside[1:] != inside[:-1])
        parts = np.split(np.arange(len(q)), np.flatnonzero(cuts) + 1)
        lines += [plane.origin + plane.lengths * q[part] for part in parts if len(part) > 1 and inside[part[0]]]
    return tuple(lines)
