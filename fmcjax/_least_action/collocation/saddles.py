"""The saddles on the boundary of the basin, from where straight lines out of the attractor cross it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.linalg import eig

from fmcjax._least_action.collocation.tracks import Track, Tracker
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.model import System

_RUNG, _RUNGS = 1.5, 24  # Distances along the lines are tried in this ratio ...
_LATER_RUNGS = 3  # ... and for this long after the first has left the basin.
_MOST_CROSSINGS = 12
_LINEAR_RUN = 4  # Doublings over which the drift must have been linear. Closer in, its rounding may make it seem not.
_SLIDES = 6  # Stretches of motion within the boundary, before it is taken to lead to no saddle.
_BRACKET, _PARTED = 3e-4, 0.1  # The gap between two states that straddle it, relative to the excursion.
# On a plateau, in a relaxation time: the share of the excursion that the state moves, and the growth of any mode.
_STILL, _FLAT = 1e-5, 3e-3
_SAME_PLATEAU = 0.15


class Saddle(NamedTuple):
    x: np.ndarray
    jacobian: np.ndarray
    growth: float
    outward: np.ndarray  # Along the unstable mode, out of the basin, and as long as the way from the attractor.
    is_flat: bool = False  # Whether it only stands for a barrier so flat that its top cannot be located.


class Crossing(NamedTuple):
    inside: np.ndarray
    outside: np.ndarray
    cost: float  # The root of the action to it, were the model linear.


def crossings(tracker: Tracker, covariance: np.ndarray) -> list[Crossing]:
    """The cheapest, in order."""
    lines = _lines(tracker, covariance)
    first, later = _linear_reach(tracker, lines), 0
    found: list[Crossing] = []
    for distance in first * _RUNG ** np.arange(_RUNGS * np.isfinite(first)):
        gone = np.array([not tracker.follow(tracker.home + distance * line).returned for line in lines])
        if len(found) < _MOST_CROSSINGS:
            found += [_crossing(tracker, line, distance / _RUNG * (distance > first), distance) for line in lines[gone]]
        lines, later = lines[~gone], later + bool(found)
        if later > _LATER_RUNGS or len(lines) == 0 or len(found) >= _MOST_CROSSINGS:
            break
    return sorted(found, key=lambda crossing: crossing.cost)[:_MOST_CROSSINGS]


def random_crossings(tracker: Tracker, covariance: np.ndarray, known: list[Saddle]) -> Iterator[Crossing | None]:
    """Of line after line, or `None` for one that stays in the basin well beyond the nearest of the `known` saddles."""
    random, unit = np.random.default_rng(1), tracker.origin.unit
    variances, modes = np.linalg.eigh(covariance / np.outer(unit, unit))
    root, nearest = modes * np.sqrt(np.maximum(variances, 0)), min(tracker.distance(saddle.x) for saddle in known)
    # Of a random line, only about one part in the root of the dimension leads to any given saddle.
    distances = nearest * 2.0 ** np.arange(2 + np.log2(len(unit)) / 2)
    while True:
        line = unit * (root @ random.standard_normal(len(unit)))
        for way in line / tracker.origin.norm(line), -line / tracker.origin.norm(line):
            gone = next((far for far in distances if not tracker.follow(tracker.home + far * way).returned), None)
            yield gone and _crossing(tracker, way, gone / 2 * (gone > nearest), gone)


def is_at(tracker: Tracker, saddle: Saddle, x: np.ndarray) -> bool:
    return bool(tracker.origin.norm(x - saddle.x) < (_SAME_PLATEAU if saddle.is_flat else 1e-5) * tracker.distance(x))


def saddle_of(tracker: Tracker, inside: np.ndarray, outside: np.ndarray, known: list[Saddle]) -> Saddle | None:
    """The saddle that the motion within the boundary leads to from between two states, if it leads to one."""
    for returning, last, leaving in _slides(tracker, inside, outside):
        speeds = tracker.origin.norm(np.diff(returning.x, axis=0)) / np.diff(returning.t)
        x = _fixed_point(tracker, returning.x[np.argmin(speeds[:last]) + 1] if last else leaving)
        if x is not None:
            for saddle in known:
                if is_at(tracker, saddle, x):
                    return saddle
            if (found := _as_exit(tracker, x)) is not None:
                return found
        if (found := _plateau(tracker, returning.x[1:], speeds)) is not None:
            return next((saddle for saddle in known if is_at(tracker, saddle, found.x)), found)
    return None


def _plateau(tracker: Tracker, x: np.ndarray, speeds: np.ndarray) -> Saddle | None:
    """Where the motion home from the boundary picks up speed, if until then it has all but stood still."""
    origin = tracker.origin
    still = np.flatnonzero(speeds * origin.relaxation_time < _STILL * tracker.distance(x))
    if len(still) < 2 or np.any(np.diff(still) > 1) or still[-1] + 1 >= len(x):
        return None
    top, ahead = x[still[-1] : still[-1] + 2]
    jacobian = linearised(origin.smooth, top)[1]
    growth = abs(np.linalg.eigvals(jacobian).real.max())
    if growth * origin.relaxation_time > _FLAT:
        return None
    return Saddle(top, jacobian, growth, (top - ahead) * tracker.distance(top) / origin.norm(top - ahead), is_flat=True)


def _lines(tracker: Tracker, covariance: np.ndarray) -> np.ndarray:
    """Likely fluctuations of unit action: the widest modes, those that move one component, and random ones."""
    random, unit = np.random.default_rng(0), tracker.origin.unit
    variances, modes = np.linalg.eigh(covariance / np.outer(unit, unit))
    widths, modes = np.sqrt(np.maximum(variances[::-1], 0)), modes[:, ::-1]

    def normalised(rows: np.ndarray) -> np.ndarray:
        return rows / np.linalg.norm(rows, axis=-1, keepdims=True)

    chosen = list(np.eye(len(unit))[:3])
    for row in normalised(modes * widths):
        if np.abs(np.array(chosen[3:] or chosen) @ row).max() < 0.6:
            chosen.append(row)
    rows = np.vstack([chosen, normalised(random.standard_normal((4, len(unit))) * np.sqrt(widths))])
    rows = np.vstack([rows, -rows])
    # A line that kept a symmetry of the model would lead to a saddle with several unstable modes.
    rows = normalised(rows + 0.1 * normalised(random.standard_normal(rows.shape) * widths))
    return np.sqrt(2) * (rows * widths) @ modes.T * unit


def _linear_reach(tracker: Tracker, lines: np.ndarray) -> float:
    """The distance along the lines at which the drift ceases to be linear. Nothing else tells the scale."""
    origin, inverse = tracker.origin, np.linalg.inv(tracker.jacobian)
    least = max(1e-7 * origin.norm(tracker.home) / origin.norm(lines).min(), 1e-30)
    run, slopes = 0, lines
    for distance in least * 2.0 ** np.arange(200):
        offsets = (
            in_batches(functools.partial(_drifts, origin.smooth), 32, tracker.home + distance * lines)[0] @ inverse.T
        )
        if np.all(origin.norm(offsets / distance - slopes) < 0.3 * origin.norm(slopes)):
            run += 1
        elif run >= _LINEAR_RUN:
            return distance
        else:
            run, slopes = 0, offsets / distance
    return np.inf


def _crossing(tracker: Tracker, line: np.ndarray, low: float, high: float) -> Crossing:
    for _ in range(4):
        middle = (low + high) / 2
        low, high = (middle, high) if tracker.follow(tracker.home + middle * line).returned else (low, middle)
    return Crossing(tracker.home + low * line, tracker.home + high * line, high)


def _slides(tracker: Tracker, inside: np.ndarray, outside: np.ndarray) -> Iterator[tuple[Track, int, np.ndarray]]:
    """Edge tracking: motions from just inside the boundary, the row at which each parts, and a state outside."""
    norm = tracker.origin.norm
    for _ in range(_SLIDES):
        size = tracker.distance(outside)
        while norm(outside - inside) > _BRACKET * size:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if tracker.follow(middle).returned else (inside, middle)
        returning = tracker.follow(inside)
        leaving = tracker.follow(outside).at(returning.t)
        last = int(np.argmax(np.append(norm(leaving - returning.x)[:-1] > _PARTED * size, True)))
        inside, outside = returning.x[last], leaving[last]
        yield returning, last, outside


def _fixed_point(tracker: Tracker, x: np.ndarray) -> np.ndarray | None:
    """By implicit steps of the motion with its most unstable mode reversed. Near a saddle they are Newton's."""
    origin, size = tracker.origin, tracker.distance(x)
    for _ in range(40):
        drift, jacobian = linearised(origin.smooth, x)
        if not np.isfinite(jacobian).all():
            return None
        rates, left, right = eig(jacobian, left=True)
        first, *others = np.argsort(-rates.real)
        if rates[first].real <= 0 or rates[first].imag:
            return None
        left, right = left[:, first].real, right[:, first].real
        reversal = np.eye(len(x)) - 2 * np.outer(right, left) / (left @ right)
        # The least shift keeps the steps from wandering along a family of saddles.
        shift = 2 * rates[others].real.max(initial=0) + 1e-5 / origin.relaxation_time
        step = np.linalg.solve(shift * reversal - jacobian, drift)
        x = x + step * min(1, 0.2 * size / origin.norm(step))
        if not origin.norm(step) > 1e-10 * size + 1e-15 * origin.norm(x):
            break
    at_rest = origin.norm(drift) * origin.relaxation_time < 1e-6 * size or origin.norm(step) < 1e-9 * size
    return x if at_rest and tracker.distance(x) > 1e-3 * size else None


def _as_exit(tracker: Tracker, x: np.ndarray) -> Saddle | None:
    """The fixed point, if it has one unstable mode, and that leads back to the attractor on just one side."""
    jacobian = linearised(tracker.origin.smooth, x)[1]
    rates, modes = np.linalg.eig(jacobian)
    growth, mode = rates.real.max(), modes[:, np.argmax(rates.real)].real
    if growth <= 0 or np.sum(rates.real > 1e-3 * growth) > 1:
        return None
    mode = mode * tracker.distance(x) / tracker.origin.norm(mode)
    ahead, behind = (tracker.follow(x + side * 1e-3 * mode, saddle=x).returned for side in (1, -1))
    return Saddle(x, jacobian, growth, mode if behind else -mode) if ahead != behind else None


@quick_jit
def _drifts(system: System, x: Array) -> tuple[Array]:
    return (jax.vmap(lambda y: equation.drift(system, y, 0.0))(x),)


def linearised(system: System, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The drift and its Jacobian at one state, since in many dimensions a batch of Jacobians is dear."""
    drift, jacobian = _linearised(system, x)
    return np.asarray(drift), np.asarray(jacobian)


@quick_jit
def _linearised(system: System, x: Array) -> tuple[Array, Array]:
    return equation.drift(system, x, 0.0), jax.jacfwd(lambda y: equation.drift(system, y, 0.0))(x)
