"""Poles of the drift, such as the `1 / r` of a radius. They repel a walker, but a step of any length can jump one."""

import copy
import dataclasses
import functools
import itertools

import jax
import numpy as np
from jax import Array

from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.boundaries import Planes, Walls
from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, linearise, may_be_singular, quick_jit
from fmcjax._problem.model import Map, System

_REACH = 20.0  # In widths of the well.
_MOST_LINES = 64
_POINTS, _ZOOMS = 256, 3  # On a line, and how often the interval around a peak is sampled again.
# Each zoom narrows the interval by 128, so the drift at a simple pole grows a million times, and a smooth one hardly.
_DIVERGING = 300.0
_PRECISION = 1e-5  # Of a pole's place, in widths of the well.
_OUT_OF_REACH = 60.0  # An action over D, beyond which no walker comes.


def with_poles(well: Well) -> Well:
    """The same well, with any poles that lie within reach along its components.

    A pole on a plane becomes a reflecting wall. The equation does not cross it either, or else has no meaning there.
    """
    system = well.system
    if isinstance(system, Map) or not may_be_singular(system):
        return well
    bounds = np.tile([-np.inf, np.inf], (system.dim, 1)) if system.bounds is None else np.array(system.bounds)
    origins = np.vstack([well.attractor.x[:1], well.scattered(0.1, 2)])
    found, curved, planes = False, False, list[tuple[np.ndarray, float]]()
    for axis, side in itertools.product(np.flatnonzero(well.width > 0)[:_MOST_LINES], (0, 1)):
        place = _nearest_pole(well, origins[0], axis, side, bounds[axis, side])
        if place is None:
            continue
        found = True
        places = [place, *(_nearest_pole(well, origin, axis, side, bounds[axis, side]) for origin in origins[1:])]
        if None in places:  # It is a point or a line, which walkers go round.
            continue
        points = origins.copy()
        points[:, axis] = places
        plane = _plane_through(well, points, axis, side)
        curved |= plane is None
        if plane is not None and not any(
            np.allclose(plane[0] * well.width, n * well.width, atol=1e-3) for n, _ in planes
        ):
            planes.append(plane)
    if not found:
        return well
    return _walled(dataclasses.replace(well, has_poles=True, has_curved_pole=curved), bounds, planes)


def pole_cautions(well: Well, with_substeps: bool) -> tuple[str, ...]:
    if well.has_poles and not with_substeps:
        return (
            "The drift has a pole, from beside which a whole step can throw a walker any distance. Leave out dt and "
            "levels, so that walkers take shorter steps there.",
        )
    if not well.has_curved_pole:
        return ()
    return (
        "The drift has a pole on a curved surface, which a step can cross though the equation may not. Use the "
        "distance from that surface as a component, so that it becomes a wall.",
    )


def _plane_through(well: Well, points: np.ndarray, axis: int, side: int) -> tuple[np.ndarray, float] | None:
    """The inward normal and the offset of a plane just short of these points of a pole, if they lie on one.

    Beside a pole, the gradient of the drift is that of the distance to it.
    """
    inwards = (1 - 2 * side) * np.eye(well.system.dim)[axis]
    gradient = linearise(well.system, points[:1] + _PRECISION * well.width * inwards).jacobian[0, axis] * well.width
    gradient = np.where(np.abs(gradient) > _PRECISION**0.5 * np.abs(gradient).max(), gradient, 0)
    normal = np.divide(gradient, well.width, out=np.zeros_like(gradient), where=well.width > 0)
    normal *= np.sign(normal @ inwards) / np.linalg.norm(gradient)
    if not np.ptp(points @ normal) < _PRECISION:
        return None
    # Float32 may round a state on the pole itself to the far side.
    return normal, float(points[0] @ normal + _PRECISION + 1e-6 * np.abs(points[0]) @ np.abs(normal))


def _walled(well: Well, bounds: np.ndarray, planes: list[tuple[np.ndarray, float]]) -> Well:
    """A plane across one component goes into the model's `bounds`. One with no noise across it needs no wall."""
    before, oblique = bounds.copy(), []
    for normal, offset in planes:
        if not normal @ well.samples[1].diffusion[0] @ normal > 0:
            continue
        axis, *others = np.flatnonzero(normal)
        if others:
            oblique.append((normal, offset))
        else:
            bounds[axis, int(normal[axis] < 0)] = offset / normal[axis]
    system = well.system
    if not np.array_equal(bounds, before):
        system = copy.copy(system)
        system.bounds = bounds
    walls = (Walls(Planes(*map(np.array, zip(*oblique, strict=True)))),) if oblique else ()
    return dataclasses.replace(well, system=system, oblique_walls=walls)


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
