"""How the sets on which rays start and end move with the equation.

Close to one, the action is its own value there plus a quadratic form in the distance. When the set moves by `δq`, the
action at a point with momentum `p` therefore changes by `−p·δq` more than that value does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import splu

from fmcjax._problem import equation
from fmcjax._problem.variation import Variation, stretch
from fmcjax._rays.invariant_sets import Cycle, Landmarks
from fmcjax._rays.plane import Plane, dot, normal
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix


def hamiltonian_changes(
    plane: Plane, variation: Variation, y: np.ndarray, tangent: np.ndarray, noisy: bool = True
) -> Linear:
    """To the change of `H`, or of `p·b` alone, at each row `(q, p)` of `y`, and of its slope along `tangent`."""
    dim, lengths = plane.model.dim, plane.lengths
    (x, t), steps = plane.state(y[:, :2]), tangent[:, :2] * lengths
    points = np.column_stack([x, t, (y[:, 2:] / lengths)[:, :dim]])
    along = np.column_stack(
        [steps[:, :dim], steps[:, 1] * (plane.kind == "driven"), (tangent[:, 2:] / lengths)[:, :dim]]
    )
    return variation.changes(_terms, 2, points, along, np.full(len(y), float(noisy)))


def shift(plane: Plane, variation: Variation, place: np.ndarray | Cycle, q: np.ndarray, p: np.ndarray) -> Linear:
    """To `p·δq` at points close to a fixed point or a cycle."""
    if not isinstance(place, Cycle):
        pushes = _pushes(plane, variation, np.array([place, place]), np.eye(2))
        return linear.chained(Matrix(-p @ np.linalg.inv(plane.local(place[None]).jacobian[0])), pushes)
    # Across a cycle, `ξ = normal(b)·δq` obeys `ξ' = ξ div b + normal(b)·δb`. It is stepped by the trapezoid.
    across, count = normal(place.drift[:-1]), len(place.t) - 1
    growth, half = np.trace(plane.local(place.q).jacobian, axis1=1, axis2=2), np.diff(place.t) / 2
    this, later = np.arange(count), (np.arange(count) + 1) % count
    steps = linear.entries((count, count), (this, later, 1 - half * growth[1:]), (this, this, -1 - half * growth[:-1]))
    factors, nodes = splu(steps.tocsc()), Landmarks(plane, place.q[:-1]).nearest(q, np.inf)[1]
    return linear.chained(
        linear.diagonal(dot(p, across[nodes]) / dot(across, across)[nodes]) @ linear.picking(nodes, count),
        linear.operator((count, count), factors.solve, lambda weights: factors.solve(weights, "T")),
        linear.entries((count, count), (this, this, half), (this, later, half)),
        _pushes(plane, variation, place.q[:-1], across),
    )


def _pushes(plane: Plane, variation: Variation, q: np.ndarray, directions: np.ndarray) -> Linear:
    """To `direction · δb` at each point."""
    changes = hamiltonian_changes(plane, variation, np.hstack([q, directions]), np.zeros((len(q), 4)), noisy=False)
    return linear.chained(linear.picking(2 * np.arange(len(q)), 2 * len(q)), changes)


def _terms(request: Any, point: Array, along: Array, noisy: Array) -> Array:
    model = request.model

    def hamiltonian(point: Array) -> Array:
        x, t, p = point[: model.dim], stretch(model) * point[model.dim], point[model.dim + 1 :]
        return stretch(model) * p @ (equation.drift(model, x, t) + noisy * equation.diffusion(model, x, t) @ p)

    return jnp.stack(jax.jvp(hamiltonian, (point,), (along,)))
