"""What a guess at `ln ρ` adds to the accuracy of the flux along a link.

Scharfetter and Gummel's flux is exact where it is constant along the link, which a flow across the mesh is not: it is
then of first order. With the guess it is of fourth order where the density and the mesh are smooth. Each correction
scales both flows of a link or changes its rise, so the flows stay positive and the mass is kept.
"""

import numpy as np
from scipy.special import exprel

from fmcjax._fokker_planck.domain import Domain
from fmcjax._fokker_planck.volumes.links import Links
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._support.linear import centre_of_mass

_OVERSHOOT = 3.0  # How far outside the range from 0 to a link's rise the change of ln ρ along it is believed.
_RIM = 4.0  # Nodes from an open edge, within which ρ is nearer to a straight line than to an exponential.


def log_exprel(z: np.ndarray) -> np.ndarray:
    """`ln((exp(z) − 1) / z)`, without overflow."""
    return np.maximum(z, 0) + np.log(exprel(-np.abs(z)))


def for_slope(rise: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The log of the factor that makes the flux's divergence exact if `ln ρ` has the same `change` along each link."""
    rise, change = _believed(rise, change)
    return log_exprel(rise) - log_exprel(rise - change) - log_exprel(change)


def for_slope_derivatives(given_rise: np.ndarray, given_change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the rise, and by the change."""
    rise, change = _believed(given_rise, given_change)
    by_change = centre_of_mass(rise - change) - centre_of_mass(change)
    by_rise = centre_of_mass(rise) - centre_of_mass(rise - change) + by_change * ((given_change - change) * rise > 0)
    return by_rise * (rise == given_rise), by_change * (change == given_change)


def _believed(rise: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rise = np.clip(rise, -1e8, 1e8)
    return rise, np.clip(change, np.minimum(rise, 0) - _OVERSHOOT, np.maximum(rise, 0) + _OVERSHOOT)


def for_curvature(mesh: Mesh, axis: int, links: Links, guess: np.ndarray) -> np.ndarray:
    """For the links along an axis, what to add to the log of that factor, and to the rise.

    They are the terms left in `F − F″ / 24`, whose differences give the divergence of a flux `F` to fourth order.
    """

    def differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        before, after = np.roll(values, 1, axis), np.roll(values, -1, axis)
        if axis not in mesh.periodic:
            before.swapaxes(0, axis)[0] = after.swapaxes(0, axis)[-1] = np.nan
        return (after - before) / 2, after + before - 2 * values

    first, second = mesh.pairs(axis)
    change, lengths = guess[second] - guess[first], mesh.lengths(axis)
    push = links.rise - change  # The flux over the density and the conductance.
    bend, kink = differences(change)
    push_1, push_2 = differences(push)
    growth_1, growth_2 = differences(np.log(links.diffusion[..., axis, axis] / lengths))
    slope = change + growth_1
    factor = -bend / 6 - (slope**2 - change**2 + growth_2) / 24
    shift = -(slope * push_1 / np.hypot(1, slope / 6) + push_2) / 12
    size = factor**2 + (kink / 4) ** 2 + shift**2 / (1 + push**2)  # A series says nothing where its terms are large.
    return np.nan_to_num(np.array([factor, shift]) / (1 + size**2)).reshape(2, -1)


def away_from_edges(domain: Domain, mesh: Mesh) -> np.ndarray:
    """1 at most nodes, falling to 0 at an open edge."""
    weights = np.ones(mesh.size)
    for end in domain.ends:
        if end.open:
            rows = np.arange(mesh.shape[end.axis])[:: -end.outward] / _RIM
            weights *= mesh.spread(rows**4 / (1 + rows**4), end.axis)
    return weights
