"""Absorbing edges.

The density falls to zero at an edge, across a layer that may be far thinner than the mesh, so its logarithm cannot be
interpolated there. The solver holds `ln(ρ / m)` instead, where `m = 1 − exp(−d / ℓ)` is the layer's shape at the
distance `d`. That field is smooth up to the edge, and its value there gives the flux.

Noise that fades towards the edge is taken as `a ∝ d + r`, with a root at `r` behind the edge. The shape then has
`r ln(1 + d / r)` in place of `d`. With the root on the edge there is no layer, and the density there is finite.
"""

import copy
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fmcjax._fokker_planck.domain import product
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.splitting.mesh import SHARPEST, Mesh
from fmcjax._fokker_planck.splitting.motion import Motion
from fmcjax._problem.grid import Grid
from fmcjax._support import linear
from fmcjax._support.linear import Linear

_GHOSTS = np.arange(1, 4)[:, None]
_FADED = 1e-3  # A layer ends where it takes less than this share of the density.
_RESOLVED = 32  # Nodes in the distance to a root, at which the mesh follows the density beside it unaided.


class Edge(NamedTuple):
    axis: int
    position: float
    outward: int

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Positive inside the grid."""
        return self.outward * (self.position - points[..., self.axis])

    def points(self, axes: list[np.ndarray]) -> np.ndarray:
        """Points on the edge, at the values that `axes` gives for the other axis."""
        return product([np.array([self.position]) if i == self.axis else values for i, values in enumerate(axes)])


def absorbing_edges(grid: Grid) -> list[Edge]:
    return [
        Edge(axis, position, outward)
        for axis, (low, high, _) in enumerate(grid.axes)
        if axis not in grid.periodic
        for position, outward in ((low, -1), (high, 1))
    ]


class Layers:
    """The layers along all edges at one time."""

    def __init__(self, problem: Problem, motion: Motion, mesh: Mesh, t: float, dt: float) -> None:
        self.edges, self._mesh = absorbing_edges(problem.grid), mesh
        self._strength, self._outflow, self._least, self._root = {}, {}, {}, {}
        for edge in self.edges:
            points, step = edge.points(mesh.axes), 1e-3 * mesh.spacing[edge.axis]
            inward = -edge.outward * step * np.eye(len(mesh.shape))[edge.axis]
            drift = motion.mean_drift(points, t - dt / 2, dt)
            sigma = motion.terms(np.concatenate([points, points + inward]), t)[1]
            strength, further = problem.D * np.sum(sigma[:, edge.axis] ** 2, axis=-1).reshape(2, -1)
            # Noise that fades towards the edge carries walkers out as a drift would.
            fading = np.maximum(further - strength, 0) / step
            self._strength[edge], self._outflow[edge] = strength, edge.outward * drift[:, edge.axis] + fading / 2
            self._root[edge] = root = (strength + 1e-200) / (fading + 1e-250)
            # ℓ = D a / |b|, but no more than two steps of the noise, unless that would spoil the shape beside a root
            # too close for the mesh to make up for it. The flux D a ∂ρ/∂d is then this speed times ρ / m.
            self._least[edge] = np.sqrt(strength / (8 * dt)) / np.hypot(1, _RESOLVED * mesh.spacing[edge.axis] / root)
        self._settle()

    def nudged(self, velocity: np.ndarray) -> "Layers":
        """With a constant added to the drift."""
        other = copy.copy(self)
        other._outflow = {edge: each + edge.outward * velocity[edge.axis] for edge, each in self._outflow.items()}
        other._settle()
        return other

    def _settle(self) -> None:
        self._speed, self._thickness = {}, {}
        for edge, outflow in self._outflow.items():
            speed = np.hypot(outflow, self._least[edge])
            self._speed[edge] = np.where(self._strength[edge] > 0, speed, np.maximum(outflow, 0))
            self._thickness[edge] = self._strength[edge] / (speed + 1e-300)

    def log_shape(self, points: np.ndarray, without: Collection[Edge] = ()) -> np.ndarray:
        """`ln m`, which is −∞ outside the grid."""
        total = np.zeros(len(points))
        for edge in self.edges:
            if edge not in without:
                root = self._along(edge, self._root, points)
                distance = root * np.log1p(edge.distance(points) / root)
                total += log_survival(distance, self._along(edge, self._thickness, points))
        return total

    def within(self, points: np.ndarray) -> np.ndarray:
        """For each axis, 1 at the points that lie in a layer at either of its ends. A corner is shared."""
        across = [[edge for edge in self.edges if edge.axis != axis] for axis in range(points.shape[1])]
        inside = np.array([self.log_shape(points, without) < -_FADED for without in across])
        return inside / np.maximum(inside.sum(axis=0), 1)

    def noise_ratio(self, edge: Edge, points: np.ndarray) -> np.ndarray:
        """σ at the points over σ at the edge, if it fades towards the edge."""
        return np.sqrt(1 + np.maximum(edge.distance(points), 0) / self._along(edge, self._root, points))

    def even_distance(self, edge: Edge, points: np.ndarray) -> np.ndarray:
        """The distance in the coordinate that makes the noise everywhere what it is at the edge: Lamperti's."""
        return 2 * edge.distance(points) / (1 + self.noise_ratio(edge, points))

    def log_flux(self, edge: Edge, points: np.ndarray) -> np.ndarray:
        """What to add to the solver's field, at points on an edge, to get the log of the flux through it."""
        return np.log(self._along(edge, self._speed, points)) + self.log_shape(points, without=[edge])

    def _along(self, edge: Edge, table: dict[Edge, np.ndarray], points: np.ndarray) -> np.ndarray:
        if points.shape[1] == 1:
            return table[edge]
        mesh, other = self._mesh, 1 - edge.axis
        period = mesh.shape[other] * mesh.spacing[other] if mesh.wraps[other] else None
        return np.interp(points[:, other], mesh.axes[other], table[edge], period=period)


def log_survival(distance: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """`ln(1 − exp(−distance / scale))`; −∞ unless the distance is positive."""
    return np.where(distance > 0, np.log(-np.expm1(-distance / scale)), -np.inf)


class Ghosts:
    """Continues a field a few nodes past the edges, so that interpolation beside them meets no cliff.

    `places` gives the point that each node stands for, which the drift has moved by part of a step.
    """

    def __init__(self, mesh: Mesh, edges: list[Edge], places: np.ndarray) -> None:
        self._lines = []
        for edge in edges:
            nodes = np.moveaxis(np.arange(mesh.size).reshape(mesh.shape), edge.axis, 0)
            nodes = nodes.reshape(len(nodes), -1)[:: edge.outward]
            inside = edge.distance(places)[nodes] > 0
            last = len(nodes) - 1 - np.argmax(inside[::-1], axis=0)
            lines = np.flatnonzero(inside.any(axis=0) & (last >= 2))
            beyond = last[lines] + _GHOSTS
            exists = beyond < len(nodes)
            ghosts = nodes[np.minimum(beyond, len(nodes) - 1), lines][exists]
            self._lines.append((nodes[last[lines] + 1 - _GHOSTS, lines], exists, ghosts))

    def fill(self, field: np.ndarray) -> np.ndarray:
        """Overwrites the ghosts in `field`, and returns it."""
        for inner, exists, ghosts in self._lines:
            last, second, third = field[inner]
            slope = np.minimum(last - second, SHARPEST)
            bend = last - 2 * second + third
            bend *= np.abs(bend) < SHARPEST / 4
            field[ghosts] = (last + _GHOSTS * (slope + (_GHOSTS + 1) / 2 * bend))[exists]
        return field

    def linearised(self, field: np.ndarray) -> Linear:
        """The derivative of `fill`, at a field that is filled."""
        size = len(field)
        total = linear.diagonal(np.ones(size))
        for inner, exists, ghosts in self._lines:
            last, second, third = field[inner]
            slope = _GHOSTS * (last - second < SHARPEST)
            bend = _GHOSTS * (_GHOSTS + 1) / 2 * (np.abs(last - 2 * second + third) < SHARPEST / 4)
            weights = np.array([1 + slope + bend, -slope - 2 * bend, bend])
            columns, others = np.broadcast_to(inner[:, None], weights.shape), np.delete(np.arange(size), ghosts)
            filling = ghosts, columns[:, exists], weights[:, exists]
            total = linear.entries((size, size), (others, others, 1.0), filling) @ total
        return total
