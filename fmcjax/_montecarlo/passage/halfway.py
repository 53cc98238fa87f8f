"""Scouts for a start that lies beside an end that is not sought.

Nearly every walker ends there at once, in any noise, and on a time scale far shorter than that of the way to the
sought set. So the scouts set out half way to that set. The walkers of the climbs still leave from the start.
"""

from collections.abc import Iterator

import numpy as np

from fmcjax._montecarlo.passage.course import Course
from fmcjax._montecarlo.passage.courses import scouted_from
from fmcjax._montecarlo.passage.flatness import surfaces
from fmcjax._montecarlo.passage.scouts import Scouts
from fmcjax._montecarlo.passage.stepper import Stepper

_NEARLY_ALL = 0.75
_BESIDE = 0.15  # The distance to that end, over the distance to the sought set.


def with_scouts_halfway(stepper: Stepper, keys: Iterator[np.ndarray]) -> Course:
    """The stepper's course, changed only if its start is of that kind."""
    course, well = stepper.course, stepper.course.well
    unsought = [each for each in course.destinations(0) if each.kind in ("set", "root") and not course.seeks(each)]
    if course.home is not None or course.sets is None or not unsought:
        return course
    scouts, trips = Scouts.sent(stepper.for_scouts(), well.D, keys, None, 1)
    lost = scouts.ended_at(trips, unsought)
    ignored = {each.number for each in unsought if each.kind == "set"}
    found = surfaces(well, course.sets, course.x, course.t, course.until)
    goals = [surface.x[0] for surface in found if surface.which not in ignored]
    if lost.mean() < _NEARLY_ALL or not goals:
        return course

    start, width = course.x[0], np.where(well.width > 0, well.width, np.inf)
    to_the_goals = np.linalg.norm((np.array(goals) - start) / width, axis=1)
    to_the_end = np.median(np.linalg.norm((trips.x[lost, -1] - start) / width, axis=1))
    halfway = (start + goals[np.argmin(to_the_goals)]) / 2
    if to_the_end > _BESIDE * to_the_goals.min() or np.any(course.sets.values(halfway[None], 0.0) >= 0):
        return course
    return scouted_from(course, halfway)
