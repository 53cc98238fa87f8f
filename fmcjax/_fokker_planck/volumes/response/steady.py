"""The response without a drive, from one more set of sparse factors."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, splu

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes.chain import Chain, build
from fmcjax._fokker_planck.volumes.cores import Cores
from fmcjax._fokker_planck.volumes.correction import for_slope_derivatives
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._fokker_planck.volumes.response.cells import cell_response
from fmcjax._fokker_planck.volumes.response.fluxes import Fluxes, Straight
from fmcjax._problem.variation import Variation
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix

_CUT_OFF = 1e-9  # A node that gets less than this share of its outflow from its neighbours has no equation.


def steady_response(
    problem: Problem,
    mesh: Mesh,
    cores: Cores,
    guess: np.ndarray | None,
    field: np.ndarray,
    floor: float,
    variation: Variation,
) -> Linear:
    chain, straight = build(problem, mesh, cores, 0.0, guess), Straight(problem, mesh, variation, np.zeros(1))
    fluxes, live = Fluxes(straight, chain, 0), chain.alive & (field > 0.95 * floor)
    log_outflows = field + np.logaddexp(chain.log_losses, linear.log_sums(chain.log_flows, chain.nodes, mesh.size))
    masses = np.where(live, np.exp(field - log_outflows) * chain.volumes, 0.0)
    solve = _balancing(
        _backward_chain(chain, field, live, log_outflows), masses, np.argmax(np.where(live, field, floor))
    )
    u = linear.chained(solve, fluxes.inflow(field, live, log_outflows))

    cells, exits = cell_response(problem, mesh, chain, fluxes, field), 1 + len(problem.others)
    leaving = linear.shares(np.where(live, field + chain.log_losses, -np.inf), chain.exits, exits)
    by_field = linear.stacked([cells.by_field, leaving])
    by_terms = linear.stacked([cells.by_terms, leaving @ fluxes.log_losses])
    weights = np.r_[cells.logs, np.full(exits, -np.inf)]
    return linear.chained(linear.normalising(weights, 0, 1), by_field @ u + by_terms, straight.changes)


def _backward_chain(chain: Chain, field: np.ndarray, live: np.ndarray, log_units: np.ndarray) -> Matrix:
    """From `u` to the net flux out of each node. A constant changes nothing, so only differences appear."""
    used = live[chain.nodes].all(axis=0)
    nodes = chain.nodes[:, used]
    onward, back = chain.signs[used] * np.exp((chain.log_flows[:, used] + field[nodes])[:, None] - log_units[nodes])
    # The correction for the slope follows the density. Were it held fixed, `u` would be of first order.
    slope = chain.trusted[used] * for_slope_derivatives(chain.rises[used], np.diff(field[nodes], axis=0)[0])[1]
    arriving = np.array([back[0], onward[1]]) - (onward - back) * slope
    totals, size = np.bincount(nodes.ravel(), arriving.ravel(), len(field)), len(field)
    totals[np.abs(totals) < _CUT_OFF] = 1.0
    return linear.diagonal(totals) - linear.entries((size, size), (nodes, nodes[::-1], arriving))


def _balancing(matrix: Matrix, masses: np.ndarray, peak: np.intp) -> LinearOperator:
    """Solves `matrix u = source + masses δλ` for `u` and for the change of the escape rate, with `u[peak] = 0`."""
    pinned = matrix + linear.entries(matrix.shape, (peak, peak, 1.0))
    factors = splu(pinned.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    slowing = factors.solve(masses)
    slowing /= slowing[peak]

    def push(source: np.ndarray) -> np.ndarray:
        u = factors.solve(source)
        return u - slowing * u[peak]

    def pull(weights: np.ndarray) -> np.ndarray:
        weights = weights.copy()
        weights[peak] -= slowing @ weights
        return factors.solve(weights, "T")

    return linear.operator(matrix.shape, push, pull)
