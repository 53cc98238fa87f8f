"""Whether a stretch of autonomous motion, `states` at steps of `h`, ends at a fixed point, and at which."""

import numpy as np

from fmcjax._noiseless import flow
from fmcjax._noiseless.neutral import newton_step, null_modes
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import System

_AMPLITUDES = 16


def reached(system: System, states: np.ndarray, h: float, floor: np.ndarray) -> np.ndarray | None:
    """The fixed point at which the motion has stopped, to within `floor` in each component."""
    if touches_a_wall(system, states[-1:]):  # The drift does not vanish there, so only stopping tells.
        return states[-1] if np.all(np.ptp(states[-1024:], axis=0) <= floor) else None
    stride = h * np.abs(linearise(system, states[-8:]).drift).max()
    if stride > 1e3 * floor.max() and np.ptp(states[-1024:], axis=0).max() < 3 * stride:
        # At a jump in the drift, as at the bottom of a V, the steps stall or chatter within their own length.
        point = states[-1]
        for shorter in h * np.array([1e-3, 1e-6, 1e-9, 1e-12]):
            point = flow.trajectories(system, point[None], 0.0, shorter, len(states))[-1, 0]
        return point
    rounding = 1e-15 * np.abs(states[-1]).max()
    if np.any(np.ptp(states[-8:], axis=0) > floor + rounding):
        return None
    point = newton(system, states[-1])
    return point if np.all(np.abs(point - states[-1]) <= 1e3 * floor + 1e2 * rounding) else None


def carried_along(system: System, states: np.ndarray) -> bool:
    """Whether the motion has become steady, as that of phases that have locked and turn on together."""
    local = linearise(system, states[:: len(states) // 8][4:])
    speed = np.abs(local.drift).max()
    steady = np.ptp(local.drift, axis=0).max() < 1e-9 * speed and np.ptp(states[-8:], axis=0).any()
    return bool(steady and np.isfinite(local.jacobian).all() and null_modes(local.jacobian[-1]).right.size)


def touches_a_wall(system: System, x: np.ndarray) -> bool:
    return system.bounds is not None and bool(np.any((x <= system.bounds[:, 0]) | (x >= system.bounds[:, 1])))


def approached(system: System, states: np.ndarray, h: float) -> np.ndarray | None:
    """The fixed point that stiff or weakly damped motion is bound for, but would take too long to reach.

    It must draw in states at every amplitude up to the present one, each at a fair part of its linear rate. A cycle
    or another fixed point on the way would slow those near it.
    """
    point = newton(system, states.mean(axis=0))
    jacobian = linearise(system, point[None]).jacobian[0]
    present = linearise(system, states[-1:]).jacobian[0]
    if not np.isfinite([jacobian, present]).all() or touches_a_wall(system, point):
        return None
    conserved = len(null_modes(present).left)  # Linear in the state, or the Jacobian would not be singular here.
    quarter = len(states) // 4
    expected = -np.sort(np.linalg.eigvals(jacobian).real)[-1 - conserved] * h * quarter
    scale = np.abs(states - point).max(axis=0) + 1e-12 * np.abs(states).max()

    def shrinks(x: np.ndarray) -> bool:
        distance = np.linalg.norm((x - point) / scale, axis=-1)
        earlier, later = distance[-2 * quarter : -quarter].max(axis=0), distance[-quarter:].max(axis=0)
        return bool(np.all(later <= earlier * np.exp(-expected / 5) + 1e-9))

    # The steps themselves damp an oscillation by about 1e-5 in this time. With fast decay, waiting is cheaper.
    if not 2e-4 < expected < 1 or not shrinks(states):
        return None
    ray = point + np.linspace(0, 1, _AMPLITUDES + 1)[1:, None] * (states[-1] - point)
    with np.errstate(over="ignore", invalid="ignore"):
        return point if shrinks(flow.trajectories(system, ray, 0.0, h, len(states))) else None


def newton(system: System, x: np.ndarray) -> np.ndarray:
    before = np.inf
    for _ in range(60):
        local = linearise(system, x[None])
        if not (np.isfinite(local.jacobian).all() and np.isfinite(local.drift).all() and local.drift.any()):
            break
        correction = newton_step(local.jacobian[0], local.drift[0])
        x, size = x - correction, np.abs(correction).max()
        if np.all(np.abs(correction) <= 1e-15 * np.abs(x)) or before <= size <= 1e-12 * np.abs(x).max():
            break
        before = size
    return x
