"""`escape_rate` and `first_passage`, as the sampler's side of each."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fmcjax._montecarlo.driver.differentiable import Request
from fmcjax._montecarlo.passage.cloud import from_cloud
from fmcjax._montecarlo.passage.course import Course, Destination, Landmarks
from fmcjax._montecarlo.passage.courses import check_isolated, first_duration, from_attractor, from_start, start_of
from fmcjax._montecarlo.passage.deadline import Deadline
from fmcjax._montecarlo.passage.escape import Escape
from fmcjax._montecarlo.passage.expedition import Expedition
from fmcjax._montecarlo.passage.guidance import Advice
from fmcjax._montecarlo.passage.quest import Estimates, Quest
from fmcjax._montecarlo.passage.solver import GuidedSolver, Outcome
from fmcjax._montecarlo.passage.starts import from_basin, mean_time, sees_a_free_phase
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map, System
from fmcjax._problem.sets import Sets
from fmcjax._results.rates import EscapeRate, FirstPassage
from fmcjax._support.checks import positive_number, whole_number
from fmcjax._support.precision import cast, working_dtype


@dataclasses.dataclass
class RateSolver(GuidedSolver[EscapeRate]):
    name, estimates, forgets_start = "escape_rate", ("log_rate", "log_rates"), True

    def _checked(self, request: Request, sets: Sets | None) -> list[float]:
        model, D = request["model"], request["D"]
        check_problem(self.name, model, None)
        if np.ndim(D) > 1 or np.size(D) == 0:
            raise ValueError(f"D must be a number, or a sequence of at least one, got {D!r}.")
        intensities = [positive_number("D", each) for each in (D if np.ndim(D) else [D])]
        if sets is not None and not _repeats(model, sets):
            raise ValueError(
                "to moves with time, and not with the model's period, so there is no rate. Use first_passage."
            )
        return intensities

    def _course(self, request: Request, landmarks: Landmarks, sets: Sets | None, D: float) -> Course:
        try:
            if not landmarks.attractors:
                landmarks.number(landmarks.home())
            course = from_attractor(landmarks, 0, D, sets)
            check_isolated(course.well)
        except ValueError:
            if sets is None or np.any(sets.values(start_of(landmarks.system)[None], 0.0) >= 0):
                raise
            return from_start(Landmarks(landmarks.system), D, sets, first_duration(landmarks.system, sets, D), False)
        if sets is not None and np.any(sets.values(course.x, course.t) >= 0):
            raise ValueError(
                f"to is already zero or more on {course.well.attractor}. Give a set away from it, or use first_passage "
                "for the time from start."
            )
        if sets is not None and sees_a_free_phase(sets, course.well.attractor):
            raise ValueError(
                "to depends on a phase along which the state moves freely, so there is no rate. Use first_passage."
            )
        return course

    def _quest(self, expedition: Expedition, course: Course, advice: Advice) -> Quest:
        if course.sets is None:
            return Escape(expedition, course, advice)
        if course.home is not None:
            return from_basin(expedition, course, advice)
        expedition.announce("settling")
        if (cloud := from_cloud(expedition, course.landmarks, course.sets)) is None:
            raise ValueError(
                "There is no rate: start is in no basin, and walkers under this noise do not settle before they reach "
                "to. Use first_passage for the time from start."
            )
        return from_basin(expedition, cloud, advice._replace(routes=tuple))

    def _fields(self, request: Request, quests: list[Quest], of: Callable[[Quest], Estimates]) -> Estimates:
        keys, totals, parts = list(_destinations(quests)), [], []
        for quest, each in zip(quests, map(of, quests), strict=True):
            totals.append(each["log_rate"] if isinstance(quest, Escape) else -each["log_mean_time"])
            if isinstance(quest, Escape):
                columns = [each.get(str(key), np.nan * totals[-1]) for key in keys]
                parts.append(np.reshape(columns, (len(keys), len(totals[-1]))).T)
            else:
                parts.append(each["log_shares"] + totals[-1][:, None])
        axis = slice(None) if np.ndim(request["D"]) else 0
        return {"log_rate": np.stack(totals, axis=1)[:, axis], "log_rates": np.stack(parts, axis=1)[:, axis]}

    def _result(self, request: Request, outcomes: list[Outcome], fields: dict[str, Any]) -> EscapeRate:
        quests, several = [each.quest for each in outcomes], bool(np.ndim(request["D"]))
        states = np.reshape(list(_destinations(quests).values()), (-1, request["model"].dim))
        arrays = {
            "D": np.asarray(request["D"], float),
            "destinations": np.arange(self._sets.count) if self._sets else states,
        }
        settings, paths = [each.settings for each in outcomes], [each.paths for each in outcomes]
        return EscapeRate(
            **fields,
            **jax.device_put(cast(arrays, working_dtype())),
            paths=paths[0] if not several else None if None in paths else tuple(paths),  # type: ignore[arg-type]
            settings={name: tuple(each[name] for each in settings) for name in settings[0]} if several else settings[0],
        )


@dataclasses.dataclass
class PassageSolver(GuidedSolver[FirstPassage]):
    name, estimates = "first_passage", ("log_probability", "log_mean_time", "log_shares")

    def _checked(self, request: Request, sets: Sets | None) -> list[float]:
        model, until = request["model"], request["until"]
        if sets is None:
            raise TypeError("to must be a function to(x, t) that is zero or more inside the set, got None.")
        check_problem(self.name, model, None, any_drive=True)
        if model.start.size > model.dim:
            raise ValueError("start has several rows, but walkers leave one state. Give start a single row.")
        if until is not None:
            (whole_number if isinstance(model, Map) else positive_number)("until", until)
        drift = linearise(model, start_of(model)[None]).drift[0]
        if np.isnan(drift).any():
            raise ValueError(f"{model._name} is NaN at start={start_of(model).tolist()} and t = 0, and beside it too.")
        values = sets.values(start_of(model)[None], 0.0)[0]
        if not np.all(values < 0):
            raise ValueError(
                f"start is already inside the set, or to has no value there: it gives {values.tolist()} at t = 0, and "
                "must be negative outside. Change its sign, or move start."
            )
        return [positive_number("D", request["D"])]

    def _course(self, request: Request, landmarks: Landmarks, sets: Sets | None, D: float) -> Course:
        assert sets is not None
        until = request["until"]
        duration = first_duration(landmarks.system, sets, D) if until is None else float(until)
        return from_start(landmarks, D, sets, duration, until is not None)

    def _quest(self, expedition: Expedition, course: Course, advice: Advice) -> Quest:
        if course.until is not None:
            return Deadline(expedition, course, advice)
        assert course.sets is not None
        system = course.landmarks.system
        try:
            check_problem(self.name, system, None)
        except ValueError:
            return mean_time(expedition, course.landmarks, course.sets, advice, steady=False)
        return mean_time(expedition, course.landmarks, course.sets, advice, _repeats(system, course.sets))

    def _fields(self, request: Request, quests: list[Quest], of: Callable[[Quest], Estimates]) -> Estimates:
        (quest,) = quests
        fields = {name: rows for name, rows in of(quest).items() if name in self.estimates}
        if isinstance(quest, Deadline):
            fields["log_probability"] = np.where(quest.given(), fields["log_probability"], np.nan)
        return fields

    def _result(self, request: Request, outcomes: list[Outcome], fields: dict[str, Any]) -> FirstPassage:
        (outcome,) = outcomes
        arrays = {"D": float(request["D"]), "t": outcome.quest.t if isinstance(outcome.quest, Deadline) else None}
        return FirstPassage(
            **fields, **jax.device_put(cast(arrays, working_dtype())), paths=outcome.paths, settings=outcome.settings
        )


def _destinations(quests: list[Quest]) -> dict[Destination, np.ndarray]:
    found = {key: quest.state(key) for quest in quests if isinstance(quest, Escape) for key in quest.destinations()}
    return dict(sorted(found.items(), key=lambda item: item[0]))


def _repeats(system: System, sets: Sets) -> bool:
    """Whether the sets stand still, or move with the model's period."""
    if not sets.moving:
        return True
    random = np.random.default_rng(0)
    x = start_of(system) * random.uniform(0.5, 1.5, (1024, system.dim))
    t = np.geomspace(1e-12, 1e12, len(x)) if system.period is None else random.uniform(1, 64, len(x)) * system.period
    now, first = sets.values(x, t), sets.values(x, 0.0 if system.period is None else t % system.period)
    return bool(np.allclose(now, first, 0, 1e-3 * np.nanmax(np.abs(first)), equal_nan=True))
