"""From `ln ρ` at the nodes to averages over the user's cells, and the fluxes out."""

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.level import Measurement, Outflow
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes.chain import Chain
from fmcjax._fokker_planck.volumes.correction import log_exprel
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._support import linear

# Shares of the last interval before an open edge, at which the layer there is drawn.
_LAYER = np.r_[1e-6, np.geomspace(1e-4, 0.1, 7)[:-1], np.linspace(0.1, 0.9, 9)]
_GAP = np.array([0.0, 0.5, 0.999])  # The same for the gap at a root, over which its mass is spread evenly.


def observe(problem: Problem, mesh: Mesh, chain: Chain, field: np.ndarray, floor: float) -> Measurement:
    """One phase. What lies at the `floor` counts as nothing."""
    log_masses = cell_masses(problem, mesh, chain, field)
    total = logsumexp(log_masses)
    log_density = np.where(log_masses > total + 0.95 * floor, log_masses - total, -np.inf)
    leaving = np.flatnonzero(chain.alive & np.isfinite(chain.log_losses) & (field > 0.95 * floor))
    log_flux, log_fluxes = (field + chain.log_losses)[leaving] - total, np.full(1 + len(problem.others), -np.inf)
    np.logaddexp.at(log_fluxes, chain.exits[leaving], log_flux)
    edges = chain.exits[leaving] == 0
    outflow = Outflow(mesh.nodes[leaving[edges]], log_flux[edges], 0.0)
    return Measurement(log_density[..., None] - np.log(problem.grid.widths).sum(), log_fluxes[:, None], outflow)


def cell_masses(problem: Problem, mesh: Mesh, chain: Chain, field: np.ndarray) -> np.ndarray:
    """The log of the mass in each cell, with `ln ρ` a parabola between nodes."""
    ticks, values = to_the_ends(mesh, chain, field)
    for places, axis in zip(ticks, problem.grid.axes, strict=True):
        values = Pieces(places, axis, values).log_masses
    return values


class Pieces:
    """The first axis of a field, cut at its nodes and at the cells' borders. It becomes the last."""

    def __init__(self, places: np.ndarray, axis: tuple[float, float, int], field: np.ndarray) -> None:
        (low, high, cells), values = axis, np.moveaxis(field, 0, -1)
        borders = np.linspace(low, high, cells + 1)
        slack = 1e-9 * (places[-1] - places[0])  # A sliver that only rounding puts in a cell gives it no density.
        cuts = np.union1d(places, borders[(borders > places[0] + slack) & (borders < places[-1] - slack)])
        below = np.clip(np.searchsorted(places, cuts) - 1, 0, len(places) - 2)
        share = (cuts - places[below]) / np.diff(places)[below]
        bulges = _bulges(places, values)[..., below]
        at_cuts = values[..., below] * (1 - share) + values[..., below + 1] * share + bulges * share * (1 - share)
        rises, parts = np.diff(at_cuts), np.diff(cuts) / np.diff(places)[below[1:]]
        pieces = at_cuts[..., :-1] + log_exprel(rises) + np.log(np.diff(cuts))
        pieces += bulges[..., 1:] * parts**2 / np.hypot(6, 1.1 * rises)  # Its mean, where the piece has its mass.
        self._cells = np.searchsorted(borders[1:-1], (cuts[1:] + cuts[:-1]) / 2)
        held, first = np.unique(self._cells, return_index=True)
        self.log_masses = np.full((*values.shape[:-1], cells), -1e12)
        self.log_masses[..., held] = np.logaddexp.reduceat(pieces, first, axis=-1)
        self._shape, self._pieces, self._rises, self._parts = field.shape, pieces, rises, parts
        self._intervals, self._ends = below[1:], share[1:]

    def linearised(self) -> linear.Matrix:
        """From a change of the field, taken as straight between nodes, to that of `log_masses`."""
        size, masses = int(np.prod(self._shape)), self.log_masses
        nodes = np.moveaxis(np.arange(size).reshape(self._shape), 0, -1)
        cells = np.arange(masses.size).reshape(masses.shape)[..., self._cells]
        weights = np.exp(self._pieces - masses[..., self._cells])
        share = self._ends - self._parts * linear.centre_of_mass(-self._rises)
        return linear.entries(
            (masses.size, size),
            (cells, nodes[..., self._intervals], weights * (1 - share)),
            (cells, nodes[..., self._intervals + 1], weights * share),
        )


def _bulges(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Four times the parabola's height over each interval: the milder of its two ends', so that no cliff counts."""
    lengths = np.diff(places)
    bends = -np.diff(np.diff(values) / lengths) / (lengths[1:] + lengths[:-1])
    bends = np.concatenate([bends[..., :1], bends, bends[..., -1:]], axis=-1)
    left, right = bends[..., :-1] * lengths**2, bends[..., 1:] * lengths**2
    return np.clip(np.nan_to_num(2 * np.maximum(left * right, 0) / (left + right)), -1, 4)


def to_the_ends(mesh: Mesh, chain: Chain, field: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The field with more ticks where it is no exponential: in the layer at an open edge, and the gap at a root."""
    ticks, values = list(mesh.ticks), field[mesh.index]
    for end, beside in chain.beside.items():
        inwards, other = slice(None, None, -end.outward), 1 - end.axis
        if values.ndim > 1:
            beside = np.interp(ticks[other], mesh.axes[other], beside)
        places, rows = ticks[end.axis][inwards], np.moveaxis(values, end.axis, 0)[inwards]
        if end.singular:
            more = end.position - end.outward * end.gap * _GAP
            shape = np.log([beside / end.gap] * len(_GAP))
        else:
            more, places, rows = places[0] + _LAYER * (places[1] - places[0]), places[1:], rows[1:]
            rise = np.clip(beside, -1e8, 1e8)
            shape = np.log(_LAYER)[:, None] + log_exprel(-rise * _LAYER[:, None]) - log_exprel(-rise)
        rows = np.concatenate([rows[0] + shape.reshape(len(more), *rows.shape[1:]), rows])
        ticks[end.axis], values = np.r_[more, places][inwards], np.moveaxis(rows[inwards], 0, end.axis)
    return ticks, values
