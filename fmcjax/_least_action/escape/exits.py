"""Whether a route ends on an isolated saddle or periodic orbit, as the theory of the prefactor needs."""

import numpy as np

from fmcjax._least_action.basin import Basin, Edge
from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.cusp import jump_on
from fmcjax._least_action.escape.kinks import KINK, has_kink
from fmcjax._least_action.escape.sketch import Sketch
from fmcjax._least_action.origin import Origin
from fmcjax._problem.evaluation import linearise

CYCLE = "it ends on an unstable cycle or torus, or in chaos, where the prefactor oscillates with ln D"
FAMILY = "it ends on a continuous family of saddles that is no loop or sphere of like ones, or on one about to split"
FLAT = "the top of its barrier is too flat, so that walkers diffuse across it"
CUSP = "it ends at a cusp, where the drift jumps"
CHAOS = "it leaves a chaotic attractor"

_NEUTRAL = 3e-3  # A rate of the saddle, relative to the slower of its growth and the attractor's relaxation.
_CLOSE = 0.02  # In lengths of the path.
_LONGEST = 8  # Laps of the attractor, after which an unstable orbit must repeat.


def obstacle(origin: Origin, found: Found) -> str | None:
    """Why the route can have no prefactor, if it or its ends show that."""
    if origin.is_chaotic:
        return CHAOS
    if origin.family and origin.family.is_curved:
        return FAMILY
    sketch = Sketch.of(found)
    if (
        origin.is_isolated_point
        and jump_on(origin, sketch.x[-1] + np.outer([-1.1e-3, 1e-3], sketch.outward)) is not None
    ):
        return CUSP
    if has_kink(origin, sketch):
        return KINK
    if isinstance(found, Route) and found.saddle is not None:
        return FLAT if found.saddle.is_flat else FAMILY if neutral_modes(origin, found.saddle.jacobian) > 0 else None
    if origin.is_too_stiff:
        return CYCLE
    h = origin.time_step(origin.fastest_rate(sketch.x, sketch.t))
    tick, laps = origin.steps(0.0, h), _LONGEST * origin.lap * (origin.is_map or origin.period is not None)
    steps, size = origin.steps(10 * origin.relaxation_time + laps, h), origin.norm(sketch.outward)
    if (slid := Basin(origin, h).slide(Edge(sketch.x[-1], sketch.outward), sketch.t[-1], steps)) is None:
        return CYCLE
    x = slid[0]
    if laps:
        earlier = x[-1 - tick :: -tick][: round(laps / h / tick)]
        return None if origin.norm(earlier - x[-1]).min() < _CLOSE / 10 * size else CYCLE
    local = linearise(origin.smooth, x[-1:])
    speed = origin.norm(local.drift[0] - origin.attractor.velocity)
    if speed * origin.relaxation_time > _CLOSE * size:
        return CYCLE
    return FAMILY if neutral_modes(origin, local.jacobian[0]) > 0 else None


def neutral_modes(origin: Origin, jacobian: np.ndarray) -> int:
    """How many more a saddle has than the attractor."""
    rates = np.linalg.eigvals(jacobian).real
    neutral = np.sum(np.abs(rates) < _NEUTRAL * min(rates.max(), 1 / origin.relaxation_time))
    return int(neutral - origin.conserved - len(origin.attractor.free))
