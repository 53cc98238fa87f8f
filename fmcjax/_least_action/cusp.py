"""A basin that ends where the drift jumps. There is no saddle: the path meets the boundary with its force still on."""

import functools

import numpy as np
from jax import Array

from fmcjax._least_action.arrival.departure import Departure
from fmcjax._least_action.arrival.search import least_arrival
from fmcjax._least_action.arrival.target import Region
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.origin import Origin
from fmcjax._noiseless.settling import returning
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.sets import Sets
from fmcjax._support.snapshot import Snapshot

_STRETCHES, _HALVINGS = 64, 36
_OVERSHOOT = 0.2  # How far past the end of a rough path to look, as a share of its size.
_ASIDE = 1e-4  # The same for the lines that find the slope of the boundary.
_PLANES = 6  # Tangent to a boundary that bends.
_MOST_COMPONENTS = 64


def jump_on(origin: Origin, x: np.ndarray) -> np.ndarray | None:
    """Where the drift jumps on a broken line, if it does."""
    arc = np.append(0, np.cumsum(origin.norm(np.diff(x, axis=0))))
    x = np.column_stack([np.interp(np.linspace(0, arc[-1], _STRETCHES), arc, column) for column in x.T])
    changes = origin.norm(np.diff(linearise(origin.smooth, x).drift, axis=0))
    row = np.argmax(changes - np.minimum(np.append(changes[1:], np.inf), np.append(np.inf, changes[:-1])))
    low, high = x[row : row + 2]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        early, late = origin.norm(np.diff(linearise(origin.smooth, np.array([low, middle, high])).drift, axis=0))
        if not early + late > changes[row] / 20:  # What is only steep goes away.
            return None
        low, high = (low, middle) if early > late else (middle, high)
    return high


def route_to_a_cusp(origin: Origin, rough: np.ndarray) -> Route | None:
    """The least action to the jump at which the states `rough` leave the basin, if that is how they leave it."""
    if not origin.is_isolated_point or origin.system.dim > _MOST_COMPONENTS or not np.isfinite(rough).all():
        return None
    home = origin.attractor.x[0]
    x = jump_on(origin, np.vstack([rough, rough[-1] + _OVERSHOOT * (rough[-1] - home)]))
    for _ in range(_PLANES):
        if x is None or not _is_the_boundary(origin, x) or (normal := _normal(origin, x)) is None:
            return None
        target = Region(Sets(Snapshot(functools.partial(_beyond, x, normal), home, 0.0)))
        trial = least_arrival(Departure.from_attractor(origin, target, progress=False), target).trial
        if trial is None:
            return None
        end, across = trial.aim.x, normal * origin.unit**2 * origin.norm(x - home)
        route, x = Route(trial.minimum, None, across), jump_on(origin, end + _OVERSHOOT * np.outer([-1, 1], across))
        if x is not None and origin.norm(x - end) < 1e-5 * origin.norm(across):
            return route
    return route.doubted("it ends where the drift jumps, on a boundary that bends too much")


def _beyond(point: np.ndarray, normal: np.ndarray, x: Array, t: Array) -> Array:
    return (x - point) @ normal


def _is_the_boundary(origin: Origin, x: np.ndarray) -> bool:
    sides = x + 1e-3 * np.outer([-1, 1], x - origin.attractor.x[0])
    D = 1e-4 * float(origin.norm(x - origin.attractor.x[0])) ** 2
    return returning(origin.system, None, origin.attractor, D, sides, 0.0).tolist() == [True, False]


def _normal(origin: Origin, x: np.ndarray) -> np.ndarray | None:
    """Outwards, from where lines beside that from the attractor meet the jump."""
    way = x - origin.attractor.x[0]
    slopes = []
    for aside in _ASIDE * origin.norm(way) * np.diag(origin.unit):
        if (met := jump_on(origin, x + aside + np.outer([-0.011, 0.01], way))) is None:
            return None
        slopes.append(-np.sum((met - x - aside) * way / origin.unit**2))
    return np.array(slopes) / np.linalg.norm(slopes) / origin.unit
