"""What all the climbs of one call share, and how each is planned and paid for."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.climbing.next_level import GAP
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.passage.ascent import Ascent, Round
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.passage.course import INFINITY, Course
from fmcjax._montecarlo.passage.findings import Findings, NoEscapeError, scout, scouts_keys
from fmcjax._montecarlo.passage.guards import SHALLOW, share_coming_home, share_eluding
from fmcjax._montecarlo.passage.guidance import Advice, Guidance, Guides
from fmcjax._montecarlo.passage.halfway import with_scouts_halfway
from fmcjax._montecarlo.passage.ledger import Ledger
from fmcjax._montecarlo.passage.mesh import Mesh
from fmcjax._montecarlo.passage.outfit import Outfitter, first_terrain
from fmcjax._montecarlo.passage.stepper import Stepper, terrain_along
from fmcjax._montecarlo.passage.survey import Surveyed, stage_effort, survey
from fmcjax._montecarlo.passage.trial import COMPILING, ELUDING, CoordinateTrial, best_of, try_coordinates
from fmcjax._montecarlo.planning.devices import Hardware
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._support.progress import Bar

TOLERANCE = 0.05
_BUDGET, _BUDGET_FOR_A_TOLERANCE = 4e9, 4e10
_SCOUTS, _SCOUTS_TO_CHECK = 32, 96  # Escapes: to find the cells, and to hold a guide to.
_PILOT_ESCAPES = 40  # Of plain walkers.
_WAY_DOWN = 7.0  # In relaxation times. Plain walkers warm up for three times this, so that their flux is steady.
_RETURNING = 0.1  # The share of the arrivals that may turn out not to have left.
_SHRINKING, _MOST_SHRINKINGS = 0.65, 3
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
    report: Callable[[Any], None]  # Is given the quest after each of its rounds.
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
    ) -> Ascent:
        """It raises `NoEscapeError` if no noise gets a walker to the goal, or only from a depth beyond `deepest`."""
        self.announce("scouting")
        course = with_scouts_halfway(self.stepper(course), scouts_keys(self.settings, (*self.stream(name), _TRYING)))
        stepper, guided = self.stepper(course), course.well.system.dim > 2 or advice.function is not None
        findings = scout(stepper, (*self.stream(name), _SCOUTING), _SCOUTS_TO_CHECK if guided else _SCOUTS, deepest)
        if findings.depth > deepest:
            raise NoEscapeError(f"within {deepest:.0f} times D")
        if findings.common and findings.share > _BRIEF and course.until is None and course.scouts_origin is None:
            x, t = findings.scouts.sample(findings.cold[1], 128)
            return self.plain(dataclasses.replace(course, steady=False), name, x, t, findings)
        if findings.common or findings.depth < SHALLOW:  # The scouts have seen every way that matters.
            advice = advice._replace(routes=tuple)
        ascent = self._by_trial(name, Guides(findings, advice), further)
        self.ascents.append(ascent)
        return ascent

    def _by_trial(self, name: str, guides: Guides, further: float) -> Ascent:
        """On the best reaction coordinate, or with plain walkers where those are cheaper or no coordinate works."""
        findings, tolerance = guides.findings, self.ledger.first_tolerance or TOLERANCE
        tried = functools.partial(self._tried, name, guides, further)

        def plain_work(trials: list[CoordinateTrial]) -> float:
            if not findings.scouts.course.steady or not (trials or findings.common):
                return math.inf
            # Plain walkers are not waited for, so any that nothing ends would be lost in silence.
            if findings.unexplained > ELUDING or any(each.is_stuck for each in trials):
                return math.inf
            step = trials[0].ascent.climber.steps.step if trials else findings.cold[0].steps.step
            return max(step.work, 1) * _steps_for_an_escape(findings, trials, step.dt) / tolerance**2

        is_easy = plain_work([]) < COMPILING and guides.advice.function is None and not guides.sees_the_whole_state
        trials = [] if is_easy else try_coordinates(guides, tried, findings.depth + further, tolerance, plain_work)
        best = best_of(trials)
        needed = best.ascent.forecast.work(tolerance) if best else self.work_left
        if plain_work(trials) + COMPILING * bool(best) < needed or is_easy:
            ascent = self._plain_flux(name, findings, trials)
        else:
            if all(each.is_out_of_steps for each in trials):
                trials.append(tried(trials[0].guidance, max(self.work_left, _BUDGET / 8) / 2))
            best = best_of(trials) or min(trials, key=lambda each: (bool(each.ascent.trouble), each.eluding))
            ascent = best.ascent
            ascent.scouted = findings.reached if best.eluding else {}
            if best.eluding > ELUDING:
                ascent.doubts += (
                    f"{best.eluding:.0%} of the ways out that unguided walkers took in stronger noise get past the "
                    "levels, so the result may be too low. Give a guide that rises along all of them.",
                )
        ascent.planning += sum(each.ascent.planning for each in trials if each.ascent is not ascent)
        if guides.advice.function is not None and ascent.climber.mesh.guidance.name != "given":
            why = "was slower than another" if trials[0].is_sound else "does not lead along every way out"
            ascent.notes = (f"guide {why} in a trial, so it was set aside.",)
        return ascent

    def _tried(self, name: str, guides: Guides, further: float, guidance: Guidance, budget: float) -> CoordinateTrial:
        self.announce("surveying")
        findings, course = guides.findings, guides.findings.scouts.course
        depth, stream = findings.depth + further, (*self.stream(name), _CLIMBING)
        mesh = Mesh.of(guidance, findings, course.timing, depth)
        build = functools.partial(self._outfitter.climber, self.stepper(course), stream, findings)
        surveyed = survey(build, mesh, first_terrain(mesh, findings, depth), further, budget, self.bar.update)
        eluding = 0.0 if guidance.whole or surveyed.trouble else share_eluding(surveyed, guides)
        return CoordinateTrial(guidance, self._ascent(name, surveyed, findings, budget), eluding)

    def _plain_flux(self, name: str, findings: Findings, trials: list[CoordinateTrial]) -> Ascent:
        """With no levels: walkers stay in the basin, and each that leaves starts again."""
        self.announce("surveying")
        course, mesh = findings.scouts.course, Mesh.single(findings.scouts.well.system, None)
        x, t = findings.scouts.sample(findings.escapes, 128)
        terrain = terrain_along(
            course.well, findings.depth, x, t, findings.depth / course.well.attractor.relaxation_time
        )
        terrain = next((each.ascent.climber.plan.terrain for each in trials if each.is_sound), terrain)
        way_down = _WAY_DOWN * course.well.attractor.relaxation_time
        terrain = terrain._replace(return_time=max(terrain.return_time, way_down))
        climber = self._outfitter.climber(
            self.stepper(course), (*self.stream(name), _CLIMBING), findings, mesh, terrain
        )
        effort = _PILOT_ESCAPES * _steps_for_an_escape(findings, trials, climber.plan.dt)
        return self._ascent(name, _one_stage(climber, min(effort, COMPILING / climber.plan.work)), findings)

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
        self.ascents.append(self._ascent(name, _one_stage(climber, stage_effort(climber)), findings))
        return self.ascents[-1]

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
        self.bar.set_description(f"{work} at D = {self.settings.D:g}", refresh=False)
        self.bar.reset(total=0)

    def _ascent(self, name: str, surveyed: Surveyed, findings: Findings | None, budget: float = math.inf) -> Ascent:
        rough = surveyed.climber
        devices = self.hardware.for_rounds(rough.plan.walkers * self.settings.replicas * rough.well.system.dim)
        climber = dataclasses.replace(rough, layout=choose_layout(devices), running=self.settings.replicas)
        steps = surveyed.steps
        landmarks = rough.course.landmarks
        usual = landmarks.core_size
        pilots: list[tuple[Ascent, float]] = []
        # Cores that reach into the basin of home are made smaller, unless that does not help.
        for shrinkings in range(_MOST_SHRINKINGS + 1):
            landmarks.core_size = usual * _SHRINKING**shrinkings
            ascent = Ascent(name, climber, surveyed.levels, np.array(surveyed.efforts), steps, surveyed.trouble)
            if ascent.trouble is None:
                ascent.pilot(rough, budget / rough.plan.work, self.bar.update)
            share, steps = share_coming_home(ascent), ascent.planning
            pilots.append((ascent, share))
            if share <= _RETURNING / 4:
                break
        if share > _RETURNING or (ascent.trouble and len(pilots) > 1):
            (ascent, share), landmarks.core_size = pilots[0], usual
            ascent.planning = steps
        if INFINITY in ascent.entries and findings is not None and not findings.runaway:
            ascent.doubts = (f"Some walkers blew up, which none did in stronger noise. Lower dt={rough.plan.dt:.3g}.",)
            ascent.blew_up = True
        if share > _RETURNING and rough.course.sets is None:  # On the way to a set, they are followed further.
            ascent.doubts += (
                f"Without noise, {share:.0%} of the walkers that were counted as having left come home again, so the "
                "rate is too high. Say with to where they have escaped.",
            )
        return ascent


def _one_stage(climber: Climber, effort: float) -> Surveyed:
    ranks = np.where(climber.goal, np.inf, 0.0)  # type: ignore[arg-type]
    return Surveyed(dataclasses.replace(climber, ranks=ranks), [math.inf], [effort], ranks, 0)


def _steps_for_an_escape(findings: Findings, trials: list[CoordinateTrial], dt: float) -> float:
    """Of a plain walker."""
    seen = [each.ascent.forecast.log_flux for each in trials if each.ascent.forecast.variance < 1]
    rate = math.exp(max(seen)) if seen else findings.rate
    return 1 / max(rate * dt, 1e-300)
