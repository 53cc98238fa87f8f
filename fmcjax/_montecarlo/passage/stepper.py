"""The scheme and the steps for a course."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.climbing.probing import RUNAWAY
from fmcjax._montecarlo.passage.course import Course
from fmcjax._montecarlo.passage.flatness import curved_share, is_level, surfaces
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.substeps import make_substeps
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.planning.time_step import Step, choose_step
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.clock import MOST_MOMENTS, Clock
from fmcjax._montecarlo.stage.process import make_scheme
from fmcjax._montecarlo.stage.scheme import Scheme
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map
from fmcjax._support.precision import cast, working_dtype

_NEVER_WRAPS = 2.0**23
_MOMENTS_IN_A_CELL = 4
_SCOUTS_LEEWAY = 5.0
_FEW = 8  # States at which to find rates, where their Jacobians are large.
# A set whose tangent planes misplace more than the first share of the states beside it gets substeps. Beyond the
# second, a step that is not divided gets a warning.
_CURVED, _FAR_FROM_FLAT = 0.03, 0.1


class Steps(NamedTuple):
    step: Step
    times: np.ndarray | None = None  # Under a deadline: of every tick, and of the edges of the cells.
    edges: np.ndarray | None = None
    curvatures: tuple[float, ...] = ()  # The `curved_share` of each set.
    lacks_gradient: bool = False  # Whether `to` has none where walkers arrive.
    is_halved: bool = False  # Whether each of the steps between `times` is taken as two.

    def cautions(self, with_substeps: bool) -> tuple[str, ...]:
        """Of sets that these steps cannot resolve."""
        if self.lacks_gradient:
            return (
                "to has no gradient, so no path is seen to touch the set between two steps, and arrivals are too few. "
                "Give a function that rises towards the set, such as x[0] - 1.",
            )
        if not with_substeps and max(self.curvatures, default=0) > _FAR_FROM_FLAT:
            return (
                f"A set is too thin, too curved or too brief for steps of dt={self.step.dt:.3g}, which can miss it or "
                "touch it falsely. Leave dt out, or eliminate fast variables, so that walkers take substeps beside it.",
            )
        return ()

    def halved(self) -> "Steps":
        return self._replace(
            step=self.step._replace(dt=self.step.dt / 2, fineness=self.step.fineness / 2), is_halved=True
        )

    def scheme(self, course: Course, D: float, settings: Settings) -> Scheme:
        stepping, dt, _, fineness = self.step
        curved = [share > _CURVED or settings.halvings > 0 for share in self.curvatures]
        substeps = make_substeps(stepping, fineness, settings, course.sets, curved)
        system, boundaries = course.well.system, course.boundaries
        scheme = make_scheme(stepping.builder(dt), system, D, dt, boundaries, settings.scored, substeps)
        if self.times is not None and self.edges is not None:
            # The check of the step then compiles nothing.
            clock = Clock.of(self.tick_times, self.edges, self.moments, room=2 * len(self.times))
            scheme = dataclasses.replace(scheme, clock=clock, ticks_per_period=_NEVER_WRAPS)
        return cast(scheme, working_dtype())

    @property
    def tick_times(self) -> np.ndarray:
        assert self.times is not None
        if not self.is_halved:
            return self.times
        return np.insert(self.times, np.arange(1, len(self.times)), (self.times[1:] + self.times[:-1]) / 2)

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
        return self.tick_times.take(tick.astype(int), mode="clip")


@dataclasses.dataclass(frozen=True, eq=False)
class Stepper:
    course: Course
    settings: Settings

    def for_scouts(self) -> "Stepper":
        settings = dataclasses.replace(self.settings, dt=None, tolerance=None, scored=(), leeway=_SCOUTS_LEEWAY)
        return Stepper(self.course, settings)

    def divided(self) -> "Stepper":
        return Stepper(self.course, dataclasses.replace(self.settings, divided=True))

    def steps(
        self,
        well: Well,
        terrain: Terrain,
        phases: int,
        edges: np.ndarray | None,
        compiled: str | None,
        arrivals: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Steps:
        """A period is divided into `phases`, and the time to a deadline at `edges`.

        The sets are looked at where they are nearest to the states of the terrain, and to any `arrivals`.
        """
        sets, until = self.course.sets, self.course.until
        if sets is None or isinstance(well.system, Map):
            return self._steps(well, terrain, phases, edges, compiled)
        origins = list(filter(None, (terrain.states or (self.course.x, self.course.t), arrivals)))
        found = [surface for x, t in origins for surface in surfaces(well, sets, x, t, until)]
        found = [surface for surface in found if not self.course.sets_at_roots[surface.which]]
        rates = [np.median(np.nan_to_num(surface.local.rates)) for surface in found]
        terrain = terrain._replace(peak=max([terrain.peak, *rates]))
        steps = self._steps(well, terrain, phases, edges, compiled)
        curvatures = [0.0] * sets.count
        for surface in found:
            share = curved_share(self.course.well, sets, surface, steps.step.dt, until)
            curvatures[surface.which] = max(curvatures[surface.which], share)
        if max(curvatures) > _CURVED and not steps.step.fineness and self.settings.dt is None:
            steps = self.divided()._steps(well, terrain, phases, edges, compiled)
        return steps._replace(curvatures=tuple(curvatures), lacks_gradient=not found and is_level(sets, *origins[0]))

    def _steps(
        self, well: Well, terrain: Terrain, phases: int, edges: np.ndarray | None, compiled: str | None
    ) -> Steps:
        def chosen(phases: int | None, uneven: bool) -> Step:
            settings = dataclasses.replace(self.settings, traced=False, uneven=uneven)
            return choose_step(well, None, phases, terrain, settings, compiled)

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
    rates = np.nan_to_num(linearise(well.system, x[rows], t[rows]).rates, posinf=0).clip(well.attractor.fastest_rate)
    peak = float(rates.max())
    usual = (rates <= RUNAWAY * np.median(rates)) | isinstance(well.system, Map)
    if not usual.all():  # The step is planned for the rest, and substeps serve these.
        x, t, rates = x[rows[usual]], t[rows[usual]], rates[usual]
    fastest = float(np.quantile(rates, 0.9))
    if directions is None:
        values, vectors = np.linalg.eig(np.nan_to_num(well.samples[1].jacobian[0]).T)
        a = well.samples[1].diffusion[0]
        noise, most = (np.abs(np.sum(v.conj() * (m @ v), axis=0)) for v, m in ((vectors, a), (abs(vectors), abs(a))))
        directions = vectors[:, np.argmax(np.where(noise > 1e-9 * most, values.real, -np.inf))].real[None]
    curvature, states = depth * np.mean(np.minimum(rates, 2 * fastest) ** 2), (x, t) if len(x) >= 4 else None
    return Terrain(depth, curvature, np.zeros(1), gain_rate, 0.0, fastest, 0.0, states, directions, peak)


def _are_equal(times: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(times)) < 1e-6 * (times[1] - times[0]))
