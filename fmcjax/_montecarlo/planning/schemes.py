"""The host's side of each scheme: which models it suits, what it costs, and how much a step biases the result."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.planning.work import step_work
from fmcjax._montecarlo.stage.exponential import Exponential, Propagator, doubled, exact_step
from fmcjax._montecarlo.stage.runge_kutta import Heun, RungeKutta, SteadyKick
from fmcjax._montecarlo.stage.scheme import Iterate, Scheme
from fmcjax._problem.evaluation import binned, linearise, spectral_radius
from fmcjax._problem.grid import Grid, periods, separation
from fmcjax._problem.model import Map

_UNSTABLE = 2.0  # The step times the fastest rate at which an explicit scheme blows up.
_ROOT = 12  # The step beside a root of the noise costs as much as this many normal numbers.
_STIFF = 10.0  # The fastest rate over the slowest, below which there is nothing to gain from a linear part.
_SLAVED = 6.0  # A steady kick errs in a fast variable's effect on the others by its rate times dt, over this.
_SCORED, _SCORED_WHEN_SLAVED = 0.3, 0.02  # The longest steps for scores, times the rate.
_MOST_NUMBERS = 2**15  # In the Jacobians at which the exponential scheme's bias is worked out.


@dataclasses.dataclass(frozen=True)
class Stepping(abc.ABC):
    name: ClassVar[str]
    scheme: ClassVar[type[Scheme]]
    evaluations: ClassVar[int]  # Of the drift, in a step.
    reach: ClassVar[float]  # The most that the step may be, times `rate`.
    # The most that ln ρ should change in one step uphill. No level can split a step, so beyond this the steepest
    # parts are starved, and only a scheme with cheap steps can make up for it.
    gain: ClassVar[float] = 3.0
    uneven: ClassVar[bool] = True  # Whether the steps can differ in length.

    well: Well
    grid: Grid | None
    terrain: Terrain

    @abc.abstractmethod
    def suits(self, settings: Settings) -> bool: ...

    @abc.abstractmethod
    def bias(self, dt: float) -> float:
        """In the deepest ln ρ."""

    @property
    def rate(self) -> float:
        """The fastest that the step must resolve."""
        return self.well.attractor.fastest_rate

    @property
    def work(self) -> float:
        system, roots = self.well.system, any(root.is_square_root for root in self.well.roots)
        normals = self.scheme.draws * len(system._noisy_columns)
        return step_work(system, self.evaluations + 3 * roots, normals + _ROOT * roots)

    @property
    def scored_step(self) -> float:
        """The longest at which scores are good to 1%. Their trapezoid errs by `(rate dt)² / 12`."""
        return _SCORED / self.rate

    def blows_up(self, dt: float) -> bool:
        return self.well.attractor.fastest_rate * dt >= _UNSTABLE

    def builder(self, dt: float) -> Callable[..., Scheme]:
        return self.scheme

    def _drive_bias(self, dt: float) -> float:
        """That of the trapezoid rule over a smooth drive."""
        return self.terrain.depth * (2 * dt / (self.well.system.period or math.inf)) ** 2

    def _detuning(self, dt: float, order: int, divisor: float) -> float:
        """The steps shift an oscillation's frequency, which a resonance with a drive weighs against the damping."""
        well = self.well
        shift = well.frequency * (well.frequency * dt) ** order / divisor * (well.system.period is not None)
        return self.terrain.depth * shift * well.attractor.relaxation_time / 2


class ByIterating(Stepping):
    name, scheme, evaluations, reach = "map", Iterate, 1, math.inf

    def suits(self, settings: Settings) -> bool:
        return isinstance(self.well.system, Map)

    def bias(self, dt: float) -> float:
        return 0.0


class ByHeun(Stepping):
    name, scheme, evaluations, reach, gain = "Heun", Heun, 2, 0.1, 5.5

    def suits(self, settings: Settings) -> bool:
        return not (self.well.noise_varies or self.well.bends)

    def bias(self, dt: float) -> float:
        """It narrows a mode of rate k by (k dt)² / 4, and pumps an oscillation at a rate ω⁴ dt³ / 8."""
        well, terrain = self.well, self.terrain
        pumping = terrain.depth * well.frequency**4 * dt**3 / 8 * well.attractor.relaxation_time
        return max(terrain.curvature * dt**2 / 4, 2 * pumping, self._drive_bias(dt), self._detuning(dt, 2, 6))


class BySteadyKicks(ByHeun):
    name, scheme, evaluations = "steady kick", SteadyKick, 4  # type: ignore[assignment]

    def suits(self, settings: Settings) -> bool:
        return not super().suits(settings)

    def bias(self, dt: float) -> float:
        """The prefactor is right only to first order. That error averages out over an oscillation."""
        well = self.well
        rate = self.rate if well.frequency < self.rate / 2 else max(well.decay, self.rate / 10)
        rate = min(rate, max(self._rate_along_the_way, self.rate / _SLAVED))
        return max(self.terrain.curvature * dt**2 / 4, rate * dt, self._drive_bias(dt), self._detuning(dt, 4, 120))

    @functools.cached_property
    def _rate_along_the_way(self) -> float:
        """The fastest at which the variables that lead out change. One that only follows them counts for less."""
        directions, width = self.terrain.directions, self.well.width
        if directions is None or self.terrain.states is None:
            return self.rate
        x, t = (part[:: -(-len(part) // 8)] for part in self.terrain.states)
        changes = directions @ np.nan_to_num(linearise(self.well.system, x, t).jacobian)
        sizes = np.linalg.norm(directions * width, axis=1)
        return float(np.max(np.linalg.norm(changes * width, axis=2) / np.where(sizes > 0, sizes, np.inf)))


class ByRungeKutta(Stepping):
    name, scheme, evaluations, reach = "Runge–Kutta", RungeKutta, 4, 0.4

    def suits(self, settings: Settings) -> bool:
        """Its order is lost at a kink or a wall. Paths know only the first of its two kicks."""
        well = self.well
        return well.is_smooth and not (well.noise_varies or well.bends or settings.traced)

    @property
    def rate(self) -> float:
        return max(super().rate, self.terrain.fastest, 2 * np.pi / (self.well.system.period or math.inf))

    def bias(self, dt: float) -> float:
        """The prefactor's, then Φ's, and that of damping an oscillation at a rate ω⁶ dt⁵ / 144."""
        well, depth = self.well, self.terrain.depth
        damping = depth * well.frequency**6 * dt**5 / 144 * well.attractor.relaxation_time
        return (
            0.06 * (self.rate * dt) ** 2 + 0.02 * depth * (self.rate * dt) ** 4 + damping + self._detuning(dt, 4, 120)
        )


class ByExponential(Stepping):
    """`L` is the mean Jacobian over the climb, which leaves half as much to the stages as that at the attractor."""

    name, scheme, evaluations, reach = "exponential", Exponential, 2, 0.25
    uneven = False

    def suits(self, settings: Settings) -> bool:
        well = self.well
        if well.noise_varies or well.bends or well.system.bounds is not None or well.oblique_walls or settings.uneven:
            return False
        return well.attractor.fastest_rate > _STIFF * self._slowest and bool(np.isfinite(self._jacobians).all())

    @functools.cached_property
    def rate(self) -> float:
        return max(self._slowest, spectral_radius(self._jacobians - self._linear).max())

    @property
    def work(self) -> float:
        return step_work(self.well.system, self.evaluations, self.well.system.dim, products=4)

    @property
    def scored_step(self) -> float:
        """A fast variable follows the slow ones at once, but its score lags half a step. That shows if it is binned."""
        after = exact_step(self._linear / (_STIFF * self._slowest), self._sigma @ self._sigma.T)[0] @ self._sigma
        fades = np.abs(self._gradients @ after) < 0.7 * np.abs(self._gradients @ self._sigma)
        return _SCORED_WHEN_SLAVED / self._slowest if fades.any() else super().scored_step

    def blows_up(self, dt: float) -> bool:
        return self.rate * dt >= _UNSTABLE

    def builder(self, dt: float) -> Callable[..., Scheme]:
        return functools.partial(Exponential, propagator=Propagator.of(self._linear, self._sigma, dt))

    def bias(self, dt: float) -> float:
        """The depth times the relative error of the binned variables' variance, in the motion linearised on the way."""
        first, second, linear, spread, *_ = Propagator.of(self._linear, self._sigma, dt)
        one, errors = np.eye(len(first)), []
        for jacobian, rows, lasting in zip(self._jacobians, self._gradients, self._lastings, strict=True):
            corrector = one + second @ jacobian * dt - linear
            steps = [(one + corrector @ first @ jacobian * dt, corrector @ spread @ (corrector @ spread).T)]
            steps.append(exact_step(jacobian * dt, self._sigma @ self._sigma.T))
            with np.errstate(all="ignore"):
                ends = [doubled(*step, max(round(math.log2(lasting / dt)), 0))[1] for step in steps]
                ours, exact = (np.sum(rows @ covariance * rows, axis=1) for covariance in ends)
                # A conserved quantity has no variance but rounding.
                varies = exact > 1e-10 * np.sum(np.abs(rows) @ np.abs(ends[1]) * np.abs(rows), axis=1)
                errors.append(np.nan_to_num(np.abs(ours / exact - 1), nan=1.0)[varies].max(initial=0))
        return max(self.terrain.depth * float(np.mean(errors)), self._drive_bias(dt))

    @functools.cached_property
    def _slowest(self) -> float:
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(self.well.samples[1].jacobian[0])))
        return max(rates.min(), 1 / self.well.attractor.relaxation_time)

    @functools.cached_property
    def _lastings(self) -> np.ndarray:
        """At each of the states: until the motion has relaxed, or has moved on from where it is unstable."""
        growth = np.linalg.eigvals(self._jacobians).real.max(axis=1)
        return 1 / np.maximum(growth, 1 / self.well.attractor.relaxation_time)

    @functools.cached_property
    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        x, t = self.terrain.states or (self.well.scattered(1)[::128], self.well.attractor.t[::128])
        rows = np.linspace(0, len(x) - 1, np.clip(_MOST_NUMBERS // x.shape[1] ** 2, 4, min(len(x), 32))).astype(int)
        return x[rows], t[rows]

    @functools.cached_property
    def _jacobians(self) -> np.ndarray:
        return linearise(self.well.system, *self._states).jacobian

    @functools.cached_property
    def _linear(self) -> np.ndarray:
        return self._jacobians.mean(axis=0)

    @functools.cached_property
    def _sigma(self) -> np.ndarray:
        return self.well.sigma[:, self.well.system._noisy_columns]

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        """Of the binned variables, at each of the states."""
        if self.grid is None:
            return np.array([self.terrain.directions] * len(self._jacobians))
        x, steps = self._states[0][:, None], np.where(self.well.width > 0, 1e-4 * self.well.width, 1e-300)
        ends = [binned(self.grid, (x + shift).reshape(-1, len(steps))) for shift in (np.diag(steps), -np.diag(steps))]
        change = separation(*ends, periods(self.grid)).reshape(len(x), len(steps), -1)  # type: ignore[call-arg]
        return change.mT / (2 * steps)


SCHEMES: dict[str, type[Stepping]] = {
    kind.name: kind for kind in (ByHeun, BySteadyKicks, ByRungeKutta, ByExponential, ByIterating)
}
