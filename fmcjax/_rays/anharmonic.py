"""How far the prefactor of a rate is off because the drift is not linear within the noise's reach of its two ends.

The prefactor has a Gaussian integral across the attractor and one across the gate. Each is taken again along a straight
line, with the drift as it is there.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import solve_continuous_lyapunov

from fmcjax._rays.atlas import Atlas
from fmcjax._rays.invariant_sets import Cycle, Saddle
from fmcjax._rays.plane import Plane

_WIDTHS = np.linspace(0, 4, 65)  # In standard deviations.
_PHASES = 16


def excess_log_rate(atlas: Atlas, gate: Saddle | Cycle, D: float) -> float:
    """Roughly by how much `log_rate` is too high."""
    plane = atlas.plane
    if isinstance(gate, Cycle):
        assert atlas.cycle is not None
        return _across_orbit(plane, atlas.cycle, D) + _across_orbit(plane, gate, D)
    width = np.sqrt(D * gate.variances[0])
    dual = np.linalg.inv(gate.modes)[0] / (gate.growth * width)
    total = _log_ratio(plane, gate.q[None], width * gate.modes[:, 0], dual)
    if atlas.cycle is None:
        home = plane.place(atlas.attractor.x, atlas.attractor.t)[:1]
        _, (jacobian,), (diffusion,) = plane.local(home)
        variances, axes = np.linalg.eigh(solve_continuous_lyapunov(jacobian, -2 * D * diffusion))
        for width, axis in zip(np.sqrt(variances), axes.T, strict=True):
            total += _log_ratio(plane, home, width * axis, np.linalg.solve(jacobian.T, axis) / width)
    return total


def _across_orbit(plane: Plane, orbit: Cycle, D: float) -> float:
    q = orbit.q[np.searchsorted(orbit.t, np.linspace(orbit.t[0], orbit.t[-1], _PHASES, endpoint=False))]
    _, jacobian, diffusion = plane.local(q)
    growth, along = jacobian[:, 0, 0].mean(), np.array([1.0, 0.0])
    width = np.sqrt(D * diffusion[:, 0, 0].mean() / abs(growth))
    return _log_ratio(plane, q, width * along, along / (growth * width))


def _log_ratio(plane: Plane, centres: np.ndarray, step: np.ndarray, dual: np.ndarray) -> float:
    """The log of the integral along `step` over the Gaussian's. Were the drift linear, `dual` would count the steps."""
    total = 0.0
    for side in (1, -1):
        points = centres + side * _WIDTHS[:, None, None] * step
        drift = plane.local(points.reshape(-1, 2)).drift.reshape(points.shape).mean(axis=1)
        force = side * (drift - drift[0]) @ dual
        # Only as far as the next turn of the drift, or the end of the model's domain.
        held = np.logical_and.accumulate(force >= 0)
        total += np.trapezoid(np.exp(-cumulative_trapezoid(force[held], _WIDTHS[held], initial=0)), _WIDTHS[held])
    return float(np.log(total / np.sqrt(2 * np.pi)))
