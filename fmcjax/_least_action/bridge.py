"""The search for the least action, as JAX's transformations see it."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from fmcjax._least_action import scheme
from fmcjax._least_action.choice import best_path
from fmcjax._least_action.request import Request, described, prepared
from fmcjax._least_action.sensitivity import gradient
from fmcjax._least_action.smoothness import check_along
from fmcjax._problem.closures import without_closures
from fmcjax._problem.model import Map, System
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import warn
from fmcjax._support.host import transforms
from fmcjax._support.host.linearisation import Jacobian, Varied
from fmcjax._support.host.solver import HostSolver
from fmcjax._support.precision import float64_on_host, working_dtype

SAMPLES = 2048  # Of a path whose shape has to be known before it is found.

_Request = TypeVar("_Request")


def solve(request: Request, progress: bool) -> OptimalPath:
    search = _Search(isinstance(request.system, Map), progress)
    return transforms.solve(search, request._replace(system=without_closures(request.system)))


@dataclasses.dataclass
class PathSolver(HostSolver[_Request, OptimalPath]):
    """What the searches for one path share. The request has a `system`."""

    is_map: bool
    progress: bool
    name = "optimal_path"

    def outputs(self, result: OptimalPath) -> OptimalPath:
        return result

    def assemble(self, outputs: OptimalPath, result: OptimalPath | None) -> OptimalPath:
        return outputs

    def differentiable(self, output: str) -> bool:
        return output == "action"

    def blank(self, request: Any) -> OptimalPath:
        return blank_path(request.system)

    def fitted(self, result: OptimalPath) -> OptimalPath:
        return resampled(result, self.is_map)


class _Search(PathSolver[Request]):
    def solve(self, request: Request, varied: Varied) -> tuple[OptimalPath, Jacobian | None]:
        with float64_on_host():
            origin, end, t_end = prepared(request, self.progress, hold_still=request.end is None)
            with origin.progress, np.errstate(all="ignore"):  # Guesses that run away are part of the search.
                found = best_path(origin, end, t_end)
            path = described(origin, found, t_end)
            for message in path.messages:
                warn(message)
            if varied and np.isfinite(path.action):
                check_along(self.name, request.system, varied, [path], repeats=True)
            jacobian = Jacobian(varied, {"action": gradient(request, origin, found)}) if varied else None
        return on_device(path), jacobian


def on_device(path: OptimalPath) -> OptimalPath:
    """In the caller's precision."""
    arrays = jax.tree.map(lambda array: jax.device_put(np.asarray(array, working_dtype())), path)
    return dataclasses.replace(arrays, converged=path.converged, messages=path.messages)


def blank_path(system: System) -> OptimalPath:
    states, forces = (np.full((SAMPLES, n), np.nan) for n in (system.dim, scheme.channels(system)))
    return OptimalPath(action=np.nan, t=states[:, 0], x=states, momentum=states, control=forces, converged=False)


def resampled(path: OptimalPath, is_map: bool) -> OptimalPath:
    """At SAMPLES times, spaced as its own. A map keeps its last iterates, and repeats its first if it has too few."""
    last = len(path.t) - 1
    rows = np.arange(last - SAMPLES + 1, last + 1) if is_map else np.linspace(0, last, SAMPLES)

    def sampled(array: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda column: np.interp(rows, np.arange(last + 1), column), 0, array)

    fields: dict[str, Any] = {
        name: sampled(np.asarray(getattr(path, name))) for name in ("t", "x", "momentum", "control")
    }
    return dataclasses.replace(path, **fields)
