"""A home that no attractor describes: the cloud of states in which plain walkers settle at the run's own noise.

The rate into a set needs no more. It serves where the noiseless motion says little, as for a torus with a free phase.
"""

import dataclasses

import numpy as np

from fmcjax._montecarlo.passage.course import Course, Landmarks
from fmcjax._montecarlo.passage.courses import first_duration, from_start
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.findings import scouts_keys
from fmcjax._montecarlo.passage.scouts import LASTING, Scouts
from fmcjax._montecarlo.passage.trips import FRAMES, Trips
from fmcjax._montecarlo.planning.poles import with_poles
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.attractor import SAMPLES, Attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.sets import Sets

_LONGER = 3.0  # Each trial against the last.
_MOST_TRIALS = 8
_BUDGET = 1.5e8  # The work of all trials.
_LAG = FRAMES // 4
# Motion has forgotten its past if its mean squared change over two lags is less than this times that over one. For
# diffusion the ratio is 2.
_BOUNDED = 1.35
_SETTLED = 0.2  # The shift of a mean from one lag to the next, in standard deviations.
_SURVIVING = 0.5


def from_cloud(expedition: Expedition, landmarks: Landmarks, sets: Sets) -> Course | None:
    """`None` if the walkers do not settle within the budget, or reach a set first."""
    D, budget = expedition.settings.D, _BUDGET
    duration = first_duration(landmarks.system, sets, D)
    keys = scouts_keys(expedition.settings, expedition.stream("cloud"))
    for _ in range(_MOST_TRIALS):
        stepper = expedition.stepper(from_start(landmarks, D, sets, duration, False))
        scouts, trips = Scouts.sent(stepper.for_scouts(), D, keys, None, 2)
        survivors = trips.rows(np.flatnonzero(trips.ended[:, -1] == 0))
        if len(survivors.x) < _SURVIVING * len(trips.x):
            return None
        if (cloud := _settled(scouts, survivors, sets)) is not None:
            well = with_poles(Well(landmarks.system, cloud, D))
            return Course(well, landmarks, cloud.x, cloud.t, None, sets, steady=True, through_basins=True)
        duration, budget = duration * _LONGER, budget - scouts.work(trips)
        if budget < _LONGER * scouts.work(trips):
            break
    return None


def _settled(scouts: Scouts, trips: Trips, sets: Sets) -> Attractor | None:
    """The later half of the trips as an attractor, if the sets' functions have become stationary by then."""
    x, t = trips.x[:, -2 * _LAG - 1 :], scouts.steps.time(trips.tick[:, -2 * _LAG - 1 :])
    values = sets.values(x.reshape(-1, x.shape[-1]), t.ravel()).reshape(*t.shape, -1)
    early, late = values[:, :_LAG], values[:, -_LAG:]
    width = values.std(axis=(0, 1))
    shifts = [np.abs(each(late, axis=(0, 1)) - each(early, axis=(0, 1))) for each in (np.mean, np.std)]
    if not np.all(np.array(shifts) <= _SETTLED * width) or not np.all(_growth(values) < _BOUNDED):
        return None
    rows = np.random.default_rng(0).integers(t.size, size=SAMPLES)
    states, times = x.reshape(-1, x.shape[-1])[rows], t.ravel()[rows]
    fastest = np.nan_to_num(linearise(scouts.well.system, states[:32], times[:32]).rates, posinf=0).max()
    # The time after which the functions have moved half as far as they ever will.
    lags = np.arange(1, 2 * _LAG + 1)
    moved = np.array([np.mean((values[:, lag:] - values[:, :-lag]) ** 2, axis=(0, 1)) for lag in lags])
    frames = np.argmax(moved >= moved.max(axis=0) / 2, axis=0).max() + 1
    relaxation = max(frames, _LAG / 4) * scouts.stride(LASTING) * scouts.steps.step.dt
    cloud = Attractor(
        "irregular", times, states, None, relaxation, max(fastest, 1 / relaxation), states[0], free=_free(x)
    )
    spread = cloud.across(states).std(axis=0) / np.sqrt(scouts.well.D)
    return dataclasses.replace(cloud, spread=spread)


def _growth(series: np.ndarray) -> np.ndarray:
    """Of the mean squared change of each column, from one lag to two."""
    first, middle, last = series[:, 0], series[:, _LAG], series[:, -1]
    return (
        2
        * np.mean((last - first) ** 2, axis=0)
        / (np.mean((middle - first) ** 2 + (last - middle) ** 2, axis=0) + 1e-300)
    )


def _free(x: np.ndarray) -> np.ndarray:
    """Rows: the directions in which the walkers go on spreading or moving."""
    units = np.diff(x, axis=1).std(axis=(0, 1))
    units = np.where(units > 0, units, 1)
    directions = np.linalg.svd((x[:, -1] - x[:, 0]) / units, full_matrices=False)[2]
    is_free = _growth(x / units @ directions.T) >= _BOUNDED
    is_free[-1] = False  # The sets' functions see some direction.
    rows = directions[is_free]
    return rows * (np.abs(rows) > 0.1 * np.abs(rows).max(axis=1, keepdims=True, initial=0)) * units
