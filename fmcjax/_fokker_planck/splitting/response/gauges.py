"""The change of what `measure` gives."""

import numpy as np
from scipy import sparse

from fmcjax._fokker_planck.splitting.measure import Gauges, over_steps
from fmcjax._fokker_planck.splitting.propagator import Propagator, Step
from fmcjax._fokker_planck.splitting.response.terms import Terms
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix

NUDGE = 1e-7  # The cells that a drift moves a walker in a step, for a derivative by differences.


def gauge_response(
    propagator: Propagator, terms: Terms, fields: list[tuple[np.ndarray, np.ndarray]], steepest: np.ndarray
) -> tuple[Linear, Linear, Linear]:
    """The map from each step's bins and cores to the measurement; and those to them from `u`, and from the terms."""
    mesh, gauges = propagator.mesh, Gauges(propagator, steepest)
    straight = mesh.interpolation(gauges.points).matrix[:, : mesh.size]
    sums, rates, by_field, by_terms = [], [], [], []
    for index, (step, (carried, field)) in enumerate(zip(propagator.steps, fields, strict=True)):
        reader, log_factors = propagator.reader(step, gauges.points), gauges.log_factors(step.last.layers)
        logs = reader(field) + log_factors
        sums.append(linear.log_sums(logs, gauges.bins, gauges.cells + 1))
        rates.append(step.sinks.log_rates(carried + step.log_shape, propagator.dt))
        shares = linear.shares(logs, gauges.bins, gauges.cells + 1)
        by_field.append(
            (_into_cores(step, carried), linear.chained(shares @ reader.matrix, mesh.curvatures_linearised(field)))
        )
        by_terms.append(_with_layers(propagator, terms, gauges, index, log_factors, shares, straight))

    steps, cores, bins = len(sums), len(rates[0]), gauges.cells + 1
    # The layers at the end of a step are those of the mean drift over it and the next.
    this, size = np.arange(steps), terms.count * mesh.size
    between = sparse.kron(
        linear.entries((steps, steps), (this, this, 0.5), (this, (this + 1) % steps, 0.5)),
        sparse.eye_array(size),
        "csr",
    )
    to_bins = linear.picking(this[:, None] * (cores + bins) + cores + np.arange(bins), steps * (cores + bins)).T
    return (
        _by_phase(propagator, np.array(sums), np.reshape(rates, (steps, cores))),
        linear.side_by_side([part for parts in by_field for part in parts]),
        linear.chained(to_bins, sparse.block_diag(by_terms, "csr"), between),
    )


def _into_cores(step: Step, carried: np.ndarray) -> Matrix:
    log_density = carried + step.log_shape
    taken = log_density + step.sinks.log_taken
    weights = np.exp(taken - np.logaddexp.reduce(taken, axis=1, keepdims=True))
    return Matrix(np.nan_to_num(weights - np.exp(log_density - np.logaddexp.reduce(log_density))))


def _with_layers(
    propagator: Propagator,
    terms: Terms,
    gauges: Gauges,
    index: int,
    log_factors: np.ndarray,
    shares: Matrix,
    straight: Matrix,
) -> Matrix:
    """From a step's terms to its bins, through the shapes of the layers and the speeds at which they pass walkers."""
    mesh, layers = propagator.mesh, propagator.steps[index].last.layers
    by_velocity, by_noise = [], []
    for axis, nudge in enumerate(np.diag(NUDGE * mesh.spacing / propagator.dt)):
        slopes = np.nan_to_num(
            (gauges.log_factors(layers.nudged(nudge)) - log_factors) / nudge[axis], posinf=0, neginf=0
        )
        by_velocity.append(shares @ linear.diagonal(slopes) @ straight)
        # At a given shape, the flux is in proportion to the noise.
        in_proportion = shares @ linear.diagonal(gauges.axes == axis) @ straight
        by_noise.append(in_proportion - by_velocity[-1] @ linear.diagonal(terms.velocities[index, axis]))
    return sparse.hstack([Matrix((shares.shape[0], terms.sources * mesh.size)), *by_velocity, *by_noise], "csr")


def _by_phase(propagator: Propagator, sums: np.ndarray, rates: np.ndarray) -> Linear:
    (steps, bins), cores, phases = sums.shape, rates.shape[1], propagator.problem.grid.phases or 1
    width, this = cores + bins, np.arange(steps)[:, None]
    places = this * width + np.arange(width)
    # Cores are normalised as they are. The bins are so by the mass in the cells.
    masses = np.column_stack([np.full_like(rates, -np.inf), sums[:, :-1], np.full(steps, -np.inf)])
    normalising = linear.normalising(masses, np.where(np.arange(width) < cores, steps, this), steps + 1)
    sums = sums - np.logaddexp.reduce(sums[:, :-1], axis=1, keepdims=True)
    late = linear.centre_of_mass(np.nan_to_num(sums - np.roll(sums, 1, axis=0)))
    late = np.column_stack([np.ones_like(rates), late])
    means = linear.entries((places.size,) * 2, (places, places, late), (places, np.roll(places, 1, axis=0), 1 - late))
    rows = np.r_[bins + np.arange(cores), np.arange(bins)] * phases + this * phases // steps
    return linear.chained(
        linear.shares(np.column_stack([rates, over_steps(sums)]), rows, width * phases), means, normalising
    )
