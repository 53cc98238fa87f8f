"""Every reason there is to doubt a simulation."""

import math

import numpy as np
from scipy.sparse import csgraph
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.driver.estimate import Combined, rms_error
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.planning.precision import float32_resolves_steps
from fmcjax._montecarlo.planning.terrain import allowance
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.stitching import jackknife_error
from fmcjax._problem.evaluation import cells_of
from fmcjax._support.precision import working_dtype

# Past these, in ln ρ, the error bars and the estimate of the step's bias are themselves not to be relied on.
_WORST_ERROR, _WORST_BIAS = 0.25, 0.5
_SEEN_IN_A_STAGE = 12.0  # How far beyond its level a stage still counts events well.


def dt_bias(rounds: Rounds) -> float:
    """A run that was taken deeper than its survey kept its step, so its bias has grown at least in proportion."""
    return max(
        basin.plan.bias * max(climb.level / basin.plan.terrain.depth, 1)
        for basin, climb in zip(rounds.basins, rounds.climbs, strict=True)
    )


def step_doubts(dt: float, bias: float, depth: float) -> list[str]:
    if bias <= _WORST_BIAS * allowance(depth):
        return []
    return [
        f"The time step dt={dt:.3g} is too long for this drift: it biases the smallest logarithms by about {bias:.2g}. "
        "Lower dt, or leave it out."
    ]


def reasons_to_doubt(rounds: Rounds, combined: Combined, log_density: np.ndarray) -> tuple[str, ...]:
    settings, error = rounds.settings, rms_error(combined)
    doubts = [text for climb in rounds.climbs for text in (climb.trouble, *climb.doubts[:1]) if text]
    depth = max(climb.level for climb in rounds.climbs)
    slack = allowance(depth)
    if not rounds.finished and (rounds.basins[0].earlier is None or settings.tolerance is None):
        highest = rounds.climbs[0].level * settings.D
        remedy = " Raise max_steps." * (rounds.steps >= (settings.max_steps or math.inf))
        doubts.append(f"The run stopped early, at Φ = {highest:.4g} after {rounds.steps:.3g} steps.{remedy}")
    if settings.tolerance is not None and error > settings.tolerance:
        doubts.append(
            f"The error is {error:.3g}, above tolerance={settings.tolerance:g}, after {rounds.steps:.3g} steps. "
            "Raise max_steps."
        )
    more = "Raise max_steps" if rounds.steps > rounds.budget / 2 else "Give a tolerance or more effort"
    more += (
        "."
        if rounds.basins[0].plan.grid.coordinates is None
        else ", or bin coordinates that hold all the slow variables."
    )
    missing = np.isnan(log_density[combined.wanted]).mean() if combined.wanted.any() else 1.0
    if error > max(_WORST_ERROR * slack, settings.tolerance or 0) or missing > 0.05:
        doubts.append(
            f"The replicas disagree too much for the error bars to hold: by {error:.2g} in ln ρ, with {missing:.0%} of "
            f"the cells seen by only one. {more}"
        )
    elif not rounds.rule.staged and (settings.depth or 0) > rounds.climbs[0].resolved:
        doubts.append("Plain Monte Carlo did not reach phi_max. Raise effort, or use reinjection='measured'.")
    if csgraph.connected_components(np.isfinite(combined.log_rates[:-1]).all(axis=0), connection="strong")[0] > 1:
        doubts.append(
            "The walkers did not connect all the attractors in start. Widen the grid to hold the ways between."
        )
    doubts += step_doubts(rounds.basins[0].plan.dt, dt_bias(rounds), depth)
    doubts += rounds.check.doubts(rounds.basins[0].plan.dt, settings.dt is not None)
    for sampler, basin in zip(rounds.samplers, rounds.basins, strict=True):
        if working_dtype() != np.float64 and not float32_resolves_steps(
            sampler.well, basin.plan, basin.plan.terrain.depth
        ):
            doubts.append("float32 cannot resolve the steps. Switch on jax_enable_x64, or put the attractor at 0.")
    for sampler, climb in zip(rounds.samplers, rounds.climbs, strict=True):
        doubts += _passed_by(sampler, climb)
    rate_error = np.nanmax([0, *jackknife_error(combined.log_rates).ravel(), rounds.rate_error(combined)])
    if rate_error > max(2 * _WORST_ERROR * slack, settings.tolerance or 0) and not doubts:
        doubts.append(
            f"The replicas disagree too much on a rate for its error bar to hold: by {rate_error:.2g}. {more}"
        )
    return tuple(dict.fromkeys(doubts))


def _passed_by(sampler: Sampler, climb: Climb) -> list[str]:
    """Once an attractor's coordinates are inside a level, no later stage can see a walker arrive at it."""
    plan, grid = sampler.plan, sampler.plan.fine
    if grid.coordinates is None or not sampler.rule.staged:
        return []
    outflow, depth = min(-logsumexp(-climb.depth[plan.exits >= 0]), climb.level), binning.field(grid, climb.depth)
    for other in (*plan.others, *climb.found):
        x = other.x[::16]
        if depth[cells_of(grid, x)].reshape(len(x), -1).min(axis=1).max() + _SEEN_IN_A_STAGE < outflow:
            return [
                f"The coordinates do not lead to {other}: common fluctuations take them to its values, so escapes to "
                "it may have been missed. Bin a coordinate that grows all the way there."
            ]
    return []
