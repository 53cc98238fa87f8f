"""The saddles and cycles of the noiseless motion in the plane, with the Gaussian widths that noise gives them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

from fmcjax._noiseless import flow
from fmcjax._noiseless.attractor import Attractor, find_attractor
from fmcjax._problem import equation
from fmcjax._problem.model import Model, System
from fmcjax._rays.plane import Plane, cross, dot, norm, normal, quadratic
from fmcjax._support.precision import float64_on_host

REACH = 1.0  # Rays are followed, and boundaries sought, this many lengths of the grid beyond its edges.
_SEEDS = 32
_NODES_PER_STEP = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Saddle:
    """A saddle point. The first mode is the unstable one, and the second the stable one."""

    q: np.ndarray
    growth: float  # The unstable eigenvalue.
    modes: np.ndarray  # The eigenvectors, as columns.
    variances: np.ndarray  # `a / |eigenvalue|` along each mode.
    radius: float  # Within it the motion counts as linear.


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A closed orbit, at increasing times over one lap with both ends.

    Across it, the coordinate is `ξ = normal(drift) · δq`. Near a stable cycle the action is `ξ² / (2 variance)`,
    and near an unstable one that is the action still needed to reach it.
    """

    t: np.ndarray
    q: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    exponent: float  # The mean rate at which neighbours approach or recede.


class Landmarks:
    """A set of points, in which to find the nearest to any other."""

    def __init__(self, plane: Plane, points: np.ndarray, scale: np.ndarray | float = 1.0) -> None:
        self._wraps, self._scale = plane.wraps, scale
        # The tree takes a box of size zero for an axis that does not wrap.
        self._tree = KDTree(self._scaled(points), boxsize=plane.wraps / scale)

    def nearest(self, q: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
        """The distance in units of `scale`, infinite beyond `within`, and the index of the landmark."""
        return self._tree.query(self._scaled(q), distance_upper_bound=within)

    def _scaled(self, q: np.ndarray) -> np.ndarray:
        return np.where(self._wraps > 0, q % 1 * (1 - 1e-12), q) / self._scale


def find_saddles(plane: Plane, attractor: np.ndarray) -> list[Saddle]:
    """The saddles within reach, by Newton's method from seeds all over the grid and around the attractor's points."""
    if plane.kind == "driven":
        return []
    side = np.linspace(-0.5, 0.5, _SEEDS)
    square = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    q = np.concatenate([0.5 + square, 0.5 + (1 + 2 * REACH) * square[::3], attractor[0] + square[::3] / 8])
    for _ in range(40):
        drift, jacobian, _ = plane.local(q)
        determinant = cross(jacobian[:, 0], jacobian[:, 1])
        step = np.column_stack([cross(drift, jacobian[..., 1]), cross(jacobian[..., 0], drift)]) / determinant[:, None]
        q = q - step / np.maximum(1, 8 * norm(step))[:, None]
    q = q[(norm(step) < 1e-8) & (determinant < 0) & np.all(plane.overshoot(q) < REACH, axis=1)]
    saddles = []
    while len(q):
        _, jacobian, diffusion = (field[0] for field in plane.local(q[:1]))
        rates, modes = (part.real for part in np.linalg.eig(jacobian))  # NumPy 2.5 types even real ones complex.
        rates, modes = rates[np.argsort(-rates)], modes[:, np.argsort(-rates)]
        distance = norm(plane.offset(attractor, q[0])).min()
        if np.abs(rates).min() > 1e-6 * plane.rate:
            variances = quadratic(diffusion, np.linalg.inv(modes)) / np.abs(rates)
            saddles.append(Saddle(q[0], rates[0], modes, variances, 3e-3 * distance))
        q = q[norm(plane.offset(q, q[0])) > 1e-3 * distance]
    return saddles


def origin_of(plane: Plane, q: np.ndarray) -> Attractor | None:
    """The set from which the motion through `q` came, as an attractor of the reversed motion, if there is one."""
    x, t = plane.state(q)
    model = flow.without_walls(plane.model)
    if plane.kind == "driven":  # The search for an attractor starts at phase zero.
        t = t % model.period
        steps = int(256 + 20 * t * plane.rate)
        x = flow.trajectories(model, x[None], t, -t / steps, 1, steps)[0, 0]
    try:
        with float64_on_host():
            backwards = Model(_reversed_drift, x, params=model, period=model.period)._now()
        return find_attractor(backwards, x, (plane.wraps * plane.lengths)[: model.dim])
    except ValueError:
        return None


def _reversed_drift(x: Array, t: Array, model: System) -> Array:
    return -equation.drift(model, x, -t)


def close_cycle(plane: Plane, attractor: Attractor, direction: int) -> Cycle:
    """Newton's method on the start and period of an orbit that attracts when time runs in `direction`."""
    assert attractor.period is not None
    rough = plane.place(attractor.x, direction * attractor.t)
    start, period = rough[0], attractor.period
    local = plane.local(rough)
    unit = quadratic(local.diffusion, normal(local.drift)).mean() / plane.rate or 1.0

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        return np.asarray(_transverse_motion(on_device, y, direction, unit))

    with float64_on_host():
        on_device = jax.device_put(plane)
        for _ in range(6):
            lap = solve_ivp(slope, (0, period), [*start, 0, 0], "DOP853", dense_output=True, rtol=1e-11, atol=1e-11)
            miss, log_multiplier = plane.offset(lap.y[:2, -1], start), lap.y[2, -1]
            if norm(miss) < 1e-9:
                break
            drift = direction * plane.local(start[None]).drift[0]
            across = np.array([1.0, 0.0]) if plane.kind == "driven" else normal(drift)
            along, aside = np.linalg.solve(np.column_stack([drift, across]), miss)
            start, period = start - aside * across / np.expm1(log_multiplier), period - along
    t = np.interp(np.arange((len(lap.t) - 1) * _NODES_PER_STEP + 1) / _NODES_PER_STEP, np.arange(len(lap.t)), lap.t)
    y = lap.sol(t).T
    variance = unit * (y[:, 3] - np.exp(2 * y[:, 2]) * y[-1, 3] / np.expm1(2 * log_multiplier))
    q = (y[:, :2] - np.outer(t / t[-1], miss))[::direction]
    return Cycle(direction * t[::direction], q, plane.local(q).drift, variance[::direction], -log_multiplier / t[-1])


@jax.jit
def _transverse_motion(plane: Plane, y: Array, direction: int, unit: float) -> Array:
    """The rates of change of the position, of the log of the multiplier, and of the variance of ξ in `unit`."""
    q, variance = y[:2], y[3]
    drift = direction * plane.drift(q)
    divergence = direction * jnp.trace(jax.jacfwd(plane.drift)(q))
    across = jnp.array([-drift[1], drift[0]])
    forcing = dot(across, dot(plane.diffusion(q), across)) / unit
    return jnp.append(drift, jnp.array([divergence, 2 * (divergence * variance + forcing)]))
