"""From the solver's field to what was asked for: averages over the user's cells, and the fluxes out."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, roots_legendre

from fmcjax._fokker_planck.domain import product
from fmcjax._fokker_planck.level import Measurement, Outflow
from fmcjax._fokker_planck.splitting.propagator import Propagator

_EDGE_ORDER = 12  # Gauss's points crowd towards the ends of a cell, where the layer at an edge lies.


class _Quadrature(NamedTuple):
    """Gauss–Legendre points along one axis. Those of cell `i` begin at `starts[i]`."""

    points: np.ndarray
    log_weights: np.ndarray
    starts: np.ndarray


def measure(propagator: Propagator, field: np.ndarray, steepest: np.ndarray) -> Measurement:
    """Take one more lap and observe it. `steepest` is the largest slope of `ln ρ` that matters, along each axis."""
    grid = propagator.problem.grid
    orders = np.ceil(grid.widths / propagator.mesh.spacing + 1.5 * np.sqrt(steepest * grid.widths)).astype(int)
    rules = [_quadrature(*axis, max(order, 2)) for axis, order in zip(grid.axes, orders, strict=True)]
    axes = [rule.points for rule in rules]
    edges = propagator.steps[0].layers.edges
    groups = [product(axes), *(edge.points(axes) for edge in edges)]
    points, splits = np.concatenate(groups), np.cumsum([len(group) for group in groups])[:-1]

    densities, through_edges, into_cores = [], [], []
    for step in propagator.steps:
        into_cores.append(step.sinks.log_rates(step.transport(field) + step.log_shape, propagator.dt))
        field = propagator.advance(step, field)
        inner, *outer = np.split(propagator.reader(step, points)(field), splits)
        masses = (inner + step.layers.log_shape(groups[0])).reshape([len(values) for values in axes])
        for rule in rules:
            masses = np.logaddexp.reduceat(np.moveaxis(masses, 0, -1) + rule.log_weights, rule.starts, axis=-1)
        total = np.logaddexp.reduce(masses, axis=None)
        densities.append(masses - total - np.log(grid.widths).sum())
        fluxes = [np.empty(0)]
        for edge, group, values in zip(edges, groups[1:], outer, strict=True):
            lengths = sum(rule.log_weights for axis, rule in enumerate(rules) if axis != edge.axis)
            fluxes.append(values + step.layers.log_flux(edge, group) + lengths - total)
        through_edges.append(np.concatenate(fluxes))

    edge_flux = np.logaddexp.reduce(through_edges, axis=1)
    busiest, phases = int(np.argmax(edge_flux)), grid.phases or 1
    return Measurement(
        _by_phase(_over_steps(np.array(densities)), phases),
        _by_phase(np.column_stack([_over_steps(edge_flux), into_cores]), phases),
        Outflow(points[len(groups[0]) :], through_edges[busiest], propagator.steps[busiest].end),
    )


def _quadrature(low: float, high: float, cells: int, order: int) -> _Quadrature:
    orders = np.full(cells, order)
    orders[[0, -1]] = max(order, _EDGE_ORDER)
    rules = {n: roots_legendre(n) for n in set(orders)}
    places, weights = np.concatenate([rules[n] for n in orders], axis=1)
    width = (high - low) / cells
    points = low + width * (np.repeat(np.arange(cells), orders) + (places + 1) / 2)
    return _Quadrature(points, np.log(width * weights / 2), np.cumsum(orders) - orders)


def _over_steps(at_ends: np.ndarray) -> np.ndarray:
    """The log of the mean over each step of a lap, taking the logarithm to be linear between the steps' ends."""
    at_starts = np.roll(at_ends, 1, axis=0)
    return np.maximum(at_starts, at_ends) + np.log(exprel(-np.nan_to_num(np.abs(at_ends - at_starts))))


def _by_phase(by_step: np.ndarray, phases: int) -> np.ndarray:
    grouped = by_step.reshape(phases, -1, *by_step.shape[1:])
    return np.moveaxis(np.logaddexp.reduce(grouped, axis=1) - np.log(grouped.shape[1]), 0, -1)
