"""The search among saddles and guesses for the least action."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from fmcjax._least_action.collocation import descent, rim, saddles
from fmcjax._least_action.collocation.curve import DEGREE, GAUSS, NODES, Curve, basis, times_within
from fmcjax._least_action.collocation.descent import FULL, ROUGH, Minimum
from fmcjax._least_action.collocation.guesses import Guesser
from fmcjax._least_action.collocation.saddles import Saddle
from fmcjax._least_action.collocation.tracks import Tracker
from fmcjax._least_action.extremal import UNREACHED, WALLED
from fmcjax._least_action.origin import Origin

_MOST_SADDLES = 6
_BENDS = (0.3, -0.3)  # In lengths of the path.
_SAMPLES = 16  # In each element of a path as users see it.
NO_SADDLE = "part of the boundary of the basin leads to no saddle, and may be cheaper to reach; use escape_rate"


@dataclasses.dataclass(frozen=True)
class Route:
    """A local minimum of the action, and any saddle that it ends on."""

    minimum: Minimum
    saddle: Saddle | None
    outward: np.ndarray | None  # Of an escape: through the boundary at its end, and as long as the way there.

    @property
    def action(self) -> float:
        return self.minimum.action

    @property
    def doubt(self) -> str | None:
        return self.minimum.doubt

    def doubted(self, doubt: str) -> "Route":
        return dataclasses.replace(self, minimum=dataclasses.replace(self.minimum, doubt=self.doubt or doubt))

    def sampled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, states and momenta, evenly spaced within each element."""
        curve, joints, shares = self.minimum.curve, self.minimum.momenta, np.linspace(0, 1, _SAMPLES + 1)[1:]
        if curve.degree == 1:
            return curve.joints, curve.x, joints
        known = np.concatenate([joints[:-1, None], curve.p, joints[1:, None]], axis=1)
        x = np.vstack([curve.x[0], *(basis(NODES, shares) @ curve.elements)])
        p = np.vstack([joints[0], *(basis(np.array([0, *GAUSS, 1]), shares) @ known)])
        return curve.start + times_within(curve.h, shares), x, p


def least_route(origin: Origin, end: np.ndarray | None, last_resort: bool) -> Route | None:
    """The best path to `end`, or to a saddle. Unless it is the `last_resort`, it gives up on other exits."""
    search = Search(origin)
    best = search.escape(last_resort) if end is None else search.to_point(end)
    if best is not None and np.any(origin.beyond_walls(best.minimum.curve.x[:-1]) > 0):
        return best.doubted(WALLED)
    return best


class Search:
    def __init__(self, origin: Origin) -> None:
        self.origin, self.tracker = origin, Tracker(origin)
        self.guesser = Guesser(self.tracker)

    def escape(self, last_resort: bool) -> Route | None:
        found, complete = self.first_saddles(last_resort)
        if not (complete or last_resort):
            return None
        routes = list(self._to_saddles(found))
        if routes and rim.coasts(self.tracker, ranked(routes)[0].minimum):
            shorter = self.to_rim(ranked(routes)[0])
            if shorter is not None or not last_resort:
                return shorter
        for _ in range(_MOST_SADDLES):
            # A path that has left the basin before its saddle has found a cheaper exit.
            if not routes or (crossing := self.early_exit(ranked(routes)[0])) is None:
                break
            saddle = saddles.saddle_of(self.tracker, *crossing, found)
            if saddle is None or any(saddle is other for other in found):
                complete = complete and saddle is ranked(routes)[0].saddle
                break
            found.append(saddle)
            routes += self._to_saddles([saddle])
        finest = self._finest(routes)
        return finest if finest is None or complete else finest.doubted(NO_SADDLE)

    def to_point(self, end: np.ndarray) -> Route | None:
        if self.tracker.distance(end) ** 2 <= self.origin.negligible_action:
            return self._finest(self._minima(Curve.straight(end, end, np.full(2, self.origin.relaxation_time)), None))
        routes = []
        if not self.tracker.follow(end).returned:
            for route in self._to_saddles(self._saddles_towards(end), with_copies=True):
                assert route.saddle is not None
                routes += self._minima(route.minimum.curve + self.guesser.onwards(route.saddle, end), None)
        return self._finest(routes or self._minima(self.guesser.to_point(end), None))

    def first_saddles(self, last_resort: bool) -> tuple[list[Saddle], bool]:
        """The saddles, and whether all the cheapest crossings of the boundary lead to them."""
        found: list[Saddle] = []
        complete, crossings = True, saddles.crossings(self.tracker, self.guesser.covariance)
        for inside, outside, cost in crossings:
            saddle = saddles.saddle_of(self.tracker, inside, outside, found)
            complete &= saddle is not None or cost > 1.2 * crossings[0].cost
            if not (complete or last_resort):
                break
            if saddle is not None and not any(saddle is other for other in found):
                found.append(saddle)
        return found, complete

    def _saddles_towards(self, end: np.ndarray) -> list[Saddle]:
        """The one that looks cheapest, and the three nearest to a state outside the basin."""
        found = self.first_saddles(last_resort=True)[0]
        direct = saddles.saddle_of(self.tracker, self.tracker.home, end, found)
        if direct is not None and not any(direct is other for other in found):
            found.append(direct)
        return found[:1] + sorted(found[1:], key=lambda saddle: float(self.origin.norm(saddle.x - end)))[:3]

    def _to_saddles(self, found: list[Saddle], with_copies: bool = False) -> Iterator[Route]:
        """Rough routes to those that promise most. A symmetric copy has the same rates, and the same guess."""
        guesses = [(self.guesser.cost(curve := self.guesser.to_saddle(saddle)), curve, saddle) for saddle in found]
        tried: list[np.ndarray] = []
        for cost, curve, saddle in sorted(guesses, key=lambda guess: guess[0]):
            marks = np.array([cost, saddle.growth, np.trace(saddle.jacobian), self.tracker.distance(saddle.x)])
            is_copy = any(np.allclose(marks, other, rtol=[1e-2, 1e-6, 1e-6, 1e-6], atol=0) for other in tried)
            if len(tried) < _MOST_SADDLES and (with_copies or not is_copy):
                tried.append(marks)
                yield from ranked(self._minima(curve, saddle))[:1]

    def to_rim(self, route: Route) -> Route | None:
        """The route to an unstable cycle that a route to a saddle crosses."""
        guess = rim.paid_for(route.minimum)
        stretches = rim.along_rim(self.tracker, guess)
        if stretches is None:
            return None
        guess = sum(map(self.guesser.curve, stretches), guess)
        found = self._finest(self.minimised(guess, None, ROUGH))
        if found is None or found.action > route.action:
            return None
        # The force has died away only if the edge is one that the noiseless motion keeps to.
        arrived = found.minimum.power[-1] * self.origin.relaxation_time < (30 * FULL.slack) ** 2 * found.action
        return Route(found.minimum, None, guess.x[-1] - self.tracker.home) if arrived else None

    def _minima(self, guess: Curve, saddle: Saddle | None) -> list[Route]:
        """Rough minima from a guess and, unless it was one already, from bent ones."""
        first = self.minimised(guess, saddle, ROUGH)
        if first and is_plain(self.origin, first[0], guess):
            return first
        if first and saddle and rim.coasts(self.tracker, first[0].minimum):
            return first
        ceiling = 1.1 * first[0].action if first and first[0].doubt != UNREACHED else np.inf
        side = self.guesser.random_side(np.random.default_rng(0))
        bent = (self.guesser.bent(first[0].minimum.curve if first else guess, bend, side) for bend in _BENDS)
        return first + [route for curve in bent for route in self.minimised(curve, saddle, ROUGH, ceiling)]

    def minimised(
        self, guess: Curve, saddle: Saddle | None, goal: descent.Goal, ceiling: float = np.inf
    ) -> list[Route]:
        horizon = descent.AtRest(self.origin.relaxation_time, saddle.growth if saddle and not saddle.is_flat else None)
        found = descent.minimised(self.origin, guess, goal, horizon, ceiling)
        return [] if found is None else [Route(found, saddle, saddle.outward if saddle else None)]

    def _finest(self, routes: list[Route]) -> Route | None:
        """Take those that could still be least to the limit."""
        finalists: list[Route] = []
        for route in ranked(routes):
            if not finalists or 1.0001 * finalists[-1].action < route.action < 1.01 * finalists[0].action:
                finalists.append(route)
        finest = [fine for route in finalists[:3] for fine in self.minimised(route.minimum.curve, route.saddle, FULL)]
        return ranked(finest)[0] if finest else None

    def early_exit(self, route: Route) -> tuple[np.ndarray, np.ndarray] | None:
        """Two states of the route that straddle the boundary."""
        spent = np.cumsum(route.minimum.terms.action)
        rows = np.unique(np.searchsorted(spent, spent[-1] * np.array([0.0, 0.4, 0.6, 0.75, 0.87, 0.95, 0.99])))
        x = route.minimum.curve.x[DEGREE * rows]
        return next(((a, b) for a, b in itertools.pairwise(x) if not self.tracker.follow(b).returned), None)


def is_plain(origin: Origin, route: Route, guess: Curve) -> bool:
    """Whether a guess was a firm minimum already: the two are equally long, and span the same box."""
    if not route.minimum.is_firm:
        return False
    minimum = route.minimum.curve
    lengths = [origin.norm(np.diff(curve.x, axis=0)).sum() for curve in (minimum, guess)]
    boxes = [np.ptp(curve.x, axis=0) for curve in (minimum, guess)]
    return abs(lengths[0] / lengths[1] - 1) < 0.01 and origin.norm(boxes[0] - boxes[1]) < 0.01 * origin.norm(boxes[1])


def ranked(routes: list[Route]) -> list[Route]:
    """The least first. Between equals, one that is free of doubt comes first."""
    return sorted(routes, key=lambda route: (route.doubt == UNREACHED, route.action * (1 + 1e-3 * bool(route.doubt))))
