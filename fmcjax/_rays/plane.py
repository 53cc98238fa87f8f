"""Every problem that the rays can solve, as one autonomous system on the unit square.

A planar model is scaled by its grid. A driven one takes the phase of the drive as a second, noiseless coordinate,
which turns its periodic orbits into limit cycles. An autonomous one-dimensional model is paired with an independent
linear coordinate, and read along the line where that coordinate rests.
"""

import dataclasses
import functools
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem import equation
from fmcjax._problem.evaluation import Local, in_batches, linearise
from fmcjax._problem.grid import Grid, separation
from fmcjax._problem.model import System
from fmcjax._support.types import AnyArray

BATCH = 256

Kind: TypeAlias = Literal["planar", "driven", "line"]
Points = TypeVar("Points", np.ndarray, Array)  # With the two axes of the plane last.


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["model", "origin", "lengths", "wraps", "rate", "partner_diffusion"],
    meta_fields=["kind"],
)
@dataclasses.dataclass(frozen=True)
class Plane:
    """The point `q` of the plane stands for `origin + lengths · q` on the grid's axes."""

    kind: Kind
    model: System
    origin: np.ndarray
    lengths: np.ndarray
    wraps: np.ndarray  # 1 for an axis that wraps, otherwise 0.
    rate: float  # Of relaxation to the attractor.
    partner_diffusion: float

    @classmethod
    def of(cls, model: System, grid: Grid, attractor: Attractor) -> "Plane":
        axes = [(low, high - low, float(axis in grid.periodic)) for axis, (low, high, _) in enumerate(grid.axes)]
        kind: Kind = "planar" if model.dim == 2 else "line" if model.period is None else "driven"
        if kind != "planar":
            axes.append((-0.5, 1.0, 0.0) if kind == "line" else (0.0, float(model.period), 1.0))
        origin, lengths, wraps = np.transpose(axes)
        diffusion = linearise(model, attractor.x[:1]).diffusion[0, 0, 0] / lengths[0] ** 2
        return cls(kind, model._bare(), origin, lengths, wraps, np.float64(1 / attractor.relaxation_time), diffusion)

    def state(self, q: Points) -> tuple[Points, Points]:
        """The model's state and time at points of the plane."""
        point = q * self.lengths + self.origin
        return point[..., : self.model.dim], point[..., 1] * (self.kind == "driven")

    def place(self, x: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
        """The points of the plane for states `x` of shape `(n, dim)` at times `t`."""
        if self.kind != "planar":
            x = np.column_stack([x, np.broadcast_to(t, len(x)) * (self.kind == "driven")])
        return (x - self.origin) / self.lengths

    def offset(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """`a − b`, the short way round."""
        return separation(a, b, self.wraps) if self.wraps.any() else a - b

    def overshoot(self, q: np.ndarray) -> np.ndarray:
        """How far points lie outside the grid along each axis."""
        return np.maximum(np.abs(q - 0.5) - 0.5, 0) * (1 - self.wraps)

    @property
    def walls(self) -> np.ndarray:
        """The low and the high wall along each of the model's own axes; infinite where there is none."""
        dim = self.model.dim
        bounds = np.tile([-np.inf, np.inf], (dim, 1)) if self.model.bounds is None else np.asarray(self.model.bounds)
        return (bounds - self.origin[:dim, None]) / self.lengths[:dim, None]

    def beyond_walls(self, q: np.ndarray, margin: float = 1e-9) -> np.ndarray:
        """Which points lie more than `margin` beyond a wall."""
        (low, high), q = self.walls.T, q[..., : self.model.dim]
        return np.any((q < low - margin) | (q > high + margin), axis=-1)

    def drift(self, q: Array) -> Array:
        drift = equation.drift(self.model, *self.state(q))
        if self.kind != "planar":
            drift = jnp.append(drift, 1.0 if self.kind == "driven" else self.rate * (0.5 - q[1]))
        return drift / self.lengths

    def diffusion(self, q: Array) -> Array:
        diffusion = equation.diffusion(self.model, *self.state(q))
        if self.kind != "planar":
            diffusion = jnp.diag(jnp.append(diffusion, 0.0 if self.kind == "driven" else self.partner_diffusion))
        return diffusion / (self.lengths[:, None] * self.lengths)

    def noise_induced_drift(self, q: Array) -> Array:
        """What the Itô form adds to the drift, for D = 1."""
        if self.model.calculus != "stratonovich":
            return jnp.zeros(2)
        induced = equation.noise_induced_drift(self.model, *self.state(q))
        return jnp.pad(induced, (0, 2 - self.model.dim)) / self.lengths

    def local(self, q: np.ndarray) -> Local:
        """The drift, its Jacobian and the diffusion at points of shape `(n, 2)`."""
        return Local(*in_batches(functools.partial(_local, self), BATCH, q))

    def velocity(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """`q̇` on the rays that have momenta `p` at points `q`."""
        drift, _, diffusion = self.local(q)
        return drift + 2 * dot(diffusion, p[:, None])

    def noise(self, q: np.ndarray) -> np.ndarray:
        """The model's own σ, of shape `(n, dim, m)`."""
        return in_batches(functools.partial(_noise, self), BATCH, q)[0]


def cross(a: Points, b: AnyArray) -> Points:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: Points, b: AnyArray) -> Points:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def norm(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))


def normal(a: np.ndarray) -> np.ndarray:
    """`a` turned by a right angle."""
    return a[..., ::-1] * [-1, 1]


def quadratic(matrix: np.ndarray, a: np.ndarray) -> np.ndarray:
    """`a · matrix a`."""
    return dot(a, dot(matrix, a[..., None, :]))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _local(plane: Plane, q: Array) -> tuple[Array, Array, Array]:
    return plane.drift(q), jax.jacfwd(plane.drift)(q), plane.diffusion(q)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _noise(plane: Plane, q: Array) -> tuple[Array]:
    return (equation.noise_matrix(plane.model, *plane.state(q)),)
