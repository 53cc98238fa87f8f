"""What the rounds found, as a `Landscape`."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from fmcjax._montecarlo.driver.escape import way_out
from fmcjax._montecarlo.driver.estimate import Combined, rms_error
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.driver.sensitivities import sensitivity_fields
from fmcjax._montecarlo.driver.slopes import Slopes, find_slopes
from fmcjax._montecarlo.driver.verdict import dt_bias, reasons_to_doubt
from fmcjax._montecarlo.planning.poles import pole_cautions
from fmcjax._montecarlo.planning.schemes import SCHEMES
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.stitching import with_error
from fmcjax._problem.evaluation import linearise
from fmcjax._results.landscape import Landscape, Pieces
from fmcjax._support.precision import cast, working_dtype

_FOLLOWED = 0.2  # The most that a step may be, times the rate at which a runaway speeds up.


class Outcome(NamedTuple):
    result: Landscape
    concerns: tuple[str, ...]  # Those of its messages that call for a warning.
    slopes: Slopes  # Empty without scores.


def landscape(rounds: Rounds, dtype: DTypeLike) -> Outcome:
    """With the result's arrays in `dtype`."""
    settings, plan, combined = rounds.settings, rounds.basins[0].plan, rounds.combined()
    wanted = combined.wanted & _followed(rounds)
    value, error = (np.where(wanted, array, np.nan) for array in with_error(combined.log_density))
    arrays: dict[str, Any] = {"log_density": value, "log_density_stderr": error, "pieces": _pieces(rounds, combined)}
    log_rate, log_rate_stderr = (float(number) for number in with_error(combined.log_rate))
    escape, notes, cautions = way_out(rounds, combined) if math.isfinite(log_rate) else (None, (), ())
    unseen = 0.0 if escape else math.nan
    if len(rounds.basins) > 1:
        arrays["log_rates"], arrays["log_rates_stderr"] = with_error(combined.log_rates)
        arrays["log_populations"], arrays["log_populations_stderr"] = with_error(combined.log_populations)
    elif combined.basins[0].log_rate_by_phase is not None:
        by_phase = combined.basins[0].log_rate_by_phase
        arrays["log_rate_by_phase"], arrays["log_rate_by_phase_stderr"] = with_error(by_phase + unseen)

    doubts, slopes = reasons_to_doubt(rounds, combined._replace(wanted=wanted), value), {}
    if settings.scored and np.isfinite(value).any():
        slopes = find_slopes(rounds, int(np.nanargmax(value)))
        values = {"phi": value, "log_rate": np.array(log_rate + unseen)}
        arrays |= sensitivity_fields(rounds.system, settings.scored, slopes, values)
        doubts, cautions = doubts + _overflowed(slopes), cautions + _too_long_for_scores(rounds)
        cautions += unknown_memory([sampler.well for sampler in rounds.samplers])
    cautions += tuple(caution for climb in rounds.climbs for caution in climb.cautions)
    cautions += tuple({text: None for each in rounds.samplers for text in pole_cautions(each.well, each.divides_steps)})
    if rounds.rule.biased:
        notes += (f"reinjection={settings.reinjection!r} is approximate, and the error bars leave out its bias.",)
    if (bias := dt_bias(rounds)) > 2 * rms_error(combined):
        notes += (f"dt={plan.dt:.3g} may bias the deepest ln ρ by about {bias:.2g}, which the error bars leave out.",)
    result = Landscape(
        grid=plan.grid,
        D=settings.D,
        solver="simulation",
        period=rounds.system.period,
        converged=not doubts,
        messages=(*doubts, *cautions, *notes),
        settings=_settings(rounds),
        escape=escape,
        log_rate=log_rate + unseen,
        log_rate_stderr=log_rate_stderr + unseen,
        steps=rounds.total_steps,
        **jax.device_put(cast(arrays, dtype)),
    )
    return Outcome(result, (*doubts, *cautions), slopes)


def with_rates_of(separate: Rounds, as_one: Outcome) -> Outcome:
    """The density of attractors that were climbed as one, with the rates between them from their own climbs."""
    merged, concerns, slopes = as_one
    own, own_concerns, own_slopes = landscape(separate, merged.log_density.dtype)
    names = ("log_rates", "log_rates_stderr", "log_populations", "log_populations_stderr")
    caution = (
        "At this D the attractors are not separate states: walkers leave one before they have relaxed in it. The "
        "density is right, but log_rates and log_populations depend on where an arrival is counted."
    )
    added = (*(() if own.converged else own_concerns), caution)
    result = dataclasses.replace(
        merged,
        converged=merged.converged and own.converged,
        messages=tuple(dict.fromkeys(added + merged.messages)),
        steps=separate.total_steps + (merged.steps or 0),
        **{name: getattr(own, name) for name in names},
    )
    slopes = slopes | {name: slope for name, slope in own_slopes.items() if name in names}
    return Outcome(result, tuple(dict.fromkeys(added + concerns)), slopes)


def _overflowed(slopes: Slopes) -> tuple[str, ...]:
    density = slopes["log_density"].value
    if np.isfinite(density).reshape(len(density), -1).any(axis=1).all():
        return ()
    return ("Some derivatives are NaN, since the drift has no finite derivative in a parameter where walkers went.",)


def unknown_memory(wells: list[Well]) -> tuple[str, ...]:
    if all(well.attractor.kind != "irregular" for well in wells):
        return ()
    return (
        "The attractor is chaotic or quasi-periodic, and may remember its past for longer than the scores do. Check "
        "the derivatives against the difference of two runs.",
    )


def _too_long_for_scores(rounds: Rounds) -> tuple[str, ...]:
    """A step that was chosen for the run never is."""
    if rounds.settings.dt is None:
        return ()
    longest = min(SCHEMES[s.plan.scheme](s.well, s.plan.fine, s.plan.terrain).scored_step for s in rounds.samplers)
    if rounds.basins[0].plan.dt <= 2 * longest:
        return ()
    return (f"The derivatives may be biased by several percent at this dt. Leave it out, or take dt={longest:.2g}.",)


def _followed(rounds: Rounds) -> np.ndarray | bool:
    """The cells in which the steps follow the flow: all, unless walkers run away."""
    plan, system = min((basin.plan for basin in rounds.basins), key=lambda plan: plan.cliff), rounds.system
    if plan.cliff == math.inf or plan.grid.coordinates is not None:
        return True
    centres = np.stack(np.meshgrid(*plan.grid.centres, indexing="ij"), axis=-1)
    growth = np.nan_to_num(linearise(system, centres.reshape(-1, system.dim)).jacobian, nan=0, posinf=1e30)
    slow = np.linalg.eigvals(growth).real.max(axis=1).reshape(centres.shape[:-1]) * plan.dt < _FOLLOWED
    return slow if plan.grid.phases is None else slow[..., None]


def _pieces(rounds: Rounds, combined: Combined) -> Pieces:
    """The stages of the last round, basin after basin."""
    D, top, rows = rounds.settings.D, np.nanmax(combined.log_density[-1], initial=-np.inf), []
    for own, climb in enumerate(rounds.climbs):
        base = top - np.nanmax(combined.basins[own].log_density[-1]) - combined.log_populations[-1, own]
        for index, stage in enumerate(climb.stages):
            phi = np.where(
                np.isfinite(stage.log_density), np.max(climb.stages[0].log_density) - stage.log_density, np.nan
            )
            least = np.nanmin(phi, initial=np.inf)
            levels = stage.level + np.array([0, rounds.settings.margin * (index > 0)])
            rows.append((D * (phi - least), D * (least + base), D * (levels + base), float(stage.steps)))
    if not rows:
        return Pieces(*(np.zeros((0, *shape)) for shape in (combined.wanted.shape, (), (2,), ())))  # type: ignore[arg-type]
    return Pieces(*(np.array(column) for column in zip(*rows, strict=True)))  # type: ignore[arg-type]


def _settings(rounds: Rounds) -> dict[str, Any]:
    settings, basin = rounds.settings, rounds.basins[0]
    continuous = rounds.samplers[0].process.scheme.continuous
    return {
        "model": repr(rounds.system),
        "key": settings.key,
        "phi_max": settings.depth and settings.depth * settings.D,
        "tolerance": settings.tolerance,
        "dt": basin.plan.dt if continuous else None,
        "scheme": basin.plan.scheme,
        "dt_bias": dt_bias(rounds) if continuous else None,
        "substeps": any(sampler.divides_steps for sampler in rounds.samplers),
        **{name: value if continuous else None for name, value in rounds.check.settings.items()},
        "reinjection": settings.reinjection,
        "level_gap": rounds.samplers[0].contours.gap * settings.D,
        "walkers": basin.plan.walkers * settings.replicas,
        "replicas": settings.replicas,
        "effort": round(rounds.effort),
        "refinement": basin.plan.refinement,
        "precision": working_dtype().name,
    }
