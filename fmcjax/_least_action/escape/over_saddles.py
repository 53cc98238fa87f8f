"""The routes from a fixed point over the saddles on the boundary of its basin."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmcjax._least_action.collocation import rim, saddles
from fmcjax._least_action.collocation.curve import Curve, node_times
from fmcjax._least_action.collocation.descent import FULL, ROUGH
from fmcjax._least_action.collocation.routes import NO_SADDLE, Route, Search, is_plain, ranked
from fmcjax._least_action.collocation.saddles import Saddle
from fmcjax._least_action.escape import exits, symmetry
from fmcjax._least_action.escape.sketch import MATTERS, Sketch, along, coincide, offsets
from fmcjax._least_action.escape.symmetry import Symmetry
from fmcjax._least_action.extremal import UNREACHED, WALLED
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scales import OutOfWork

_MOST_SADDLES = 32  # Not counting symmetric copies ...
_MOST_TO_ONE = 8  # ... and the same for the routes to one of them.
_BEND = 0.3  # In lengths of the path.
_LARGE = 32  # Components, above which a guess that was a minimum already is taken to be the only one.
_TOO_MANY = f"the basin has over {_MOST_SADDLES} unlike saddles, and some were left out, so the rate may be too low"
_CUT_SHORT = "the search for more saddles ran out of work, so the rate may be too low"
_CROWDED = f"over {_MOST_TO_ONE} routes lead to one saddle, and some were left out, so the rate may be far too low"
_WORK_OF_LINES = 1e8


class Patience(NamedTuple):
    """How many tries in a row may find nothing new."""

    lines: int  # For each saddle that matters. One in `exp(lines)` as easy to hit as those is then missed.
    bends: int


QUICK, THOROUGH = Patience(lines=3, bends=2), Patience(lines=8, bends=4)


class OverSaddles:
    """The search. `doubt` says why it may have missed a route."""

    def __init__(self, origin: Origin, patience: Patience) -> None:
        self._origin, self._search, self._patience = origin, Search(origin), patience
        self._tracker = self._search.tracker
        self._symmetries: list[Symmetry] = []
        self._saddles: list[Saddle] = []  # With their copies, as are ...
        self._sketches: list[Sketch] = []  # ... these.
        self._routes: list[Route] = []  # Rough, and without copies.
        self._visits = self._useful_visits = 0
        self.doubt: str | None = None

    def explore(self, last_resort: bool) -> bool:
        """Find the routes roughly. Unless it is the `last_resort`, give up on a boundary that has other exits."""
        first, complete = self._search.first_saddles(last_resort)
        if not first or not (complete or last_resort):
            return False
        self._symmetries, self.doubt = symmetry.symmetries(self._origin, first[0].x), None if complete else NO_SADDLE
        for saddle in first:
            self._visit(saddle)
        if self._routes and rim.coasts(self._tracker, (best := ranked(self._routes)[0]).minimum):
            if shorter := self._search.to_rim(best):
                self._routes, self._sketches, self.doubt = [shorter], [Sketch.of(shorter)], None
            return last_resort or shorter is not None
        try:
            with self._origin.allowing(_WORK_OF_LINES):
                self._draw_lines()
        except OutOfWork:
            self.doubt = self.doubt or _CUT_SHORT
        return bool(self._routes) and (last_resort or self.doubt != NO_SADDLE)

    def follow(self, guess: np.ndarray) -> list[Route]:
        """The minimum next to a user's path, if that leads out of the basin, or nearly."""
        home, time = self._tracker.home, self._origin.relaxation_time
        line = np.vstack([home, guess])
        x = along(self._origin, line, np.linspace(0, 1, 17))
        x = np.vstack([x, x[-1] + np.arange(1, 9)[:, None] * (x[-1] - x[-2])])
        row = next((row for row in range(1, len(x)) if not self._tracker.follow(x[row]).returned), None)
        if row is None or (saddle := saddles.saddle_of(self._tracker, x[row - 1], x[row], self._saddles)) is None:
            return []
        self._visit(saddle)
        h = np.full(24, time / 4)
        x = along(self._origin, np.vstack([x[:row], saddle.x]), np.sin(np.pi / 2 * node_times(h) / h.sum()) ** 2)
        return self._search.minimised(Curve.guess(h, x), saddle, ROUGH)

    def sketches(self) -> list[Sketch]:
        return self._sketches

    def finished(self, wanted: list[Route]) -> list[list[Route]]:
        """The routes that matter and those `wanted`, taken to the limit, each with its symmetric copies."""
        families: list[list[tuple[Route, Sketch]]] = []
        for rough in ranked([route for route in self._routes if route.action <= self._ceiling] + wanted):
            for route in self._search.minimised(rough.minimum.curve, rough.saddle, FULL) if rough.saddle else [rough]:
                if np.any(self._origin.beyond_walls(route.minimum.curve.x) > 0):
                    route = route.doubted(WALLED)
                sketch = Sketch.of(route)
                if not any(coincide(self._origin, sketch, other) for family in families for _, other in family):
                    families.append(self._copies(route, sketch))
        return [[route for route, _ in family] for family in families]

    @property
    def _ceiling(self) -> float:
        return MATTERS * min((route.action for route in self._routes), default=np.inf)

    def _draw_lines(self) -> None:
        """Until new ones keep leading to saddles that are known."""
        crossings = saddles.random_crossings(self._tracker, self._search.guesser.covariance, self._saddles)
        fruitless = 0
        while fruitless < self._patience.lines * self._useful_visits and self.doubt != _TOO_MANY:
            before, crossing = (self._useful_visits, len(self._symmetries)), next(crossings)
            if crossing and (saddle := saddles.saddle_of(self._tracker, *crossing[:2], self._saddles)):
                self._visit(saddle)
            fruitless = fruitless + 1 if before == (self._useful_visits, len(self._symmetries)) else 0

    def _visit(self, saddle: Saddle) -> None:
        """Add the routes to a saddle, unless it is known."""

        is_in_a_family = exits.neutral_modes(self._origin, saddle.jacobian) > 0

        def same(a: Saddle, b: Saddle) -> bool:
            if saddles.is_at(self._tracker, a, b.x):
                return True
            return is_in_a_family and abs(a.growth / b.growth - 1) < 1e-3  # One stands for all.

        if any(same(saddle, known) for known in self._saddles):
            return
        if not is_in_a_family and self._is_a_new_copy(saddle):
            return
        if self._visits == _MOST_SADDLES:
            self.doubt = self.doubt or _TOO_MANY
            return
        self._saddles += symmetry.copies(saddle, self._symmetries, Symmetry.saddle, same)
        self._visits, before = self._visits + 1, len(self._routes)
        for route in self._routes_to(saddle):
            # A path that has left the basin before its saddle has found a cheaper exit.
            crossing = None if rim.coasts(self._tracker, route.minimum) else self._search.early_exit(route)
            earlier = saddle if crossing is None else saddles.saddle_of(self._tracker, *crossing, self._saddles)
            if earlier is None:
                self.doubt = self.doubt or NO_SADDLE
            elif not same(earlier, saddle):
                self._visit(earlier)
                continue
            self._routes.append(route)
            self._sketches += [sketch for _, sketch in self._copies(route, Sketch.of(route))]
        self._useful_visits += len(self._routes) > before

    def _is_a_new_copy(self, saddle: Saddle) -> bool:
        """If a symmetry that was not known takes a known saddle to this one, add it and the copies that it makes."""
        twin = next((each for each in self._saddles if abs(each.growth / saddle.growth - 1) < 1e-6), None)
        if twin is None or (found := symmetry.between(self._origin, twin, saddle)) is None:
            return False
        self._symmetries.append(found)

        def same(a: Saddle, b: Saddle) -> bool:
            return saddles.is_at(self._tracker, a, b.x)

        # The list itself is shared with the search for lines.
        self._saddles[:] = symmetry.closure(self._saddles, self._symmetries, Symmetry.saddle, same)
        self._sketches = [sketch for route in self._routes for _, sketch in self._copies(route, Sketch.of(route))]
        return True

    def _routes_to(self, saddle: Saddle) -> list[Route]:
        """The distinct minima from the guess, from bent ones, and from the far side of it from each that is found."""
        guess, fruitless = self._search.guesser.to_saddle(saddle), 0
        queue, bends = collections.deque([guess]), self._bends(guess)
        routes: list[Route] = []
        seen: list[Sketch] = []
        while fruitless < self._patience.bends and len(routes) < _MOST_TO_ONE:
            fruitless += 1
            curve, ceiling = queue.popleft() if queue else next(bends), self._ceiling
            for route in self._search.minimised(curve, saddle, ROUGH, ceiling if routes else 2 * ceiling):
                sketch = Sketch.of(route)
                if route.doubt == UNREACHED or any(coincide(self._origin, sketch, other) for other in seen):
                    continue
                if rim.coasts(self._tracker, route.minimum):
                    return [route]
                if curve is guess and is_plain(self._origin, route, guess) and self._trusts_plain_guesses:
                    return [route] * (route.action <= ceiling)
                if route.minimum.is_firm or not routes or route.action < 0.999 * ranked(routes)[0].action:
                    routes, fruitless = [*routes, route], 0
                    seen += [other for _, other in self._copies(route, sketch)]
                    queue.append(self._opposite(guess, sketch))
        if len(routes) >= _MOST_TO_ONE and self._patience is THOROUGH:
            self.doubt = self.doubt or _CROWDED
        # What is not firm may be a ridge between two minima.
        routes = ranked([route for route in routes if route.action <= self._ceiling])
        return [route for route in routes if route.minimum.is_firm or route.action <= 1.0002 * routes[0].action]

    @property
    def _trusts_plain_guesses(self) -> bool:
        return self._patience is QUICK or not 1 < self._origin.system.dim <= _LARGE

    def _bends(self, guess: Curve) -> Iterator[Curve]:
        random = np.random.default_rng(0)
        while True:
            side = self._search.guesser.random_side(random)
            yield from (self._search.guesser.bent(guess, size, side) for size in (_BEND, -_BEND))

    def _opposite(self, guess: Curve, sketch: Sketch) -> Curve:
        away = offsets(self._origin, sketch.landmarks, guess.x)
        side = away[np.argmax(self._origin.norm(away))]
        return self._search.guesser.bent(
            guess, -float(self._origin.norm(side) / self._origin.norm(sketch.outward)), side
        )

    def _copies(self, route: Route, sketch: Sketch) -> list[tuple[Route, Sketch]]:
        return symmetry.copies(
            (route, sketch),
            self._symmetries,
            lambda each, old: (each.route(old[0]), each.sketch(old[1])),
            lambda a, b: coincide(self._origin, a[1], b[1]),
        )
