"""The solver's own nodes, and cubic interpolation of `ln ρ` between them."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmcjax._fokker_planck.domain import product
from fmcjax._problem.grid import Grid
from fmcjax._support import linear
from fmcjax._support.linear import Linear

# The largest second difference that a mesh can be said to resolve. Beyond it lies a cliff, where a cubic would ring.
SHARPEST = 4.0


class Mesh:
    """Equally spaced nodes over a grid and a margin around it. Fields on it are flat arrays."""

    def __init__(self, grid: Grid, spacing: np.ndarray, margin: np.ndarray) -> None:
        low, high, _ = np.transpose(grid.axes)
        inner = np.ceil((high - low) / spacing).astype(int)
        self.spacing = (high - low) / inner
        self.wraps = np.isin(np.arange(len(low)), grid.periodic)
        outer = np.where(self.wraps, 0, np.ceil(margin / self.spacing).astype(int) + 3)
        self.origin = low + (0.5 - outer) * self.spacing
        self.shape = tuple((inner + 2 * outer).tolist())
        self._outer = outer
        self.size = int(np.prod(self.shape, dtype=float))

    @property
    def axes(self) -> list[np.ndarray]:
        return [first + h * np.arange(n) for first, h, n in zip(self.origin, self.spacing, self.shape, strict=True)]

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return product(self.axes)

    def neighbours(self, axis: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the nodes at `offsets` along an axis, and which of those exist."""
        count, stride = self.shape[axis], int(np.prod(self.shape[axis + 1 :]))
        node = np.arange(self.size)[:, None]
        place = node // stride % count
        moved = place + offsets
        return node + (moved % count - place) * stride, self.wraps[axis] | ((moved >= 0) & (moved < count))

    def log_growth(self, images: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
        """The log of the volume's growth under the map from the nodes to `images`, from differences between nodes.

        Its values `at_nodes` serve only beside an edge. They miss where between two nodes a kink in the drift lies, and
        would make or lose mass there in every step.
        """
        dim = len(self.shape)
        moves = (images - self.nodes).reshape(*self.shape, dim)
        jacobian, inner = np.empty((*moves.shape, dim)), np.ones(self.shape, bool)
        for axis, outer in enumerate(self._outer):
            near, far = (np.roll(moves, -k, axis) - np.roll(moves, k, axis) for k in (1, 2))
            jacobian[..., axis] = np.eye(dim)[axis] + (8 * near - far) / (12 * self.spacing[axis])
            if not self.wraps[axis]:
                inner.swapaxes(0, axis)[np.r_[: outer + 2, -outer - 2 : 0]] = False
        growth = np.log(np.linalg.det(jacobian)).ravel()
        return np.where(inner.ravel() & np.isfinite(growth), growth, at_nodes)

    def with_curvatures(self, field: np.ndarray) -> np.ndarray:
        """The field followed by its second differences along each axis, tamed beside cliffs."""
        parts = np.empty((1 + len(self.shape), *self.shape))
        parts[0] = field.reshape(self.shape)
        for axis, wraps in enumerate(self.wraps):
            values = parts[0].swapaxes(0, axis)
            values = np.concatenate([values[-2:], values, values[:2]]) if wraps else values
            second = values[2:] + values[:-2] - 2 * values[1:-1]
            # A true summit is concave at the next nodes too, and the brink of a cliff is not.
            least = np.clip(2 * np.maximum(second[2:], second[:-2]) - 0.5, -SHARPEST, -0.5)
            tamed, out = np.minimum(np.maximum(second[1:-1], least), SHARPEST), parts[1 + axis].swapaxes(0, axis)
            if wraps:
                out[:] = tamed
            else:
                out[2:-2], out[:2], out[-2:] = tamed, tamed[0], tamed[-1]
        return parts.ravel()

    @functools.cached_property
    def differences(self) -> list[tuple[linear.Matrix, linear.Matrix]]:
        """Along each axis, the central first and second differences. They are zero at the outermost nodes."""
        found, rows = [], np.arange(self.size)[:, None]
        for axis in range(len(self.shape)):
            columns, exists = self.neighbours(axis, np.array([-1, 0, 1]))
            first, second = (
                np.all(exists, axis=1, keepdims=True) * np.array(row) for row in ([-0.5, 0, 0.5], [1, -2, 1])
            )
            shape = self.size, self.size
            found.append(
                (linear.entries(shape, (rows, columns, first)), linear.entries(shape, (rows, columns, second)))
            )
        return found

    def curvatures_linearised(self, field: np.ndarray) -> Linear:
        """The derivative of `with_curvatures`, which holds the tamed ones fixed."""
        tamed = self.with_curvatures(field)
        kept = np.abs(self._with_second_differences @ field - tamed) <= 1e-6
        return linear.chained(linear.diagonal(kept), self._with_second_differences)

    @functools.cached_property
    def _with_second_differences(self) -> linear.Matrix:
        return sparse.vstack([sparse.eye_array(self.size), *(second for _, second in self.differences)], "csr")

    def interpolation(self, points: np.ndarray, log_factor: np.ndarray | float = 0.0) -> "Interpolation":
        """Reads fields at `points` and adds `log_factor`. Off the mesh it gives −∞."""
        shape, dim = np.array(self.shape), len(self.shape)
        place = (points - self.origin) / self.spacing
        known = np.all(np.isfinite(place) & (self.wraps | ((place >= 0) & (place <= shape - 1))), axis=1)
        known &= np.isfinite(log_factor)
        place = np.where(known[:, None], place, 0.0)
        below = np.floor(place)
        beyond, below = (place - below).T, (below % shape).astype(np.int32).T
        weights = np.empty((1 + dim, 2**dim, len(points)))
        columns = np.empty(weights.shape, np.int32)
        for k, corner in enumerate(itertools.product((0, 1), repeat=dim)):
            # A cubic is the straight line between two nodes, less a share of the second difference at each.
            shares = np.array([beyond[axis] if side else 1 - beyond[axis] for axis, side in enumerate(corner)])
            weights[0, k] = shares.prod(axis=0)
            weights[1:, k] = weights[0, k] * (shares**2 - 1) / 6
            node = np.ravel_multi_index(tuple(below + np.array(corner)[:, None]), self.shape, mode="wrap")
            columns[:, k] = node + self.size * np.arange(1 + dim)[:, None]
        flat = (-1, len(points))
        matrix = rows_to_sparse(columns.reshape(flat).T, weights.reshape(flat).T, (1 + dim) * self.size)
        return Interpolation(self, matrix, np.where(known, log_factor, -np.inf))


class Interpolation(NamedTuple):
    mesh: Mesh
    matrix: sparse.csr_array
    offset: np.ndarray

    def __call__(self, field: np.ndarray) -> np.ndarray:
        return self.matrix @ self.mesh.with_curvatures(field) + self.offset

    def linearised(self, field: np.ndarray) -> Linear:
        return linear.chained(self.matrix, self.mesh.curvatures_linearised(field))


def rows_to_sparse(columns: np.ndarray, weights: np.ndarray, width: int) -> sparse.csr_array:
    kept = np.abs(weights) > 0
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
    return sparse.csr_array((weights[kept], columns[kept].astype(np.int32), starts), shape=(len(weights), width))
