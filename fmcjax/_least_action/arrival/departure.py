"""The motion without noise that a path departs from, the Gaussian cloud around it, and the scales that these set."""

import copy
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import LSODA
from scipy.interpolate import CubicSpline

from fmcjax._least_action.arrival.knots import find_knots
from fmcjax._least_action.arrival.target import Target
from fmcjax._least_action.arrival.walls import Cushioned, reflection
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scales import Scales
from fmcjax._problem import equation
from fmcjax._problem.evaluation import linearise, quick_jit
from fmcjax._problem.model import Map, System

_RELAXATIONS = 12  # The first time that a path from an attractor is given.
_RUN_AWAY = 1e12
_MOST_ITERATES = 2**16


class Departure(Scales):
    """It begins at t = 0.

    Attributes:
        until: The latest time of arrival.
        lap: After which the equation or the attractor repeats, or zero.
        t: Times that resolve the motion and any drive, as far as arrivals are first looked for.
        free: The motion, as a function of time.
        covariances: For D = 1, at the times `looks`.
    """

    def __init__(
        self,
        system: System,
        free: Callable[[np.ndarray], np.ndarray],
        t: np.ndarray,
        knots: np.ndarray,
        until: float,
        progress: bool,
    ) -> None:
        super().__init__(progress)
        self.system = self.smooth = system
        self.free, self.t, self._knots, self.until = free, t, knots, until
        self.is_map = isinstance(system, Map)
        self.lap = 1.0 if self.is_map else float(system.period or 0.0)
        count = 128 if system.dim <= 16 else 32
        self.looks = (
            t if self.is_map else np.unique([*np.linspace(0, t[-1], count), *t[:: -(-len(t) // count)], *knots])
        )
        self._measure()

    @classmethod
    def from_start(cls, model: System, target: Target, until: float, progress: bool) -> "Departure":
        system, start = model._bare(), np.reshape(model.start, -1)
        if isinstance(system, Map):
            knots, (t, x) = np.zeros(1), _iterated(system, start, until := float(np.floor(until)))
        else:
            t, x = _integrated(system, start, knots := find_knots(system, target, start, until))
        spline = CubicSpline(t, x)
        departure = cls(system, lambda times: spline(np.minimum(times, t[-1])), t, knots, until, progress)
        departure.system = departure.smooth = copy.copy(system)
        departure.system.period = None  # The clock is not stretched with it.
        return departure

    @classmethod
    def from_attractor(cls, origin: Origin, target: Target, progress: bool) -> "Departure":
        span, start = _RELAXATIONS * origin.relaxation_time + 2 * origin.lap, origin.at(0.0)
        knots = find_knots(origin.system, target, start, origin.lap) if origin.period else np.zeros(1)
        step = 1.0 if origin.is_map else origin.lap / 64 or span
        departure = cls(origin.system, origin.at, step * np.arange(np.ceil(span / step) + 1), knots, np.inf, progress)
        departure.lap, departure.unit, departure.relaxation_time = origin.lap, origin.unit, origin.relaxation_time
        departure.negligible_action = origin.negligible_action
        return departure

    def knots(self, end: float) -> np.ndarray:
        """Joints that resolve the motion and any drive before the time `end`."""
        if np.isfinite(self.until):
            knots = np.append(self._knots, self.t[::16])
        else:
            laps = self.lap * np.arange(np.ceil(end / self.lap) if self.lap else 1)
            knots = np.add.outer(laps, np.append(self._knots, np.arange(4) * self.lap / 4)).ravel()
        return knots[knots < end]

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The nearest states within any walls."""
        return x if self.system.bounds is None else np.clip(x, *np.transpose(self.system.bounds))

    def cushion(self, size: float, thickness: float) -> None:
        """Let a path of this `size` sink into any walls by about the share `thickness` of it."""
        if self.system.bounds is not None:
            lengths = size * self.unit
            speeds = self._speeds + lengths / self.relaxation_time
            self.smooth = Cushioned.of(self.system, speeds / (thickness * lengths) ** 2)

    def _measure(self) -> None:
        t, h = self.looks, np.diff(self.looks)
        when = t[:-1] if self.is_map else t[:-1] + h / 2
        local = linearise(self.system, self.free(when), when * (not self.is_map))
        jacobians, diffusions = np.nan_to_num(local.jacobian, posinf=0, neginf=0), np.nan_to_num(local.diffusion)
        rates = np.linalg.eigvals(jacobians)
        growths = (np.log(np.abs(rates) + 1e-3) if self.is_map else rates.real).max(axis=1)
        flows, kicks = (jacobians, 2 * diffusions) if self.is_map else _doubled(jacobians, diffusions, h, rates)
        covariances = [np.zeros_like(kicks[0])]
        for flow, kick in zip(flows, kicks, strict=True):
            covariances.append(flow @ covariances[-1] @ flow.T + kick)
        self.covariances = np.array(covariances)
        # Once an instability has stretched the cloud, its width says nothing about a path.
        calm = max(int(np.sum(np.cumsum(h * np.maximum(growths, 0)) < 2)), 1)
        spread = np.sqrt(np.diagonal(self.covariances[1 : calm + 1], axis1=1, axis2=2).max(axis=0).clip(0))
        widest = spread.max() or np.sqrt(t[-1] * diffusions.max()) or 1.0
        self.unit = np.where(spread > 1e-13 * widest, spread, widest)
        self.relaxation_time = max(1 / max(np.average(np.abs(growths), weights=h), 1 / t[-1]), float(self.is_map))
        self.ringing = (
            0.0 if self.is_map else float(np.abs(rates.imag[np.arange(len(h)), rates.real.argmax(axis=1)]).max())
        )
        self.negligible_action = max(float(self.norm(1e-9 * self.free(t[:1])[0]) ** 2), 1e-100)
        self._speeds = np.median(np.abs(np.nan_to_num(local.drift)), axis=0)


def _doubled(
    jacobians: np.ndarray, diffusions: np.ndarray, h: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The linear flow over each interval, and the covariance that it gains."""
    doublings = int(np.ceil(np.log2(max(16 * np.max(h * np.abs(rates).max(axis=1)), 4))))
    short = h[:, None, None] / 2**doublings
    step = short * jacobians
    flows, kicks = np.eye(step.shape[1]) + step + step @ step / 2, 2 * short * diffusions
    for _ in range(doublings):
        flows, kicks = flows @ flows, flows @ kicks @ flows.mT + kicks
    return flows, kicks


def _integrated(system: System, start: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Until the last knot, or until it runs away."""

    def velocity(t: float, x: np.ndarray) -> np.ndarray:
        return np.asarray(_velocity(system, x, np.float64(t)))

    t, x, speed = [0.0], [start], _checked(velocity(0.0, start), start)
    scale = np.abs(start).max() or np.abs(speed).max() * knots[-1] or 1.0
    for end in knots[1:]:
        solver = LSODA(velocity, t[-1], x[-1], end, rtol=1e-8, atol=1e-11 * scale, max_step=(end - t[-1]) / 2)
        while solver.status == "running":
            solver.step()
            if not (solver.t > t[-1] and np.abs(solver.y).max() < _RUN_AWAY * scale):
                return _at_least_two(t, x)
            t.append(solver.t)
            x.append(solver.y.copy())
    return _at_least_two(t, x)


def _iterated(system: System, start: np.ndarray, until: float) -> tuple[np.ndarray, np.ndarray]:
    if not 1 <= until <= _MOST_ITERATES:
        raise ValueError(f"For a Map, until counts iterates, and must lie between 1 and {_MOST_ITERATES}.")
    x = [start, _checked(np.asarray(_velocity(system, start, 0.0)), start)]
    while len(x) <= until and np.abs(x[-1]).max() < _RUN_AWAY * (np.abs(x[:2]).max() or 1.0):
        x.append(np.asarray(_velocity(system, x[-1], 0.0)))
    x = x if np.isfinite(x[-1]).all() else x[:-1]
    return np.arange(len(x), dtype=float), np.array(x)


def _checked(value: np.ndarray, start: np.ndarray) -> np.ndarray:
    if not np.isfinite(value).all():
        raise ValueError(f"The equation is not finite at start={start.tolist()}: it gives {value.tolist()}.")
    return value


def _at_least_two(t: list[float], x: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    if len(t) < 2:
        raise ValueError(f"The motion from start={x[0].tolist()} cannot be followed. Check drift around it.")
    return np.array(t), np.array(x)


@quick_jit
def _velocity(system: System, x: Array, t: Array) -> Array:
    """It slides along any walls."""
    if system.bounds is None:
        return equation.drift(system, x, t)
    low, high = jnp.asarray(system.bounds).T
    drift = equation.drift(system, inside := jnp.clip(x, low, high), t)
    pressed = ((x <= low) & (drift < 0)) | ((x >= high) & (drift > 0))
    return drift + reflection(system, inside, t, -drift * pressed)
