"""What the user is told about a result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.basin import basin_ends
from fmcjax._fokker_planck.refine import TOLERANCE, Solution
from fmcjax._fokker_planck.roots import gathering_end, uncounted_root
from fmcjax._fokker_planck.states import exchange
from fmcjax._fokker_planck.weak_spots import GRAZING_ERROR
from fmcjax._noiseless.attractor import Attractor

_DISTORTING = 1e-3  # The share of walkers that an edge must take in a relaxation time to show in the density.
_MOST_LISTED = 3
_GRAZING = (
    f"The flow runs along the edges through which walkers leave, so log_rate may be up to {GRAZING_ERROR} too low. "
    "The density is not affected. Widen the grid to where the flow crosses its edges, or check with escape_rate."
)


class Verdict(NamedTuple):
    doubts: list[str]  # Reasons not to trust the result.
    cautions: list[str]  # Reasons to read it with care, which are warned of too.
    notes: list[str]


def judge(alone: list[Solution], states: list[Solution], unnamed: list[Attractor], leaks: np.ndarray | None) -> Verdict:
    """`alone` gave the rates between attractors, and `states` the rest. `leaks` is given if edges take most flux."""
    verdict = Verdict([doubt for solution in states for doubt in _doubts(solution)], [], [])
    if len(states) > 1:
        verdict.doubts.extend(_isolation(states))
    briefest = max(alone, key=_hopping)
    if _hopping(briefest) > TOLERANCE:
        verdict.cautions.append(_not_separate(briefest, len(alone) > 1))
    elif states is not alone:
        verdict.doubts.extend(doubt for solution in alone for doubt in _inaccuracy(solution))
    if leaks is not None and any(solution.grazing for solution in states):
        verdict.cautions.append(_GRAZING)
    if len(alone) > 1:
        verdict.cautions.extend(_unnamed(unnamed))
    if leaks is not None and (solution := states[np.argmax(leaks)]).inside_basin:
        message, remedy = _edge_remark(solution, [each.problem.attractor for each in alone], unnamed, logsumexp(leaks))
        (verdict.cautions if remedy else verdict.notes).append(message + remedy)
    return verdict


def _inaccuracy(solution: Solution) -> Iterator[str]:
    problem, settings = solution.problem, solution.settings
    if problem.collapses and not solution.accurate:
        yield (
            f"The density around {problem.attractor} did not converge: in part of the grid the noise has only one "
            "direction, as beyond the side of a simplex. Change variables so that the states fill a rectangle, or use "
            "simulate."
        )
    elif not solution.settled:
        yield (
            f"The density around {problem.attractor} was still changing when solve_fokker_planck ran out of steps: "
            "its slowest motion is too slow for its fastest. Raise D, or use simulate."
        )
    elif not solution.accurate:
        yield (
            f"At the finest mesh that solve_fokker_planck can afford around {problem.attractor}, the estimated errors "
            f"are {settings['density_error']:.2g} in log_density and {settings['rate_error']:.2g} in log_rate, against "
            f"a tolerance of {TOLERANCE}. Narrow the grid, raise D, or use simulate."
        )


def _doubts(solution: Solution) -> Iterator[str]:
    yield from _inaccuracy(solution)
    problem, log_rate = solution.problem, logsumexp(solution.mean_log_fluxes)
    if root := uncounted_root(problem, solution.log_density, log_rate):
        yield (
            f"The noise vanishes near x[{root[0]}] = {root[1]:.3g}, and walkers that end there are not counted. "
            "Change variables so that it vanishes where one component is constant, and end the grid there."
        )
    if end := gathering_end(problem, solution.log_density):
        yield (
            f"Walkers gather at x[{end.axis}] = {end.position:.3g}, where the noise vanishes, so there is no steady "
            "density. End the grid a little short of it, to count those that come so close as having escaped."
        )


def _isolation(states: list[Solution]) -> Iterator[str]:
    for solution, rates in zip(states, exchange(states), strict=True):
        if not np.isfinite(rates).any():
            yield (
                f"No flux from {solution.problem.attractor} reached another row of start, so the populations are not "
                "known. Solve for it alone, or name the attractors between them, or raise D."
            )


def _hopping(solution: Solution) -> float:
    """The share of the walkers that reach another attractor in one relaxation time."""
    return float(np.exp(solution.mean_log_fluxes[1:]).sum() * solution.memory)


def _not_separate(solution: Solution, several: bool) -> str:
    consequence = (
        "log_rates and log_populations depend on where arrival is counted. The density across them does not."
        if several
        else "log_rate depends on where arrival is counted. For the density across them, give start a row for each."
    )
    return (
        f"Walkers go from {solution.problem.attractor} to another attractor within {1 / _hopping(solution):.2g} "
        f"relaxation times, so they are not separate states: {consequence}"
    )


def _unnamed(unnamed: list[Attractor]) -> list[str]:
    if len(unnamed) > _MOST_LISTED:
        more = f"{unnamed[0]} and at least {len(unnamed) - 1} more"
        return [f"The grid also holds {more}, which absorb. Add a row to start for each to include."]
    return [f"The grid also holds {each}, which absorbs. Add a row to start to include it." for each in unnamed]


def _edge_remark(
    solution: Solution, named: list[Attractor], unnamed: list[Attractor], log_leak: float
) -> tuple[str, str]:
    """What to say of an edge inside the basin, and the remedy if one is needed."""
    message = (
        "Most of the flux leaves through an edge inside the basin: log_rate measures the grid's edge, not the basin's."
    )
    if solution.settings["rate_error"] > TOLERANCE:
        message += f" It is not refined, and may be off by {3 * solution.settings['rate_error']:.2f}."
    if np.exp(log_leak) * solution.memory > _DISTORTING:
        return message, " The edge is close enough to distort the density. Widen the grid."
    ends = bool(unnamed) or basin_ends(solution.problem, named)
    return message, " Widen the grid for the rate out of the basin." if ends else ""
