"""The escape rate, from the rays that end on the boundary of the basin."""

from typing import NamedTuple

import numpy as np
from scipy.special import i0e, logsumexp

from fmcjax._rays.anharmonic import excess_log_rate
from fmcjax._rays.atlas import Atlas
from fmcjax._rays.boundary import Gate
from fmcjax._rays.invariant_sets import Cycle, Saddle

_NEGLIGIBLE = 10  # A gate whose action is this many D above the barrier adds nothing to the rate.
_MOST_EXCESS = 0.25  # In log_rate, from a drift that is not linear near the attractor or the gate.


class Rate(NamedTuple):
    log_rate: float
    escape: str | None
    has_prefactor: bool
    messages: tuple[str, ...]
    doubts: tuple[str, ...] = ()


def escape_rate(atlas: Atlas, D: float) -> Rate:
    gates = [gate for gate in atlas.exits if gate.outcome != "slip"]
    if not gates:
        reason = (
            "Beyond the barrier a walker slips round a periodic axis to the same attractor, which is no escape, so "
            "log_rate is NaN. For the rate of slips, take the axis out of periodic."
            if atlas.exits
            else "The rays meet no boundary of the basin in or near the grid, so the barrier is infinite and log_rate "
            "is NaN. If there is one further out, widen the grid to hold it."
        )
        return Rate(np.nan, None, False, (reason,))
    gates = [gate for gate in gates if gate.action < gates[0].action + _NEGLIGIBLE * D]
    log_rate = float(logsumexp([log_flux(atlas, gate, D) for gate in gates]))
    if np.isfinite(log_rate):
        return Rate(log_rate, gates[0].outcome, True, (), _doubts(atlas, gates[0], D))
    reason = (
        "The boundary of the basin is an unstable cycle, where the prefactor oscillates with ln D"
        if any(isinstance(gate.place, Cycle) for gate in gates)
        else "A caustic reaches the saddle, where the prefactor diverges"
    )
    message = f"{reason}, so log_rate is the exponent alone, −barrier / D. The other solvers give the whole rate."
    return Rate(-gates[0].action / D, gates[0].outcome, False, (message,))


def _doubts(atlas: Atlas, gate: Gate, D: float) -> tuple[str, ...]:
    excess = excess_log_rate(atlas, gate.place, D)
    if abs(excess) <= _MOST_EXCESS:
        return ()
    return (
        f"The asymptotics do not hold at D = {D:.3g}: the drift is far from linear within the noise's reach of the "
        f"attractor or of the top of the barrier, so log_rate is roughly {abs(excess):.1f} too "
        f"{'high' if excess > 0 else 'low'}. Lower D, or use solve_fokker_planck.",
    )


def log_flux(atlas: Atlas, gate: Gate, D: float) -> float:
    """The log of the rate at which walkers cross a gate; NaN where the theory has no prefactor."""
    passages = gate.passages
    terms = passages.log_prefactor - (passages.action - gate.action) / D
    log_prefactor = logsumexp(terms) + np.log(D) + atlas.log_normalisation(D)
    if isinstance(gate.place, Saddle):
        return float(log_prefactor - gate.action / D)
    if atlas.plane.kind != "driven":
        return np.nan
    # The Gaussian integral over the phase of escape diverges as the drive weakens. Integrating over a cosine of the
    # same curvature changes nothing as D → 0, and joins Kramers' rate for a vanishing drive.
    log_kramers = _log_kramers_prefactor(atlas, gate.place)
    modulation = np.nan_to_num(np.exp(2 * (log_kramers - log_prefactor)) / (2 * np.pi))
    return float(log_kramers + np.log(i0e(modulation)) - gate.action / D)


def _log_kramers_prefactor(atlas: Atlas, unstable: Cycle) -> float:
    assert atlas.cycle is not None
    square = atlas.cycle.exponent * unstable.exponent
    if atlas.plane.model.calculus == "ito":
        well, top = (
            np.average(atlas.plane.local(c.q[1:]).diffusion[:, 0, 0], weights=np.diff(c.t))
            for c in (atlas.cycle, unstable)
        )
        square *= well / top
    return float(np.log(np.sqrt(square) / (2 * np.pi)))
