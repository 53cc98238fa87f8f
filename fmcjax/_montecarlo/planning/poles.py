"""Poles of the drift, such as the `1 / r` of a radius. They repel a walker, but a step of any length can jump one."""

import copy
import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from fmcjax._montecarlo.planning.well import Well
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, may_be_singular, quick_jit
from fmcjax._problem.model import Map, System

_REACH = 20.0  # In widths of the well.
_MOST_LINES = 64
_POINTS, _ZOOMS = 256, 3  # On a line, and how often the interval around a peak is sampled again.
# Each zoom narrows the interval by 128, so the drift at a simple pole grows a million times, and a smooth one hardly.
_DIVERGING = 300.0
_OUT_OF_REACH = 60.0  # An action over D, beyond which no walker comes.


def with_poles(well: Well) -> Well:
    """The same well, marked if there is a pole within reach along any component.

    A pole that lies across one component becomes a reflecting wall. The equation does not cross it either, or else
    has no meaning there.
    """
    system = well.system
    if isinstance(system, Map) or not may_be_singular(system):
        return well
    axes = np.flatnonzero(well.width > 0)[:_MOST_LINES]
    bounds = np.tile([-np.inf, np.inf], (system.dim, 1)) if system.bounds is None else np.array(system.bounds)
    origins = np.vstack([well.attractor.x[:1], well.scattered(0.1, 2)])
    found, walled = False, False
    for axis in axes:
        for side in (0, 1):
            place = _nearest_pole(well, origins[0], axis, side, bounds[axis, side])
            if place is None:
                continue
            found = True
            elsewhere = [_nearest_pole(well, origin, axis, side, bounds[axis, side]) for origin in origins[1:]]
            precision = 1e-5 * well.width[axis]
            is_a_plane = all(other is not None and abs(other - place) < precision for other in elsewhere)
            if is_a_plane and well.samples[1].diffusion[0, axis, axis] > 0:
                walled |= abs(place - bounds[axis, side]) > precision
                # Just inside, since float32 may round the wall itself to the far side.
                bounds[axis, side] = place + (1 - 2 * side) * (precision + 1e-6 * abs(place))
    if walled:
        system = copy.copy(system)
        system.bounds = bounds
    return dataclasses.replace(well, system=system, has_poles=True) if found else well


def _nearest_pole(well: Well, origin: np.ndarray, axis: int, side: int, wall: float) -> float | None:
    """Where the line from `origin` along `axis` first meets one: downwards for `side` 0, and upwards for 1."""
    direction, width = 2 * side - 1, well.width[axis]
    length = min(_REACH * width, abs(wall - origin[axis]))

    def along(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drift back towards the origin, and `a`."""
        x = np.tile(origin, (len(distances), 1))
        x[:, axis] += direction * distances
        drift, strength = in_batches(functools.partial(_terms, well.system._bare()), _POINTS, x)
        return -direction * drift[:, axis], strength[:, axis]

    distances = np.linspace(0, length, _POINTS)
    push, strength = along(distances)
    with np.errstate(all="ignore"):
        action = np.cumsum(np.maximum(push, 0) / strength) * distances[1] / well.D
    reachable = np.minimum(np.append(0, action[:-1]), (distances / width) ** 2 / 2) < _OUT_OF_REACH
    # The noise may end first, at a root.
    reachable &= np.append(True, np.logical_and.accumulate(strength >= 0)[:-1])
    push = np.nan_to_num(push, nan=-np.inf, posinf=np.inf)
    peaks = (push > 0) & (push > np.append(np.inf, push[:-1])) & (push >= np.append(push[1:], -np.inf))
    for peak in np.flatnonzero(peaks & reachable):
        points, place = distances, int(peak)
        for _ in range(_ZOOMS):
            points = np.linspace(points[max(place - 1, 0)], points[min(place + 1, _POINTS - 1)], _POINTS)
            closer = np.nan_to_num(along(points)[0], nan=-np.inf, posinf=np.inf)
            place = int(np.argmax(closer))
        if closer[place] > _DIVERGING * abs(push[peak - 1]):
            return float(origin[axis] + direction * points[place])
    return None


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _terms(system: System, x: Array) -> tuple[Array, Array]:
    return equation.drift(system, x, 0.0), (equation.noise_matrix(system, x, 0.0) ** 2).sum(axis=1)
