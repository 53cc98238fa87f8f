"""Whether each set looks like a half-space over the length of one step. Only then does the Brownian bridge hold."""

from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.flow import mirrored
from fmcjax._problem.evaluation import Local, linearise
from fmcjax._problem.sets import Sets

_ORIGINS, _CLOUD = 32, 128  # States that are moved onto each set, and states around each of those.
_NEWTON_STEPS, _ON_THE_SURFACE = 24, 1e-6  # The second is a share of the first value of `to`.
_KICKS = 1.5  # The cloud's standard deviation.


class SurfacePoints(NamedTuple):
    """States on the surface of one set, with the derivatives of `to` and the equation there."""

    which: int
    x: np.ndarray
    t: np.ndarray
    normal: np.ndarray
    speed: np.ndarray
    local: Local


def surfaces(well: Well, sets: Sets, x: np.ndarray, t: np.ndarray, until: float | None) -> list[SurfacePoints]:
    """By Newton's method from the states `x`. A set on which it finds no state is left out."""
    rows = np.linspace(0, len(x) - 1, min(len(x), _ORIGINS if well.system.dim <= 16 else 8)).astype(int)
    with np.errstate(all="ignore"):
        found = [_surface(well, sets, which, x[rows], t[rows], until) for which in range(sets.count)]
    return [surface for surface in found if surface is not None]


def is_level(sets: Sets, x: np.ndarray, t: np.ndarray) -> bool:
    """Whether `to` has no gradient at any of these states, as a `jnp.where` of constants has none."""
    return not sets.moving and not sets.gradients(x, t).any()


def curved_share(well: Well, sets: Sets, surface: SurfacePoints, dt: float, until: float | None) -> float:
    """The share of the states within a step of the surface that its tangent planes put on the wrong side."""
    random, local = np.random.default_rng(0), surface.local
    values, vectors = np.linalg.eigh(np.nan_to_num(local.diffusion))
    roots = vectors * np.sqrt(2 * well.D * dt * values.clip(min=0))[:, None]
    shape = (len(surface.x), _CLOUD)
    delays = np.clip(surface.t[:, None] + dt * random.uniform(-1, 1, shape), 0, until or np.inf) - surface.t[:, None]
    # A drift that is faster than the step is for the substeps, which its rate calls for.
    carried = np.clip(np.nan_to_num(local.drift) * dt, -well.width, well.width)[:, None]
    moves = _KICKS * random.standard_normal((*shape, well.system.dim)) @ roots.mT + carried * delays[..., None] / dt
    cloud = (surface.x[:, None] + moves).reshape(-1, well.system.dim)
    inside = sets.values(cloud, (surface.t[:, None] + delays).ravel())[:, surface.which].reshape(shape) >= 0
    expected = np.sum(moves * surface.normal[:, None], axis=2) + delays * surface.speed[:, None]
    return float(np.mean((inside != (expected > 0)) & (expected != 0)))


def _surface(
    well: Well, sets: Sets, which: int, x: np.ndarray, t: np.ndarray, until: float | None
) -> SurfacePoints | None:
    duration = until or well.system.period or well.attractor.relaxation_time
    widths = np.where(well.width > 0, well.width, 1e-3 * well.width.max())

    def derivatives(x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, normal = sets.values(x, t)[:, which], sets.gradients(x, t)[:, which]
        moment = 1e-7 * duration
        speed = (value - sets.values(x, t - moment)[:, which]) / moment if sets.moving else 0 * t
        return value, np.nan_to_num(normal), np.nan_to_num(speed)

    value, normal, speed = derivatives(x, t)
    precision = _ON_THE_SURFACE * np.nanmax(np.abs(value), initial=0)
    for _ in range(_NEWTON_STEPS):
        going = (np.abs(value) > precision) & (normal.any(axis=1) | (speed != 0))
        if not going.any():
            break
        # Time moves only where the state alone cannot reach the set, as before it opens.
        waits = going & ~normal.any(axis=1)
        t = np.clip(t - np.where(waits, value / speed, 0), 0, until or np.inf)
        direction = normal * widths**2
        length = np.where(going & ~waits, value / np.sum(normal * direction, axis=1), 0)
        x = x - length[:, None] * direction
        value, normal, speed = derivatives(x, t)
    there = (np.abs(value) <= precision) & np.all(np.abs(mirrored(well.system, x) - x) <= 1e-3 * widths, axis=1)
    if not there.any():
        return None
    x, t = x[there], t[there]
    return SurfacePoints(which, x, t, normal[there], speed[there], linearise(well.system, x, t))
