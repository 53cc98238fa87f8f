"""The surface that the rays sweep out, as triangles, and the sheets of it that lie over given points."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from fmcjax._rays.plane import Plane, cross, dot, normal, quadratic

Table = TypeVar("Table", bound=tuple)

_BINS = 128
_MOST_PAIRS = 100_000  # Of a point and a triangle, tested at once.


class Vertices(NamedTuple):
    """Points on rays. Near one, the density is `exp(log_prefactor − action / D)` times a power of `2π D`."""

    q: np.ndarray
    p: np.ndarray
    action: np.ndarray
    time: np.ndarray
    log_prefactor: np.ndarray
    hessian: np.ndarray
    spreading: np.ndarray  # Falls through zero at the ray's first caustic, and stays negative.
    momentum_left: np.ndarray  # |p| as a fraction of its greatest value so far.
    strayed: np.ndarray  # 1 once the ray has been outside the grid.
    crossed: np.ndarray  # 1 once it has been beyond a wall.
    source: np.ndarray  # 0 on rays from the attractor, and k on rays from the kth saddle.
    departure: np.ndarray  # From a saddle, the distance down its far side. From a cycle, ±1 for its two sides.


class Sheets(NamedTuple):
    """One row for each sheet over each point, in the order of the points."""

    point: np.ndarray
    triangle: np.ndarray
    weights: np.ndarray  # Barycentric.
    orientation: np.ndarray  # −1 where a thin triangle lies folded back over its neighbours, otherwise 1.
    values: Vertices


def take(table: Table, rows: np.ndarray | int) -> Table:
    """The given rows of every column of a named tuple of arrays."""
    return type(table)(*(take(column, rows) if isinstance(column, tuple) else column[rows] for column in table))


def join(tables: Sequence[Table]) -> Table:
    """The rows of several named tuples of arrays, one after another."""
    columns = zip(*tables, strict=True)
    return type(tables[0])(*(join(c) if isinstance(c[0], tuple) else np.concatenate(c) for c in columns))


def least(point: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` points, the row with the least value; −1 where there is no finite one."""
    minima = np.full(count, np.inf)
    np.fmin.at(minima, point, values)
    rows = np.flatnonzero((values == minima[point]) & np.isfinite(values))
    chosen = np.full(count, -1)
    chosen[point[rows]] = rows
    return chosen


def lowest(point: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows of `least`, for the points that have one."""
    rows = least(point, values, point.max(initial=0) + 1)
    return rows[rows >= 0]


def pick(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, with NaN for the rows that `least` marks as missing."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[rows]


def barycentric_frames(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """For each triangle, its corner `a` and the gradients of the weights of `b` and `c`, in six columns."""
    area = cross(b - a, c - a)[:, None]
    return np.hstack([a, normal(a - c) / area, normal(b - a) / area])


class Mesh:
    """Triangles between neighbouring rays. A vertex lies one step after the midpoint of its two `parents`."""

    def __init__(self, plane: Plane, vertices: Vertices, parents: np.ndarray, triangles: np.ndarray) -> None:
        self.plane, self.vertices, self.parents, self.triangles = plane, vertices, parents, triangles

    def __add__(self, other: "Mesh") -> "Mesh":
        shift = len(self.parents)
        parents = np.concatenate([self.parents, np.where(other.parents < 0, -1, other.parents + shift)])
        triangles = np.concatenate([self.triangles, other.triangles + shift])
        return Mesh(self.plane, join([self.vertices, other.vertices]), parents, triangles)

    def sheets(self, points: np.ndarray) -> Sheets:
        """Every sheet over each of `points`, of shape `(n, 2)`. There are none outside the grid."""
        members, starts, frames = self._index
        inside = np.all(self.plane.overshoot(points) <= 1e-9, axis=1)
        cell = self._bin(np.floor(np.where(inside[:, None], points, 0) * _BINS).astype(int))
        counts = (starts[cell + 1] - starts[cell]) * inside
        found = []
        for rows in np.array_split(np.arange(len(points)), 1 + counts.sum() // _MOST_PAIRS):
            triangle = members[_ranges(starts[cell[rows]], counts[rows])]
            frame = frames.take(triangle, axis=0)
            x, y = (np.repeat(points[rows, axis], counts[rows]) - frame[:, axis] for axis in range(2))
            x, y = (d - np.round(d) if wraps else d for d, wraps in zip((x, y), self.plane.wraps, strict=True))
            second, third = frame[:, 2] * x + frame[:, 3] * y, frame[:, 4] * x + frame[:, 5] * y
            hit = np.flatnonzero((second >= 0) & (third >= 0) & (second + third <= 1))
            weights = np.column_stack([1 - second[hit] - third[hit], second[hit], third[hit]])
            point, orientation = np.repeat(rows, counts[rows])[hit], np.sign(cross(frame[hit, 2:4], frame[hit, 4:]))
            found.append(Sheets(point, triangle[hit], weights, orientation, self.interpolate(triangle[hit], weights)))
        return join(found)

    def interpolate(self, triangle: np.ndarray, weights: np.ndarray) -> Vertices:
        """The values inside triangles: the action to fourth order in their size, and the rest to second."""
        corners = Vertices(*(column.take(self.triangles[triangle], axis=0) for column in self.vertices))
        values = Vertices(*(np.einsum("nk,nk...->n...", weights, column) for column in corners))
        offsets = values.q[:, None] - corners.q
        slope = dot(corners.p, offsets)
        # Averaged over the corners, half the Taylor slope is exact for a quadratic, and the correction for a cubic.
        # The correction needs the Hessian, which diverges at a caustic, so it is held to the size that it should have.
        correction = np.sum(weights * (slope + quadratic(corners.hessian, offsets)), axis=1) / 6
        limit = np.abs(_misses(corners)[0]).max(axis=1)
        action = values.action + np.sum(weights * slope, axis=1) / 2 + np.clip(np.nan_to_num(correction), -limit, limit)
        return values._replace(action=action)

    def residual(self, triangle: np.ndarray) -> np.ndarray:
        """By how much `dS = p·dq` fails along the edges of triangles, by the better of the two rules."""
        return np.fmin(*np.abs(_misses(take(self.vertices, self.triangles[triangle])))).max(axis=1)

    def rays_to(self, triangle: np.ndarray, weights: np.ndarray) -> list[Vertices]:
        """The rays that end at points in triangles, each as a blend of the rays on either side of it."""
        ray, vertex, weight = np.repeat(np.arange(len(triangle)), 3), self.triangles[triangle].ravel(), weights.ravel()
        steps: list[tuple[np.ndarray, ...]] = []
        while len(ray):
            steps.append((ray, np.full(len(ray), len(steps)), vertex, weight))
            going = ~np.isin(ray, ray[self.parents[vertex, 0] < 0])
            keys = ray[going, None] * len(self.parents) + self.parents[vertex[going]]
            keys, owner = np.unique(keys.ravel(), return_inverse=True)
            (ray, vertex), weight = np.divmod(keys, len(self.parents)), np.bincount(owner, weight[going].repeat(2) / 2)
        ray, age, vertex, weight = map(np.concatenate, zip(*steps, strict=True))
        keys, row = np.unique((ray + 1) * len(steps) - 1 - age, return_inverse=True)
        blend = sparse.csr_array((weight, (row, np.arange(len(row)))))
        points = Vertices(
            *((blend @ c.reshape(len(c), -1)).reshape(-1, *c.shape[1:]) for c in take(self.vertices, vertex))
        )
        return [take(points, keys // len(steps) == index) for index in range(len(triangle))]

    @functools.cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The triangles whose bounding boxes meet each bin, where each bin's list starts, and the triangles' frames."""
        a, b, c = self.vertices.q.take(self.triangles.T, axis=0)
        low, high = (np.floor(f(f(a, b), c) * _BINS).astype(int) for f in (np.minimum, np.maximum))
        walls = self.plane.wraps == 0
        low, high = np.where(walls, np.maximum(low, 0), low), np.where(walls, np.minimum(high, _BINS - 1), high)
        sizes = np.clip(high - low + 1, 0, _BINS)
        counts = sizes[:, 0] * sizes[:, 1]
        row, column = np.divmod(_ranges(0, counts), np.repeat(sizes[:, 1], counts))
        cell = self._bin(np.repeat(low, counts, axis=0) + np.column_stack([row, column])).astype(np.int16)
        members = np.repeat(np.arange(len(counts)), counts)[np.argsort(cell, kind="stable")]
        starts = np.concatenate([[0], np.cumsum(np.bincount(cell, minlength=_BINS**2))])
        return members, starts, barycentric_frames(a, b, c)

    def _bin(self, index: np.ndarray) -> np.ndarray:
        first, second = (
            index[:, axis] % _BINS if wraps else np.clip(index[:, axis], 0, _BINS - 1)
            for axis, wraps in enumerate(self.plane.wraps)
        )
        return first * _BINS + second


def _misses(corners: Vertices) -> tuple[np.ndarray, np.ndarray]:
    """What `∫ p·dq` misses `dS` by on each edge: by the trapezoid, and with the Hessians, which fail at a caustic."""
    dq, dp, dS, dH = (np.roll(c, -1, axis=1) - c for c in (corners.q, corners.p, corners.action, corners.hessian))
    trapezoid = dS - dot(corners.p + dp / 2, dq)
    return trapezoid, trapezoid + quadratic(dH, dq) / 12


def _ranges(starts: np.ndarray | int, counts: np.ndarray) -> np.ndarray:
    """`range(start, start + count)` for each pair, one after another."""
    return np.arange(counts.sum()) + np.repeat(starts + counts - np.cumsum(counts), counts)
