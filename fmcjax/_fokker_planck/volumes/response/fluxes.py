"""What a change of the equation does to a chain's fluxes while the density stays as it is."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator

from fmcjax._fokker_planck.domain import End
from fmcjax._fokker_planck.feller import LEAST_EXPONENT, PowerLaws, power_laws
from fmcjax._fokker_planck.problem import Problem, Request
from fmcjax._fokker_planck.volumes import links
from fmcjax._fokker_planck.volumes.chain import Chain
from fmcjax._fokker_planck.volumes.correction import for_slope_derivatives, log_exprel
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.variation import Variation, stretch
from fmcjax._support import linear
from fmcjax._support.linear import Matrix, centre_of_mass

# The terms of a link along an axis: its velocity times its length, and D a along it and across it. Its rise is the
# first over the second, and the third carries any correlation, whether or not the chain has diagonals for that.
_PUSH, _ALONG, _ACROSS, _TERMS = 0, 1, 2, 3
_NO_NOISE = 1e20  # Within this factor of the least noise, a link has none of its own.

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


class Straight:
    """The links along the axes of a mesh, in the order of a chain's last links, with their terms at some times."""

    def __init__(self, problem: Problem, mesh: Mesh, variation: Variation, times: np.ndarray) -> None:
        self.problem, self.mesh, self.times, axes = problem, mesh, times, range(problem.model.dim)
        starts, steps = map(np.concatenate, zip(*(links.spans(mesh, axis) for axis in axes), strict=True))
        self.nodes = np.hstack([np.reshape(mesh.pairs(axis), (2, -1)) for axis in axes])
        self.axes, self.lengths = np.argmax(steps, axis=1), steps.max(axis=1)
        least = np.broadcast_to(links.least_noise(problem), (len(times) * len(steps), len(axes)))
        points = least, np.tile(starts, (len(times), 1)), np.tile(steps, (len(times), 1)), times.repeat(len(steps))
        self.terms = variation.values(_terms, *points).reshape(len(times), -1, _TERMS)
        self.changes: LinearOperator = variation.changes(_terms, _TERMS, *points)
        self.beside = {end: self._beside(end) for end in problem.domain.ends}
        self.core_shifts = np.array([0.0, *(_shift(problem, other) for other in problem.others)])

    def _beside(self, end: End) -> np.ndarray:
        return np.flatnonzero((self.axes == end.axis) & np.isin(self.nodes[int(end.outward > 0)], self.mesh.side(end)))


class Fluxes:
    """Maps from the change of the straight links' terms, at one of their times, to a number for each node."""

    def __init__(self, straight: Straight, chain: Chain, moment: int) -> None:
        self._straight, self._chain, self._t = straight, chain, straight.times[moment]
        self._shape = straight.mesh.size, _TERMS * len(straight.lengths)
        self._strength = straight.terms[moment, :, _ALONG]
        self._rise = straight.terms[moment, :, _PUSH] / self._strength
        widths = np.array(chain.widths)
        sections = chain.volumes[straight.nodes] / widths[straight.axes, straight.nodes]
        self._log_openings = np.log(sections.mean(axis=0) / straight.lengths)
        self._losses = [*self._into_the_dead(), *self._into_roots()]

    @property
    def log_losses(self) -> Matrix:
        return linear.entries(self._shape, *self._losses)

    def inflow(self, field: np.ndarray, live: np.ndarray, log_units: np.ndarray) -> Matrix:
        """The net flux into each of the `live` nodes, in a unit of its own."""
        straight, chain = self._straight, self._chain
        used = np.flatnonzero(live[straight.nodes].all(axis=0))
        nodes, own = straight.nodes[:, used], used + len(chain.rises) - len(straight.lengths)
        rise, change = chain.rises[own], np.diff(field[nodes], axis=0)[0]
        log_flows = field[nodes] + chain.log_gains[own] + self._log_openings[used] - log_exprel(np.array([-rise, rise]))
        onward, back = np.exp(log_flows[:, None] - log_units[nodes])  # For D a = 1, in the units of either node.
        by_rise = onward * centre_of_mass(-rise) + back * centre_of_mass(rise)
        by_rise += (onward - back) * chain.trusted[own] * for_slope_derivatives(rise, change)[0]
        slopes = {_PUSH: by_rise, _ALONG: onward - back - rise * by_rise}
        if straight.problem.model.dim == 2:
            slopes[_ACROSS] = -by_rise * straight.lengths[used] * self._slopes_across(used, change)
        lost = np.where(live, np.exp(field + chain.log_losses - log_units), 0.0)
        return linear.entries(
            self._shape,
            *((nodes, _TERMS * used + term, slope * [[-1], [1]]) for term, slope in slopes.items()),
            *((rows, columns, -lost[rows] * values) for rows, columns, values in self._losses),
        )

    def log_beside(self, end: End) -> Matrix:
        """The change of `chain.beside`, or of its log at a singular end, at the last node that is alive."""
        straight, used = self._straight, self._straight.beside[end]
        if end.open:
            least = straight.problem.D * links.least_noise(straight.problem)[end.axis]
            weights = end.outward * (self._strength[used] > _NO_NOISE * least)
            return linear.entries(self._shape, *self._rises(straight.nodes[int(end.outward < 0), used], used, weights))
        laws = self._laws(end)
        weights = np.where((laws.speed == 0) & (laws.mass_exponent > LEAST_EXPONENT), -1 / laws.mass_exponent, 0.0)
        return linear.entries(self._shape, *self._exponents(end, weights))

    def _into_the_dead(self) -> list[Triple]:
        nodes, alive = self._straight.nodes, self._chain.alive
        side, used = np.nonzero(alive[nodes] & ~alive[nodes[::-1]])
        origins, outward = nodes[side, used], 1 - 2 * side
        rise, strength = outward * self._rise[used], self._strength[used]
        log_flows = np.log(strength) + self._log_openings[used] - log_exprel(-rise)
        share = np.exp(log_flows - linear.log_sums(log_flows, origins, len(alive))[origins]) / strength
        # A longer link lets less through, and on an undriven line the last one ends where another attractor is.
        shift = self._straight.core_shifts[self._chain.exits[nodes[1 - side, used]]] / self._straight.lengths[used] ** 2
        by_push = centre_of_mass(-rise) - shift * strength * np.exp(-log_exprel(rise))
        return [
            (origins, _TERMS * used + _PUSH, share * outward * by_push),
            (origins, _TERMS * used + _ALONG, share * np.exp(-log_exprel(rise))),
        ]

    def _into_roots(self) -> list[Triple]:
        triples = []
        for end in (end for end in self._straight.beside if end.singular):
            used, laws = self._straight.beside[end], self._laws(end)
            triples += self._exponents(end, np.where(laws.speed > 0, 1 / (laws.repulsion - 1), 0.0))
            origins = self._straight.nodes[int(end.outward > 0), used]
            triples.append((origins, _TERMS * used + _ALONG, (laws.speed > 0) / self._strength[used]))
        return triples

    def _laws(self, end: End) -> PowerLaws:
        problem, mesh = self._straight.problem, self._straight.mesh
        return power_laws(problem.model, problem.D, end, mesh.nodes[mesh.side(end)], self._t)

    def _exponents(self, end: End, weights: np.ndarray) -> list[Triple]:
        """`weights` times the change of the power of the distance that a density without flux has, beside an end."""
        straight, used = self._straight, self._straight.beside[end]
        per_rise = -end.outward / np.log1p(straight.lengths[used] / end.gap)
        return self._rises(straight.nodes[int(end.outward > 0), used], used, weights * per_rise)

    def _rises(self, rows: np.ndarray, used: np.ndarray, weights: np.ndarray) -> list[Triple]:
        weights = weights / self._strength[used]
        return [(rows, _TERMS * used + _PUSH, weights), (rows, _TERMS * used + _ALONG, -weights * self._rise[used])]

    def _slopes_across(self, used: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Of `ln ρ`, at each of the links `used`, from its `change` along those that meet it at right angles."""
        straight, size = self._straight, self._shape[0]
        nodes, axes, lengths = straight.nodes[:, used], straight.axes[used], straight.lengths[used]
        sums, weights = (
            np.bincount((nodes + size * axes).ravel(), np.tile(each, 2), 2 * size)
            for each in (change / lengths**2, 1 / lengths)
        )
        return np.nan_to_num(sums / weights)[nodes + size * (1 - axes)].mean(axis=0)


def _shift(problem: Problem, attractor: Attractor) -> float:
    """How far an attractor moves for a unit of drift, where its core is a single node. Other cores are held fixed."""
    if problem.model.dim > 1 or problem.model.period is not None or attractor.on_wall:
        return 0.0
    slope = linearise(problem.model, attractor.x[:1]).jacobian.item()
    return -1 / slope if -slope * attractor.relaxation_time > 0.5 else 0.0


def _terms(request: Request, least: Array, start: Array, step: Array, t: Array) -> Array:
    (model, D), along = request, step != 0
    rise, a, *_ = links.link(model, D, least, start, step, jnp.zeros(()), stretch(model) * t)
    row = stretch(model) * D * jnp.sum(along[:, None] * a, axis=0)
    strength = jnp.sum(row * along)
    return jnp.stack([strength * rise, strength, jnp.sum(row * ~along)])
