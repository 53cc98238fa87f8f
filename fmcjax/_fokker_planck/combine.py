"""From the solution around each named attractor to one landscape."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from fmcjax._fokker_planck.refine import Solution, mean_over_phases
from fmcjax._fokker_planck.relax import error_scale
from fmcjax._fokker_planck.states import exchange
from fmcjax._results.landscape import Landscape
from fmcjax._results.populations import log_populations
from fmcjax._support.precision import working_dtype

_UNRELIABLE = 0.1  # The estimated error of ln ρ beyond which a cell is marked,
_UNKNOWN = 2.0  # and that beyond which it is NaN.


def combine(
    alone: list[Solution], solutions: list[Solution], halo: np.ndarray, absorbing: np.ndarray
) -> tuple[Landscape, np.ndarray]:
    """The landscape without its verdict, and the log of each state's share of the flux through the edges.

    `alone` has a solution for each named attractor, and `solutions` one for each separate state.
    """
    problem, weights, escaping = solutions[0].problem, log_weights(solutions), escaping_fluxes(solutions)
    grid, period = problem.grid, problem.model.period
    parts = np.array([weight + solution.log_density for weight, solution in zip(weights, solutions, strict=True)])
    log_density = logsumexp(parts, axis=0)
    # Each part's error counts by the largest share of the sum that the part could have.
    own_errors = np.array([solution.errors for solution in solutions])
    log_shares = np.minimum(parts + np.minimum(own_errors, 50) - log_density, 0)
    errors = np.sum(own_errors * np.exp(log_shares), axis=0, where=log_shares > -50)
    errors /= error_scale(log_density.max() - log_density)
    unknown = absorbing | ~np.isfinite(log_density) | (errors > _UNKNOWN)

    escaping += weights[:, None, None]
    by_phase, by_exit = logsumexp(escaping, axis=(0, 1)), logsumexp(escaping, axis=(0, 2))
    seen = np.isfinite(by_exit).any()
    landscape = Landscape(
        grid=grid,
        D=problem.D,
        solver="fokker-planck",
        period=None if period is None else float(period),
        log_density=_on_device(np.where(unknown, -np.inf, log_density).reshape(grid.shape)),
        unreliable=jnp.asarray((~unknown & (halo | (errors > _UNRELIABLE))).reshape(grid.shape)),
        log_rate=float(mean_over_phases(by_phase)) if seen else float("nan"),
        log_rate_by_phase=_on_device(by_phase) if grid.phases else None,
        escape=("edge" if by_exit[0] >= np.logaddexp.reduce(by_exit[1:]) else "attractor") if seen else None,
        log_rates=_on_device(exchange(alone)) if len(alone) > 1 else None,
        log_populations=_on_device(log_weights(alone)) if len(alone) > 1 else None,
        settings=dict(max((solution.settings for solution in solutions), key=lambda each: each["density_error"])),
    )
    return landscape, mean_over_phases(escaping[:, 0])


def escaping_fluxes(solutions: list[Solution]) -> np.ndarray:
    """The log of the fluxes that leave for good, of shape (from, to, phase)."""
    return np.delete([solution.log_fluxes for solution in solutions], np.s_[1 : len(solutions)], axis=1)


def log_weights(solutions: list[Solution]) -> np.ndarray:
    return log_populations(exchange(solutions), logsumexp(mean_over_phases(escaping_fluxes(solutions)), axis=1))


def _on_device(log_values: np.ndarray) -> Array:
    return jnp.asarray(np.where(np.isfinite(log_values), log_values, np.nan).astype(working_dtype()))
