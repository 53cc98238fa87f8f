"""The boundary of the basin: the saddles and unstable cycles on which rays end, and the rays that end on them.

Close to either, a walker at `u` on the near side gets across with probability `½ erfc(|u| / sqrt(2 D c))`, where `u`
is the unstable coordinate and `c` its variance. The rate is the flux of the rays weighted by that probability. Across
the ray that ends on the boundary the product is Gaussian, with curvature `K`, and its integral is
`z exp(−S / D) D |q̇| / (|P| sqrt(c K))`, where `P` is the momentum conjugate to `u`.
"""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import logsumexp

from fmcjax._noiseless.attractor import Attractor, find_attractor
from fmcjax._noiseless.basins import coincide
from fmcjax._problem.evaluation import contains
from fmcjax._problem.grid import Grid, turns
from fmcjax._rays.front import COASTING
from fmcjax._rays.invariant_sets import Cycle, Landmarks, Saddle, close_cycle, origin_of
from fmcjax._rays.mesh import Mesh, barycentric_frames, take
from fmcjax._rays.plane import Plane, dot, norm, normal, quadratic

_ACTION_LEFT = 1e-5  # Rays to a cycle are examined where this fraction of their action is still to come.
_NEAR_CYCLE = 0.05
_SETTLED = 0.15  # By how much the log of a prefactor may change over the last stretch of the way to a saddle.
_FLAT = 0.05  # The least curvature K, in units of the one that the saddle's own widths give.

Outcome = Literal["edge", "attractor", "slip", "return"]


class Passages(NamedTuple):
    """Rays that end on one saddle or cycle, each seen at a point shortly before its end."""

    triangle: np.ndarray
    weights: np.ndarray
    action: np.ndarray  # At the end.
    log_prefactor: np.ndarray  # Of the rate, without its powers of D. Not finite where there is no Gaussian.
    curvature: np.ndarray  # K, as a matrix along the direction across the ray.
    side: np.ndarray  # The sign of `u` beyond the boundary.


@dataclasses.dataclass(frozen=True, eq=False)
class Gate:
    """A saddle or an unstable cycle that rays reach, and what becomes of a walker that crosses it."""

    place: Saddle | Cycle
    passages: Passages  # The least action first.
    outcome: Outcome

    @property
    def action(self) -> float:
        return float(self.passages.action[0])


def find_gates(mesh: Mesh, saddles: list[Saddle], grid: Grid, attractor: Attractor) -> tuple[list[Gate], float]:
    """The gates in order of action, and the least action of any ray that comes to rest on nothing recognised."""
    plane, vertices = mesh.plane, mesh.vertices
    gates = []
    for saddle in saddles:
        passages = _passages_to_saddle(mesh, saddle)
        if len(passages.action):
            sides = saddle.q + saddle.radius * np.outer([1, -1], saddle.modes[:, 0])
            gates.append(Gate(saddle, passages, _outcome(plane, sides, grid, attractor)))

    slow = (vertices.momentum_left < COASTING) & (vertices.spreading > 0)
    for gate in gates:
        excess = vertices.action / gate.action - 1
        slow &= np.abs(excess) > 1e-3 if gate.outcome == "return" else excess < -1e-3
    unexplained = np.inf
    for side in np.unique(np.round(vertices.departure[slow])):
        first = np.argmin(np.where(slow & (np.round(vertices.departure) == side), vertices.action, np.inf))
        origin = origin_of(plane, vertices.q[first])
        if origin is None or origin.kind == "irregular":
            unexplained = min(unexplained, vertices.action[first])
        elif origin.kind != "point":
            cycle = close_cycle(plane, origin, -1)
            if not any(_is_same(plane, cycle, gate.place) for gate in gates):
                gates.append(Gate(cycle, _passages_to_cycle(mesh, cycle), _outcome_of(plane, cycle, grid, attractor)))
    return sorted(gates, key=lambda gate: gate.action), unexplained


def unstable_coordinate(plane: Plane, cycle: Cycle, q: np.ndarray, within: float) -> tuple[np.ndarray, ...]:
    """`u`, its gradient and its variance at points; `u` is NaN further from the cycle than `within`."""
    distance, node = Landmarks(plane, cycle.q).nearest(q, within)
    node = node % len(cycle.q)
    gradient = normal(cycle.drift[node])
    u = np.where(np.isfinite(distance), dot(plane.offset(q, cycle.q[node]), gradient), np.nan)
    return u, gradient, cycle.variance[node]


def _passages_to_saddle(mesh: Mesh, saddle: Saddle) -> Passages:
    """A ray that ends on a saddle has no momentum along the stable mode."""
    plane, vertices = mesh.plane, mesh.vertices
    distance = norm(plane.offset(vertices.q, saddle.q)) / saddle.radius
    stray_momentum = np.where(distance < 6, vertices.p @ saddle.modes[:, 1], np.nan)
    gradient = np.linalg.inv(saddle.modes)[0]

    def at(radius: float) -> Passages:
        triangle, weights = _common_zeros(mesh, distance - radius, stray_momentum)
        ray = mesh.interpolate(triangle, weights)
        # The momentum also vanishes along the rays that leave the saddle downhill.
        rows = _is_arriving(saddle, plane.offset(ray.q, saddle.q), ray.p)
        return _passages(mesh, triangle[rows], weights[rows], gradient, saddle.modes[:, 0], saddle.variances[0])

    near, far = at(1), at(3)
    # With a caustic at the saddle the curvature vanishes, and the prefactor grows without limit on the way there.
    flat = quadratic(near.curvature[:, None], saddle.modes.T) @ saddle.variances < _FLAT
    settled = abs(_log_total(near) - _log_total(far)) < _SETTLED
    near.log_prefactor[flat | (not settled)] = np.nan
    return near


def _is_arriving(saddle: Saddle, offset: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Whether rays are nearer to the saddle's incoming directions in phase space than to its outgoing ones."""
    u, s = np.linalg.solve(saddle.modes, offset.T)
    outgoing = u + saddle.variances[0] * (p @ saddle.modes[:, 0])
    return np.abs(outgoing) < np.hypot(u, s) / 4


def _log_total(passages: Passages) -> float:
    """The summed prefactor of the passages that tie for the least action."""
    tied = passages.action < passages.action.min(initial=np.inf) * (1 + 1e-4)
    return float(logsumexp(passages.log_prefactor[tied])) if tied.any() else np.nan


def _passages_to_cycle(mesh: Mesh, cycle: Cycle) -> Passages:
    """A ray that ends on a cycle has `u = −c P`."""
    plane, vertices = mesh.plane, mesh.vertices
    rows = np.flatnonzero(vertices.momentum_left < 0.2)
    u, gradient, variance = unstable_coordinate(plane, cycle, vertices.q[rows], _NEAR_CYCLE)
    momentum = dot(vertices.p[rows], gradient) / dot(gradient, gradient)
    level, miss, total = np.full((3, len(vertices.q)), np.nan)
    level[rows] = np.log(variance * momentum**2 / (2 * _ACTION_LEFT * vertices.action[rows]))
    miss[rows] = (u + variance * momentum) / np.sqrt(variance)
    triangle, weights = _common_zeros(mesh, level, miss)
    if len(triangle) == 0:  # With a continuous symmetry every ray ends on the cycle, and any one will do.
        total[rows] = vertices.action[rows] + u**2 / (2 * variance)
        corners = np.where((np.abs(level) < 1) & (miss**2 < _ACTION_LEFT * total), total, np.inf)[mesh.triangles]
        best, corner = np.unravel_index(np.argmin(corners), corners.shape)
        triangle, weights = np.array([best]), np.eye(3)[[corner]]
    _, gradient, variance = unstable_coordinate(plane, cycle, mesh.interpolate(triangle, weights).q, np.inf)
    return _passages(mesh, triangle, weights, gradient, gradient / dot(gradient, gradient)[:, None], variance)


def _passages(
    mesh: Mesh, triangle: np.ndarray, weights: np.ndarray, gradient: np.ndarray, mode: np.ndarray, variance: np.ndarray
) -> Passages:
    if len(triangle) == 0:
        return Passages(triangle, weights, np.zeros(0), np.zeros(0), np.zeros((0, 2, 2)), np.zeros(0))
    ray = mesh.interpolate(triangle, weights)
    velocity = mesh.plane.velocity(ray.q, ray.p)
    across, momentum = normal(velocity) / norm(velocity)[:, None], dot(ray.p, mode)
    curvature = quadratic(ray.hessian, across) + dot(gradient, across) ** 2 / variance
    log_prefactor = ray.log_prefactor + np.log(norm(velocity) / np.abs(momentum)) - np.log(variance * curvature) / 2
    matrix = curvature[:, None, None] * across[:, :, None] * across[:, None]
    action = ray.action + variance * momentum**2 / 2
    passages = Passages(triangle, weights, action, log_prefactor, matrix, np.sign(momentum))
    minima = np.isfinite(log_prefactor)  # Rays of negative curvature are maxima among their neighbours.
    passages = take(passages, minima) if minima.any() else passages
    return take(passages, np.argsort(passages.action))


def _common_zeros(mesh: Mesh, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles, and the weights in them, where two fields on the vertices both vanish before any caustic."""
    usable = np.isfinite(first + second) & (mesh.vertices.spreading > 0)
    triangle = np.flatnonzero(usable[mesh.triangles[:, 0]])
    triangle = triangle[usable[mesh.triangles[triangle]].all(axis=1)]
    frames = barycentric_frames(*np.column_stack([first, second])[mesh.triangles[triangle].T])
    weights = -dot(frames[:, 2:].reshape(-1, 2, 2), frames[:, None, :2])
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    inside = np.all(weights >= 0, axis=1)
    return triangle[inside], weights[inside]


def _is_same(plane: Plane, cycle: Cycle, other: Saddle | Cycle) -> bool:
    return isinstance(other, Cycle) and bool(np.isfinite(Landmarks(plane, other.q).nearest(cycle.q[0], 3e-3)[0]))


def _outcome_of(plane: Plane, cycle: Cycle, grid: Grid, attractor: Attractor) -> Outcome:
    across = np.array([1.0, 0.0]) if plane.kind == "driven" else normal(cycle.drift[-1]) / norm(cycle.drift[-1])
    return _outcome(plane, cycle.q[-1] + 1e-3 * np.outer([1, -1], across), grid, attractor)


def _outcome(plane: Plane, sides: np.ndarray, grid: Grid, attractor: Attractor) -> Outcome:
    """Where the noiseless motion goes from two points on either side of a gate, at phase zero of any drive."""
    for x in plane.state(sides)[0]:
        try:
            end = find_attractor(plane.model, x, turns(plane.model.dim, grid))
        except ValueError:
            return "edge"
        if not coincide(plane.model, grid, end, attractor):
            return "attractor" if contains(grid, end.x).all() else "edge"
    return "slip" if grid.periodic else "return"
