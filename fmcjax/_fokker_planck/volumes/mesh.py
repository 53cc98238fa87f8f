"""A product of unevenly spaced axes, whose first and last nodes lie on the ends of the domain."""

import functools

import numpy as np
from scipy.interpolate import PchipInterpolator

from fmcjax._fokker_planck.domain import End, product


class Mesh:
    """Fields on it are flat arrays. On an axis that wraps, the last tick is the first node again."""

    def __init__(self, ticks: list[np.ndarray], periodic: tuple[int, ...]) -> None:
        self.ticks, self.periodic = ticks, periodic
        self.axes = [values[:-1] if axis in periodic else values for axis, values in enumerate(ticks)]
        self.shape = tuple(len(values) for values in self.axes)
        self.size = int(np.prod(self.shape))

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return product(self.axes)

    @functools.cached_property
    def index(self) -> np.ndarray:
        """The node at every combination of ticks."""
        wrapped = [(0, int(axis in self.periodic)) for axis in range(len(self.shape))]
        return np.pad(np.arange(self.size).reshape(self.shape), wrapped, mode="wrap")

    def side(self, end: End, inward: int = 0) -> np.ndarray:
        """The nodes on an end, or so many rows in from it."""
        row = inward if end.outward < 0 else -1 - inward
        return np.arange(self.size).reshape(self.shape).take(row, end.axis).ravel()

    def pairs(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes at the start and at the end of each link along an axis."""
        index = self.index[tuple(slice(None if i == axis else count) for i, count in enumerate(self.shape))]
        return np.delete(index, -1, axis), np.delete(index, 0, axis)

    def lengths(self, axis: int) -> np.ndarray:
        """The lengths of those links, to broadcast against them."""
        return np.diff(self.ticks[axis]).reshape(-1, *[1] * (len(self.shape) - 1 - axis))

    def widths(self, axis: int) -> np.ndarray:
        """For each node, the length along an axis of the volume that it stands for."""
        halves = np.diff(self.ticks[axis]) / 2
        widths = halves + np.roll(halves, 1) if axis in self.periodic else np.r_[halves, 0] + np.r_[0, halves]
        return self.spread(widths, axis)

    def spread(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The field that has `values` along one axis and does not vary along the other."""
        return np.broadcast_to(values.reshape(-1, *[1] * (len(self.shape) - 1 - axis)), self.shape).flatten()

    def halved(self) -> "Mesh":
        """With a node in each interval, placed so that a spacing which changes smoothly still does."""
        ticks = [PchipInterpolator(2 * np.arange(len(x)), x)(np.arange(2 * len(x) - 1)) for x in self.ticks]
        for finer, x in zip(ticks, self.ticks, strict=True):
            finer[::2] = x
        return Mesh(ticks, self.periodic)

    def transfer(self, field: np.ndarray, onto: "Mesh") -> np.ndarray:
        """By cubics that do not overshoot, since `ln ρ` has cliffs."""
        values = field[self.index]
        for axis, (ticks, wanted) in enumerate(zip(self.ticks, onto.axes, strict=True)):
            values = PchipInterpolator(ticks, values, axis)(wanted)
        return values.ravel()
