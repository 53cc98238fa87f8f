"""The density at finite D, from the sheets over a lattice that divides every cell of the grid."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, logsumexp

from fmcjax._rays.atlas import Atlas
from fmcjax._rays.mesh import Mesh, Sheets, Vertices, join, least, pick, take
from fmcjax._rays.plane import dot, quadratic
from fmcjax._rays.rate import log_flux
from fmcjax._rays.walls import standing

_NODES = {"planar": 128, "driven": 128, "line": 2048}  # At least, along each axis.
_PHASES = 96
_NUDGE = 2e-4 * np.array([0.8, 0.6])


class Lattice(NamedTuple):
    points: np.ndarray  # (n₀, n₁, 2)
    cells: tuple[int, int]
    sheets: Sheets

    @property
    def size(self) -> int:
        return self.points.size // 2

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Values at the points, regrouped with the nodes of each cell along axes 1 and 3."""
        return values.reshape(self.cells[0], len(self.points) // self.cells[0], self.cells[1], -1)


def cells_of(atlas: Atlas) -> tuple[int, int]:
    """The cells along both axes of the plane."""
    first, second, *_ = (*atlas.grid.shape, 1)
    return first, second


def centres(shape: tuple[int, ...]) -> np.ndarray:
    return np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij"), axis=-1)


def lattice_over(atlas: Atlas) -> Lattice:
    cells, nodes = cells_of(atlas), _NODES[atlas.plane.kind]
    first, second = (n * -(-nodes // n) for n in cells)
    points = centres((first, 1 if atlas.plane.kind == "line" else second))
    return Lattice(points, cells, sheets_at(atlas.mesh, points.reshape(-1, 2)))


def sheets_at(mesh: Mesh, points: np.ndarray) -> Sheets:
    """The sheets over points, including those on a separatrix or a repeller, which rays only approach."""
    parts = [mesh.sheets(points)]
    missed = np.setdiff1d(np.arange(len(points)), parts[0].point)
    for nudge in (_NUDGE, -_NUDGE):
        missed = missed[~mesh.plane.overshoot(points[missed]).any(axis=1)]
        near = mesh.sheets(points[missed] + nudge)
        action = near.values.action - dot(near.values.p, nudge) + quadratic(near.values.hessian, nudge) / 2
        parts.append(near._replace(point=missed[near.point], values=near.values._replace(action=action)))
        missed = np.setdiff1d(missed, parts[-1].point)
    sheets = standing(mesh, join(parts), points)
    return take(sheets, np.argsort(sheets.point, kind="stable"))


def least_action(sheets: Sheets, count: int) -> np.ndarray:
    return np.maximum(pick(sheets.values.action, least(sheets.point, sheets.values.action, count)), 0)


def action_at(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """The least action at points of shape `(..., 2)`."""
    return least_action(sheets_at(mesh, points.reshape(-1, 2)), points.size // 2).reshape(points.shape[:-1])


def points_on_grid(atlas: Atlas) -> np.ndarray:
    """The centres of the cells; where a driven grid has no phases, at the phase of least action."""
    if atlas.plane.kind != "driven" or atlas.grid.phases is not None:
        return centres(cells_of(atlas)).reshape(*atlas.grid.shape, 2)
    points = centres((atlas.grid.shape[0], _PHASES))
    for width in (1 / _PHASES, 1 / _PHASES**2):  # A scan of the period, then a scan around its best phase.
        action = action_at(atlas.mesh, points)
        best = points[np.arange(len(points)), np.argmin(np.nan_to_num(action, nan=np.inf), axis=1)]
        points[..., 1] = best[:, 1:] + np.linspace(-width, width, _PHASES)
    return best


def least_action_on_edges(atlas: Atlas) -> float:
    """The least action on the edges of the grid that absorb."""
    plane = atlas.plane
    side = centres((1 if plane.kind == "line" else _NODES["planar"],))[:, 0]
    axes = [axis for axis in range(plane.model.dim) if not plane.wraps[axis]]
    edges = [np.insert(side[:, None], axis, end, axis=1) for axis in axes for end in (0, 1)]
    points = np.concatenate([np.zeros((0, 2)), *edges])
    return float(np.min(atlas.mesh.sheets(points[~plane.beyond_walls(points, -1e-9)]).values.action, initial=np.inf))


def log_densities(atlas: Atlas, sheets: Sheets, D: float) -> np.ndarray:
    """`ln z − S / D` of each sheet; NaN on rays from a saddle that carry no known flux."""
    values = sheets.values
    result = values.log_prefactor - values.action / D + atlas.log_normalisation(D)
    for source, gate in enumerate(atlas.gates, start=1):
        rows = np.flatnonzero(np.round(values.source) == source)
        # Beyond a saddle the flux spreads as 1 / departure, rounded off in the layer where diffusion carries it.
        departure = np.where(values.departure[rows] > 0, values.departure[rows], np.nan)
        spread = np.log(erfcx(departure / np.sqrt(2 * D)) / (2 * D))
        climb = (values.action[rows] - gate.action) / D
        result[rows] = log_flux(atlas, gate, D) + values.log_prefactor[rows] + spread - climb
    return result


def combine(sheets: Sheets, terms: np.ndarray, count: int, D: float, sum_sheets: bool) -> np.ndarray:
    """The log of the largest term at each point, or of their sum."""
    largest = pick(terms, least(sheets.point, -terms, count))
    # A sheet whose prefactor is unknown cannot be passed over where it has clearly the least action.
    known = pick(sheets.values.action, least(sheets.point, sheets.values.action + 0 * terms, count))
    largest[known > least_action(sheets, count) + D] = np.nan
    if not sum_sheets:
        return largest
    shares = np.nan_to_num(sheets.orientation * np.exp(terms - largest[sheets.point]))
    return largest + np.log(np.maximum(np.bincount(sheets.point, shares, count), 1))


def cell_averages(atlas: Atlas, lattice: Lattice, D: float, sum_sheets: bool) -> np.ndarray:
    """The normalised log density on the grid; NaN in a cell unless sheets cover most of it."""
    plane, sheets = atlas.plane, lattice.sheets
    half_widths = 0.5 / np.array(lattice.points.shape[:2]) * [1, plane.kind != "line"]
    terms = log_densities(atlas, sheets, D) + _log_box_mean(sheets.values, half_widths, D)
    nodes = lattice.by_cell(combine(sheets, terms, lattice.size, D, sum_sheets))
    walled_off = lattice.by_cell(plane.beyond_walls(lattice.points))
    nodes[walled_off] = -np.inf
    known = np.isfinite(nodes) | walled_off
    cells = logsumexp(np.where(known, nodes, -np.inf), axis=(1, 3)) - np.log(known.sum(axis=(1, 3)))
    cells[known.mean(axis=(1, 3)) < 0.5] = np.nan
    total = logsumexp(np.where(np.isnan(cells), -np.inf, cells), axis=0 if plane.kind == "driven" else None)
    return (cells - total - np.log(atlas.grid.widths).sum()).reshape(atlas.grid.shape)


def _log_box_mean(values: Vertices, half_widths: np.ndarray, D: float) -> np.ndarray:
    """What averaging over a box adds to `−S / D` at its centre: exact for the slope, first order in the curvature."""
    g = np.copysign(np.maximum(np.abs(values.p) * half_widths / D, 1e-4), values.p)
    mean = 1 / np.tanh(g) - 1 / g
    hessian = values.hessian * np.outer(half_widths, half_widths) / D
    curvature = dot(np.diagonal(hessian, axis1=1, axis2=2), 0.5 - mean / g) + hessian[:, 0, 1] * mean.prod(axis=1)
    slope = np.abs(g) + np.log(-np.expm1(-2 * np.abs(g)) / (2 * np.abs(g)))  # ln(sinh g / g)
    return slope.sum(axis=1) - np.clip(curvature, -0.5, 0.5)  # The Hessian diverges at a caustic.


def log_outflow_by_phase(atlas: Atlas, D: float) -> np.ndarray | None:
    """The log of the flux through the grid's edges at each phase, with mean 1, if the drift carries it there."""
    plane, phases = atlas.plane, cells_of(atlas)[1]
    phase = centres((phases * -(-_NODES["driven"] // phases),))[:, 0]
    outflows = []
    for edge, outwards in ((0.0, -1), (1.0, 1)):
        points = np.column_stack([np.full(len(phase), edge), phase])
        drift, _, diffusion = plane.local(points)
        if np.all(outwards * drift[:, 0] > 0) and not plane.beyond_walls(points, -1e-9).any():
            sheets = atlas.mesh.sheets(points)
            current = drift[sheets.point, 0] + diffusion[sheets.point, 0, 0] * sheets.values.p[:, 0]
            terms = log_densities(atlas, sheets, D) + np.log(outwards * current)
            outflows.append(combine(sheets, terms, len(phase), D, True))
    if not outflows or np.isnan(outflows).any():
        return None
    outflow = logsumexp(np.reshape(outflows, (len(outflows), phases, -1)), axis=(0, 2))
    return outflow - logsumexp(outflow) + np.log(phases)
