"""The derivatives of a landscape, from those of the two finest levels around each attractor."""

import weakref

import numpy as np

from fmcjax._fokker_planck.combine import escaping_fluxes, log_weights
from fmcjax._fokker_planck.refine import Solution, extrapolated
from fmcjax._fokker_planck.weak_spots import cells_with_rough_derivatives
from fmcjax._problem.variation import Variation
from fmcjax._support import linear
from fmcjax._support.checks import warn
from fmcjax._support.host.linearisation import ByLeaf, ByOutput
from fmcjax._support.linear import Linear, Matrix

_STEP = 1e-4  # In the log of a flux, for the derivatives of the populations.
_NOTABLE = 0.1  # The share of a gradient's weights that may lie on cells with rough derivatives.
ROUGH_DERIVATIVES = (
    "The derivatives of log_density can be off by 10 to 25% on the side of an attractor that absorbs, and within two "
    "cells of an edge through which the drift enters without noise. Leave those cells out: under jax.grad and jax.jvp "
    "they are marked as unreliable."
)

# The maps can be large, so only the response that was used last keeps them, for the next row of a Jacobian.
_BUILT: weakref.WeakKeyDictionary["Response", dict[int, Linear]] = weakref.WeakKeyDictionary()


class Response:
    """A `Linearisation`. It holds the levels' fields, from which it builds their linear maps when it needs them."""

    def __init__(self, variation: Variation, alone: list[Solution], states: list[Solution]) -> None:
        self._variation, self._solutions = variation, alone if states is alone else [*alone, *states]
        unnamed = list(alone[0].problem.others[len(alone) - 1 :])
        self.rough = cells_with_rough_derivatives([each.problem for each in alone], unnamed)
        self._layout = layout = _Layout(self._solutions)
        self._outputs = _of_states(layout, states, len(self._solutions) - len(states))
        if len(alone) > 1:
            self._outputs |= _between_attractors(layout, alone)

    @property
    def nbytes(self) -> int:
        levels = [level for solution in self._solutions for level in solution.levels]
        return sum(10 * (level.relaxed.field.nbytes + level.measurement.log_density.nbytes) for level in levels)

    def push(self, tangents: ByLeaf) -> ByOutput:
        vector = self._variation.flat(tangents)
        changes = np.concatenate([self._map(index) @ vector for index in range(len(self._solutions))])
        return {name: (matrix @ changes).reshape(shape) for name, (shape, matrix) in self._outputs.items()}

    def pull(self, cotangents: ByOutput) -> ByLeaf:
        used = np.abs(cotangents.get("log_density", 0 * self.rough))
        if used[self.rough].sum() > _NOTABLE * used.sum():
            warn(ROUGH_DERIVATIVES)
        weights = np.sum([self._outputs[name][1].T @ each.ravel() for name, each in cotangents.items()], axis=0)
        parts = enumerate(np.split(weights, self._layout.starts[1:-1]))
        slopes = sum((self._map(index).T @ part for index, part in parts if part.any()), np.zeros(self._variation.size))
        return self._variation.by_leaf(slopes)

    def _map(self, index: int) -> Linear:
        maps = _BUILT.get(self, {})
        _BUILT.clear()
        _BUILT[self] = maps
        if index not in maps:
            maps[index] = _extrapolated(self._solutions[index], self._variation)
        return maps[index]


def _extrapolated(solution: Solution, variation: Variation) -> Linear:
    """From the varied numbers to the change of a solution's `log_density` and then of its `log_fluxes`, both flat."""
    density, fluxes = solution.log_density, solution.log_fluxes
    if not variation.size:
        return Matrix((density.size + fluxes.size, 0))
    coarse, fine = (level.linearised(variation) for level in solution.levels)
    pairs = zip(*(level.measurement[:2] for level in solution.levels), strict=True)
    third = np.concatenate([extrapolated(*pair).ravel() for pair in pairs]) / 3
    both = linear.chained(linear.diagonal(1 + third), fine) - linear.chained(linear.diagonal(third), coarse)
    phases = density.shape[-1]
    groups = np.r_[np.arange(density.size) % phases, np.full(fluxes.size, phases)]
    normalising = linear.normalising(np.r_[density.ravel(), np.full(fluxes.size, -np.inf)], groups, phases + 1)
    # The levels stretch time with the period, so their fluxes are those in a period.
    per_period = linear.chained(Matrix((groups == phases)[:, None] * 1.0), Matrix(variation.log_period[None]))
    return linear.chained(normalising, both) - per_period


class _Layout:
    """Where each solution's density and fluxes lie, when those of all follow one another."""

    def __init__(self, solutions: list[Solution]) -> None:
        self._solutions = solutions
        self.starts = np.cumsum([0, *(each.log_density.size + each.log_fluxes.size for each in solutions)])
        self.size = int(self.starts[-1])

    def density(self, index: int) -> np.ndarray:
        return self.starts[index] + np.arange(self._solutions[index].log_density.size)

    def fluxes(self, index: int) -> np.ndarray:
        fluxes = self._solutions[index].log_fluxes
        return self.starts[index + 1] - fluxes.size + np.arange(fluxes.size).reshape(fluxes.shape)


Outputs = dict[str, tuple[tuple[int, ...], Linear]]  # The shape of each, and the map to it from a `_Layout`.


def _of_states(layout: _Layout, states: list[Solution], first: int) -> Outputs:
    """As `combine` sums them."""
    grid, count, weights = states[0].problem.grid, len(states), log_weights(states)
    by_weight, indices = _weights(layout, states, first), range(first, first + count)

    def summed(logs: np.ndarray, places: np.ndarray, groups: np.ndarray) -> Linear:
        shares = linear.shares(logs + weights[:, None], groups, groups.max() + 1)
        owners = linear.picking(np.arange(count).repeat(logs.shape[1]), count)
        return linear.chained(shares, linear.picking(places, layout.size) + owners @ by_weight)

    densities = np.array([each.log_density.ravel() for each in states])
    fluxes = escaping_fluxes(states).reshape(count, -1)
    places = np.delete([layout.fluxes(index) for index in indices], np.s_[1:count], axis=1)
    phases = np.arange(fluxes.shape[1]) % places.shape[-1]
    cells = np.array([layout.density(index) for index in indices])
    return {
        "log_density": (grid.shape, summed(densities, cells, np.arange(densities.shape[1]))),
        "log_rate": ((), summed(fluxes, places, 0 * phases)),
        "log_rate_by_phase": ((places.shape[-1],), summed(fluxes, places, phases)),
    }


def _between_attractors(layout: _Layout, alone: list[Solution]) -> Outputs:
    count, means = len(alone), _mean_fluxes(layout, alone, 0)
    origins, goals = np.nonzero(~np.eye(count, dtype=bool))
    exits = origins * len(alone[0].log_fluxes) + goals + (goals < origins)
    between = linear.entries((count**2, means.shape[0]), (origins * count + goals, exits, 1.0))
    return {"log_rates": ((count, count), between @ means), "log_populations": ((count,), _weights(layout, alone, 0))}


def _mean_fluxes(layout: _Layout, solutions: list[Solution], first: int) -> Matrix:
    logs = np.concatenate([each.log_fluxes for each in solutions])
    places = np.array([layout.fluxes(first + index) for index in range(len(solutions))])
    return linear.shares(logs, np.arange(len(logs))[:, None], len(logs)) @ linear.picking(places, layout.size)


def _weights(layout: _Layout, solutions: list[Solution], first: int) -> Matrix:
    """The change of `log_weights`, which is a smooth function of the mean fluxes."""

    def nudged(step: float, index: int, way: int) -> np.ndarray:
        fluxes = solutions[index].log_fluxes.copy()
        fluxes[way] += step
        return log_weights([*solutions[:index], solutions[index]._replace(log_fluxes=fluxes), *solutions[index + 1 :]])

    ways = np.ndindex(len(solutions), len(solutions[0].log_fluxes))
    slopes = np.transpose([(nudged(_STEP, *way) - nudged(-_STEP, *way)) / (2 * _STEP) for way in ways])
    return Matrix(np.nan_to_num(slopes)) @ _mean_fluxes(layout, solutions, first)
