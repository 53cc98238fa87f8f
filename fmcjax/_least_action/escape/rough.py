"""The routes alone, quickly and roughly, as a guide for a sampler."""

import numpy as np

from fmcjax._least_action.choice import suits_collocation
from fmcjax._least_action.escape.over_saddles import QUICK, OverSaddles
from fmcjax._least_action.escape.pushed import pushed_sketches
from fmcjax._least_action.escape.sketch import Sketch
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scales import OutOfWork
from fmcjax._problem.model import System
from fmcjax._support.precision import cast, float64_on_host

_MARGIN, _TIE = 1.5, 1.015  # Ratios of actions.


def rough_routes(model: System, budget: float = 10.0) -> list[Sketch]:
    """The ways out of the basin of the first row of `start`, cheapest first, to about a percent; none on failure.

    `budget` is in seconds of a typical core, without compilation. It is counted and not timed, so results repeat.
    """
    with float64_on_host(), np.errstate(all="ignore"):
        system = cast(model._now(), np.float64)
        system.start = np.atleast_2d(system.start)[0]
        try:
            found = sorted(_sketches(Origin(system, most_work=1e6 * budget)), key=lambda sketch: sketch.action)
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
    return pushed_sketches(origin, _MARGIN, tie=_TIE)
