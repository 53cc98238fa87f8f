"""From the solution around each named attractor to one landscape."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.refine import Solution
from fmcjax._fokker_planck.relax import error_scale
from fmcjax._results.landscape import Landscape
from fmcjax._results.populations import log_populations
from fmcjax._support.precision import working_dtype

_UNRELIABLE = 0.1  # The estimated error of ln ρ beyond which a cell is marked,
_UNKNOWN = 2.0  # and that beyond which it is NaN.


def combine(
    problems: list[Problem], solutions: list[Solution], halo: np.ndarray, absorbing: np.ndarray
) -> tuple[Landscape, np.ndarray]:
    """The landscape without its verdict, and the log of each named attractor's share of the flux through the edges."""
    grid, period, count = problems[0].grid, problems[0].model.period, len(problems)
    fluxes = np.array([solution.log_fluxes for solution in solutions])  # (from, to, phase)
    escaping = np.delete(fluxes, np.s_[1:count], axis=1)
    between = np.full((count, count), -np.inf)
    between[~np.eye(count, dtype=bool)] = mean_over_phases(fluxes[:, 1:count]).ravel()
    weights = log_populations(between, logsumexp(mean_over_phases(escaping), axis=1))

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
        D=problems[0].D,
        solver="fokker-planck",
        period=None if period is None else float(period),
        log_density=_on_device(np.where(unknown, -np.inf, log_density).reshape(grid.shape)),
        unreliable=jnp.asarray((~unknown & (halo | (errors > _UNRELIABLE))).reshape(grid.shape)),
        log_rate=float(mean_over_phases(by_phase)) if seen else float("nan"),
        log_rate_by_phase=_on_device(by_phase) if grid.phases else None,
        escape=("edge" if by_exit[0] >= np.logaddexp.reduce(by_exit[1:]) else "attractor") if seen else None,
        log_rates=_on_device(between) if count > 1 else None,
        log_populations=_on_device(weights) if count > 1 else None,
        settings=dict(max((solution.settings for solution in solutions), key=lambda each: each["density_error"])),
    )
    return landscape, mean_over_phases(escaping[:, 0])


def mean_over_phases(log_values: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(log_values, axis=-1) - np.log(log_values.shape[-1])


def _on_device(log_values: np.ndarray) -> Array:
    return jnp.asarray(np.where(np.isfinite(log_values), log_values, np.nan).astype(working_dtype()))
