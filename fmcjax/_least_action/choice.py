"""The choice between collocation and shooting."""

import contextlib
from typing import TypeAlias

import numpy as np

from fmcjax._least_action.collocation.routes import Route, least_route
from fmcjax._least_action.cusp import route_to_a_cusp
from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.origin import MANY_COMPONENTS, Origin
from fmcjax._least_action.search import least_action

Found: TypeAlias = Extremal | Route

# Shooting costs the cube of the dimension, times the ratio of the fastest rate to the slowest. From here it is slow ...
_FAR_APART = 50
_TOO_MANY = 32  # ... and beyond this too slow for a second opinion.


def best_path(origin: Origin, end: np.ndarray | None, t_end: float | None) -> Found:
    """The best path to `end`, or out of the basin, that is found."""
    found = _smooth_path(origin, end, t_end)
    return (over_a_cusp(origin, found) if end is None else None) or found


def over_a_cusp(origin: Origin, found: Found) -> Route | None:
    """The same way out, solved as it should be if the basin ends at a jump of the drift."""
    if isinstance(found, Route):
        return None if found.saddle else route_to_a_cusp(origin, found.minimum.curve.x)
    return route_to_a_cusp(origin, found.path.x)


def _smooth_path(origin: Origin, end: np.ndarray | None, t_end: float | None) -> Found:
    if not suits_collocation(origin):
        return least_action(origin, end, t_end)
    last_resort = rules_out_shooting(origin)
    route = least_route(origin, end, last_resort)
    if route is None and origin.is_too_stiff:
        sought = f"path to end={end.tolist()}" if end is not None else f"saddle out of the basin of {origin.attractor}"
        raise ValueError(
            f"No {sought} was found, and the time scales of the model lie too far apart to search by explicit steps. "
            "Eliminate the fast variables, or average over the fast oscillation."
        )
    if route is None:
        return least_action(origin, end, t_end)
    if route.doubt and not last_resort:
        with contextlib.suppress(ValueError):
            return least_action(origin, end, t_end)
    return route


def suits_collocation(origin: Origin) -> bool:
    is_slow = (
        origin.system.dim >= MANY_COMPONENTS or origin.attractor.fastest_rate * origin.relaxation_time > _FAR_APART
    )
    return origin.is_isolated_point and is_slow


def rules_out_shooting(origin: Origin) -> bool:
    return origin.is_too_stiff or origin.system.dim > _TOO_MANY
