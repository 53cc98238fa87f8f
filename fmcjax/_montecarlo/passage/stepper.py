"""The scheme and the steps for a course."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.passage.course import Course
from fmcjax._montecarlo.passage.spikes import run_away
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.planning.time_step import Step, choose_step
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.clock import MOST_MOMENTS, Clock
from fmcjax._montecarlo.stage.process import make_scheme
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._problem.evaluation import linearise
from fmcjax._support.precision import cast, working_dtype

_NEVER_WRAPS = 2.0**23
_MOMENTS_IN_A_CELL = 4
_SCOUTS_LEEWAY = 5.0
_FEW = 8  # States at which to find rates, where their Jacobians are large.


class Steps(NamedTuple):
    step: Step
    times: np.ndarray | None = None  # Under a deadline: of every tick, and of the edges of the cells.
    edges: np.ndarray | None = None

    def scheme(self, course: Course, D: float, scored: tuple[int, ...] = ()) -> Scheme:
        stepping, dt, _ = self.step
        scheme = make_scheme(stepping.builder(dt), course.well.system, D, dt, course.boundaries, scored)
        if self.times is not None and self.edges is not None:
            clock = Clock.of(self.times, self.edges, self.moments)
            scheme = dataclasses.replace(scheme, clock=clock, ticks_per_period=_NEVER_WRAPS)
        return cast(scheme, working_dtype())

    @property
    def moments(self) -> np.ndarray:
        """The times by which arrivals are counted: the ends of the cells and a few ticks in each, or none."""
        if self.times is None or self.edges is None:
            return np.zeros(0)
        cells, ticks = len(self.edges) - 1, np.interp(self.edges, self.times, np.arange(len(self.times)))
        parts = min(MOST_MOMENTS // cells, _MOMENTS_IN_A_CELL)
        ticks = np.interp(np.arange(1, cells * parts + 1) / parts, np.arange(cells + 1), ticks.round())
        return self.times[np.unique(np.ceil(ticks)).astype(int)]

    def time(self, tick: np.ndarray) -> np.ndarray:
        if self.times is None:
            return tick * self.step.dt
        return self.times[np.clip(tick, 0, len(self.times) - 1).astype(int)]


@dataclasses.dataclass(frozen=True, eq=False)
class Stepper:
    course: Course
    settings: Settings

    def for_scouts(self) -> "Stepper":
        settings = dataclasses.replace(self.settings, dt=None, tolerance=None, scored=(), leeway=_SCOUTS_LEEWAY)
        return Stepper(self.course, settings)

    def steps(
        self,
        well: Well,
        terrain: Terrain,
        phases: int,
        edges: np.ndarray | None,
        compiled: str | None,
        longest: float = math.inf,
    ) -> Steps:
        """A period is divided into `phases`, and the time to a deadline at `edges`."""

        def chosen(phases: int | None, uneven: bool) -> Step:
            settings = dataclasses.replace(self.settings, traced=False, uneven=uneven)
            step = choose_step(well, None, phases, terrain, settings, compiled)
            if step.dt <= longest or settings.dt is not None:
                return step
            return choose_step(well, None, phases, terrain, dataclasses.replace(settings, dt=longest), compiled)

        if self.course.timing is None or edges is None:
            return Steps(chosen(well.system.period and phases, False))
        for uneven in (not _are_equal(edges), True):
            step = chosen(None, uneven)
            times = self.course.timing.times(edges, step.dt, terrain.depth, step.stepping.uneven)
            if step.stepping.uneven or _are_equal(times):
                break
        return Steps(step._replace(dt=float(np.diff(times).max())), times, edges)


def terrain_along(
    well: Well, depth: float, x: np.ndarray, t: np.ndarray, gain_rate: float, directions: np.ndarray | None = None
) -> Terrain:
    """For a climb through the states `x`. Without `directions`, the step is to get the slowest motion right."""
    rows = np.linspace(0, len(x) - 1, min(len(x), 128 if well.system.dim <= 16 else _FEW)).astype(int)
    local = linearise(well.system, x[rows], t[rows])
    gone = run_away(well, local)
    rates = np.maximum(np.nan_to_num(local.rates, posinf=0) * ~gone, well.attractor.fastest_rate)
    if gone.any():
        x, t = (each[rows[~gone]] for each in (x, t))
    fastest = float(np.quantile(rates, 0.9))
    if directions is None:
        values, vectors = np.linalg.eig(np.nan_to_num(well.samples[1].jacobian[0]).T)
        directions = vectors[:, np.argmax(values.real)].real[None]
    curvature, states = depth * np.mean(np.minimum(rates, 2 * fastest) ** 2), (x, t) if len(x) >= 4 else None
    return Terrain(depth, curvature, np.zeros(1), gain_rate, 0.0, fastest, 0.0, states, directions)


def _are_equal(times: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(times)) < 1e-6 * (times[1] - times[0]))
