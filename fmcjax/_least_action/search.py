"""The search among local minima for the least action."""

import contextlib
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from fmcjax._least_action import limits
from fmcjax._least_action.basin import Basin, Edge
from fmcjax._least_action.extremal import FULL, ROUGH, UNREACHED, WALLED, Extremal, relax
from fmcjax._least_action.flood import rivals
from fmcjax._least_action.origin import COARSEST, Origin
from fmcjax._least_action.pushes import cheapened, random_pushes
from fmcjax._least_action.ramps import ramps
from fmcjax._least_action.scheme import MOST_STEPS, Path

_UNANIMOUS = 8  # If this many guesses all lead to one action, the rest are not tried.
_FINALISTS = 4
_HANDICAPS = {None: 0.0, WALLED: 2e-4}  # A path through a wall is not refined, so its action is rougher.
_FLOODS = 2  # The search of a map ends when this many have saved less than a tenth.

Pushed: TypeAlias = list[tuple[Path, Edge]]


def least_action(origin: Origin, end: np.ndarray | None, t_end: float | None) -> Extremal:
    """The best path to `end`, or out of the basin, that shooting finds."""
    origin.require_explicit_steps()
    if t_end is not None and origin.period is not None:
        t_end %= origin.period
    if end is not None:
        found = best_of(origin, ramps(origin, end, t_end), t_end)
    else:
        found = _to_transient_chaos(origin) or _escape(origin, t_end)
    return _by_best_itinerary(origin, found) if origin.is_map else found


def best_of(origin: Origin, guesses: Iterable[Extremal], t_end: float | None) -> Extremal:
    """Take every guess to a rough minimum, and those that could still be least to the limit."""
    rough: list[Extremal] = []
    for tried, guess in enumerate(guesses, start=1):
        if (found := _resolved(origin, relax(origin, guess, ROUGH))) is not None:
            rough.append(found)
        if tried == len(rough) == _UNANIMOUS and not origin.is_chaotic and len(_contenders(origin, rough, np.inf)) == 1:
            break
    if not rough:
        raise ValueError(
            "No path could be followed: every guess ran into states where the equation is not finite. Check drift and "
            "noise between the attractor and the end."
        )
    free_phase = origin.period is not None and t_end is None and rough[0].across is None
    rough = [limits.lengthened(origin, found, ROUGH) for found in _contenders(origin, rough, 0.1)]
    finalists = []
    for found in _contenders(origin, rough, 0.1):
        found = relax(origin, found, FULL) or found.doubted("the path could not be followed")
        if free_phase:
            found = limits.at_best_phase(origin, found)
        if found.across is None and (origin.is_map or origin.period):
            found = limits.with_dwelling(origin, found)
        finalists.append(found)
    finalists = [limits.refined(origin, found) for found in _contenders(origin, finalists, 0.01)]
    best = _contenders(origin, finalists, 0.0)[0]
    if best.doubt:
        return best
    best = limits.lengthened(origin, limits.at_best_phase(origin, best) if free_phase else best, FULL)
    if best.across is None or Basin(origin, best.path.h).ends_at(Edge(best.end, best.across), best.path.t[-1]):
        return best
    return best.doubted("the motion near the boundary is too slow to tell which states return; give end")


def _escape(origin: Origin, t_end: float | None) -> Extremal:
    guesses = escapes(origin, t_end or 0.0, _varied)
    found = best_of(origin, guesses, t_end)
    # Pushes are reflected, and may find a wall a short cut that Newton's method knows nothing of.
    if any(np.any(origin.beyond_walls(g.path.x) >= 0) and g.path.action < 0.98 * found.action for g in guesses):
        return found.doubted(WALLED)
    return found


def _to_transient_chaos(origin: Origin) -> Extremal | None:
    """Where states stray far and then return or not as if by chance, the boundary is too tangled to follow.

    The barrier is then that to the edge of the states that return directly, provided that some beside it never do.
    """
    if origin.is_map or origin.period or not origin.may_be_chaotic:
        return None
    pushes = random_pushes(Basin(origin, origin.time_step()), 0.0, np.random.default_rng(0))
    if pushes is None or np.isinf(reach := pushes.far_returns()):
        return None
    with contextlib.suppress(ValueError):
        found = _escape(origin.within(reach), None)
        assert found.across is not None
        if not found.doubt and Basin(origin, found.path.h).leaks_at(Edge(found.end, found.across), found.path.t[-1]):
            return found
    return None


def _by_best_itinerary(origin: Origin, found: Extremal) -> Extremal:
    """The path of a map, or a cheaper one that a flood finds. The lower the flood, the finer its cells."""
    random, fruitless = np.random.default_rng(0), 0
    while fruitless < _FLOODS and found.action > origin.negligible_action and found.doubt != UNREACHED:
        before, guesses = found.action, rivals(origin, found, random)
        found = _contenders(origin, [found, best_of(origin, guesses, None)], 0.0)[0] if guesses else found
        fruitless += found.action > 0.9 * before
    return found


def _contenders(origin: Origin, candidates: list[Extremal], margin: float) -> list[Extremal]:
    """Those within `margin` of the least action, least first, without repeats."""
    arrived = [found for found in candidates if found.doubt != UNREACHED]
    if not arrived:
        return [min(candidates, key=lambda found: float(origin.norm(found.path.x[-1] - found.end)))]
    # Between equals, one that is free of doubt comes first.
    ranked = sorted(arrived, key=lambda found: found.action * (1 + _HANDICAPS.get(found.doubt, 2e-5)))
    distinct, most = ranked[:1], (1 + margin) * ranked[0].action
    for found in ranked[1:]:
        if (1 + 3e-5) * distinct[-1].action + origin.negligible_action < found.action <= most:
            distinct.append(found)
    return distinct[:_FINALISTS]


def _resolved(origin: Origin, found: Extremal | None) -> Extremal | None:
    """A minimiser would exploit a time step that is too long for where it has gone."""
    for _ in range(4):
        if found is None or _is_resolved(origin, found.path):
            return found
        found = limits.halved(origin, found)
    return None


def _is_resolved(origin: Origin, path: Path) -> bool:
    return path.h * origin.fastest_rate(path.x, path.t) <= COARSEST


def escapes(origin: Origin, phase: float, choose: Callable[[Origin, Pushed], Pushed]) -> list[Extremal]:
    """Those that are chosen of the pushes to the boundary, cheapest first, continued along it."""
    random, h, pushed = np.random.default_rng(0), origin.time_step(), []
    laps = round(origin.lap / origin.period) if origin.period else 1
    # Each round costs four times the last. A subharmonic's slips return, and are most likely what was meant.
    for _ in range(2 if laps > 1 else 4):
        basin = Basin(origin, h)
        # Where a chaotic attractor is left matters, so it needs many more starts.
        batches = [random_pushes(basin, phase, random) for _ in range(8 if origin.is_chaotic else 1)]
        if not any(batches):
            break
        real = [pushes for pushes in batches if pushes and any(_is_resolved(origin, p) for p, _ in pushes.guesses())]
        pushed = sorted((guess for pushes in real for guess in cheapened(pushes).guesses()), key=lambda g: g[0].action)
        if pushed and _is_resolved(origin, pushed[0][0]):
            guesses = [limits.continued(origin, path, edge, phase) for path, edge in choose(origin, pushed)]
            if any(guesses):
                return [guess for guess in guesses if guess is not None]
        # What escaped may have been only the integrator, where the time step was too long for it.
        h /= 3
        if origin.is_map or 30 * origin.relaxation_time > MOST_STEPS * h:
            break
    if pushed and _is_resolved(origin, pushed[0][0]):
        raise ValueError(
            f"A force of action {pushed[0][0].action:.4g} takes the system out of the basin of {origin.attractor}, but "
            "the boundary could not be followed to the least. Give an end beyond it, or use escape_rate."
        )
    raise ValueError(
        f"No way out of the basin of {origin.attractor} was found: after every force that was tried, the system "
        "returned. If it is the only attractor, give end for the path to a point."
        + (laps > 1)
        * f" It repeats after {laps} periods: with period={origin.lap:.7g}, a slip of its phase is an escape."
    )


def _varied(origin: Origin, pushed: Pushed) -> Pushed:
    """A few of the cheapest pushes, and the cheapest of those that reach the boundary somewhere else."""
    chosen = pushed[: 12 if origin.is_chaotic else 3]
    for path, edge in pushed[len(chosen) :]:
        elsewhere = all(origin.norm(edge.x - other.x) > 0.25 * origin.norm(other.across) for _, other in chosen)
        if elsewhere and path.action < 2 * pushed[0][0].action and _is_resolved(origin, path):
            chosen.append((path, edge))
    return chosen[: 16 if origin.is_chaotic else 7]
