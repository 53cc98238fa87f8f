"""The courses from an attractor and from a state, with the scales that planning needs."""

import copy
import dataclasses
import math

import numpy as np
from scipy.spatial.distance import cdist

from fmcjax._montecarlo.passage.course import Course, Landmarks
from fmcjax._montecarlo.planning.poles import with_poles
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.exponential import doubled, exact_step
from fmcjax._noiseless.attractor import SAMPLES, Attractor
from fmcjax._noiseless.settling import are_at, at_phase_zero, settled, settling_time
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map, System
from fmcjax._problem.sets import Sets

_RETURNING = 0.3  # The least share of the states around an orbit that must come back onto it.


def start_of(system: System) -> np.ndarray:
    return np.atleast_2d(np.asarray(system.start, float))[0]


def from_attractor(landmarks: Landmarks, number: int, D: float, sets: Sets | None) -> Course:
    attractor = landmarks.at(number, D)
    return Course(
        with_poles(Well(landmarks.system, attractor, D)), landmarks, attractor.x, attractor.t, number, sets, steady=True
    )


def check_isolated(well: Well) -> None:
    """An orbit among a continuum of others is no home: every walker would seem to have left it at once."""
    attractor = well.attractor
    if attractor.kind not in ("cycle", "orbit") or len(attractor.conserved) or attractor.on_wall:
        return
    x = at_phase_zero(well.system, well.scattered(1)[::32], attractor.t[::32], attractor.fastest_rate)
    ends, zeros = settled(well.system, x, 0.0, [attractor]), np.zeros(len(x))
    is_near, is_on = (are_at(well.system, attractor, share * well.width, ends, zeros) for share in (3, 0.05))
    if is_on.sum() >= _RETURNING * is_near.sum():
        return
    # They may only be slow, so see whether they are still closing in at a fair part of the linear rate.
    units = np.where(well.width > 0, well.width, np.inf)
    later = settled(well.system, ends[is_near], 0.0, [attractor])
    before, after = (cdist(each / units, attractor.x / units).min(axis=1) for each in (ends[is_near], later))
    if np.median(after / before) > math.exp(-settling_time(well.system, [attractor]) / attractor.relaxation_time / 4):
        raise ValueError(
            f"start is in no basin: {attractor} does not draw in its neighbours, which stay on orbits of their own. "
            "Give to, for the rate into a set."
        )


def from_start(landmarks: Landmarks, D: float, sets: Sets, duration: float, deadline: bool) -> Course:
    """For walkers that take about `duration`, or have that long. Time is then an axis, like the phase of a drive."""
    system = copy.copy(landmarks.system)
    system.period = duration if deadline else system.period
    x = start_of(system)[None]
    well = _well_around(system, x[0], D, duration, deadline)
    return Course(well, landmarks, x, np.zeros(1), None, sets, duration if deadline else None, through_basins=deadline)


def scouted_from(course: Course, origin: np.ndarray) -> Course:
    """The same course from a start, with scouts that set out from `origin`, and with the scales there."""
    assert course.sets is not None
    system, D = course.well.system, course.well.D
    duration = course.until or first_duration(system, course.sets, D, origin)
    well = _well_around(system, origin, D, duration, course.until is not None)
    return dataclasses.replace(course, well=well, scouts_origin=origin[None])


def _well_around(system: System, x: np.ndarray, D: float, duration: float, deadline: bool) -> Well:
    return with_poles(Well(system, _stand_in(system, x, duration, deadline), D, holds=False))


def first_duration(system: System, sets: Sets, D: float, origin: np.ndarray | None = None) -> float:
    """The shortest time in which the noise or the drift would close the gap to a set, or the drift would change."""
    if isinstance(system, Map):
        return 1.0
    x = start_of(system) if origin is None else origin
    rates = np.append(_closing_rates(system, sets, D, x), np.nan_to_num(linearise(system, x[None]).rates, posinf=0))
    return 1 / (rates.max() or 1.0)


def time_to_the_furthest_set(system: System, sets: Sets, D: float) -> float:
    """The time in which the noise or the drift would close the widest gap. It is 0 if they close none."""
    rates = _closing_rates(system, sets, D, start_of(system))
    return 0.0 if isinstance(system, Map) else 1 / rates.min(initial=np.inf, where=rates > 0)


def _closing_rates(system: System, sets: Sets, D: float, x: np.ndarray) -> np.ndarray:
    gaps, normals, local = -sets.values(x[None], 0.0)[0], sets.gradients(x[None], 0.0)[0], linearise(system, x[None])
    spreading = 2 * D * np.sum(normals @ local.diffusion[0] * normals, axis=1)
    closing = normals @ local.drift[0]
    return np.nan_to_num([spreading / gaps**2, closing / gaps], posinf=0).max(axis=0)


def _moving_modes(system: System, jacobian: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The eigenvalues, but for those of conserved quantities, which neither the drift nor the noise changes."""
    values, left = np.linalg.eig(jacobian.T)
    noise, most = (np.abs(np.sum(v.conj() * (m @ v), axis=0)) for v, m in ((left, a), (np.abs(left), np.abs(a))))
    still = (np.abs(values - isinstance(system, Map)) <= 1e-9 * np.abs(values).max()) & (noise <= 1e-9 * most)
    return values if still.all() else values[~still]


def _stand_in(system: System, start: np.ndarray, duration: float, deadline: bool) -> Attractor:
    """The start, with the time scale and the width that planning would read from an attractor."""
    t = np.arange(SAMPLES) / SAMPLES * (system.period or 0.0)
    local = linearise(system, np.tile(start, (8, 1)), t[:: SAMPLES // 8])
    jacobian, a = np.nan_to_num(local.jacobian[0], posinf=0, neginf=0), local.diffusion.mean(axis=0)
    values, rate = _moving_modes(system, jacobian, a), float(np.nan_to_num(local.rates, posinf=0).max())
    growth = math.log(max(np.abs(values).max(), 1e-3)) if isinstance(system, Map) else values.real.max()
    lasting = min(duration, 1 / (abs(growth) or 1e-300))
    if isinstance(system, Map):
        covariance = doubled(jacobian, 2 * a, max(round(math.log2(lasting)), 0))[1]
    else:
        covariance = 2 * lasting * exact_step(jacobian * lasting, a)[1]
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    if callable(system.noise) and not np.diag(a).all():  # On a root of the noise, plan from where the drift leads.
        ahead = start + lasting / 2 * local.drift[0] * (np.diag(a) == 0)
        later = np.nan_to_num(np.diag(linearise(system, ahead[None], lasting / 2).diffusion[0]))
        woken = (np.diag(a) == 0) & (later > 0)
        start, spread = np.where(woken, ahead, start), np.where(woken, np.sqrt(2 * lasting * later.clip(0)), spread)
    # With no deadline, a step must be a small part of the time that is to be measured.
    scales = (lasting, max(rate, 1 / duration)) if deadline else (duration, max(rate, 10 / duration))
    return Attractor(
        "point" if system.period is None else "irregular", t, np.tile(start, (SAMPLES, 1)), None, *scales, spread
    )
