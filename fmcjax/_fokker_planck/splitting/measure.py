"""From the solver's field to what was asked for: averages over the user's cells, and the fluxes out."""

import math

import numpy as np
from scipy.special import exprel, roots_legendre

from fmcjax._fokker_planck.domain import product
from fmcjax._fokker_planck.level import Measurement, Outflow
from fmcjax._fokker_planck.splitting.edges import Layers
from fmcjax._fokker_planck.splitting.propagator import Propagator
from fmcjax._support import linear

_EDGE_ORDER = 12  # Gauss's points crowd towards the ends of a cell, where the layer at an edge lies.


class Gauges:
    """Gauss–Legendre points in the cells and on the edges. Each adds to its cell's bin, or to a last for the edges.

    `steepest` is the largest slope of `ln ρ` that matters, along each axis.
    """

    def __init__(self, propagator: Propagator, steepest: np.ndarray) -> None:
        grid = propagator.problem.grid
        orders = np.ceil(grid.widths / propagator.mesh.spacing + 1.5 * np.sqrt(steepest * grid.widths)).astype(int)
        rules = [_quadrature(*axis, max(order, 2)) for axis, order in zip(grid.axes, orders, strict=True)]
        places, log_weights, cells = map(list, zip(*rules, strict=True))
        self.shape, self._edges = grid.shape[: len(grid.axes)], propagator.steps[0].last.layers.edges
        self._groups = [product(places), *(edge.points(places) for edge in self._edges)]
        self.points, self.inner, self.cells = np.concatenate(self._groups), len(self._groups[0]), math.prod(self.shape)
        self.bins = np.full(len(self.points), self.cells)
        self.bins[: self.inner] = np.ravel_multi_index(tuple(product(cells).T), self.shape)
        # For a point on an edge, the axis that ends there.
        self.axes = np.repeat([-1, *(edge.axis for edge in self._edges)], list(map(len, self._groups)))
        along = [product([*log_weights[: e.axis], np.zeros(1), *log_weights[e.axis + 1 :]]) for e in self._edges]
        self._log_weights = np.concatenate([product(log_weights), *along]).sum(axis=1)

    def log_factors(self, layers: Layers) -> np.ndarray:
        """What to add to the solver's field at each point, to get the log of its mass or its flux."""
        fluxes = [layers.log_flux(edge, group) for edge, group in zip(self._edges, self._groups[1:], strict=True)]
        return np.concatenate([layers.log_shape(self._groups[0]), *fluxes]) + self._log_weights


def measure(propagator: Propagator, field: np.ndarray, steepest: np.ndarray) -> Measurement:
    """Take one more lap and observe it."""
    grid, gauges = propagator.problem.grid, Gauges(propagator, steepest)
    sums, through_edges, into_cores = [], [], []
    for step in propagator.steps:
        into_cores.append(step.sinks.log_rates(step.transport(field) + step.log_shape, propagator.dt))
        field = propagator.advance(step, field)
        terms = propagator.reader(step, gauges.points)(field) + gauges.log_factors(step.last.layers)
        by_bin = linear.log_sums(terms, gauges.bins, gauges.cells + 1)
        total = np.logaddexp.reduce(by_bin[:-1])
        sums.append(by_bin - total)
        through_edges.append(terms[gauges.inner :] - total)

    means, phases = over_steps(np.array(sums)), grid.phases or 1
    busiest = int(np.argmax([each[-1] for each in sums]))
    return Measurement(
        _by_phase(means[:, :-1].reshape(-1, *gauges.shape), phases) - np.log(grid.widths).sum(),
        _by_phase(np.column_stack([means[:, -1], into_cores]), phases),
        Outflow(gauges.points[gauges.inner :], through_edges[busiest], propagator.steps[busiest].end),
    )


def _quadrature(low: float, high: float, cells: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points along one axis, the logs of their weights, and their cells."""
    orders = np.full(cells, order)
    orders[[0, -1]] = max(order, _EDGE_ORDER)
    rules = {n: roots_legendre(n) for n in set(orders)}
    places, weights = np.concatenate([rules[n] for n in orders], axis=1)
    width, owners = (high - low) / cells, np.repeat(np.arange(cells), orders)
    return low + width * (owners + (places + 1) / 2), np.log(width * weights / 2), owners


def over_steps(at_ends: np.ndarray) -> np.ndarray:
    """The log of the mean over each step of a lap, taking the logarithm to be linear between the steps' ends."""
    at_starts = np.roll(at_ends, 1, axis=0)
    return np.maximum(at_starts, at_ends) + np.log(exprel(-np.nan_to_num(np.abs(at_ends - at_starts))))


def _by_phase(by_step: np.ndarray, phases: int) -> np.ndarray:
    grouped = by_step.reshape(phases, -1, *by_step.shape[1:])
    return np.moveaxis(np.logaddexp.reduce(grouped, axis=1) - np.log(grouped.shape[1]), 0, -1)
