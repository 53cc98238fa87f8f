"""Caustics, where sheets fold; switching lines, where the least sheet changes; and the cells that they spoil."""

from typing import NamedTuple

import numpy as np

from fmcjax._noiseless.settling import settled
from fmcjax._rays import density
from fmcjax._rays.atlas import Atlas
from fmcjax._rays.boundary import unstable_coordinate
from fmcjax._rays.invariant_sets import Cycle, Landmarks
from fmcjax._rays.mesh import Mesh, Sheets, least, lowest, pick
from fmcjax._rays.plane import dot, norm

_LAYER = 2  # The asymptotics fail where two competing actions differ by less than this many D.
_SQUARES = 1024  # Along each axis.


class Curves(NamedTuple):
    """Points of the plane, and the pairs of them that are joined."""

    points: np.ndarray
    links: np.ndarray


def find_caustics(mesh: Mesh) -> tuple[Curves, np.ndarray]:
    """The caustics, and the excess of the folding sheet's action over the least: NaN at points that are skipped."""
    vertices = mesh.vertices
    folded = vertices.spreading <= 0
    a, b, c = folded[mesh.triangles.T]
    corners = mesh.triangles[a | b | c]
    edges = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1), axis=-1)
    edges = edges[folded[edges[..., 0]] != folded[edges[..., 1]]]  # Two of each triangle, so the rows pair up.
    spreading = vertices.spreading[edges]
    weights = spreading[:, ::-1] * [1, -1] / np.diff(spreading)
    points, action = np.einsum("nk,nki->ni", weights, vertices.q[edges]), dot(weights, vertices.action[edges])
    # Consecutive pieces of the mesh repeat their common vertices, so points are matched by position.
    points, first, index = np.unique(points, axis=0, return_index=True, return_inverse=True)
    # Points and triangles both crowd at a cusp, so only the lowest point in each tiny square is compared.
    square = np.unique(np.floor(points * _SQUARES) @ [1, 1j], return_inverse=True)[1]
    rows = lowest(square, action[first])
    excess = np.full(len(points), np.nan)
    excess[rows] = action[first[rows]] - density.least_action(mesh.sheets(points[rows]), len(rows))
    return Curves(points, index.reshape(-1, 2)), excess


def find_switching_lines(atlas: Atlas, lattice: density.Lattice, D: float) -> Curves:
    """March over the lattice's squares, joining the places on their sides where the least sheet changes."""
    plane, sheets = atlas.plane, lattice.sheets
    cost = sheets.values.action if D == 0 else -D * density.log_densities(atlas, sheets, D)
    winner = least(sheets.point, cost, lattice.size)
    points, node = lattice.points.reshape(-1, 2), np.arange(lattice.size).reshape(lattice.points.shape[:2])
    crossings = np.full((2, *node.shape, 2), np.nan)
    for axis in range(2):
        step = np.eye(2)[axis] / node.shape[axis]
        here, there = node.ravel(), np.roll(node, -1, axis).ravel()
        usable = (winner[here] >= 0) & (winner[there] >= 0) & ~plane.overshoot(points + step).any(axis=1)
        here, there = here[usable], there[usable]
        ahead = _overtaken(sheets, cost, winner[here], winner[there], step)
        behind = _overtaken(sheets, cost, winner[there], winner[here], -step)
        switched = np.isfinite(ahead + behind)
        fraction = (behind / (ahead + behind + 1e-300))[switched]
        crossings[axis].reshape(-1, 2)[here[switched]] = points[here[switched]] + fraction[:, None] * step
    crossings = crossings.reshape(-1, 2)
    sides = np.stack([node, np.roll(node, -1, 1), node + node.size, np.roll(node, -1, 0) + node.size], axis=-1)
    crossed = np.isfinite(crossings[sides, 0])
    links = []
    for square, on in zip(sides[crossed.sum(axis=-1) > 1], crossed[crossed.sum(axis=-1) > 1], strict=True):
        links += [(square[on][0], other) for other in square[on][1:]]
    return Curves(crossings, np.array(links, int).reshape(-1, 2))


def _overtaken(sheets: Sheets, cost: np.ndarray, own: np.ndarray, rival: np.ndarray, step: np.ndarray) -> np.ndarray:
    """By how much the sheets `own`, continued by `step`, lose to `rival`; NaN where the two are one sheet."""
    values = sheets.values
    expected = values.p[own] + dot(values.hessian[own], step)
    first = np.searchsorted(sheets.point, sheets.point[rival])
    count = np.bincount(sheets.point)[sheets.point[rival]]
    mismatch = norm(values.p[rival] - expected)
    best, closest = rival.copy(), mismatch.copy()
    for rank in range(count.max(initial=0)):
        open_ = np.flatnonzero(count > rank)
        distance = norm(values.p[first[open_] + rank] - expected[open_])
        better = open_[distance < closest[open_]]
        best[better], closest[better] = first[better] + rank, distance[distance < closest[open_]]
    # Thin triangles can overlap, and then give one sheet twice, with nearly the same momentum.
    distinct = mismatch > 2 * closest + 0.02 * norm(expected)
    return np.where(distinct, np.nan_to_num(cost[best] - cost[rival]), np.nan)


def unreliable_cells(
    atlas: Atlas, lattice: density.Lattice, caustics: np.ndarray, excess: np.ndarray, D: float
) -> np.ndarray:
    """The cells in which the asymptotics fail at this D."""
    plane, sheets, points = atlas.plane, lattice.sheets, lattice.points.reshape(-1, 2)
    winner = least(sheets.point, -density.log_densities(atlas, sheets, D), lattice.size)
    marked = ~(pick(sheets.values.strayed, winner) < 0.5)

    radius = _noise_lengths(atlas, D)
    # The last rays before an uncovered region have lingered at another attractor or a cycle, where diffusion rules.
    uncovered = np.delete(points, sheets.point, axis=0)
    for centres, reach in ((caustics[excess < _LAYER * D], 1), (atlas.sinks, 3), (uncovered, 2)):
        marked |= np.isfinite(Landmarks(plane, centres, radius).nearest(points, reach)[0])

    from_saddle = sheets.values.source > 0.5
    direct, indirect = (
        pick(sheets.values.action, least(sheets.point, np.where(rows, sheets.values.action, np.nan), lattice.size))
        for rows in (~from_saddle, from_saddle)
    )
    marked |= np.abs(direct - indirect) < _LAYER * D
    marked |= pick(np.where(from_saddle, sheets.values.departure, np.inf), winner) ** 2 / 2 < _LAYER * D
    for gate in atlas.gates:
        if isinstance(gate.place, Cycle):
            u, _, variance = unstable_coordinate(plane, gate.place, points, 0.25)
            marked |= u**2 / (2 * variance) < _LAYER * D

    # An absorbing edge empties a layer that the rays know nothing of.
    speed, diffusion = np.abs(plane.velocity(points, pick(sheets.values.p, winner))), plane.local(points).diffusion
    in_layer = np.minimum(points, 1 - points) * speed < _LAYER * D * np.diagonal(diffusion, axis1=1, axis2=2)
    near_edge = np.minimum(points, 1 - points) < 2 * radius
    has_edges = (plane.wraps == 0) & (np.arange(2) < plane.model.dim)
    marked |= np.any(in_layer & near_edge & has_edges, axis=1)

    # No rays leave another attractor, so a direct ray that climbs high in its basin may not be the cheapest way.
    high = (direct > atlas.barrier) & ~(indirect < direct)
    if plane.kind == "planar" and len(atlas.sinks) and high.any():
        marked[high] |= _nearer_a_sink_in_the_end(atlas, points[high]) & (direct[high] > atlas.barrier + _LAYER * D)
    return (lattice.by_cell(marked).mean(axis=(1, 3)) > 0.25).reshape(atlas.grid.shape)


def _nearer_a_sink_in_the_end(atlas: Atlas, points: np.ndarray) -> np.ndarray:
    plane, attractor = atlas.plane, atlas.attractor
    ends = plane.place(settled(plane.model, plane.origin + points * plane.lengths, 0.0, [attractor]))
    ends = np.where(np.isfinite(ends), ends, points)
    away, home = (Landmarks(plane, q).nearest(ends, np.inf)[0] for q in (atlas.sinks, plane.place(attractor.x)))
    return away < home


def _noise_lengths(atlas: Atlas, D: float) -> np.ndarray:
    """How far noise blurs a feature along each axis of the plane."""
    plane, attractor = atlas.plane, atlas.attractor
    lengths = attractor.spread * np.sqrt(D)
    if plane.kind != "planar":  # A blur in position is a blur in the time that a ray takes to cross the grid.
        lengths = np.append(lengths, attractor.relaxation_time * 4 * lengths / plane.lengths[0])
    return np.maximum(lengths / plane.lengths, 1e-6)
