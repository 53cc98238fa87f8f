"""Follow states without noise to where they settle. Every solver asks this here."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from fmcjax._noiseless import flow
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.membership import are_typical
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid, separation, turns
from fmcjax._problem.model import Map, System

PROBES = 256
_AFFORDED = 2048  # Times of the fastest rate, or iterates, for which states are followed.
_LEG = 512  # Steps between looks at the states.

Legs = Iterator[tuple[np.ndarray, float]]


def probe_count(system: System) -> int:
    """No number of probes would fill many dimensions, and each costs more."""
    return PROBES if system.dim <= 8 else PROBES // 8


def coasting(system: System, x: np.ndarray, t: float, end: float, rate: float, most_steps: int) -> Legs:
    """The states and their time, leg by leg until `end`. The steps resolve `rate`, and every state that is finite."""
    count, x = len(x), np.resize(x, (max(probe_count(system), 1 << (len(x) - 1).bit_length()), system.dim))
    for _ in range(most_steps // _LEG):
        h, steps = 1.0, _LEG
        if not isinstance(system, Map):
            rates = linearise(system, x[: count : -(-count // (PROBES if system.dim <= 8 else 8))], t).rates
            longest = min(0.5 / (max(np.nan_to_num(rates, posinf=0).max(), rate) or 1), (system.period or np.inf) / 16)
            steps = int(min(np.ceil((end - t) / longest), _LEG))
            h = min(longest, (end - t) / steps)
        x, t = flow.trajectories(system, x, t, h, 1, steps)[0], t + steps * h
        yield x[:count], t
        if t > end - h / 2:
            return


def returned(legs: Legs, distance: Callable[[np.ndarray, float], np.ndarray], near: np.ndarray | float) -> np.ndarray:
    """The leg, counted from 1, on which each state came within a `distance` of `near`; 0 if it never did."""
    arrival: np.ndarray = np.zeros((), int)
    for leg, (x, t) in enumerate(legs, start=1):
        with np.errstate(invalid="ignore", over="ignore"):
            away = distance(x, t)
        arrival = np.where((away <= near) & (arrival == 0), leg, arrival)
        if np.all((arrival > 0) | ~np.isfinite(away)):
            break
    return arrival


def at_phase_zero(system: System, x: np.ndarray, t: np.ndarray, rate: float) -> np.ndarray:
    """States that were seen at different times `t`, carried on to the end of the period of any drive."""
    if system.period is None:
        return x
    steps, left = int(np.ceil(max(4 * rate * system.period, 64))), -t % system.period
    rows = np.arange(max(probe_count(system), len(x))) % len(x)
    return flow.trajectories(system, x[rows], t[rows], left[rows] / steps, 1, steps)[0, : len(x)]


def settles_in_full(known: list[Attractor]) -> bool:
    """Whether `settled` can afford several relaxation times."""
    return max(a.relaxation_time for a in known) * max(a.fastest_rate for a in known) < _AFFORDED / 16


def settling_time(system: System, known: list[Attractor]) -> float:
    """For which `settled` follows states."""
    if isinstance(system, Map):
        return _AFFORDED
    return min(20 * max(a.relaxation_time for a in known), _AFFORDED / (max(a.fastest_rate for a in known) or 1))


def settled(system: System, x: np.ndarray, t: float, known: list[Attractor]) -> np.ndarray:
    """The states some relaxation times later, at phase zero of any drive."""
    rate, end = max(attractor.fastest_rate for attractor in known), t + settling_time(system, known)
    end = end if system.period is None else system.period * np.ceil(end / system.period)
    *_, (ends, _) = coasting(system, x, t, end, rate, 2**14)
    return ends


def returning(system: System, grid: Grid | None, attractor: Attractor, D: float, x: np.ndarray, t: float) -> np.ndarray:
    """Which of the states `x` at time `t` flow back to within two standard deviations of the attractor."""
    wraps, scale = turns(system.dim, grid), _nearness(system, attractor, attractor.spread * np.sqrt(D))
    samples = attractor.across(attractor.x[: 1 if attractor.kind == "point" else None])

    def distance(states: np.ndarray, now: float) -> np.ndarray:
        if attractor.kind == "irregular" and not wraps.any():
            typical = are_typical(system, attractor, 2 * attractor.spread * np.sqrt(D), states, np.full(len(x), now))
            return np.where(typical, 0, np.abs(states).max(axis=1) + 3)
        states = attractor.across(states)
        return np.array([np.abs(separation(samples, y, wraps) / scale).max(axis=1).min() for y in states])

    legs = coasting(system, x, t, t + 40 * attractor.relaxation_time, attractor.fastest_rate, 40 * 1024)
    return returned(legs, distance, 2.0) > 0


def are_at(system: System, attractor: Attractor, width: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Which of the states `x` lie within `width` of where the attractor is at their times `t`."""
    if attractor.kind == "irregular":
        return are_typical(system, attractor, width, x, t)
    scale, rows = _nearness(system, attractor, width), slice(1 if attractor.kind == "point" else None)
    distances = cdist(attractor.across(x) / scale, attractor.across(attractor.x[rows]) / scale, "chebyshev")
    if system.period is not None and attractor.kind == "orbit":
        apart = np.abs(separation(t[:, None], attractor.t, np.array(system.period)))
        distances = np.where(apart <= attractor.t[1] - attractor.t[0], distances, np.inf)
    return distances.min(axis=1) <= 1


def _nearness(system: System, attractor: Attractor, width: np.ndarray) -> np.ndarray:
    """`width`, and the gaps between the attractor's samples."""
    spacing = np.abs(np.diff(attractor.x, axis=0)).max(axis=0) if attractor.kind != "irregular" else 0
    scale = width + spacing * (not isinstance(system, Map))
    return np.maximum(scale + 0.05 * np.ptp(attractor.x, axis=0) * (attractor.kind == "irregular"), 1e-3 * scale.max())


def typical_rows(log_weights: np.ndarray, count: int) -> np.ndarray:
    """Rows at even quantiles of the weights: where a flux leaves, to ask whether it would return."""
    return np.searchsorted(np.cumsum(softmax(log_weights.astype(float))), (np.arange(count) + 0.5) / count)
