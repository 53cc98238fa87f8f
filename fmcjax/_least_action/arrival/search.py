"""The search among aims, times and bends for the least action to a target."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._least_action.arrival.aims import aims
from fmcjax._least_action.arrival.departure import Departure
from fmcjax._least_action.arrival.steering import steered
from fmcjax._least_action.arrival.target import Aim, Region, Target
from fmcjax._least_action.arrival.timing import Timing, Trial
from fmcjax._least_action.collocation.curve import Curve
from fmcjax._least_action.collocation.descent import FULL, ROUGH
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.extremal import UNREACHED

_THICKNESSES = (3e-3, 3e-4, 3e-5, 3e-6)  # Of any walls, relative to the size of the path.
_HOPELESS = 3.0  # A first minimum this many times dearer than the best is not moved in time.
_BEND, _MOST_BENDS = 0.3, 4
_CONSERVED = (
    ". The search for a set can also fail where something is conserved that is not linear, such as a spin's length: "
    "give end in place of to, or write the model in angles"
)
_LOOKS = 4  # At the target, between two steps of the free motion.


class Arrival(NamedTuple):
    t: np.ndarray
    x: np.ndarray
    p: np.ndarray
    action: float
    doubt: str | None = None
    trial: Trial | None = None  # Unless the path is the free motion.
    slope: float = 0.0  # Of the action in the deadline.


def least_arrival(departure: Departure, target: Target) -> Arrival:
    t = (
        departure.t
        if departure.is_map
        else np.interp(np.arange(0, len(departure.t) - 0.9, 1 / _LOOKS), np.arange(len(departure.t)), departure.t)
    )
    x = departure.inside(departure.free(t))
    if (entry := _first_entry(target, t, x, departure.is_map)) is not None:
        t = np.append(t[t < entry.t], entry.t)
        return Arrival(t, np.vstack([x[: len(t) - 1], entry.x]), np.zeros((len(t), x.shape[1])), 0.0)
    found = aims(departure, target)
    size = min((float(departure.norm(aim.x - x[0])) for aim in found), default=0.0) or 1.0
    departure.cushion(size, _THICKNESSES[0])
    fine = Timing(departure, target, FULL)
    finalists = [fine.solved(trial.curve, trial.aim) for trial in _contenders(Timing(departure, target, ROUGH), found)]
    best = min((fine.at_best_time(trial) for trial in finalists if trial), key=_merit, default=None)
    for thickness in _THICKNESSES[1:]:
        if best is not None and np.any(departure.inside(best.curve.x) != best.curve.x):
            departure.cushion(size, thickness)
            best = fine.solved(best.curve, best.aim)
    if best is None:
        curved = isinstance(target, Region) and callable(departure.system.noise) and departure.system.dim > 1
        return Arrival(t, x, np.zeros_like(x), np.nan, UNREACHED + _CONSERVED * curved)
    t, x, p = Route(best.minimum, None, None).sampled()
    is_late = best.aim.t > (1 - 1e-12) * departure.until and not departure.is_map
    t = np.minimum(t, best.aim.t)
    return Arrival(
        t, departure.inside(x), p, best.action, best.minimum.doubt, best, min(fine.slope(best), 0) if is_late else 0.0
    )


def _contenders(timing: Timing, found: list[Aim]) -> list[Trial]:
    """The rough minima that could be the least, each at its best time."""
    first = sorted(filter(None, (timing.solved(timing.ramp(aim), aim) for aim in found)), key=_merit)
    if not first and isinstance(timing.target, Region) and not timing.departure.is_map:
        latest = {aim.part: aim for aim in sorted(found, key=lambda aim: aim.t)}
        pushed = filter(None, (steered(timing.departure, timing.target, aim) for aim in latest.values()))
        first = sorted(filter(None, (timing.solved(timing.curve(aim.t, x), aim) for x, aim in pushed)), key=_merit)
    first = [trial for trial in first if trial.action <= _HOPELESS * first[0].action]
    # One that is in doubt may keep a symmetry past a caustic, and is bent first.
    trials = [trial if trial.minimum.doubt and len(trial.aim.x) > 1 else _settled(timing, trial) for trial in first]
    random = np.random.default_rng(0)
    for _ in range(_MOST_BENDS if trials and timing.departure.system.dim > 1 else 0):
        best = min(trials, key=_merit)
        side = timing.departure.covariances[-1] @ (random.standard_normal(len(best.aim.x)) / timing.departure.unit)
        bent = (timing.solved(_bent(timing.departure, best, way), best.aim) for way in (side, -side))
        better = [_settled(timing, trial) for trial in bent if trial and _merit(trial) < 0.998 * _merit(best)]
        trials += better
        if not better and best.minimum.is_firm:
            break
    distinct: list[Trial] = []
    for trial in sorted(trials, key=_merit):
        if not distinct or 1.001 * distinct[-1].action < trial.action < 1.01 * distinct[0].action:
            distinct.append(trial)
    return distinct[:3]


def _settled(timing: Timing, trial: Trial) -> Trial:
    trial = timing.at_best_time(_stopped(timing, trial))
    stopped = _stopped(timing, trial)
    return trial if stopped is trial else timing.at_best_time(stopped)


def _stopped(timing: Timing, trial: Trial) -> Trial:
    """A path that is in the target before its end stops there, and is solved again."""
    t, x, _ = Route(trial.minimum, None, None).sampled()
    entry = _first_entry(timing.target, t[:-1], x[:-1], timing.departure.is_map)
    if entry is None or (entry.t >= t[-4:][0] and not timing.departure.is_map):
        return trial
    return timing.solved(timing.curve(entry.t, trial.curve.state, trial.curve.momentum), entry) or trial


def _first_entry(target: Target, t: np.ndarray, x: np.ndarray, is_map: bool) -> Aim | None:
    values = target.values(x, t)
    if not np.any(values >= 0):
        return None
    row = int(np.argmax(values.max(axis=1) >= 0))
    part = int(np.argmax(values[row]))
    if row == 0 or is_map:
        return Aim(x[row], t[row], part)
    back = np.nan_to_num(values[row, part] / (values[row, part] - values[row - 1, part]))
    return Aim(x[row] + back * (x[row - 1] - x[row]), t[row] + back * (t[row - 1] - t[row]), part)


def _bent(departure: Departure, trial: Trial, side: np.ndarray) -> Curve:
    """Moved across its way, most where it is half way, so that it keeps no symmetry."""
    x, norm = trial.curve.x, departure.norm
    chord = x[-1] - x[0]
    side = side - chord * np.sum(side * chord / departure.unit**2) / norm(chord) ** 2
    nearness = norm(x - x[0]) * norm(x - x[-1]) / norm(chord)
    return dataclasses.replace(trial.curve, x=x + np.nan_to_num(4 * _BEND * nearness[:, None] * side / norm(side)))


def _merit(trial: Trial) -> float:
    """Between equals, one that is free of doubt comes first."""
    return trial.action * (1 + 3e-3 * bool(trial.minimum.doubt))
