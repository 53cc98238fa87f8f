"""The change of the masses in the user's cells."""

from typing import NamedTuple

import numpy as np

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes.chain import Chain
from fmcjax._fokker_planck.volumes.measure import Pieces, to_the_ends
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._fokker_planck.volumes.response.fluxes import Fluxes
from fmcjax._support import linear
from fmcjax._support.linear import Matrix

_NUDGE = 1e-5


class CellMasses(NamedTuple):
    """Their logs, flat; and the change of those with `ln ρ` at the nodes, and with the links' terms."""

    logs: np.ndarray
    by_field: Matrix
    by_terms: Matrix


def cell_response(problem: Problem, mesh: Mesh, chain: Chain, fluxes: Fluxes, field: np.ndarray) -> CellMasses:
    ticks, values = to_the_ends(mesh, chain, field)
    by_values = linear.diagonal(np.ones(values.size))
    for places, axis in zip(ticks, problem.grid.axes, strict=True):
        pieces = Pieces(places, axis, values)
        values, by_values = pieces.log_masses, pieces.linearised() @ by_values

    # Each value is that at some node, plus the shapes beside the ends.
    shapes = to_the_ends(mesh, chain, np.zeros(mesh.size))[1]
    nodes = np.rint(to_the_ends(mesh, chain, np.arange(float(mesh.size)))[1] - shapes).astype(int)
    following, by_terms = linear.picking(nodes, mesh.size), Matrix((values.size, fluxes.log_losses.shape[1]))
    for end, beside in chain.beside.items():
        nudged = chain._replace(beside=chain.beside | {end: beside + _NUDGE * (beside if end.singular else 1)})
        slopes = (to_the_ends(mesh, nudged, np.zeros(mesh.size))[1] - shapes) / _NUDGE
        by_terms += by_values @ (linear.diagonal(slopes) @ following @ fluxes.log_beside(end))
    return CellMasses(values.ravel(), by_values @ following, by_terms)
