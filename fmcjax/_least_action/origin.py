"""The attractor that paths leave, and the scales it sets. Every tolerance in the search is a ratio to one of them."""

import copy

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from fmcjax._least_action import scheme
from fmcjax._least_action.family import Family
from fmcjax._least_action.scales import Scales
from fmcjax._least_action.scheme import Path
from fmcjax._noiseless import flow
from fmcjax._noiseless.attractor import SAMPLES, Attractor, find_attractor
from fmcjax._noiseless.gauge import Gauge, find_gauge
from fmcjax._problem import evaluation
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map, System

# A step's length times the fastest rate: what a coarse mesh aims for, and the most it may reach.
_STEP = 0.5
COARSEST = 1.3
MANY_COMPONENTS = 8  # From here shooting is slow.


class Origin(Scales):
    """A system in float64, with the attractor of its `start`."""

    def __init__(self, system: System, progress: bool = False, hold_still: bool = False) -> None:
        """With `hold_still`, a gauge makes a point of an attractor that a symmetry carries around, where one can."""
        super().__init__(progress)
        attractor = find_attractor(system, np.reshape(system.start, -1))
        self.gauge = _useful_gauge(system, attractor) if hold_still else None
        if self.gauge is not None:
            system = self.gauge.fixed(system)
            attractor = find_attractor(system, self.gauge.origin)
        self.system = system._bare()
        self.smooth = flow.without_walls(self.system)
        self.attractor, self.relaxation_time = attractor, attractor.relaxation_time
        self.is_map, self.is_chaotic = isinstance(system, Map), attractor.kind == "irregular"
        self.period = None if system.period is None else float(system.period)
        self.may_be_chaotic = self.is_map or system.dim + (self.period is not None) > 2
        self.reach = np.inf  # A state that strays further than this counts as gone, even if it would return.
        self.lap = attractor.period or 0.0
        self.channels = scheme.channels(system)
        self.width = self.channels * (1 if self.is_map else 2)  # Of a row of `Path.u`.
        self._check()
        self._spread = np.where(attractor.spread > 1e-13 * attractor.spread.max(), attractor.spread, 0.0)
        for row in np.abs([*attractor.conserved, *attractor.free]):
            # These may have no spread, and yet move as far as the rest: round a sphere, or along a phase.
            self._spread[row > 0.1 * row.max()] = self._spread.max()
        self.unit = np.where(self._spread > 0, self._spread, self._spread.max())
        self.conserved = len(attractor.conserved)
        self.family = Family(self.system, attractor, self.unit, self.spend) if len(attractor.free) else None
        self._tree = KDTree(np.unique(attractor.x, axis=0) / self.unit)
        if self.lap and not self.is_map:
            closed = np.vstack([attractor.x, attractor.x[:1]])
            self._orbit = CubicSpline(np.append(attractor.t, self.lap), closed, bc_type="periodic")
        # An action this small is lost in the error of the attractor itself.
        blur = 1e-4 * np.ptp(attractor.x, axis=0) + 1e-10 * np.abs(attractor.x[0])
        self.negligible_action = max(float(np.sum((blur / self.unit) ** 2)), 1e-100)

    def within(self, reach: float) -> "Origin":
        other = copy.copy(self)
        other.reach = reach
        return other

    def at(self, t: np.ndarray | float, derivative: int = 0) -> np.ndarray:
        """The state on the attractor at times `t`. On a chaotic one, these are unrelated samples."""
        if self.lap and not self.is_map:
            return self._orbit(t, derivative)
        x = self.attractor.x.take(np.rint(np.mod(t, self.lap or SAMPLES)).astype(int), axis=0, mode="wrap")
        return x + self._carried(t)

    def leading_to(self, path: Path, t: np.ndarray) -> np.ndarray:
        """The states on the attractor at the times `t`, which are the last steps before the path starts."""
        if self.is_chaotic:
            return self.histories(path.x[0], len(t))[:-1, 0]
        return path.x[0] + self._carried(t - path.t[0]) if self.family else self.at(t + path.lag)

    def histories(self, x: np.ndarray, steps: int) -> np.ndarray:
        """Stretches `(steps + 1, SAMPLES, dim)` of chaotic motion, in order of how near to `x` they end."""
        free = [self.attractor.x[None]]
        for _ in range(steps // scheme.BLOCK + 2):
            free.append(flow.trajectories(self.system, free[-1][-1], 0.0, 1.0, scheme.BLOCK))
        states = np.concatenate(free)
        misses = self.norm(states[steps:] - x)
        order = np.argsort(misses.min(axis=0))
        return states[misses.argmin(axis=0)[order] + np.arange(steps + 1)[:, None], order]

    def lags(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Shifts in time that leave the attractor a solution, evenly spread over a lap."""
        lags = (random.permutation(count) + random.random()) / count
        if self.is_map or self.period:
            tick = self.period or 1.0
            return tick * np.floor(lags * round((self.lap or SAMPLES) / tick))
        return lags * self.lap

    def norm(self, offset: np.ndarray) -> np.ndarray:
        if self.family and not self.family.is_curved:
            offset = self.family.offset(self.attractor.x[0] + offset)
        return super().norm(offset)

    def distance(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """From states `(times, batch, dim)` to the attractor, as a `norm`; infinite for those that ran away."""
        x = np.where(np.abs(x / self.unit) < 1e100, x, 1e100 * self.unit)
        if self.family:
            distance = np.linalg.norm(self.family.offset(x) / self.unit, axis=-1)
        elif self.period:
            lags = self.period * np.arange(round(self.lap / self.period))
            distance = np.min([self.norm(x - self.at(t + lag)[:, None]) for lag in lags], axis=0)
        else:
            distance = self._tree.query(x / self.unit)[0] if self._tree.n > 1 else self.norm(x - self.attractor.x[0])
        return np.where(distance < 1e90, distance, np.inf)

    def lengths(self, path: Path, action: float) -> np.ndarray:
        """How far each component moves on such a path."""
        lengths = np.maximum(np.ptp(path.x - self._carried(path.t), axis=0), self._spread * np.sqrt(action))
        return np.maximum(lengths, 1e-6 * lengths.max() * (self._spread == 0)) + 1e-8 * np.abs(path.x[0])

    def beyond_walls(self, x: np.ndarray) -> np.ndarray:
        """How far each component of the states `x` lies beyond a wall: zero on one, and negative inside."""
        low, high = (-np.inf, np.inf) if self.system.bounds is None else np.transpose(self.system.bounds)
        return np.maximum(low - x, x - high)

    def fastest_rate(self, x: np.ndarray, t: np.ndarray) -> float:
        """The largest modulus of an eigenvalue of `∂b/∂x` along a path. A map has no step to choose."""
        if self.is_map:
            return 0.0
        # Half of the samples follow the time, and half the arc length, so that a quick excursion is not missed.
        arc = np.cumsum(np.append(0, self.norm(np.diff(x, axis=0))))
        evenly = np.linspace(0, 1, evaluation.BATCH // 2 if self.system.dim <= 8 else 16)
        rows = np.append(np.searchsorted(arc, evenly * arc[-1]), evenly * (len(x) - 1)).astype(int).clip(0, len(x) - 1)
        return float(linearise(self.system, x[rows], t[rows]).rates.max())

    def time_step(self, rate: float = 0.0) -> float:
        """A coarse step that resolves the attractor and `rate`, and divides the period of a drive."""
        if self.is_map:
            return 1.0
        h = min(_STEP / max(rate, self.attractor.fastest_rate), (self.lap or np.inf) / 32)
        h /= 2 if len(self.attractor.conserved) else 1  # Nothing mends what the steps fail to conserve.
        return h if self.period is None else self.period / max(32, 8 * np.ceil(self.period / h / 8))

    def steps(self, duration: float, h: float) -> int:
        """The number of steps that last at least `duration`, and whole periods of a drive."""
        tick = round((self.period or h) / h)
        return tick * max(1, int(np.ceil(duration / h / tick)))

    @property
    def is_isolated_point(self) -> bool:
        """Whether the attractor is the fixed point of a flow without a drive, and has no neutral mode."""
        return self.attractor.kind == "point" and not (self.is_map or self.period or self.conserved or self.family)

    @property
    def is_too_stiff(self) -> bool:
        """For even, explicit steps."""
        return 30 * self.relaxation_time > scheme.MOST_STEPS * self.time_step() / 2

    def require_explicit_steps(self) -> None:
        if self.is_too_stiff:
            raise ValueError(
                f"The model is too stiff: {self.attractor} relaxes in {self.relaxation_time:.3g}, but needs time steps "
                f"of {self.time_step():.3g}. Eliminate the fast variables, or average over the fast oscillation."
            )

    def _carried(self, t: np.ndarray | float) -> np.ndarray:
        return np.asarray(t)[..., None] * self.attractor.velocity

    def _check(self) -> None:
        attractor = self.attractor
        if attractor.on_wall:
            raise ValueError(
                f"The theory holds only while its paths keep off the walls, but {attractor} lies on one. Use "
                "simulate or escape_rate."
            )
        if self.is_chaotic and not self.is_map:
            raise ValueError(
                f"The motion on {attractor} never repeats. Optimal paths of a flow need a fixed point or a periodic "
                "orbit: use escape_rate or simulate, or write its Poincaré map as a Map."
            )
        if np.isinf(self.relaxation_time):
            raise ValueError(
                f"The attractor is degenerate: {attractor} does not attract at a linear rate, so a path never leaves "
                "it in a finite time. Move the parameters off the bifurcation, or use escape_rate."
            )
        if not attractor.spread.max() > 0:
            raise ValueError(f"noise vanishes on {attractor}, so no path leaves it. Give σ a nonzero value there.")


def _useful_gauge(system: System, attractor: Attractor) -> Gauge | None:
    """In few dimensions, shooting takes the translations of a fixed point as they are."""
    gauge = find_gauge(system, attractor)
    return (
        gauge
        if gauge and (len(gauge.generators) or attractor.kind != "point" or system.dim >= MANY_COMPONENTS)
        else None
    )
