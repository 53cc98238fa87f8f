"""The box in which walkers move. Each side ends at the nearest of the grid's edge, a wall and a root of the noise."""

from typing import NamedTuple

import numpy as np

from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Model

INSET = 1e-9  # The equation must hold this share of the grid in from an edge, and need not on the edge itself.
_GAP = 1e-6  # Within this share of the way from a singular end to the attractor, the equation is taken as power laws.
_SCAN, _ZOOM, _ZOOMS = 1025, 129, 6
_MOST_DIPS = 8


class End(NamedTuple):
    """One side of the box. It is singular if the noise vanishes there or the drift diverges."""

    axis: int
    outward: int
    position: float
    absorbs: bool  # Whether walkers that reach it have escaped.
    singular: bool
    gap: float  # How far short of it the equation is last evaluated.

    @property
    def inner(self) -> float:
        return self.position - self.outward * self.gap

    @property
    def open(self) -> bool:
        """Whether it is no more than an edge of the grid."""
        return self.absorbs and not self.singular


class Domain(NamedTuple):
    ends: list[End]  # An axis that wraps has none.
    low: np.ndarray
    high: np.ndarray

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Which states are not behind a wall or a root."""
        inside = np.ones(len(x), bool)
        for end in self.ends:
            inside &= end.open | (end.outward * (x[:, end.axis] - end.position) <= end.gap)
        return inside

    def along(self, end: End, count: int) -> np.ndarray:
        """Points spread over one side."""
        points = np.linspace(self.low, self.high, count)
        points[:, end.axis] = end.inner
        return np.unique(points, axis=0)


def product(axes: list[np.ndarray]) -> np.ndarray:
    """Every combination of one value from each axis, as rows, with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def find_domain(model: Model, grid: Grid, attractors: list[Attractor]) -> Domain:
    """The box around all of `attractors`."""
    edges = np.array(grid.axes)[:, :2]
    walls = np.tile([-np.inf, np.inf], (model.dim, 1)) if model.bounds is None else np.asarray(model.bounds)
    box, held = np.clip(edges, walls[:, :1], walls[:, 1:]), np.concatenate([each.x for each in attractors])
    ends = []
    for axis in sorted(set(range(model.dim)) - set(grid.periodic)):
        inset = INSET * np.ptp(box[axis])
        for side, outward in enumerate((-1, 1)):
            walled = outward * (edges[axis, side] - walls[axis, side]) >= -inset
            end = End(axis, outward, box[axis, side], not walled, False, inset)
            ends.append(_Approach(model, box, end, held[np.argmax(outward * held[:, axis])]).end())
    for end in ends:
        box[end.axis, (1 + end.outward) // 2] = end.inner
    return Domain(ends, *box.T)


class _Approach:
    """The equation on the way from an attractor to one side of the box, along several parallel lines."""

    def __init__(self, model: Model, box: np.ndarray, side: End, origin: np.ndarray) -> None:
        self._model, self._side, self._start = model, side, origin[side.axis]
        self._lines = np.vstack([origin, *(np.linspace(box[:, 0], box[:, 1], 17)[1::2] if model.dim > 1 else ())])
        if model.period is not None:
            self._lines = np.repeat(self._lines, 8, axis=0)
        self._times = (model.period or 0.0) * np.arange(len(self._lines)) / len(self._lines)

    def end(self) -> End:
        side = self._side
        if side.outward * (side.inner - self._start) <= 0:  # The attractor lies on it.
            return side
        for root in self._dips() if callable(self._model.noise) else ():
            gap = _GAP * abs(root - self._start)
            inward, a = self._terms(root - side.outward * gap * np.array([0, 1, 2]))
            if not a[0] <= 0.03 * a[1] <= 0.029 * a[2]:  # Noise that only dips, or that stops with a jump.
                continue
            if abs(root - side.position) <= gap:
                return side._replace(singular=True, gap=gap)
            # Inside the grid a root is an end only if no walker comes back across it.
            pushed = (inward[1] > 0) & (inward[1] > 0.9 * inward[2])
            if pushed.all() or not pushed.any():
                return End(side.axis, side.outward, root, not pushed.any(), True, gap)
        gap = _GAP * abs(side.position - self._start)
        near, far = np.abs(self._terms(side.position - side.outward * gap * np.array([1, 2]))[0]).max(axis=1)
        return side._replace(singular=True, gap=gap) if near > 1.2 * far else side

    def _terms(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each place, the inward drift on every line, and the most noise on any. What has no value counts as 0."""
        axis, count = self._side.axis, len(self._lines)
        x = np.tile(self._lines, (len(places), 1))
        x[:, axis] = np.repeat(places, count)
        local = linearise(self._model, x, np.tile(self._times, len(places)))
        inward, a = np.nan_to_num([-self._side.outward * local.drift[:, axis], local.diffusion[:, axis, axis]])
        return inward.reshape(-1, count), a.reshape(-1, count).max(axis=1)

    def _dips(self) -> list[float]:
        """Where the noise has a deep minimum, nearest first."""
        x = np.linspace(self._start, self._side.position, _SCAN)
        a = self._terms(x)[1]
        least = (a[1:] < a[:-1]) & (a[1:] <= np.r_[a[2:], np.inf]) & (a[1:] < 0.3 * np.maximum.accumulate(a)[1:])
        dips = []
        for index in 1 + np.flatnonzero(least)[:_MOST_DIPS]:
            places = x
            for _ in range(_ZOOMS):
                places = np.linspace(places[max(index - 1, 0)], places[min(index + 1, len(places) - 1)], _ZOOM)
                index = np.argmin(self._terms(places)[1])
            dips.append(float(places[index]))
        return dips
