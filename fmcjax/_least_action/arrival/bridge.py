"""The search for the least action to a set or by a deadline, as JAX's transformations see it."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from fmcjax._least_action import bridge, sensitivity
from fmcjax._least_action.arrival.departure import Departure
from fmcjax._least_action.arrival.search import Arrival, least_arrival
from fmcjax._least_action.arrival.target import Aim, Point, Region, Target
from fmcjax._least_action.collocation import lagrangian
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import Request, check_values, numbers, path_of
from fmcjax._least_action.smoothness import check_along
from fmcjax._problem.closures import without_closures
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.model import Map, System
from fmcjax._problem.params import perturbed
from fmcjax._problem.sets import Sets
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import positive_number, warn
from fmcjax._support.host import transforms
from fmcjax._support.host.linearisation import Jacobian, NoDerivative, Varied
from fmcjax._support.precision import cast, float64_on_host
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import AnyArray, Scalar, UserFunction


class Appointment(NamedTuple):
    system: System
    end: AnyArray | None
    until: AnyArray | None
    to: list[AnyArray]  # The traced values that the function closes over.


def solve(request: Request, to: UserFunction | None, until: Scalar | None, progress: bool) -> OptimalPath:
    if (to is None) == (request.end is None):
        raise ValueError(
            "Give either to, for a set, or end, for one state." + (to is None) * " until needs one of them."
        )
    if request.t_end is not None:
        raise ValueError("t_end does not go with to or until, which find the best time of arrival. Leave it out.")
    system, function = request.system, None if to is None else Sets.of(to, request.system.dim).function
    traced = function.traced if function else {}
    search = _Search(isinstance(system, Map), progress, function and function.opened(list(traced)))
    until = numbers("until", until, ())
    return transforms.solve(search, Appointment(without_closures(system), request.end, until, list(traced.values())))


@dataclasses.dataclass
class _Search(bridge.PathSolver[Appointment]):
    to: UserFunction | None  # Of the values that it closes over, the state and the time.

    def solve(self, request: Appointment, varied: Varied) -> tuple[OptimalPath, Jacobian | None]:
        with float64_on_host(), np.errstate(all="ignore"):  # Guesses that run away are part of the search.
            request = cast(request, np.float64)
            system, target = request.system, self._target(request)
            check_values(Request(system, request.end, None))
            if request.until is None:
                origin = _origin(system, target)
                departure = Departure.from_attractor(origin, target, self.progress)
            else:
                check_problem(self.name, system, None, any_drive=True)
                until, origin = positive_number("until", request.until), None
                departure = Departure.from_start(system, target, until, self.progress)
            with departure.progress:
                found = least_arrival(departure, target)
            path = path_of(departure.system, found.t, found.x, found.p, found.action, found.doubt)
            if origin:
                path = dataclasses.replace(
                    path, t=found.t - found.t[-1] + (found.t[-1] % origin.period if origin.period else 0.0)
                )
            for message in path.messages:
                warn(message)
            if varied and np.isfinite(path.action):
                check_along(self.name, system, varied, [path], repeats=origin is not None)
            if varied and found.trial is not None and request.until is not None:
                self._check_closing(request, found.trial.aim)
            slopes = self._gradient(request, origin, departure, found) if varied else None
        return bridge.on_device(path), None if slopes is None else Jacobian(varied, {"action": slopes})

    def _target(self, request: Appointment) -> Target:
        if self.to is None:
            return Point(np.asarray(request.end))
        return Region(Sets(Snapshot(functools.partial(self.to, request.to), np.zeros(request.system.dim), 0.0)))

    def _check_closing(self, request: Appointment, aim: Aim) -> None:
        """A path that arrives as its set closes depends on the time of that, which has no derivative."""
        if not request.to:
            return
        changed = request._replace(to=perturbed(request.to, range(len(request.to))))
        earlier, until = aim._replace(t=0.9 * aim.t), float(request.until)  # type: ignore[arg-type]
        now, then = (self._target(each).closing(earlier, until) for each in (request, changed))
        if abs(now - aim.t) < 1e-6 * aim.t and abs(then - now) > 1e-6 * aim.t:
            raise NoDerivative(self.name, "to", "it moves the time at which the set closes; give that time as until")

    def _gradient(
        self, request: Appointment, origin: Origin | None, departure: Departure, found: Arrival
    ) -> list[np.ndarray]:
        """The path is stationary, so only the explicit dependence on each number counts."""
        if found.trial is None:
            return [np.full(np.shape(leaf), found.action) for leaf in jax.tree.leaves(request)]
        curve, terms, (x, t, part) = found.trial.curve, found.trial.minimum.terms, found.trial.aim
        slopes = sensitivity.summed(departure.smooth, lagrangian.action_slopes(departure.smooth, curve))
        system = jax.tree.map(np.zeros_like, cast(request.system, np.float64))
        system.params, system._sigma, system.bounds = slopes.params, slopes._sigma, slopes.bounds
        system.start = -found.p[0].reshape(system.start.shape)
        if origin:
            system.start = np.zeros_like(system.start)
            if origin.period and terms.level:  # The time of arrival stretches with the period, and the set does not.
                system.period = slopes.period - terms.pull * terms.level.rise * t / origin.period
            settling = sensitivity.in_leaves(
                Request(request.system, None, None), origin, [], 0.0, curve.x[0], -found.p[0]
            )
            system = jax.tree.unflatten(jax.tree.structure(system), map(np.add, jax.tree.leaves(system), settling))
        by_to = []
        if (to := self.to) is not None and request.to:
            by_to = jax.grad(lambda values: -terms.pull * to(values, x, t).reshape(-1)[part], allow_int=True)(
                request.to
            )
            by_to = [np.zeros(each.shape) if each.dtype == jax.dtypes.float0 else each for each in by_to]
        by_end, by_until = None if request.end is None else found.p[-1], None if origin else np.array(found.slope)
        return jax.tree.leaves(Appointment(system, by_end, by_until, by_to))


def _origin(system: System, target: Target) -> Origin:
    remedy = "With until, the path leaves start at t = 0, and needs no attractor and no period."
    try:
        check_problem("optimal_path", system, None)
        origin = Origin(system)
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None
    if origin.is_chaotic:
        raise ValueError(f"A path to a set cannot leave a chaotic attractor, such as {origin.attractor}. {remedy}")
    t = np.random.default_rng(0).random(64) * (origin.lap + origin.relaxation_time)
    now, later = (target.values(origin.at(t), t + shift) for shift in (0.0, origin.period or np.pi * t.max()))
    if not np.allclose(now, later, rtol=0, atol=1e-3 * np.ptp(now) * bool(origin.period) + 1e-9 * np.abs(now).max()):
        raise ValueError(f"to depends on time, and does not repeat with the period of a drive. {remedy}")
    return origin
