"""A campaign as a `Landscape`, with every reason there is to doubt it."""

import math
from typing import Any

import jax
import numpy as np
from scipy.sparse import csgraph
from scipy.special import logsumexp

from fmcjax._montecarlo.climbing.next_level import borders
from fmcjax._montecarlo.driver.escape import edge_is_in_basin
from fmcjax._montecarlo.driver.estimate import Combined, rms_error, with_error
from fmcjax._montecarlo.driver.rounds import Campaign
from fmcjax._montecarlo.driver.sensitivities import derivatives
from fmcjax._montecarlo.planning.plan import allowance, float32_suffices
from fmcjax._problem.model import Map
from fmcjax._results.landscape import Landscape, Pieces
from fmcjax._support.precision import cast

# Past these, in ln ρ, the error bars and the estimate of the step's bias are themselves not to be relied on.
_WORST_ERROR, _WORST_BIAS = 0.25, 0.5


def landscape(campaign: Campaign, dtype: Any) -> tuple[Landscape, tuple[str, ...]]:
    """The result with its arrays in `dtype`, and those of its messages that call for a warning."""
    settings, plan, combined = campaign.settings, campaign.basins[0].plan, campaign.combined()
    value, error = (np.where(combined.wanted, array, np.nan) for array in with_error(combined.log_density))
    arrays: dict[str, Any] = {"log_density": value, "log_density_stderr": error, "pieces": _pieces(campaign, combined)}
    log_rate, log_rate_stderr = (float(number) for number in with_error(combined.log_rate))
    escape, notes, cautions = _escape(campaign, combined) if math.isfinite(log_rate) else (None, (), ())
    unseen = 0.0 if escape else math.nan
    if len(campaign.basins) > 1:
        arrays["log_rates"], arrays["log_rates_stderr"] = with_error(combined.log_rates)
        arrays["log_populations"], arrays["log_populations_stderr"] = with_error(combined.log_populations)
    elif combined.basins[0].log_rate_by_phase is not None:
        by_phase = combined.basins[0].log_rate_by_phase
        arrays["log_rate_by_phase"], arrays["log_rate_by_phase_stderr"] = with_error(by_phase + unseen)
    if settings.scored and (tally := campaign.basins[0].tally) and np.isfinite(value).any():
        arrays |= derivatives(campaign.system, settings.scored, plan, tally, settings.D, value)
        for name in ("dlog_rate", "dlog_rate_stderr"):
            arrays[name] = jax.tree.map(lambda leaf: leaf + unseen, arrays[name])

    doubts = _doubts(campaign, combined, value)
    cautions += tuple(caution for climb in campaign.climbs for caution in climb.cautions)
    if settings.reinjection in ("analytic", "uniform"):
        notes += (f"reinjection={settings.reinjection!r} is approximate, and the error bars leave out its bias.",)
    if (bias := _dt_bias(campaign)) > 2 * rms_error(combined):
        notes += (f"dt={plan.dt:.3g} may bias the deepest ln ρ by about {bias:.2g}, which the error bars leave out.",)
    result = Landscape(
        grid=plan.grid,
        D=settings.D,
        solver="simulation",
        period=campaign.system.period,
        converged=not doubts,
        messages=(*doubts, *cautions, *notes),
        settings=_settings(campaign),
        escape=escape,
        log_rate=log_rate + unseen,
        log_rate_stderr=log_rate_stderr + unseen,
        steps=campaign.steps,
        **jax.device_put(cast(arrays, dtype)),
    )
    return result, (*doubts, *cautions)


def _dt_bias(campaign: Campaign) -> float:
    """A run that was taken deeper than its survey kept its step, so its bias has grown at least in proportion."""
    if isinstance(campaign.system, Map):
        return 0.0
    return max(
        max(basin.terrain.bias(basin.plan.dt), basin.plan.first_order_bias) * max(climb.level / basin.terrain.depth, 1)
        for basin, climb in zip(campaign.basins, campaign.climbs, strict=True)
    )


def _pieces(campaign: Campaign, combined: Combined) -> Pieces:
    """The stages of the last round, basin after basin."""
    D, top, rows = campaign.settings.D, np.nanmax(combined.log_density[-1], initial=-np.inf), []
    for own, climb in enumerate(campaign.climbs):
        base = top - np.nanmax(combined.basins[own].log_density[-1]) - combined.log_populations[-1, own]
        for index, stage in enumerate(climb.stages):
            phi = np.where(
                np.isfinite(stage.log_density), np.max(climb.stages[0].log_density) - stage.log_density, np.nan
            )
            least = np.nanmin(phi, initial=np.inf)
            levels = stage.level + np.array([0, campaign.settings.margin * (index > 0)])
            rows.append((D * (phi - least), D * (least + base), D * (levels + base), float(stage.steps)))
    if not rows:
        return Pieces(*(np.zeros((0, *shape)) for shape in (combined.wanted.shape, (), (2,), ())))  # type: ignore[arg-type]
    return Pieces(*(np.array(column) for column in zip(*rows, strict=True)))  # type: ignore[arg-type]


def _doubts(campaign: Campaign, combined: Combined, log_density: np.ndarray) -> tuple[str, ...]:
    settings, error = campaign.settings, rms_error(combined)
    doubts = [text for climb in campaign.climbs for text in (climb.trouble, *climb.doubts[:1]) if text]
    slack = allowance(max(climb.level for climb in campaign.climbs))
    if not campaign.finished and (campaign.basins[0].earlier is None or settings.tolerance is None):
        highest = campaign.climbs[0].level * settings.D
        remedy = " Raise max_steps." * (campaign.steps >= (settings.max_steps or math.inf))
        doubts.append(f"The run stopped early, at Φ = {highest:.4g} after {campaign.steps:.3g} steps.{remedy}")
    if settings.tolerance is not None and error > settings.tolerance:
        doubts.append(
            f"The error is {error:.3g}, above tolerance={settings.tolerance:g}, after {campaign.steps:.3g} steps. "
            "Raise max_steps."
        )
    missing = np.isnan(log_density[combined.wanted]).mean() if combined.wanted.any() else 1.0
    if error > max(_WORST_ERROR * slack, settings.tolerance or 0) or missing > 0.05:
        doubts.append(
            f"The replicas disagree too much for the error bars to hold: by {error:.2g} in ln ρ, with {missing:.0%} of "
            "the cells seen by only one. Give a tolerance or more effort, or bin coordinates that hold all the slow "
            "variables."
        )
    elif settings.reinjection == "none" and (settings.depth or 0) > campaign.climbs[0].resolved:
        doubts.append("Plain Monte Carlo did not reach phi_max. Raise effort, or use reinjection='measured'.")
    if csgraph.connected_components(np.isfinite(combined.log_rates[:-1]).all(axis=0), connection="strong")[0] > 1:
        doubts.append(
            "The walkers did not connect all the attractors in start. Widen the grid to hold the ways between."
        )
    if (bias := _dt_bias(campaign)) > _WORST_BIAS * slack:
        doubts.append(
            f"The time step dt={campaign.basins[0].plan.dt:.3g} is too long for this drift: it biases the deepest ln ρ "
            f"by about {bias:.2g}. Lower dt, or leave it out."
        )
    for sampler, basin in zip(campaign.samplers, campaign.basins, strict=True):
        terrain = basin.terrain
        precise = sampler.dtype == np.float64
        if not (precise or float32_suffices(campaign.system, sampler.attractor, basin.plan, settings.D, terrain.depth)):
            doubts.append("float32 cannot resolve the steps. Switch on jax_enable_x64, or put the attractor at 0.")
    return tuple(dict.fromkeys(doubts))


def _escape(campaign: Campaign, combined: Combined) -> tuple[str | None, tuple[str, ...], tuple[str, ...]]:
    """How most walkers escaped, then what to note and what to warn of."""
    named = len(campaign.basins)
    losses = [
        basin.log_fluxes[-1] + weight
        for basin, weight in zip(combined.basins, combined.log_populations[-1], strict=True)
    ]
    ways = {
        (own, way): flux for own, loss in enumerate(losses) for way, flux in enumerate(loss) if not 0 < way <= named
    }
    own, way = max(ways, key=lambda pair: ways[pair])
    share = math.exp(ways[own, way] - logsumexp(list(ways.values())))
    if way:
        note = (
            f"The grid holds {campaign.basins[own].names[way - 1]}, which start does not name, so reaching it counts "
            f"as escape ({share:.0%} of it). For the density across both, add it to start as a row."
        )
        return "attractor", (note,), ()
    sampler, climb = campaign.samplers[own], campaign.climbs[own]
    if np.isfinite(climb.depth[sampler.absorbing]).any() and edge_is_in_basin(sampler, climb):
        if (
            borders(sampler.plan, climb.depth)[0] > campaign.depths()[own] + 2
            and campaign.settings.reinjection != "none"
        ):
            return None, ("A few walkers reached the grid's edge, beyond phi_max, but not the basin's.",), ()
        caution = (
            "Most walkers leave through an edge that lies inside the basin, so log_rate measures the grid's edge and "
            "not the basin's, and the density is lowered next to it. Widen the grid, or give a lower phi_max."
        )
        return "edge", (), (caution,)
    return "edge", (), ()


def _settings(campaign: Campaign) -> dict[str, Any]:
    settings, basin = campaign.settings, campaign.basins[0]
    continuous = not isinstance(campaign.system, Map)
    return {
        "model": repr(campaign.system),
        "key": settings.key,
        "phi_max": settings.depth and settings.depth * settings.D,
        "tolerance": settings.tolerance,
        "dt": basin.plan.dt if continuous else None,
        "dt_bias": _dt_bias(campaign) if continuous else None,
        "reinjection": settings.reinjection,
        "level_gap": campaign.samplers[0].gap * settings.D,
        "walkers": settings.walkers * settings.replicas,
        "replicas": settings.replicas,
        "effort": round(basin.effort + campaign.climbs[0].effort),
        "refinement": basin.plan.refinement,
        "precision": campaign.samplers[0].dtype.name,
    }
