"""The closed curves on which rays start, so close to an attractor or a saddle that the action is quadratic."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_lyapunov

from fmcjax._rays.hamilton import DEPARTURE, WEIGHT, Q
from fmcjax._rays.invariant_sets import Cycle, Saddle
from fmcjax._rays.plane import Plane, cross, dot, norm, normal, quadratic

_POINT_RADIUS = 1e-4
_CYCLE_RADIUS = 3e-4  # Wider, since the ring must stand clear of the error in the cycle itself.
_NODES = 1024
_NODES_PER_RAY = 8


class Ring(NamedTuple):
    """The first states of rays, in order. The last is the first again, a whole turn later."""

    label: np.ndarray
    y: np.ndarray
    tangent: np.ndarray  # The derivative of `y` by `label`.
    centre: np.ndarray  # For each ray, the point of the attractor or saddle that it leaves.
    centre_action: float
    saddle: Saddle | None = None  # The one that the rays leave, if any.


def around_point(plane: Plane, point: np.ndarray) -> list[Ring]:
    _, jacobian, diffusion = (field[0] for field in plane.local(point[None]))
    covariance = solve_continuous_lyapunov(jacobian, -2 * diffusion)
    if not np.linalg.det(covariance) > 1e-12 * np.prod(np.diag(covariance)) > 0:
        raise _no_width()
    hessian = np.linalg.inv(covariance)
    return [_ellipse(plane, point, hessian, hessian, _POINT_RADIUS, 0.0, np.linalg.slogdet(hessian)[1] / 2)]


def around_saddle(plane: Plane, saddle: Saddle, action: float, side: float) -> Ring:
    """The rays that go on from a saddle: downhill at no cost, and uphill along its stable direction.

    They carry a unit flux down the given `side`, once the prefactor is divided by the departure.
    """
    along, across = duals = np.linalg.inv(saddle.modes)
    hessian = np.outer(across, across) / saddle.variances[1]
    log_prefactor = np.linalg.slogdet(duals)[1] - np.log(saddle.growth) - np.log(saddle.variances).sum() / 2
    ring = _ellipse(plane, saddle.q, hessian, np.eye(2), saddle.radius / 2, action, log_prefactor)
    downhill = side * along / np.sqrt(saddle.variances[0])
    ring.y[:, DEPARTURE] = (ring.y[:, Q] - saddle.q) @ downhill
    ring.tangent[:, DEPARTURE] = ring.tangent[:, Q] @ downhill
    return ring._replace(saddle=saddle)


def around_cycle(plane: Plane, cycle: Cycle) -> list[Ring]:
    """One ring on each side."""
    if not cycle.variance.min() > 0:
        raise _no_width()
    across = normal(cycle.drift)
    # In units of the cycle's width the rays recede at this rate. It can touch zero, so the ring leans against it.
    recession = quadratic(plane.local(cycle.q).diffusion, across) / cycle.variance
    lean = cumulative_trapezoid(recession, cycle.t, initial=0)
    lean -= lean[-1] * cycle.t / cycle.t[-1]
    xi = np.sqrt(cycle.variance) * np.exp(lean / max(np.ptp(lean), 2))
    xi *= _CYCLE_RADIUS / np.max(xi / norm(across))
    log_prefactor = -np.log(cycle.variance) / 2 - np.log(cycle.t[-1])
    rings = []
    for side in (1, -1):
        offset, p = (across * (side * xi / scale)[:, None] for scale in (dot(across, across), cycle.variance))
        rings.append(_ring(plane, cycle.t, cycle.q, offset, p, 0.0, log_prefactor))
        rings[-1].y[:, DEPARTURE] = side
    return rings


def _ellipse(
    plane: Plane,
    point: np.ndarray,
    hessian: np.ndarray,
    metric: np.ndarray,
    radius: float,
    action: float,
    log_prefactor: float,
) -> Ring:
    """A contour of a Lyapunov function. Every ray crosses it, whereas some may graze a contour of the action."""
    _, jacobian, diffusion = (field[0] for field in plane.local(point[None]))
    form = solve_continuous_lyapunov((jacobian + 2 * diffusion @ hessian).T, metric)
    axes = np.linalg.cholesky(np.linalg.inv(form))
    axes *= radius / np.linalg.norm(axes, 2)
    # An arbitrary first angle keeps rays off lines of symmetry, where cell centres would lie on two triangles.
    angle = 0.1 + np.linspace(0, 2 * np.pi, _NODES + 1)
    offset = np.column_stack([np.cos(angle), np.sin(angle)]) @ axes.T
    return _ring(plane, angle, np.broadcast_to(point, offset.shape), offset, offset @ hessian, action, log_prefactor)


def _ring(
    plane: Plane,
    label: np.ndarray,
    centre: np.ndarray,
    offset: np.ndarray,
    p: np.ndarray,
    action: float,
    log_prefactor: np.ndarray | float,
) -> Ring:
    q = centre + offset
    drift, _, diffusion = plane.local(q)
    velocity = drift + 2 * dot(diffusion, p[:, None])
    p = p - velocity * ((dot(p, drift) + quadratic(diffusion, p)) / dot(velocity, velocity))[:, None]
    y = np.column_stack([q, p, action + dot(p, offset) / 2, np.zeros((len(q), 3))])
    tangent = _derivative(label, y)
    spreading = cross(velocity, tangent[:, Q])
    y[:, WEIGHT] = log_prefactor + np.log(np.abs(spreading)) / 2
    tangent[:, WEIGHT] = _derivative(label, y[:, WEIGHT, None])[:, 0]
    sign = int(np.sign(np.median(spreading)))  # Rays are ordered so that spreading is positive before a caustic.
    rays = slice(None, None, sign * _NODES_PER_RAY)
    return Ring(sign * label[rays], y[rays], sign * tangent[rays], centre[rays], action)


def _derivative(label: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of columns that repeat, apart from a whole turn of an axis that wraps."""
    trend = (y[-1] - y[0]) / (label[-1] - label[0])
    level = y - y[0] - np.outer(label - label[0], trend)
    level[-1] = 0
    return CubicSpline(label, level, bc_type="periodic")(label, 1) + trend


def _no_width() -> ValueError:
    return ValueError(
        "The noise does not spread the state in every direction around the attractor, directly or through the drift, "
        "so the density has no width there and no rays leave it. Give σ another nonzero entry, drop the component "
        "that does not fluctuate, or use simulate."
    )
