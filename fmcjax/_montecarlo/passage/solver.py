"""What `escape_rate` and `first_passage` share: their options, their precision and device, and their derivatives."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np

from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.driver.checkpoint import identity_of
from fmcjax._montecarlo.driver.differentiable import Request, ScoredSolver, places_of
from fmcjax._montecarlo.options import checked_settings
from fmcjax._montecarlo.passage.course import Course, Landmarks
from fmcjax._montecarlo.passage.courses import start_of
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.guidance import Advice, Route
from fmcjax._montecarlo.passage.ledger import Ledger
from fmcjax._montecarlo.passage.outcome import Outcome, gathered, outcome_of, unseen
from fmcjax._montecarlo.passage.quest import Estimates, Quest
from fmcjax._montecarlo.paths.genealogy import checked_count
from fmcjax._montecarlo.planning.devices import Hardware, checked_devices
from fmcjax._montecarlo.planning.obstacles import Probes, meets_a_root
from fmcjax._montecarlo.planning.precision import float32_suffices_without_a_grid, precision_notes
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.stage.guides import Given
from fmcjax._montecarlo.stage.scores import made_real
from fmcjax._montecarlo.stage.stitching import with_error
from fmcjax._noiseless.gauge import Gauge, find_gauge
from fmcjax._problem.closures import without_closures
from fmcjax._problem.consistency import check_form
from fmcjax._problem.evaluation import at_each
from fmcjax._problem.functions import check_indexing, checked_snapshot
from fmcjax._problem.model import Map, System
from fmcjax._problem.sets import Sets
from fmcjax._problem.time_dependence import reads_time
from fmcjax._results.archive import PathLike
from fmcjax._results.rates import EscapeRate, FirstPassage
from fmcjax._support.checks import warn
from fmcjax._support.host.linearisation import Jacobian, Varied
from fmcjax._support.precision import cast, working_dtype, x64
from fmcjax._support.progress import progress_bar
from fmcjax._support.types import UserFunction

Result = TypeVar("Result", EscapeRate, FirstPassage)
Theory = Callable[[System], Sequence[Route]]

_UNUSED = dict.fromkeys(("phi_max", "level_gap", "levels", "walkers", "effort"))
_DEEP = 200.0  # float32 must resolve a climb of this depth, with steps of this share of the fastest time scale.
_SHORT = 0.02
_INTERRUPTED = "The run was interrupted. This is the value of its finished rounds."


@dataclasses.dataclass
class GuidedSolver(ScoredSolver[Result]):
    """The arguments that hold no number to differentiate. The rest make the request."""

    estimates: ClassVar[tuple[str, ...]]

    to: UserFunction | None
    guide: UserFunction | None
    theory: Theory  # Gives least-action routes, where they are needed.
    paths: int | None
    checkpoint: PathLike | None
    devices: Sequence[jax.Device] | None
    progress: bool

    @abc.abstractmethod
    def _checked(self, request: Request, sets: Sets | None) -> list[float]:
        """Raise an error for whatever cannot work, and give each D."""

    @abc.abstractmethod
    def _course(self, request: Request, landmarks: Landmarks, sets: Sets | None, D: float) -> Course:
        """One that shows the scales of the problem."""

    @abc.abstractmethod
    def _quest(self, expedition: Expedition, course: Course, advice: Advice) -> Quest: ...

    @abc.abstractmethod
    def _fields(self, request: Request, quests: list[Quest], of: Callable[[Quest], Estimates]) -> Estimates:
        """The result's estimates, from arrays of each quest that all share a first axis."""

    @abc.abstractmethod
    def _result(self, request: Request, outcomes: list[Outcome], fields: dict[str, Any]) -> Result: ...

    def request(self, model: object, **options: Any) -> Request:
        model = check_form(self.name, model, None)
        self.refuse_jit()
        model = model._now()
        self._sets = None if self.to is None else Sets.of(self.to, model.dim)
        self._given = None if self.guide is None else _checked_guide(self.guide, model.dim)
        if self._given is not None and self._given.function.traced:
            raise TypeError("guide closes over a traced value. It changes no answer, so build it from plain numbers.")
        closed = {"to": list(self._sets.function.traced.values()) if self._sets else []}
        return {"model": without_closures(model), **closed, **options}

    def solve(self, request: Request, varied: Varied) -> tuple[Result, Jacobian | None]:
        model, devices, ledger = request["model"], checked_devices(self.devices), Ledger(self.checkpoint)
        intensities, count = self._checked(request, self._sets), checked_count(model, self.paths)
        given = {name: request[name] for name in ("key", "dt", "tolerance", "max_steps")} | _UNUSED
        if isinstance(model, Map) and given["dt"] is not None:
            raise ValueError("A Map has no time step: leave out dt.")
        settings = checked_settings(
            model, devices, D=intensities[0], reinjection="measured", replicas=ledger.replicas, **given
        )
        dtype = working_dtype()
        outcomes: list[Outcome] = []
        so_far: list[Result] = []
        bar = progress_bar(self.progress, "finding the attractor")

        def report(quest: Quest) -> None:
            if (result := self._provisional(request, outcomes, quest, dtype)) is not None:
                so_far[:] = [result]
                bar.set_postfix_str(self._headline(result))

        with bar, _leaving(so_far, self._headline):
            courses, gauge = self._courses(request, model, intensities, varied)
            if varied:
                settings = dataclasses.replace(settings, scored=self.scored(request, varied, _probes(courses[0])))
                courses, gauge = self._courses(request, made_real(model, settings.scored), intensities, varied)
            ledger.claim(self._identity(request, intensities, settings) if self.checkpoint else {}, settings.tolerance)
            in_float64 = dtype == np.float64 or not all(_float32_suffices(course, settings) for course in courses)
            hardware = Hardware(devices, in_float64, more_walkers=False)
            advice = Advice(functools.cache(functools.partial(self.theory, courses[0].landmarks.system)), self._given)
            with x64(in_float64), jax.default_device(hardware.host):
                expedition = Expedition(settings, hardware, bar, ledger, report)
                for course in courses:
                    expedition = expedition.at(course.well.D)
                    outcomes.append(outcome_of(self._pursued(expedition, course, advice), count, gauge, dtype))
        quests = [outcome.quest for outcome in outcomes]
        notes = hardware.notes + precision_notes(in_float64)
        estimates = self._with_errors(request, quests, dtype)
        result = self._result(request, outcomes, self._shared(outcomes, notes + unseen(estimates)) | estimates)
        if not varied:
            return result, None
        return result, self.jacobian(
            request, varied, settings.scored, self._fields(request, quests, lambda quest: quest.slopes())
        )

    def outputs(self, result: Result) -> dict[str, Any]:
        names = [name + suffix for name in self.estimates for suffix in ("", "_stderr")]
        return {name: getattr(result, name) for name in names if getattr(result, name) is not None}

    def assemble(self, outputs: dict[str, Any], result: Result | None) -> Result:
        assert result is not None
        return dataclasses.replace(result, **outputs)

    def differentiable(self, output: str) -> bool:
        return output in self.estimates

    def _courses(
        self, request: Request, model: System, intensities: list[float], varied: Varied
    ) -> tuple[list[Course], Gauge | None]:
        """One for each D. Where the attractor can turn freely, they have the gauge that holds it still."""
        landmarks, sets = Landmarks(model), self._sets
        gauge = None if request.get("until") is not None else _useful_gauge(landmarks, sets, places_of(request, varied))
        if gauge is not None:
            landmarks = Landmarks(gauge.fixed(model))
        return [self._course(request, landmarks, sets, D) for D in intensities], gauge

    def _provisional(self, request: Request, outcomes: list[Outcome], quest: Quest, dtype: np.dtype) -> Result | None:
        """The result if the run ended now, for each D so far; `None` while the last has no value."""
        if not all(each.rounds for each in quest.ascents) or not np.isfinite(quest.error()):
            return None
        outcomes = [*outcomes, Outcome(quest, None, (), (), ())]
        if np.ndim(request["D"]):
            request = request | {"D": np.asarray(request["D"])[: len(outcomes)]}
        estimates = self._with_errors(request, [each.quest for each in outcomes], dtype)
        shared = {"converged": False, "messages": (_INTERRUPTED,), "steps": _steps(outcomes)}
        return self._result(request, outcomes, shared | estimates)

    def _headline(self, result: Result) -> str:
        name = next(name for name in self.estimates if getattr(result, name) is not None)
        value, error = (np.ravel(getattr(result, name + suffix))[-1] for suffix in ("", "_stderr"))
        return f"{name} = {value:.3f} +- {error:.3f}"

    def _pursued(self, expedition: Expedition, course: Course, advice: Advice) -> Quest:
        """Again with shorter steps, for as long as walkers blow up or the check of the step fails."""
        while True:
            quest = self._quest(expedition, course, advice)
            quest.pursue()
            quest.check_the_step()
            worth_it = step_check.should_refine(expedition.settings, course.well.system, quest.check, quest.blew_up)
            if not worth_it or expedition.work_left <= 0:
                quest.complete()
                return quest
            expedition = expedition.refined()

    def _with_errors(self, request: Request, quests: list[Quest], dtype: np.dtype) -> dict[str, Any]:
        fields, biases = {}, np.array([quest.counted_bias for quest in quests])
        for name, rows in self._fields(request, quests, lambda quest: quest.estimates()).items():
            value, error = with_error(rows)
            bias = biases.reshape(-1, *[1] * (error.ndim - 1)) if len(quests) > 1 else biases[0]
            error = np.where(error > 0, np.hypot(error, bias), error)  # The share of a single set is exact.
            certain = np.all(rows == rows[-1], axis=0) & ((name == "log_mean_time") | (name == "log_rate"))
            certain &= not any(each.trouble or not each.rounds for quest in quests for each in quest.ascents)
            fields[name], fields[name + "_stderr"] = np.where(certain, rows[-1], value), np.where(certain, 0, error)
        return jax.device_put(cast(fields, dtype))

    def _shared(self, outcomes: list[Outcome], notes: tuple[str, ...]) -> dict[str, Any]:
        doubts: tuple[str, ...] = gathered(outcomes, "doubts")
        cautions: tuple[str, ...] = gathered(outcomes, "cautions")
        for message in (*doubts, *cautions):
            warn(message)
        return {
            "converged": not doubts,
            "messages": (*doubts, *cautions, *gathered(outcomes, "notes"), *notes),
            "steps": _steps(outcomes),
        }

    def _identity(self, request: Request, intensities: list[float], settings: Settings) -> dict[str, Any]:
        model, random = request["model"], np.random.default_rng(0)
        until = None if request.get("until") is None else float(request["until"])
        x, t = (
            start_of(model) + random.standard_normal((32, model.dim)),
            random.random(32) * (until or model.period or 1.0),
        )
        identity = {
            "function": self.name,
            **identity_of(model, None, settings, until),
            "D": intensities,
            "until": until,
        }
        identity["to"] = self._sets.values(x, t) if self._sets else None
        return identity | {"guide": at_each(self._given.function, x, t).reshape(1, -1) if self._given else None}


@contextlib.contextmanager
def _leaving(so_far: list[Result], headline: Callable[[Result], str]) -> Iterator[None]:
    """Ctrl-C takes the last provisional result with it."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        for result in so_far:
            vars(interrupt)["result"] = result
            interrupt.add_note(f"So far, {headline(result)}. The exception's attribute `result` has all of it.")
        raise


def _useful_gauge(landmarks: Landmarks, sets: Sets | None, varied: Iterable[int]) -> Gauge | None:
    model, home = landmarks.system, None
    if model.period is None and (reads_time(model) or (sets and sets.moving)):
        return None
    with contextlib.suppress(ValueError):  # The course says what is wrong, if it needs an attractor.
        home = landmarks.home()
    gauge = find_gauge(model, home, sets, list(varied))
    # The translations of a fixed point are simply left out of every distance.
    return None if gauge is None or (home and home.kind == "point" and not len(gauge.generators)) else gauge


def _steps(outcomes: list[Outcome]) -> int:
    return sum(ascent.steps for each in outcomes for ascent in each.quest.expedition.ascents)


def _checked_guide(guide: UserFunction, dim: int) -> Given:
    function = checked_snapshot("guide", "(x, t)", guide, np.zeros(dim), 0.0)
    if function.shape not in ((), (1,)) or function.program.out_avals[0].dtype.kind != "f":
        raise TypeError("guide must return one real number, which grows along the way out.")
    check_indexing("guide", guide, dim, 0.0)
    return Given(function)


def _probes(course: Course) -> Probes:
    well = course.well
    size = np.maximum(np.abs(well.attractor.x).max(axis=0), 10 * well.width)
    probes = Probes.around(
        course.landmarks.system, well.attractor.x, size, well.system.period or well.attractor.relaxation_time
    )
    return probes._replace(rooted=meets_a_root(well.system, None, None, well.roots))


def _float32_suffices(course: Course, settings: Settings) -> bool:
    well = course.well
    dt = 1.0 if isinstance(well.system, Map) else settings.dt or _SHORT / well.attractor.fastest_rate
    timing = course.timing
    return float32_suffices_without_a_grid(well, dt, _DEEP) and (timing is None or timing.suits_float32(_DEEP))
