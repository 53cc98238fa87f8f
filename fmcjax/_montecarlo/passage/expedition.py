"""What all the climbs of one call share, and how each is planned and paid for."""

import dataclasses
import functools
import math
import zlib

import numpy as np

from fmcjax._montecarlo.climbing.next_level import GAP
from fmcjax._montecarlo.climbing.replicas import Layout, choose_layout
from fmcjax._montecarlo.passage.ascent import Ascent
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.course import INFINITY, Course, Destination
from fmcjax._montecarlo.passage.guidance import Advice, Guides
from fmcjax._montecarlo.passage.ledger import Ledger
from fmcjax._montecarlo.passage.mesh import Mesh, measure
from fmcjax._montecarlo.passage.scouts import Findings, scout
from fmcjax._montecarlo.passage.stepper import Stepper, terrain_along
from fmcjax._montecarlo.passage.survey import Surveyed, stage_effort, survey
from fmcjax._montecarlo.passage.thickness import longest_step
from fmcjax._montecarlo.planning.plan import Plan, choose_walkers
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.planning.time_step import check_affordable
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.scores import count_parameters
from fmcjax._support.progress import Bar

TOLERANCE = 0.05
_BUDGET, _BUDGET_FOR_A_TOLERANCE = 4e9, 4e10
_ROUGH_REPLICAS = 2
_SCOUTS, _SCOUTS_TO_CHECK = 32, 96  # Escapes: to find the cells, and to hold a guide to.
_ELUDING = 0.05  # The share of the scouts' escapes that may get past a guide.
_SHALLOW = 8.0  # Below this depth, even a way that the guide misses is sampled.
_BRIEF = 0.5  # Where this share gets out in a trip, each walker is simply followed until it does.
_ROOM = 2**10  # Bins for attractors.
_MOST_SUMS = 2**27
_PLAIN_BIAS = 0.003  # Where no level is needed, errors are small, so the step's must be too.
_OUTSIDE, _LOST = 3.0, 1e4  # Where infinity begins, in extents of the scouts' cloud: if any ran away, and if none did.
_SCOUTING, _CLIMBING = range(2)


@dataclasses.dataclass(eq=False)
class Expedition:
    settings: Settings
    layout: Layout
    bar: Bar
    ledger: Ledger
    ascents: list[Ascent] = dataclasses.field(default_factory=list)
    _compiled: Plan | None = None

    @property
    def tolerance(self) -> float:
        return self.settings.tolerance or TOLERANCE

    @property
    def work_left(self) -> float:
        if self.settings.max_steps is None:
            budget = _BUDGET if self.settings.tolerance is None else _BUDGET_FOR_A_TOLERANCE
            return budget - sum(each.steps * each.climber.plan.work for each in self.ascents)
        work = min((each.climber.plan.work for each in self.ascents), default=1)
        return (self.settings.max_steps - sum(each.steps for each in self.ascents)) * work

    def at(self, D: float) -> "Expedition":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, D=D), ascents=[])

    def stream(self, name: str) -> tuple[int, int]:
        return zlib.crc32(f"{self.settings.D!r}".encode()), zlib.crc32(name.encode())

    def stepper(self, course: Course) -> Stepper:
        return Stepper(course, dataclasses.replace(self.settings, tolerance=self.ledger.first_tolerance))

    def planned(
        self, course: Course, name: str, advice: Advice, further: float = 0.0, deepest: float = math.inf
    ) -> Ascent | None:
        """`None` if no noise gets a walker to the goal, or only from a depth beyond `deepest`."""
        self._announce("scouting")
        stepper, guided = self.stepper(course), course.well.system.dim > 2 or advice.function is not None
        findings = scout(stepper, (*self.stream(name), _SCOUTING), _SCOUTS_TO_CHECK if guided else _SCOUTS, deepest)
        if findings is None or findings.depth > deepest:
            return None
        if findings.common and findings.share > _BRIEF and course.until is None:
            return self.plain(
                dataclasses.replace(course, steady=False),
                name,
                *findings.scouts.sample(findings.cold[1], 128),
                findings,
            )
        if findings.common:  # The scouts have seen every way that matters.
            advice = advice._replace(routes=tuple)
        guides, steps, notes, doubts = Guides(findings, advice), 0, list[str](), tuple[str, ...]()
        for guidance in guides:
            self._announce("surveying")
            depth = findings.depth + further
            mesh = Mesh.of(guidance, findings, stepper.timing, depth)
            build = functools.partial(self._climber, stepper, name, findings)
            budget = max(self.work_left, _BUDGET / 8) / 2
            surveyed = survey(build, mesh, _first_terrain(mesh, findings, depth), further, budget, self.bar.update)
            steps += surveyed.steps
            eluding = 0.0 if guidance.whole or surveyed.trouble else _eluding(surveyed, guides)
            if eluding <= _ELUDING and not surveyed.trouble:
                break
            if guidance.name == "given":
                notes.append("guide does not lead along every way out that unguided walkers took, so it was set aside.")
        else:
            doubts = (
                f"{eluding:.0%} of the ways out that unguided walkers took in stronger noise get past the levels, so "
                "the result may be too low. Give a guide that rises along all of them.",
            ) * (eluding > _ELUDING)
        ascent = self._ascent(name, surveyed._replace(steps=steps), findings)
        ascent.scouted = {} if guidance.whole else findings.reached
        ascent.doubts, ascent.notes = ascent.doubts + doubts, tuple(notes)
        return ascent

    def plain(
        self, course: Course, name: str, x: np.ndarray, t: np.ndarray, findings: Findings | None = None
    ) -> Ascent:
        """With no levels, for walkers that often arrive unaided, and that pass through the states `x`."""
        stepper, well, depth = self.stepper(course), course.well, 2 * GAP
        stepper = Stepper(course, dataclasses.replace(stepper.settings, tolerance=2 * _PLAIN_BIAS))
        terrain = terrain_along(well, depth, x, t, depth / well.attractor.relaxation_time)
        climber = self._climber(stepper, name, findings, Mesh.single(well.system, stepper.timing), terrain)
        ranks = np.where(climber.goal, np.inf, 0.0)  # type: ignore[arg-type]
        surveyed = Surveyed(dataclasses.replace(climber, ranks=ranks), [math.inf], [stage_effort(climber)], ranks, 0)
        return self._ascent(name, surveyed, findings)

    def extend(self, ascent: Ascent, weight: float) -> None:
        """By one round, of about this weight or of the most that one round may have."""
        count = math.ceil(weight / ascent.most_weight)
        weight = min(max(weight / count, ascent.least_weight), max(self.work_left, 1) / ascent.work_of_a_weight)
        self.bar.reset(total=count * max(len(ascent.levels), 1))
        self.bar.set_description(f"round {len(ascent.rounds) + 1}")
        name = f"D = {self.settings.D!r}, {ascent.name}"
        stored = self.ledger.round(name, len(ascent.rounds), ascent.climber.course)
        ascent.rounds.append(stored or ascent.next_round(weight, self.bar.update))
        ascent.trouble = ascent.rounds[-1].trouble
        if stored is None:
            self.ledger.add(name, ascent.rounds[-1], ascent.climber.course)

    def _ascent(self, name: str, surveyed: Surveyed, findings: Findings | None) -> Ascent:
        rough = surveyed.climber
        climber = dataclasses.replace(rough, layout=self.layout, running=self.settings.replicas)
        ascent = Ascent(name, climber, surveyed.levels, np.array(surveyed.efforts), surveyed.steps, surveyed.trouble)
        if ascent.trouble is None:
            ascent.pilot(rough, self.bar.update)
        if INFINITY in ascent.entries and findings is not None and not findings.runaway:
            ascent.doubts = (f"Some walkers blew up, which none did in stronger noise. Lower dt={rough.plan.dt:.3g}.",)
        self.ascents.append(ascent)
        return ascent

    def _climber(self, stepper: Stepper, name: str, findings: Findings | None, mesh: Mesh, terrain: Terrain) -> Climber:
        course, well, grid, compiled = stepper.course, stepper.course.well, mesh.grid, self._compiled
        # A step that is too long for another attractor bounces off it, so that no walker is seen to arrive.
        beyond = max((course.landmarks.at(n, well.D).fastest_rate for n in course.others), default=0.0)
        rates = {"curvature": max(terrain.curvature, beyond**2), "fastest": max(terrain.fastest, beyond / 2)}
        terrain = terrain._replace(exit_gain=terrain.gain_rate * (course.sets is not None), **rates)  # type: ignore[arg-type]
        limit = math.inf if findings is None else longest_step(findings)
        steps = stepper.steps(well, terrain, mesh.phases or 1, mesh.edges, compiled.scheme if compiled else None, limit)
        (stepping, dt, bias), relaxation = steps.step, max(well.attractor.relaxation_time, terrain.return_time / 2)
        walkers = choose_walkers(well.system.dim, relaxation / dt, stepping.work, compiled)
        check_affordable(well.attractor.relaxation_time, steps.step, walkers, self.settings)
        needed = course.bins(Destination("attractor", _ROOM), binning.used(grid), grid.phases or 1).start
        size = 4 ** math.ceil(math.log(max(needed, 2**12), 4))
        self._check_room(course, size)
        x, local = well.samples
        normals = measure(mesh.guidance.guide, x, well.attractor.t[:: len(well.attractor.t) // len(x)])[1]
        spreading = np.mean(np.sum(normals @ local.diffusion * normals, axis=2), axis=0) * stepping.scheme.continuous
        self._compiled = plan = Plan(
            grid=grid,
            refinement=(1,) * len(grid.shape),
            dt=dt,
            named=0,
            others=(),
            labels=(),
            sinks=np.zeros(grid.shape, np.int16),
            size=size,
            diffusion=well.D * dt * spreading / grid.widths**2,
            relaxation_time=relaxation,
            terrain=terrain,
            scheme=stepping.name,
            bias=bias,
            work=max(stepping.work + mesh.guidance.work, 1.0),
            walkers=walkers,
        )
        parts = (plan, self.settings, choose_layout(), (*self.stream(name), _CLIMBING))
        climber = Climber.on(course, mesh, steps, _reach(course, findings), *parts)
        return dataclasses.replace(climber, running=_ROUGH_REPLICAS)

    def _check_room(self, course: Course, size: int) -> None:
        parameters = count_parameters(course.well.system, self.settings.scored)
        if (sums := parameters * size * self.settings.replicas) > _MOST_SUMS:
            raise ValueError(f"Derivatives in {parameters} parameters need {sums:.2g} sums, too many. Take fewer.")

    def _announce(self, work: str) -> None:
        self.bar.reset(total=0)
        self.bar.set_description(f"{work} at D = {self.settings.D:g}")


def _first_terrain(mesh: Mesh, findings: Findings, depth: float) -> Terrain:
    """The climb is taken to be half as fast as in a parabolic well."""
    (cold, trips), well = findings.cold, findings.scouts.course.well
    x, t = cold.sample(trips, 128)
    normals, sigma = measure(mesh.guidance.guide, x, t)[1], np.where(mesh.sigma > 0, mesh.sigma, np.inf)
    spreading = np.mean(np.sum(normals @ well.samples[1].diffusion.mean(axis=0) * normals, axis=2), axis=0)
    rate = max(np.max(well.D * spreading / sigma**2), 1 / well.attractor.relaxation_time)
    x, t = findings.scouts.sample(findings.escapes, 128)
    return terrain_along(well, depth, x, t, depth * rate / 2, normals[0])


def _eluding(surveyed: Surveyed, guides: Guides) -> float:
    """The share of the scouts that were committed to leaving while still inside the lower half of the levels."""
    climber, top = surveyed.climber, max([0.0, *surveyed.levels[:-1]])
    if top < _SHALLOW:
        return 0.0
    cells = climber.mesh.cells_of(guides.committed.x, guides.findings.scouts.steps.time(guides.committed.tick))
    return float(np.mean(binning.field(climber.plan.fine, surveyed.entered)[cells] <= top / 2))


def _reach(course: Course, findings: Findings | None) -> np.ndarray:
    well, origin = course.well, course.well.attractor.x.mean(axis=0)
    states = [well.attractor.x, origin[None] + well.width, *(each.x[::16] for each in course.landmarks.attractors)]
    if findings is not None:
        states += [
            findings.calm.x.reshape(-1, len(origin)),
            findings.escapes.x[findings.scouts.arrived(findings.escapes), -1],
        ]
    extent = np.abs(np.concatenate(states) - origin).max(axis=0)
    bounded = (extent > 0) & ~np.any(well.attractor.free.reshape(-1, len(origin)), axis=0)
    if findings is None or course.home is None:
        return np.where(bounded, _LOST**2 * extent, np.inf)
    return np.where(bounded, (_OUTSIDE if findings.runaway else _LOST) * extent, np.inf)
