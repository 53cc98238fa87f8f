"""Every reason there is to doubt a simulation."""

import math

import numpy as np
from scipy.sparse import csgraph

from fmcjax._montecarlo.driver.estimate import Combined, rms_error
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.planning.plan import float32_suffices
from fmcjax._montecarlo.planning.terrain import allowance
from fmcjax._support.precision import working_dtype

# Past these, in ln ρ, the error bars and the estimate of the step's bias are themselves not to be relied on.
_WORST_ERROR, _WORST_BIAS = 0.25, 0.5


def dt_bias(rounds: Rounds) -> float:
    """A run that was taken deeper than its survey kept its step, so its bias has grown at least in proportion."""
    if not rounds.samplers[0].process.scheme.continuous:
        return 0.0
    return max(
        max(basin.terrain.bias(basin.plan.dt), basin.plan.first_order_bias) * max(climb.level / basin.terrain.depth, 1)
        for basin, climb in zip(rounds.basins, rounds.climbs, strict=True)
    )


def reasons_to_doubt(rounds: Rounds, combined: Combined, log_density: np.ndarray) -> tuple[str, ...]:
    settings, error = rounds.settings, rms_error(combined)
    doubts = [text for climb in rounds.climbs for text in (climb.trouble, *climb.doubts[:1]) if text]
    slack = allowance(max(climb.level for climb in rounds.climbs))
    if not rounds.finished and (rounds.basins[0].earlier is None or settings.tolerance is None):
        highest = rounds.climbs[0].level * settings.D
        remedy = " Raise max_steps." * (rounds.steps >= (settings.max_steps or math.inf))
        doubts.append(f"The run stopped early, at Φ = {highest:.4g} after {rounds.steps:.3g} steps.{remedy}")
    if settings.tolerance is not None and error > settings.tolerance:
        doubts.append(
            f"The error is {error:.3g}, above tolerance={settings.tolerance:g}, after {rounds.steps:.3g} steps. "
            "Raise max_steps."
        )
    missing = np.isnan(log_density[combined.wanted]).mean() if combined.wanted.any() else 1.0
    if error > max(_WORST_ERROR * slack, settings.tolerance or 0) or missing > 0.05:
        doubts.append(
            f"The replicas disagree too much for the error bars to hold: by {error:.2g} in ln ρ, with {missing:.0%} of "
            "the cells seen by only one. Give a tolerance or more effort, or bin coordinates that hold all the slow "
            "variables."
        )
    elif not rounds.rule.staged and (settings.depth or 0) > rounds.climbs[0].resolved:
        doubts.append("Plain Monte Carlo did not reach phi_max. Raise effort, or use reinjection='measured'.")
    if csgraph.connected_components(np.isfinite(combined.log_rates[:-1]).all(axis=0), connection="strong")[0] > 1:
        doubts.append(
            "The walkers did not connect all the attractors in start. Widen the grid to hold the ways between."
        )
    if (bias := dt_bias(rounds)) > _WORST_BIAS * slack:
        doubts.append(
            f"The time step dt={rounds.basins[0].plan.dt:.3g} is too long for this drift: it biases the deepest ln ρ "
            f"by about {bias:.2g}. Lower dt, or leave it out."
        )
    for sampler, basin in zip(rounds.samplers, rounds.basins, strict=True):
        if working_dtype() != np.float64 and not float32_suffices(sampler.well, basin.plan, basin.terrain.depth):
            doubts.append("float32 cannot resolve the steps. Switch on jax_enable_x64, or put the attractor at 0.")
    return tuple(dict.fromkeys(doubts))
