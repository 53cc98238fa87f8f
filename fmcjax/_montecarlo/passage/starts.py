"""The quest that suits the model's `start`, which need lie in no basin."""

import dataclasses
import math

import numpy as np

from fmcjax._montecarlo.passage.course import Course, Landmarks
from fmcjax._montecarlo.passage.courses import (
    first_duration,
    from_attractor,
    from_start,
    start_of,
    time_to_the_furthest_set,
)
from fmcjax._montecarlo.passage.deadline import Horizon
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.findings import NoEscapeError, add_landmarks, scouts_keys
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.passage.network import Network
from fmcjax._montecarlo.passage.quest import Basin, Quest
from fmcjax._montecarlo.passage.scouts import LASTING, Scouts
from fmcjax._montecarlo.passage.trips import FRAMES, Trips
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._noiseless.settling import are_at, at_phase_zero
from fmcjax._problem.evaluation import BATCH
from fmcjax._problem.sets import Sets

_LONGER, _MOST_LENGTHENINGS = 4.0, 24
_MOST_STEPS = 2**17  # Of a trip in search of the time scale.
_HEAVY_TAIL = 2.0**10  # The last of some hundreds of walkers, over the median, beyond which no mean can be measured.
_BRIEF = 100.0  # In relaxation times: walkers that leave a basin so soon are simply followed through it.


def mean_time(expedition: Expedition, landmarks: Landmarks, sets: Sets, advice: Advice, steady: bool) -> Quest:
    """`steady` says that the model and the sets are constant in time, or have the model's period."""
    system, D, start = landmarks.system, expedition.settings.D, start_of(landmarks.system)
    expedition.announce("scouting")
    home = _home(landmarks, sets, D) if steady else None
    if home is not None:
        inner = from_attractor(landmarks, home, D, sets)
        attractor = inner.well.attractor
        course = from_start(landmarks, D, sets, _BRIEF / LASTING * attractor.relaxation_time, False)
        scouts, trips = _tried(expedition, course)
        if not scouts.arrived(trips).all():
            if (
                attractor.kind == "point"
                and system.period is None
                and are_at(system, attractor, 2 * inner.well.width, start[None], np.zeros(1))[0]
            ):
                return from_basin(expedition, dataclasses.replace(inner, x=start[None], t=np.zeros(1)), advice)
            course = from_start(landmarks, D, sets, attractor.relaxation_time, False)
            return _network(expedition, course, *scouts.sample(trips, BATCH))
    scouts, trips = _until_all_arrive(expedition, landmarks, sets, steady)
    x, t = scouts.sample(trips, BATCH)
    lasted = _lasted(scouts, trips)
    if not steady:
        return Horizon(
            expedition, expedition.plain(from_start(landmarks, D, sets, 3 * lasted.max(), True), "to the end", x, t)
        )
    arrived = scouts.arrived(trips)
    course = from_start(
        landmarks, D, sets, float(np.mean(lasted[arrived]) if arrived.any() else np.median(lasted)), False
    )
    return _network(
        expedition,
        dataclasses.replace(course, through_basins=bool(arrived.all()) and home is not None),
        x,
        t,
        lasted.max(),
    )


def from_basin(expedition: Expedition, course: Course, advice: Advice) -> Network:
    try:
        ascent = expedition.planned(course, "from the first basin", advice)
    except NoEscapeError as effort:
        raise ValueError(
            f"No walker reaches to from {course.well.attractor}, {effort}. Check that it is zero or more somewhere "
            "that the noise can take the state."
        ) from None
    return Network(expedition, Basin(course, ascent.name, [ascent]))


def _network(expedition: Expedition, course: Course, x: np.ndarray, t: np.ndarray, longest: float = 0.0) -> Network:
    ascent = expedition.plain(course, "from the start", x, t, longest=longest)
    return Network(expedition, Basin(course, ascent.name, [ascent]))


def _home(landmarks: Landmarks, sets: Sets, D: float) -> int | None:
    """The attractor of the start, if there is one outside the sets."""
    try:
        attractor = landmarks.home()
        widened = at_noise(landmarks.system, attractor, D, phases_count=False)
        if np.any(sets.values(widened.x, widened.t) >= 0) or sees_a_free_phase(sets, widened):
            return None
    except ValueError:
        return None
    return landmarks.number(attractor)


def sees_a_free_phase(sets: Sets, attractor: Attractor) -> bool:
    """Nothing holds a walker along one, so it would drift to such a set with no barrier to climb."""
    x = attractor.x[:1] + 0.1 * attractor.spread * np.arange(len(attractor.spread))
    if np.any(attractor.turns):  # A set may depend on an angle, but not on how often it has gone round.
        turned = sets.values(np.vstack([x, x + np.diag(attractor.turns)]), 0.0)
        if not np.allclose(turned, turned[0], rtol=1e-5, atol=0):
            return True
    if len(attractor.free) == 0:
        return False
    gradients = np.nan_to_num(sets.gradients(x, 0.0)[0])
    return bool(np.any(np.abs(gradients @ attractor.free.T) > 1e-3 * np.abs(gradients) @ np.abs(attractor.free.T)))


def _tried(expedition: Expedition, course: Course) -> tuple[Scouts, Trips]:
    keys = scouts_keys(expedition.settings, expedition.stream(f"for {course.well.attractor.relaxation_time}"))
    return Scouts.sent(expedition.stepper(course).for_scouts(), course.well.D, keys, None, 2)


def _lasted(scouts: Scouts, trips: Trips) -> np.ndarray:
    """How long each walker was under way, to within a frame."""
    if scouts.steps.times is not None:
        return scouts.steps.time(trips.tick[:, -1])
    return (np.sum(trips.ended == 0, axis=1) - 0.5) * scouts.stride(LASTING) * scouts.steps.step.dt


def _until_all_arrive(expedition: Expedition, landmarks: Landmarks, sets: Sets, steady: bool) -> tuple[Scouts, Trips]:
    """Longer and longer trips, until every walker has ended, or is held by an attractor."""
    D, arrivals = expedition.settings.D, dict[float, int]()
    duration = first_duration(landmarks.system, sets, D)
    # From a start beside one set most walkers arrive at once, and the rest on the time scale of the others.
    furthest = time_to_the_furthest_set(landmarks.system, sets, D)
    for _ in range(_MOST_LENGTHENINGS):
        scouts, trips = _tried(expedition, course := from_start(landmarks, D, sets, duration, not steady))
        arrived, going = scouts.arrived(trips), trips.ended[:, -1] == 0
        if arrived.all() or (steady and arrived.any() and not going.any()):
            return scouts, trips
        arrivals[duration] = int(arrived.sum())
        half = (
            min(time for time, count in arrivals.items() if 2 * count >= arrived.sum()) if arrived.any() else math.inf
        )
        too_long = scouts.stride(LASTING) * FRAMES * _LONGER > _MOST_STEPS or duration > _HEAVY_TAIL * max(
            half, furthest
        )
        if steady and going.any() and (too_long or duration > 16 * half):
            x = at_phase_zero(
                course.well.system,
                trips.x[going, -1],
                scouts.steps.time(trips.tick[going, -1]),
                course.well.attractor.fastest_rate,
            )
            add_landmarks(course, course.well, x[:: -(-len(x) // 32)])
            if landmarks.attractors:
                return scouts, trips
        if too_long or (steady and not going.any()):
            break
        duration *= _LONGER
    raise ValueError(
        f"The mean time is infinite, or too long to measure: {1 - arrived.mean():.1%} of the walkers had not reached "
        f"to by t = {_lasted(scouts, trips).max():.3g}, and no attractor holds them. Give until for the probability "
        "by a deadline."
    )
