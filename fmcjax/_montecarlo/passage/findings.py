"""Raise the noise until a few scouts get out, and gather what they show.

They find where the ways out lead and which states they pass, with no guide and no theory that could miss one.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.passage.course import INFINITY, Course, Destination
from fmcjax._montecarlo.passage.scouts import DEPTH, LASTING, Fates, Scouts
from fmcjax._montecarlo.passage.stepper import Stepper
from fmcjax._montecarlo.passage.trips import FRAMES, WALKERS, Trips
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.basins import other_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._noiseless.settling import are_at

_FEW, _MANY = 0.015, 0.12  # The share that is to get out.
_HEATING, _HOTTEST = 3.0, 3.0**8
_BATCHES, _MOST_TRIALS = 4, 6
# The work of heating, and again of gathering escapes: a few seconds' worth, or so many times that of the first trips.
_BUDGET, _BUDGET_IN_TRIPS = 6e7, 12.0
_ENOUGH_TO_STOP = 16  # Escapes, once that is spent.


class NoEscapeError(Exception):
    """Its text says how hard the scouts tried."""


class Findings(NamedTuple):
    scouts: Scouts  # Those that got out.
    cold: tuple[Scouts, Trips]  # At the course's own D.
    calm: Trips  # Of the scouts that stayed ...
    escapes: Trips  # ... and of those that left.
    share: float
    runaway: bool
    reached: dict[Destination, float]  # The share of the escapes that came to rest on each attractor.
    unexplained: float  # The share that came to rest on none that is known.

    @property
    def common(self) -> bool:
        """Whether plain walkers get out often enough at the course's own D."""
        return self.scouts.well.D == self.cold[0].well.D

    @property
    def arrivals(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The states in which scouts ended at a set or a root, and their times."""
        trips = self.escapes.rows(np.flatnonzero(self.scouts.arrived(self.escapes)))
        return (trips.x[:, -1], self.scouts.steps.time(trips.tick[:, -1])) if len(trips.x) else None

    @property
    def rate(self) -> float:
        """A rough one of escape, at the course's own D."""
        duration = FRAMES * self.scouts.stride(LASTING) * self.scouts.steps.step.dt
        return self.share / duration * math.exp(_depth(self.share) - self.depth)

    @property
    def depth(self) -> float:
        """A rough barrier over the course's own D."""
        return _depth(self.share) * self.scouts.well.D / self.cold[0].well.D


def scout(stepper: Stepper, stream: tuple[int, ...], wanted: int, deepest: float) -> Findings:
    """About so many escapes as `wanted`, with the attractors that they lead to added to the landmarks.

    It raises `NoEscapeError` if no noise gives any within the budget. It tries none that would show a barrier of more
    than `deepest` times D.
    """
    course, keys = stepper.course, scouts_keys(stepper.settings, stream)
    cold = Scouts.sent(stepper.for_scouts(), course.well.D, keys, None, 2)
    budget = max(_BUDGET, _BUDGET_IN_TRIPS * cold[0].work(cold[1]))
    scouts, trips, fates = _heated(stepper.for_scouts(), *cold, min(_HOTTEST, deepest / DEPTH), budget)
    if not fates.left.any():
        raise NoEscapeError(f"even in noise {scouts.well.D / course.well.D:.0f} times stronger")
    parts = [(trips, fates)]
    while (escaped := sum(fates.left.sum() for _, fates in parts)) < wanted and len(parts) < _MOST_TRIALS:
        if escaped >= _ENOUGH_TO_STOP and sum(scouts.work(each) for each, _ in parts) > budget / 2:
            break
        trips = scouts.set_out(_BATCHES)
        parts.append((trips, scouts.fates(trips)))
    trips = Trips.joined([each for each, _ in parts])
    fates = Fates(*map(np.concatenate, zip(*(each for _, each in parts), strict=True)))
    if len(fates.x):
        add_landmarks(course, scouts.well, fates.x)
    runaway = bool(fates.runaway.any()) or course.has_endless_destinations
    stayed = ~fates.left & ~fates.runaway & ~scouts.ended_at(trips, [INFINITY])
    calm = trips.rows(np.flatnonzero(stayed if stayed.sum() >= 16 else ~fates.runaway | fates.runaway.all())[:1024])
    escapes = trips.rows(np.flatnonzero(fates.left)[:WALKERS])
    reached = _reached(scouts, fates)
    unexplained = len(fates.x) / fates.left.sum() - sum(reached.values())
    return Findings(scouts, cold, calm, escapes, fates.left.mean(), runaway, reached, unexplained)


def _heated(stepper: Stepper, scouts: Scouts, trips: Trips, most: float, budget: float) -> tuple[Scouts, Trips, Fates]:
    """The first trial in which the right share gets out, or the last within the budget and `most` times D."""
    D, fates, too_cold = scouts.well.D, scouts.fates(trips), 0.0
    for _ in range(16):
        share, heat = fates.left.mean(), scouts.well.D
        too_cold = heat if share < _FEW else too_cold
        if too_cold >= most * D or (share >= _FEW and (share <= _MANY or heat <= max(D, 1.1 * too_cold))):
            break
        if (budget := budget - scouts.work(trips)) < 0:
            break
        hotter = heat * (np.clip(_depth(share) / DEPTH, 0.4, _HEATING) if share else _HEATING)
        hotter = max(hotter, 1.25 * heat) if share < _FEW else max(hotter, math.sqrt(heat * too_cold))
        scouts, trips = Scouts.sent(stepper, float(hotter), scouts.keys, (scouts, trips), _BATCHES if share else 2)
        fates = scouts.fates(trips)
    return scouts, trips, fates


def _reached(scouts: Scouts, fates: Fates) -> dict[Destination, float]:
    course, zeros, shares = scouts.course, np.zeros(len(fates.x)), {}
    for number in course.others if len(fates.x) else ():
        there = are_at(
            course.well.system, course.landmarks.at(number, course.well.D), scouts.well.width, fates.x, zeros
        )
        shares[Destination("attractor", number)] = there.sum() / fates.left.sum()
    return shares


def add_landmarks(course: Course, well: Well, x: np.ndarray) -> None:
    """The attractors to which the states `x` flow from phase zero."""
    landmarks = course.landmarks
    known = [well.attractor, *(landmarks.at(n, well.D) for n in course.others)]
    for found in other_attractors(well.system, None, known, x):
        with contextlib.suppress(ValueError):  # A flat floor holds no walker.
            if not len(found.free):
                at_noise(well.system, found, course.well.D, phases_count=False)
            landmarks.at(landmarks.number(found), course.well.D)


def scouts_keys(settings: Settings, stream: tuple[int, ...]) -> Iterator[np.ndarray]:
    return (settings.keys((*stream, count), 1)[0] for count in itertools.count())


def _depth(share: float) -> float:
    """The barrier over D at which about this share of walkers gets out in a trip."""
    return max(1.5 - math.log(share), 1.0)
