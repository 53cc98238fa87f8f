"""What is asked of `optimal_path`, and how the answer is shown."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from fmcjax._least_action import scheme
from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.extremal import UNREACHED
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.smoothness import rests_on_a_jump
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.model import System
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import is_traced
from fmcjax._support.precision import cast
from fmcjax._support.types import AnyArray

State: TypeAlias = ArrayLike | Sequence[float]


class Request(NamedTuple):
    system: System
    end: AnyArray | None
    t_end: AnyArray | None


def checked_request(system: object, end: State | None, t_end: ArrayLike | None) -> Request:
    """The checks that need only shapes, and so work under `jit`."""
    if not isinstance(system, System):
        raise TypeError(f"model must be a Model or a Map, got {system!r}. Wrap a drift in Model(drift, start).")
    if system.start.size > system.dim:
        raise ValueError("start names several attractors, but a path leaves one. Give start a single row.")
    if t_end is not None and system.period is None:
        raise ValueError(
            "t_end is the phase of a drive at arrival, but the model has no period. Leave it out: the path takes "
            "whatever time makes its action least."
        )
    return Request(system._now(), numbers("end", end, (system.dim,)), numbers("t_end", t_end, ()))


def from_first_row(system: System) -> System:
    other = copy.copy(system)
    other.start = system.start.reshape(-1, system.dim)[0]
    return other


def prepared(
    request: Request, progress: bool, solver: str = "optimal_path", hold_still: bool = False
) -> tuple[Origin, np.ndarray | None, float | None]:
    """The checks that need values. Like all that follows, it runs in `float64_on_host`."""
    system, end, t_end = cast(request, np.float64)
    check_values(Request(system, end, t_end))
    check_problem(solver, system, None)
    origin = Origin(system, progress, hold_still=hold_still)
    return origin, None if end is None else np.asarray(end), None if t_end is None else float(t_end)


def check_values(request: Request) -> None:
    system, end, t_end = request
    for name, value in (("end", end), ("t_end", t_end), ("start", system.start), ("period", system.period)):
        if value is not None and not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, got {value.tolist()}.")
    # It may have been rounded to float32.
    if end is not None and system.bounds is not None and not np.allclose(np.clip(end, *system.bounds.T), end, 1e-7, 0):
        raise ValueError(f"end={end.tolist()} is beyond a wall. Choose one within the model's bounds.")


def described(origin: Origin, found: Found, t_end: float | None) -> OptimalPath:
    """The path as users see it, in NumPy arrays. It arrives at `t_end`, or else within one period after t = 0."""
    t, x, p = found.sampled() if isinstance(found, Route) else (found.path.t, found.path.x, found.path.p)
    if origin.gauge is not None:
        x, rotations = origin.gauge.released(t, x)
        p = np.linalg.solve(rotations.mT, p[..., None])[..., 0]
    arrival = t_end if t_end is not None else t[-1] % origin.period if origin.period else 0.0
    path = dataclasses.replace(path_of(origin.system, t, x, p, found.action, found.doubt), t=t - t[-1] + arrival)
    if origin.is_map and not isinstance(found, Route):  # These very kicks lead from each iterate to the next.
        return dataclasses.replace(path, control=np.pad(found.path.u, ((0, 1), (0, 0))))
    return path


def path_of(
    system: System, t: np.ndarray, x: np.ndarray, p: np.ndarray, action: float, doubt: str | None
) -> OptimalPath:
    if not doubt and rests_on_a_jump(system, x):
        doubt = "an iterate lies on a jump of step, so the action may be too high and its gradient wrong"
    return OptimalPath(
        action=np.nan if doubt == UNREACHED else action,
        t=t,
        x=x,
        momentum=p,
        control=scheme.forces(system, t, x, p),
        converged=not doubt,
        messages=(f"The optimal path did not converge: {doubt}.",) if doubt else (),
    )


def numbers(name: str, value: State | None, shape: tuple[int, ...]) -> AnyArray | None:
    if value is None:
        return None
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, got {value!r}.")
    if array.shape != shape and (array.shape, shape) != ((), (1,)):
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}. Use jax.vmap for several.")
    return array.reshape(shape) * 1.0
