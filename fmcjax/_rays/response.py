"""How the action changes with the equation: by `w = −∫ δH dt` along each ray, since the action is stationary.

The slope of `w` along the front is carried too. New rays and points between rays then get `w` from cubics, as they
get the action itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fmcjax._problem.variation import Variation
from fmcjax._rays.atlas import Atlas
from fmcjax._rays.front import Round
from fmcjax._rays.hamilton import STEPS
from fmcjax._rays.invariant_sets import Cycle, Saddle
from fmcjax._rays.mesh import take
from fmcjax._rays.plane import cross, dot, norm
from fmcjax._rays.shifts import hamiltonian_changes, shift
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix

_WIDEST = 4.0  # In sizes of a triangle: how far along a ray a point in it may seem to be, short of a caustic.

# For the polynomial through the states of a round: its slope at each, and its integral over each step.
_POWERS, _NODES = np.arange(STEPS + 1), np.arange(STEPS + 1.0)[:, None]
_FIT = np.linalg.inv(_NODES**_POWERS)
_SLOPES = (_POWERS * _NODES ** np.maximum(_POWERS - 1, 0)) @ _FIT
_INTEGRALS = np.diff(_NODES ** (_POWERS + 1) / (_POWERS + 1), axis=0) @ _FIT
_TRAPEZOIDS = (np.eye(STEPS, STEPS + 1) + np.eye(STEPS, STEPS + 1, 1)) / 2


class Places(NamedTuple):
    """Points, each with the triangle of its sheet and its weights there."""

    q: np.ndarray
    triangle: np.ndarray
    weights: np.ndarray


class Response:
    """Linear maps from the varied numbers."""

    def __init__(self, atlas: Atlas, variation: Variation) -> None:
        self._atlas, self._variation, mesh = atlas, variation, atlas.mesh
        self._tangents = np.zeros((len(mesh.parents), 5))
        for each in atlas.rounds:
            self._tangents[each.vertices] = each.tangent.reshape(-1, 5)
        y = np.hstack([mesh.vertices.q, mesh.vertices.p])
        inputs = [hamiltonian_changes(atlas.plane, variation, y, self._tangents[:, :4]), self._starts()]
        self._fields = linear.chained(_along_rays(atlas), linear.stacked(inputs))

    def at(self, places: Places, gates: list[int]) -> Linear:
        """To the change of the action at some places, and then at some of the gates."""
        atlas, count = self._atlas, len(self._atlas.gates)
        vertices, own, ends = atlas.mesh.vertices, [], []
        for gate in atlas.gates:
            triangle, weights = gate.passages.triangle[:1], gate.passages.weights[:1]
            ray = atlas.mesh.interpolate(triangle, weights)
            own.append(Places(ray.q, triangle, weights))
            ends.append(shift(atlas.plane, self._variation, _position(gate.place), ray.q, ray.p))
        everywhere = Places(*map(np.concatenate, zip(places, *own, strict=True)))
        size, rows = len(places.q), np.arange(len(places.q))
        parts = linear.stacked([linear.chained(self._reading(everywhere), self._fields), *ends])
        # A ray from a saddle starts with the action of its gate.
        sources = vertices.source[atlas.mesh.triangles[places.triangle, 0]].astype(int)
        users, used = np.r_[rows[sources > 0], size + np.arange(len(gates))], np.r_[sources[sources > 0] - 1, gates]
        columns = size + used.astype(int)
        sums = (rows, rows, 1.0), (users, columns, 1.0), (users, columns + count, 1.0)
        return linear.chained(linear.entries((size + len(gates), size + 2 * count), *sums), parts)

    def _starts(self) -> Linear:
        """To `w` at the vertices that have no parents, less its value on the set that their rays leave."""
        atlas, vertices = self._atlas, self._atlas.mesh.vertices
        home = atlas.cycle or atlas.plane.place(atlas.attractor.x, atlas.attractor.t)[0]
        roots, parts, order = np.flatnonzero(atlas.mesh.parents[:, 0] < 0), [], []
        for source in np.unique(vertices.source[roots]):
            place = _position(atlas.gates[source - 1].place) if source else home
            order.append(rows := roots[vertices.source[roots] == source])
            parts.append(shift(atlas.plane, self._variation, place, vertices.q[rows], vertices.p[rows]))
        return linear.chained(-linear.picking(np.concatenate(order), len(vertices.q)).T, linear.stacked(parts))

    def _reading(self, places: Places) -> Matrix:
        """From `w`, its rate of change and its slope at the vertices, to `w` at the places."""
        corners = self._atlas.mesh.triangles[places.triangle]
        time, label = _reach(self._atlas, places, self._tangents[corners, :2])
        rows, size = np.arange(len(corners))[:, None], len(self._tangents)
        factors = enumerate((1.0, time, label))
        return linear.entries(
            (len(rows), 3 * size), *((rows, k * size + corners, places.weights * f) for k, f in factors)
        )


def momenta(atlas: Atlas, places: Places) -> np.ndarray:
    """At the places, to third order in the size of their triangles except beside a caustic."""
    corners = take(atlas.mesh.vertices, atlas.mesh.triangles[places.triangle])
    changes = dot(corners.hessian, _offsets(atlas, places)[:, :, None])
    spread = norm(corners.p - np.roll(corners.p, 1, axis=1)).max(axis=1)
    usable = norm(changes).max(axis=1) < _WIDEST * spread
    return np.einsum("nk,nki->ni", places.weights, corners.p + np.where(usable[:, None, None], changes, 0.0))


def _offsets(atlas: Atlas, places: Places) -> np.ndarray:
    """From each corner: half of the way, which is exact for a quadratic; and all of any beyond the triangle."""
    q = atlas.mesh.vertices.q[atlas.mesh.triangles[places.triangle]]
    inside = np.einsum("nk,nki->ni", places.weights, q)
    return (inside[:, None] - q) / 2 + atlas.plane.offset(places.q, inside)[:, None]


def _reach(atlas: Atlas, places: Places, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `_offsets`, as a time along each corner's ray and a multiple of its tangent `across`."""
    if not len(places.q):
        return np.zeros((0, 3)), np.zeros((0, 3))
    corners, offsets = take(atlas.mesh.vertices, atlas.mesh.triangles[places.triangle]), _offsets(atlas, places)
    velocity = atlas.plane.velocity(corners.q.reshape(-1, 2), corners.p.reshape(-1, 2)).reshape(offsets.shape)
    time, label = np.array([cross(offsets, across), cross(velocity, offsets)]) / cross(velocity, across)
    size = norm(corners.q - np.roll(corners.q, 1, axis=1)).max(axis=1, keepdims=True)
    usable = np.all(np.abs(time) * norm(velocity) < _WIDEST * size, axis=1, keepdims=True)
    return np.where(usable, time, 0.0), np.where(usable, label, 0.0)


def _position(place: Saddle | Cycle) -> np.ndarray | Cycle:
    return place.q if isinstance(place, Saddle) else place


def _along_rays(atlas: Atlas) -> LinearOperator:
    """From the changes of `H` and the starting values, to `w`, its rate of change and its slope at every vertex."""
    size, rounds = len(atlas.mesh.parents), atlas.rounds
    inherited = [_inheritance(atlas, before, now) for before, now in zip([None, *rounds], rounds, strict=False)]

    def push(given: np.ndarray) -> np.ndarray:
        rates, fields = -np.nan_to_num(given[: 2 * size]).reshape(size, 2).T, np.zeros((2, size))
        fields[0], last = given[2 * size :], np.zeros(0)
        for each, matrix in zip(rounds, inherited, strict=True):
            here, (by_time, by_tangent) = rates[:, each.vertices].reshape(2, STEPS + 1, -1), _quadrature(atlas, each)
            rows = fields[:, each.vertices].reshape(here.shape).copy()
            rows[:, 0] += 0.0 if matrix is None else (matrix @ last).reshape(2, -1)
            rows[:, 1:] = np.einsum("kjn,fjn->fkn", by_time, here)
            rows[1, 1:] += np.einsum("kjn,jn->kn", by_tangent, here[0])
            rows = np.cumsum(rows, axis=1)
            fields[:, each.vertices], last = rows.reshape(2, -1), rows[:, -1].ravel()
        return np.concatenate([fields[0], rates[0], fields[1]])

    def pull(given: np.ndarray) -> np.ndarray:
        fields, rates, last = given.reshape(3, size)[::2].copy(), np.zeros((2, size)), None
        rates[0] = given[size : 2 * size]
        for each, matrix in zip(rounds[::-1], inherited[::-1], strict=True):
            rows = fields[:, each.vertices].reshape(2, STEPS + 1, -1).copy()
            rows[:, -1] += 0.0 if last is None else last.reshape(2, -1)
            rows, (by_time, by_tangent) = np.cumsum(rows[:, ::-1], axis=1)[:, ::-1], _quadrature(atlas, each)
            rates[:, each.vertices] += np.einsum("kjn,fkn->fjn", by_time, rows[:, 1:]).reshape(2, -1)
            rates[0, each.vertices] += np.einsum("kjn,kn->jn", by_tangent, rows[1, 1:]).ravel()
            fields[:, each.vertices], last = (
                rows.reshape(2, -1),
                None if matrix is None else rows[:, 0].ravel() @ matrix,
            )
        return np.concatenate([-rates.T.ravel(), fields[0]])

    return linear.operator((3 * size, 3 * size), push, pull)


def _inheritance(atlas: Atlas, before: Round | None, now: Round) -> Matrix | None:
    """From `w` and its slope at the end of a round to those at the start of the next, as `front` refines its rays."""
    count = len(now.log_length)
    parents = atlas.mesh.parents[now.first : now.first + count].T
    if before is None or parents[0, 0] < 0:
        return None
    earlier, rays = len(before.log_length), np.arange(count)
    ends = parents - before.first - (STEPS - 1) * earlier
    scales, added, signs = np.exp(before.log_length[ends] - now.log_length), ends[0] != ends[1], np.array([[1], [-1]])
    return linear.entries(
        (2 * count, 2 * earlier),
        (rays, ends, 0.5),
        (rays, earlier + ends, added * signs * scales / 8),
        (count + rays, ends, added * -1.5 * signs),
        (count + rays, earlier + ends, np.where(added, -0.25, 0.5) * scales),
    )


def _quadrature(atlas: Atlas, each: Round) -> np.ndarray:
    """For each step of each ray, the weights of the round's states in an integral over time, and over its tangent."""
    vertices = atlas.mesh.vertices
    clocks = np.array([vertices.time[each.vertices].reshape(STEPS + 1, -1), each.tangent[..., 4]])
    clocks[:, ~np.isfinite(vertices.spreading[each.vertices].reshape(STEPS + 1, -1) + each.tangent.sum(axis=-1))] = (
        np.nan
    )
    smooth = _INTEGRALS[:, :, None] * (_SLOPES @ clocks)[:, None]
    # A ray that leaves the model's domain within the round is good only as far as that.
    rough = _TRAPEZOIDS[:, :, None] * np.nan_to_num(np.diff(clocks, axis=1))[:, :, None]
    return np.where(np.isfinite(smooth), smooth, rough)
