"""The routes that matter, taken to the limit by whichever method suits the attractor."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._least_action import scheme
from fmcjax._least_action.basin import Basin
from fmcjax._least_action.choice import Found, over_a_cusp, rules_out_shooting
from fmcjax._least_action.collocation import descent, orbit
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.escape import exits, symmetry
from fmcjax._least_action.escape.over_saddles import THOROUGH, OverSaddles
from fmcjax._least_action.escape.pushed import pushed_sketches, traced_sketches
from fmcjax._least_action.escape.sketch import MATTERS, NEAR, Sketch, coincide
from fmcjax._least_action.escape.symmetry import Symmetry
from fmcjax._least_action.extremal import UNREACHED, Extremal
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scales import OutOfWork
from fmcjax._least_action.scheme import Path
from fmcjax._least_action.search import best_of, least_action

_EQUAL = 1e-5  # The actions of symmetric copies agree this well.
_AS_A_LAST_RESORT = 6e7  # The work of shooting in many dimensions, or from a family that no symmetry makes.


class Census(NamedTuple):
    families: list[list[Found]]  # Of symmetric copies, cheapest first.
    astray: list[int]  # The user's guesses that led to no route.
    doubt: str | None = None  # Why a route may be missing.


def take_census(origin: Origin, guesses: Sequence[np.ndarray]) -> Census:
    census = _over_saddles(origin, guesses) if origin.is_isolated_point else None
    if census is None:
        origin.require_explicit_steps()
        traced = [] if origin.is_chaotic else [traced_sketches(origin, guess) for guess in guesses]
        wanted = [sketch for sketches in traced for sketch in sketches]
        is_dear = rules_out_shooting(origin) if origin.is_isolated_point else origin.family and origin.family.is_curved
        with origin.allowing(_AS_A_LAST_RESORT if is_dear else np.inf):
            families = _by_collocation(origin, wanted) or _by_shooting(origin, wanted)
        census = Census(families, [row for row in range(len(guesses)) if not (traced and traced[row])])
    families = [[cusp] if (cusp := over_a_cusp(origin, each[0])) else each for each in census.families]
    return census._replace(families=sorted(families, key=lambda family: family[0].action))


def _over_saddles(origin: Origin, guesses: Sequence[np.ndarray]) -> Census | None:
    search, last_resort = OverSaddles(origin, THOROUGH), rules_out_shooting(origin)
    if not search.explore(last_resort):
        return None
    followed = [search.follow(guess) for guess in guesses]
    families: list[list[Found]] = [[*family] for family in search.finished([r for each in followed for r in each])]
    if not families or (families[0][0].doubt and not last_resort):
        return None
    return Census(families, [row for row, routes in enumerate(followed) if not routes], search.doubt)


def _by_collocation(origin: Origin, wanted: list[Sketch]) -> list[list[Found]] | None:
    """For the orbit of a driven flow, unless a wall is touched or the best route is in doubt."""
    if not origin.period or origin.conserved:
        return None
    sketches = pushed_sketches(origin, MATTERS)
    if any(np.any(origin.beyond_walls(sketch.x) >= 0) for sketch in sketches):
        return None
    horizon = orbit.AlongEdge(Basin(origin, sketches[0].t[1] - sketches[0].t[0]))

    def finished(sketch: Sketch, known: list[Sketch]) -> Route | None:
        curve = orbit.fitted(origin, *sketch.every(horizon.step))
        curve = orbit.ending_across(origin, curve, sketch.outward / origin.unit**2)
        for goal in (descent.ROUGH, descent.FULL):
            found = descent.minimised(origin, curve, goal, horizon)
            if found is None or found.doubt == UNREACHED or np.any(origin.beyond_walls(found.curve.x) > 0):
                return None
            route, curve = Route(found, None, horizon.edge(found).across), found.curve
            if any(coincide(origin, Sketch.of(route), other) for other in known):
                return None
        return route if horizon.ends_on_the_boundary(route.minimum) else None

    families = _families(origin, sketches, wanted, finished)
    best = min((family[0] for family in families), key=lambda route: route.action, default=None)
    return families if best and not best.doubt and best.action < 1.02 * sketches[0].action else None


def _by_shooting(origin: Origin, wanted: list[Sketch]) -> list[list[Found]]:
    best = least_action(origin, None, None)
    first, reason = Sketch.of(best), exits.obstacle(origin, best)
    if best.doubt or origin.is_chaotic or reason == exits.FAMILY:
        return [[best]]

    def finished(sketch: Sketch, known: list[Sketch]) -> Extremal | None:
        if sketch is first:
            return best
        if any(coincide(origin, sketch, other, NEAR / 2) for other in known):
            return None
        u = scheme.coefficients(origin.system, scheme.forces(origin.system, sketch.t, sketch.x, sketch.momentum))
        found = best_of(origin, [Extremal(Path.guess(sketch.t, sketch.x, u, 0.0), sketch.x[-1], sketch.outward)], None)
        return None if found.doubt == UNREACHED else found

    # Without a prefactor, dearer routes add nothing to the rate.
    return _families(origin, [first, *([] if reason else pushed_sketches(origin, MATTERS))], wanted, finished)


def _families(
    origin: Origin,
    sketches: list[Sketch],
    wanted: list[Sketch],
    finished: Callable[[Sketch, list[Sketch]], Found | None],
) -> list[list[Found]]:
    """The distinct minima next to the sketches and to their symmetric images."""
    generators, known, families = symmetry.symmetries(origin, sketches[0].x[-1]), list[Sketch](), list[list[Found]]()

    def new(sketch: Sketch) -> Found | None:
        try:
            found = finished(sketch, known)
        except OutOfWork:
            raise
        except ValueError:  # One guess of many has run away.
            return None
        if found is None or any(coincide(origin, Sketch.of(found), other) for other in known):
            return None
        known.append(Sketch.of(found))
        return found

    for row, sketch in enumerate(sketches + wanted):
        if (found := new(sketch)) is None:
            continue
        if row < len(sketches) and families and found.action > MATTERS * families[0][0].action:
            continue
        families.append(family := [found])
        images = symmetry.copies(known[-1], generators, Symmetry.sketch, lambda a, b: coincide(origin, a, b))
        for copy in filter(None, map(new, images[1:])):
            if abs(copy.action / found.action - 1) <= _EQUAL:
                family.append(copy)
            else:
                families.append([copy])
    return families
