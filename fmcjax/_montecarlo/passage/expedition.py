"""What all the climbs of one call share, and how each is planned and paid for."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable

import numpy as np

from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.climbing.next_level import GAP
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.passage.ascent import Ascent, Round
from fmcjax._montecarlo.passage.course import INFINITY, Course
from fmcjax._montecarlo.passage.findings import Findings, scout, scouts_keys
from fmcjax._montecarlo.passage.guidance import Advice, Guides
from fmcjax._montecarlo.passage.halfway import with_scouts_halfway
from fmcjax._montecarlo.passage.ledger import Ledger
from fmcjax._montecarlo.passage.mesh import Mesh
from fmcjax._montecarlo.passage.outfit import Outfitter, first_terrain
from fmcjax._montecarlo.passage.stepper import Stepper, terrain_along
from fmcjax._montecarlo.passage.survey import Surveyed, stage_effort, survey
from fmcjax._montecarlo.planning.devices import Hardware
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._support.progress import Bar

TOLERANCE = 0.05
_BUDGET, _BUDGET_FOR_A_TOLERANCE = 4e9, 4e10
_SCOUTS, _SCOUTS_TO_CHECK = 32, 96  # Escapes: to find the cells, and to hold a guide to.
_ELUDING = 0.05  # The share of the scouts' escapes that may get past a guide.
_SHALLOW = 8.0  # Below this depth, even a way that the guide misses is sampled.
_BRIEF = 0.4  # Where this share gets out in a trip, each walker is simply followed until it does.
# Where no level is needed, errors are small. So is the step's bias, if one walker's way then takes little work.
_PLAIN_LEEWAY, _CHEAP_WALK = 0.15, 2.0**14
_LONGEST_OVER_MEAN = 3.0  # So that times with an exponential tail are planned for by their mean.
_SCOUTING, _CLIMBING, _TRYING = range(3)


@dataclasses.dataclass(eq=False)
class Expedition:
    settings: Settings
    hardware: Hardware
    bar: Bar
    ledger: Ledger
    ascents: list[Ascent] = dataclasses.field(default_factory=list)
    _outfitter: Outfitter = dataclasses.field(default_factory=Outfitter)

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

    def refined(self) -> "Expedition":
        """For another try at the same D, with shorter steps and what is left of the budget."""
        settings = self.settings.refined()
        return dataclasses.replace(self, settings=settings, ascents=list(self.ascents), _outfitter=Outfitter())

    def stream(self, name: str) -> tuple[int, int]:
        return zlib.crc32(f"{self.settings.D!r}".encode()), zlib.crc32(name.encode())

    def stepper(self, course: Course) -> Stepper:
        return Stepper(course, dataclasses.replace(self.settings, tolerance=self.ledger.first_tolerance))

    def planned(
        self, course: Course, name: str, advice: Advice, further: float = 0.0, deepest: float = math.inf
    ) -> Ascent | None:
        """`None` if no noise gets a walker to the goal, or only from a depth beyond `deepest`."""
        self.announce("scouting")
        course = with_scouts_halfway(self.stepper(course), scouts_keys(self.settings, (*self.stream(name), _TRYING)))
        stepper, guided = self.stepper(course), course.well.system.dim > 2 or advice.function is not None
        findings = scout(stepper, (*self.stream(name), _SCOUTING), _SCOUTS_TO_CHECK if guided else _SCOUTS, deepest)
        if findings is None or findings.depth > deepest:
            return None
        if findings.common and findings.share > _BRIEF and course.until is None and course.scouts_origin is None:
            x, t = findings.scouts.sample(findings.cold[1], 128)
            return self.plain(dataclasses.replace(course, steady=False), name, x, t, findings)
        if findings.common:  # The scouts have seen every way that matters.
            advice = advice._replace(routes=tuple)
        guides, steps, notes, doubts = Guides(findings, advice), 0, list[str](), tuple[str, ...]()
        for guidance in guides:
            self.announce("surveying")
            depth = findings.depth + further
            mesh = Mesh.of(guidance, findings, course.timing, depth)
            build = functools.partial(self._outfitter.climber, stepper, (*self.stream(name), _CLIMBING), findings)
            budget = max(self.work_left, _BUDGET / 8) / 2
            surveyed = survey(build, mesh, first_terrain(mesh, findings, depth), further, budget, self.bar.update)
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
        self,
        course: Course,
        name: str,
        x: np.ndarray,
        t: np.ndarray,
        findings: Findings | None = None,
        longest: float = 0.0,
    ) -> Ascent:
        """With no levels, for walkers that often arrive unaided, and that pass through the states `x`.

        `longest` is the longest time that a scout took.
        """
        stepper, well, depth = self.stepper(course), course.well, 2 * GAP
        terrain = terrain_along(well, depth, x, t, depth / well.attractor.relaxation_time)
        terrain = terrain._replace(return_time=longest / _LONGEST_OVER_MEAN)
        mesh = Mesh.single(well.system, course.timing)
        for each in (Stepper(course, dataclasses.replace(stepper.settings, leeway=_PLAIN_LEEWAY)), stepper):
            climber = self._outfitter.climber(each, (*self.stream(name), _CLIMBING), findings, mesh, terrain)
            if climber.plan.work * climber.plan.relaxation_time / climber.plan.dt < _CHEAP_WALK:
                break
        ranks = np.where(climber.goal, np.inf, 0.0)  # type: ignore[arg-type]
        surveyed = Surveyed(dataclasses.replace(climber, ranks=ranks), [math.inf], [stage_effort(climber)], ranks, 0)
        return self._ascent(name, surveyed, findings)

    def extend(self, ascent: Ascent, weight: float) -> None:
        """By one round, of about this weight or of the most that one round may have."""
        count = math.ceil(weight / ascent.most_weight)
        weight = min(max(weight / count, ascent.least_weight), max(self.work_left, 1) / ascent.work_of_a_weight)
        self.bar.reset(total=count * max(len(ascent.levels), 1))
        self.bar.set_description(f"round {len(ascent.rounds) + 1}")
        self._add_round(ascent, ascent.rounds, "", lambda: ascent.next_round(weight, self.bar.update))
        ascent.trouble = ascent.rounds[-1].trouble

    def check(self, ascent: Ascent, weight: float) -> None:
        """Bring its rounds at half the step up to about this weight."""
        self.bar.set_description("checking the step")
        while (missing := weight - sum(each.weight for each in ascent.checks)) > weight / 4:
            count = math.ceil(missing / (step_check.SHARE * ascent.most_weight))
            self.bar.reset(total=count * len(ascent.levels))
            run = functools.partial(ascent.next_check, missing / count, self.bar.update)
            self._add_round(ascent, ascent.checks, ", at half the step", run)

    def _add_round(self, ascent: Ascent, rounds: list[Round], suffix: str, run: Callable[[], Round]) -> None:
        """From the checkpoint, if that has it. Rounds with substeps are kept apart from those without."""
        name = f"D = {self.settings.D!r}, {ascent.name}"
        if self.settings.halvings or ascent.climber.plan.fineness:
            name += f", with substeps and {self.settings.halvings} halvings"
        stored = self.ledger.round(name + suffix, len(rounds), ascent.climber)
        rounds.append(stored or run())
        if stored is None:
            self.ledger.add(name + suffix, rounds[-1], ascent.climber)

    def announce(self, work: str) -> None:
        self.bar.set_postfix_str("", refresh=False)
        self.bar.set_description(f"{work} at D = {self.settings.D:g}", refresh=False)
        self.bar.reset(total=0)

    def _ascent(self, name: str, surveyed: Surveyed, findings: Findings | None) -> Ascent:
        rough = surveyed.climber
        devices = self.hardware.for_rounds(rough.plan.walkers * self.settings.replicas * rough.well.system.dim)
        climber = dataclasses.replace(rough, layout=choose_layout(devices), running=self.settings.replicas)
        ascent = Ascent(name, climber, surveyed.levels, np.array(surveyed.efforts), surveyed.steps, surveyed.trouble)
        if ascent.trouble is None:
            ascent.pilot(rough, self.bar.update)
        if INFINITY in ascent.entries and findings is not None and not findings.runaway:
            ascent.doubts = (f"Some walkers blew up, which none did in stronger noise. Lower dt={rough.plan.dt:.3g}.",)
            ascent.blew_up = True
        self.ascents.append(ascent)
        return ascent


def _eluding(surveyed: Surveyed, guides: Guides) -> float:
    """The share of the scouts that were committed to leaving while still inside the lower half of the levels."""
    climber, top = surveyed.climber, max([0.0, *surveyed.levels[:-1]])
    if top < _SHALLOW:
        return 0.0
    cells = climber.mesh.cells_of(guides.committed.x, guides.findings.scouts.steps.time(guides.committed.tick))
    return float(np.mean(binning.field(climber.plan.fine, surveyed.entered)[cells] <= top / 2))
