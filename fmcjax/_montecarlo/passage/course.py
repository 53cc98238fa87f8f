"""What one climb is asked: where its walkers start, what ends them, and which of those ends it is to measure."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fmcjax._montecarlo.passage.timing import Timing
from fmcjax._montecarlo.planning.confinement import confine_freely
from fmcjax._montecarlo.planning.destinations import make_cores, make_region
from fmcjax._montecarlo.planning.roots import Root
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.arrival import Arrival
from fmcjax._montecarlo.stage.boundaries import Boundary, Planes
from fmcjax._montecarlo.stage.clock import MOST_MOMENTS
from fmcjax._montecarlo.stage.ends import Expiry, Far, PastRoots, PeriodicArrival, Touching
from fmcjax._montecarlo.stage.walkers import Angles
from fmcjax._noiseless.angles import find_running_attractor
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import coincide
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._noiseless.settling import are_at
from fmcjax._problem.model import System
from fmcjax._problem.sets import Sets
from fmcjax._support.precision import cast, working_dtype


class Destination(NamedTuple):
    kind: Literal["deadline", "infinity", "root", "set", "attractor"]
    number: int = 0


MANY_ATTRACTORS = 16
LATE, INFINITY = Destination("deadline"), Destination("infinity")


class Landmarks:
    """The attractors that have been met so far. All the climbs of a run share them, and so number them alike."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.attractors: list[Attractor] = []
        self.roots: list[Root] = []
        self.core_size = 1.0  # Of all cores, against the usual. It falls if walkers that reach them have not left.
        self._widened: dict[tuple[int, float], Attractor] = {}
        self._families: dict[int, tuple[Attractor, np.ndarray]] = {}  # Sampled once for every D, with a width.

    def home(self) -> Attractor:
        """The attractor of the system's start, or a `ValueError`."""
        if isinstance(self._home, ValueError):
            raise self._home
        return self._home

    @functools.cached_property
    def _home(self) -> Attractor | ValueError:
        try:
            return find_running_attractor(self.system, np.atleast_2d(np.asarray(self.system.start, float))[0])
        except ValueError as error:
            return error

    def number(self, attractor: Attractor) -> int:
        """Its place in the list, to which it is added if it is new. The members of a family count as one."""
        for number, known in enumerate(self.attractors):
            if known.kind == attractor.kind and coincide(self.system, None, attractor, known):
                return number
        for number, (family, width) in self._families.items():
            if attractor.kind == "point" and are_at(self.system, family, width, attractor.x[:1], attractor.t[:1])[0]:
                return number
        self.attractors.append(attractor)
        return len(self.attractors) - 1

    def number_of_root(self, root: Root, width: np.ndarray) -> int:
        """The same for a root of the noise. Which roots a course has depends on its D."""
        for number, known in enumerate(self.roots):
            close = abs(known.offset - root.offset) <= 0.1 * np.abs(root.normal) @ width
            if close and np.array_equal(known.normal, root.normal):
                return number
        self.roots.append(root)
        return len(self.roots) - 1

    def at(self, number: int, D: float) -> Attractor:
        """With the widths and the time scale that it has at this D."""
        if number in self._families:
            return self._families[number][0]
        if (number, D) not in self._widened:
            widened = at_noise(self.system, self.attractors[number], D, phases_count=False)
            self._widened[number, D] = widened
            if widened.kind != self.attractors[number].kind:
                self._families[number] = widened, widened.spread * np.sqrt(D) / 2
        return self._widened[number, D]


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    well: Well
    landmarks: Landmarks
    x: np.ndarray  # The states in which walkers start, and their times.
    t: np.ndarray
    home: int | None = None  # The landmark whose basin it is.
    sets: Sets | None = None
    until: float | None = None
    # Whether the flux is steady, since a walker that ends starts again. Otherwise each is followed to its end.
    steady: bool = False
    through_basins: bool = False  # Whether other attractors let walkers pass, and do not end them.
    ignored: frozenset[Destination] = frozenset()  # They end a walker, but the climb is not for them.
    scouts_origin: np.ndarray | None = None  # Where scouts set out at t = 0, if not from `x`.

    @property
    def others(self) -> list[int]:
        """The landmarks that end a walker. One that lies in a set leaves that to the set."""
        numbers = range(0 if self.through_basins else len(self.landmarks.attractors))
        return [n for n in numbers if n != self.home and not self._holds(n)]

    @property
    def has_endless_destinations(self) -> bool:
        """As where phases slip by any number of turns. For a rate alone, the far ones then count as infinity."""
        return self.sets is None and len(self.landmarks.attractors) > MANY_ATTRACTORS

    @property
    def counts_walkers(self) -> bool:
        """Whether its fluxes are probabilities for each walker, and not rates.

        A later climb from a start has steps that suit a rare end, and that may be too long to time the common ones.
        """
        return self.until is not None or (self.home is None and bool(self.ignored))

    @functools.cached_property
    def roots(self) -> list[Root]:
        return [root for root in self.well.roots if root.is_square_root]

    @functools.cached_property
    def timing(self) -> Timing | None:
        return Timing(self.well, self.sets, self.until) if self.sets and self.until else None

    def destinations(self, attractors: int) -> list[Destination]:
        """In the order of their bins."""
        roots = (Destination("root", n) for n in range(len(self.roots)))
        sets = (Destination("set", n) for n in range(self.sets.count if self.sets else 0))
        return [LATE, INFINITY, *roots, *sets, *(Destination("attractor", n) for n in range(attractors))]

    def bins(self, destination: Destination, first: int) -> range:
        """Where an arrival is counted. Under a deadline, a set has a bin for each moment."""
        span, sets = MOST_MOMENTS if self.until else 1, self.sets.count if self.sets else 0
        before = {"deadline": 0, "infinity": 1, "root": 2, "set": 2 + len(self.roots)}
        width = span if destination.kind == "set" else 1
        start = first + before.get(destination.kind, before["set"] + sets * span) + destination.number * width
        return range(start, start + width)

    def seeks(self, destination: Destination) -> bool:
        return destination not in self.ignored and (self.until is None or destination.kind == "set")

    def ends(self, reach: np.ndarray, first: int) -> tuple[Arrival, ...]:
        """All but the attractors. A walker that strays from home by more than `reach` has gone to infinity."""

        def bins(kind: str) -> np.ndarray:
            return np.array([self.bins(each, first)[0] for each in self.destinations(0) if each.kind == kind], float)

        ends: list[Arrival] = [Expiry(bins("deadline")[0])] if self.until else []
        attractor = self.well.attractor
        reach = np.where(np.asarray(attractor.turns) > 0, np.inf, reach)
        across = attractor.projector if len(attractor.free) else None
        ends.append(Far(attractor.centre, reach, bins("infinity")[0], across))
        if self.roots:
            planes = Planes(np.array([root.normal for root in self.roots]), np.array([r.offset for r in self.roots]))
            ends.append(PastRoots(planes, bins("root")))
        return (*ends, Touching(self.sets, bins("set"), ~self.sets_at_roots)) if self.sets else tuple(ends)

    def cores(self, well: Well, numbers: Sequence[int], first: int, dt: float) -> tuple[Arrival, ...]:
        """Where walkers have reached some landmarks, as wide as those are at the D of `well`."""
        others = {self.bins(Destination("attractor", n), first)[0]: self.landmarks.at(n, well.D) for n in numbers}
        ends: list[Arrival] = [*filter(None, (make_region(well, other, place) for place, other in others.items()))]
        if others:
            narrowed = dataclasses.replace(well, D=well.D * self.landmarks.core_size**2)
            ends.append(make_cores(narrowed, list(others.values()), list(others), 0, dt))
        if self.angles is not None:
            ends = [PeriodicArrival(end, cast(self.angles, working_dtype())) for end in ends]
        return tuple(ends)

    @functools.cached_property
    def angles(self) -> Angles | None:
        attractor = self.well.attractor
        return Angles(attractor.centre, np.asarray(attractor.turns)) if np.any(attractor.turns) else None

    @functools.cached_property
    def boundaries(self) -> tuple[Boundary, ...]:
        """A wall or a root that lies in a set is only there to be reached."""
        own = confine_freely(self.well.system, self.roots, self._lies_in_a_set, self.well.width)
        return (*own, *self.well.oblique_walls)

    @functools.cached_property
    def sets_at_roots(self) -> np.ndarray:
        """For each set, whether its surface is a root of the noise."""
        assert self.sets is not None
        found = np.zeros(self.sets.count, bool)
        for root in self.roots:
            beyond, before = (self._holding(root.normal, root.offset, side) for side in (-1, 1))
            found |= beyond.all(axis=0) & ~before.any(axis=0)
        return found

    def on_plane(self, x: np.ndarray, normal: np.ndarray, offset: float) -> np.ndarray:
        return x - np.outer(x @ normal - offset, normal) / (normal @ normal)

    @functools.cached_property
    def _holds(self) -> Callable[[int], bool]:
        @functools.cache
        def holds(number: int) -> bool:
            attractor = self.landmarks.attractors[number]
            return self.sets is not None and bool(np.any(self.sets.values(attractor.x, attractor.t) >= 0))

        return holds

    def _lies_in_a_set(self, normal: np.ndarray, offset: float) -> bool:
        if self.sets is None or self.sets.moving:
            return False
        return bool(self._holding(normal, offset, -1).any(axis=1).all())

    def _holding(self, normal: np.ndarray, offset: float, side: int) -> np.ndarray:
        """Which sets hold each of some states just to one `side` of a plane."""
        assert self.sets is not None
        shifted = offset + side * 1e-6 * np.abs(normal) @ self.well.width
        return self.sets.values(self.on_plane(self.well.scattered(10, 64), normal, shifted), 0.0) >= 0
