"""The routes alone, quickly and roughly, as a guide for a sampler."""

import functools

import numpy as np

from fmcjax._least_action.choice import suits_collocation
from fmcjax._least_action.escape import symmetry
from fmcjax._least_action.escape.over_saddles import QUICK, OverSaddles
from fmcjax._least_action.escape.pushed import pushed_sketches
from fmcjax._least_action.escape.sketch import NEAR, Sketch, coincide
from fmcjax._least_action.escape.symmetry import Symmetry
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import from_first_row
from fmcjax._least_action.scales import OutOfWork
from fmcjax._problem.model import System
from fmcjax._support.precision import cast, float64_on_host

_MARGIN, _TIE = 1.5, 1.015  # Ratios of actions.


def rough_routes(model: System) -> list[Sketch]:
    """The ways out of the basin of the first row of `start`, cheapest first, to about a percent; none on failure."""
    with float64_on_host(), np.errstate(all="ignore"):
        system = cast(from_first_row(model)._now(), np.float64)
        try:
            found = sorted(_sketches(Origin(system, hold_still=True)), key=lambda sketch: sketch.action)
        except ValueError:
            return []
    return [sketch for sketch in found if sketch.action <= _MARGIN * found[0].action]


def _sketches(origin: Origin) -> list[Sketch]:
    if suits_collocation(origin):
        search = OverSaddles(origin, QUICK)
        try:
            if search.explore(last_resort=True):
                return search.sketches()
        except OutOfWork:
            return search.sketches()
    origin.require_explicit_steps()
    origin.may_be_chaotic = (
        origin.is_map
    )  # Waiting out transient chaos would double the work, to move the end a little.
    sketches, same = pushed_sketches(origin, _MARGIN, tie=_TIE), functools.partial(coincide, origin, tolerance=NEAR)
    generators, found = symmetry.symmetries(origin, sketches[0].x[-1]), list[Sketch]()
    for sketch in sketches:
        if not any(same(sketch, other) for other in found):
            found += symmetry.copies(sketch, generators, Symmetry.sketch, same)
    return found
