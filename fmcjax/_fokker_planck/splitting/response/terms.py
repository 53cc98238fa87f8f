"""The change of the equation at the nodes in each step, and the source that it makes of a field."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from fmcjax._fokker_planck.feller import ito_drift
from fmcjax._fokker_planck.problem import Request
from fmcjax._fokker_planck.splitting.mesh import SHARPEST, Mesh
from fmcjax._fokker_planck.splitting.propagator import Propagator
from fmcjax._problem import equation
from fmcjax._problem.variation import Variation, stretch
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix


class Terms:
    """Fields on the mesh that are linear in the change of Itô's drift `b` and of `A = D a`, for each step.

    With `ρ = exp(f)`, the source is `∇·(∇·A − b) + (2 ∇·A − b)·∇f + A:(∇∇f + ∇f ∇f)`. The first `sources` fields are
    the factors in that. For the layers at the edges, the change of the velocity `b − ∇·A` along each axis follows, and
    then the relative change of `A` along each.
    """

    def __init__(self, propagator: Propagator, variation: Variation) -> None:
        mesh, dim, steps = propagator.mesh, propagator.problem.model.dim, len(propagator.steps)
        self._mesh, self.sources, self.count = mesh, 1 + dim + dim**2, 1 + 3 * dim + dim**2
        inner, outwards = _continuation(mesh, propagator)
        times, means = _times(propagator)
        points = np.tile(mesh.nodes[inner], (len(times), 1)), times.repeat(len(inner))
        values = means @ variation.values(_terms, *points).reshape(len(times), -1)

        width = dim + dim**2
        raw = [linear.picking(np.arange(len(inner)) * width + term, len(inner) * width) for term in range(width)]
        b, a = [outwards @ each for each in raw[:dim]], [outwards @ each for each in raw[dim:]]
        slope = [first / h for (first, _), h in zip(mesh.differences, mesh.spacing, strict=True)]
        spreading = [sum(slope[j] @ a[i * dim + j] for j in range(dim)) for i in range(dim)]
        velocity = [b[i] - spreading[i] for i in range(dim)]
        own = [raw[dim + i * (dim + 1)] for i in range(dim)]
        relative = [outwards @ linear.diagonal(np.nan_to_num(1 / (each @ values[0]), posinf=0)) @ each for each in own]
        divergence = -sum(slope[i] @ velocity[i] for i in range(dim))
        fields = sparse.vstack(
            [divergence, *(spreading[i] - velocity[i] for i in range(dim)), *a, *velocity, *relative]
        )
        fields = fields.tocsr()
        # The same fields of the equation itself.
        self.own = (fields @ values.T).T.reshape(steps, self.count, mesh.size)
        self.velocities = self.own[:, self.sources : self.sources + dim]
        by_step = linear.operator(
            (steps * fields.shape[0], len(times) * fields.shape[1]),
            lambda x: (fields @ (means @ x.reshape(len(times), -1)).T).T.ravel(),
            lambda y: (means.T @ (fields.T @ y.reshape(steps, -1).T).T).ravel(),
        )
        self.changes: Linear = linear.chained(by_step, variation.changes(_terms, width, *points))

    def of_field(self, field: np.ndarray) -> np.ndarray:
        """What multiplies each of the first fields in the source, of shape `(sources, nodes)`."""
        mesh, slopes, bends = self._mesh, [], {}
        for axis, (first, second) in enumerate(mesh.differences):
            slope, bend = first @ field, second @ field
            # Beside a cliff only the milder side counts.
            slope = np.sign(slope) * np.maximum(np.abs(slope) - np.maximum(np.abs(bend) - SHARPEST, 0) / 2, 0)
            slopes.append(slope)
            bends[axis, axis] = bend
        if len(slopes) == 2:
            bends[0, 1] = bends[1, 0] = mesh.differences[0][0] @ slopes[1]
        curvatures = [
            (np.clip(bends[i, j], -SHARPEST, SHARPEST) + slopes[i] * slopes[j]) / (mesh.spacing[i] * mesh.spacing[j])
            for i, j in itertools.product(range(len(slopes)), repeat=2)
        ]
        return np.array([np.ones(mesh.size), *(slopes / mesh.spacing[:, None]), *curvatures])


def _continuation(mesh: Mesh, propagator: Propagator) -> tuple[np.ndarray, Matrix]:
    """The nodes in the grid, where the equation is sure to hold; and their straight continuation to all the nodes."""
    inner, factors = [], []
    for places, (low, high, _) in zip(mesh.axes, propagator.problem.grid.axes, strict=True):
        within, rows = np.flatnonzero((low < places) & (places < high)), np.arange(len(places))
        below = np.clip(rows - within[0], 0, len(within) - 2)
        share = rows - within[0] - below
        factors.append(linear.entries((len(places), len(within)), (rows, below, 1 - share), (rows, below + 1, share)))
        inner.append(within)
    nodes = np.arange(mesh.size).reshape(mesh.shape)[np.ix_(*inner)].ravel()
    return nodes, functools.reduce(sparse.kron, factors).tocsr()


def _times(propagator: Propagator) -> tuple[np.ndarray, Matrix]:
    """The middles of the pieces in which the drive is smooth, and the map from them to the mean over each step."""
    dt, count = propagator.dt, len(propagator.steps)
    steps, starts, spans = np.array(
        [(n, *piece) for n in range(count) for piece in propagator.motion.pieces(n * dt, dt)]
    ).T
    return starts + spans / 2, linear.entries(
        (count, len(steps)), (steps.astype(int), np.arange(len(steps)), spans / dt)
    )


def _terms(request: Request, x: Array, t: Array) -> Array:
    model, D = request
    t = stretch(model) * t
    return stretch(model) * jnp.append(ito_drift(model, D, x, t), D * equation.diffusion(model, x, t))
