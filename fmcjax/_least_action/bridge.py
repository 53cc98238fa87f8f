"""Between JAX's transformations and a search that decides on the host what to do next."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero

from fmcjax._least_action import rewrap, scheme
from fmcjax._least_action.choice import best_path
from fmcjax._least_action.request import Request, described, prepared
from fmcjax._least_action.sensitivity import gradient
from fmcjax._problem.model import Map
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import is_traced, warn
from fmcjax._support.precision import float64_on_host, working_dtype
from fmcjax._support.types import AnyArray

SAMPLES = 2048  # Of a path whose shape has to be known before it is found.


def solve(request: Request, progress: bool) -> OptimalPath:
    request = request._replace(system=rewrap.without_closures(request.system))
    leaves, structure = jax.tree.flatten(request)
    job = _Job(structure, [None if is_traced(leaf) else leaf for leaf in leaves], working_dtype(), progress)
    traced = [leaf for leaf in leaves if is_traced(leaf)]
    return _path(job, traced) if traced else _evaluate(job, False, [])[0]


@dataclasses.dataclass(frozen=True, eq=False)
class _Job:
    """A request with holes for its traced leaves. The others keep every digit, whatever the caller's precision."""

    structure: jax.tree_util.PyTreeDef
    leaves: list[AnyArray | float | None]
    dtype: np.dtype
    progress: bool

    def request(self, values: Sequence[AnyArray]) -> Request:
        given = iter(values)
        return jax.tree.unflatten(self.structure, [next(given) if leaf is None else leaf for leaf in self.leaves])

    def run(self, request: Request, with_gradient: bool) -> tuple[OptimalPath, list[np.ndarray]]:
        origin, end, t_end = prepared(request, self.progress)
        with origin.progress, np.errstate(all="ignore"):  # Guesses that run away are part of the search.
            found = best_path(origin, end, t_end)
        path = described(origin, found, t_end)
        for message in path.messages:
            warn(message)
        slopes = gradient(request, origin, found) if with_gradient else []
        wanted = [slope for slope, leaf in zip(slopes, self.leaves, strict=with_gradient) if leaf is None]
        return path, wanted


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _path(job: _Job, values: list[Array]) -> OptimalPath:
    return _evaluate(job, False, values)[0]


def _path_forward(job: _Job, primals: list[CustomVJPPrimal]) -> tuple[OptimalPath, list[Array | None]]:
    values = [primal.value for primal in primals]
    path, slopes = _only_once(job, values)
    pairs = zip(slopes, primals, strict=True)
    return path, [jnp.asarray(slope, jnp.result_type(p.value)) if p.perturbed else None for slope, p in pairs]


def _path_backward(job: _Job, slopes: list[Array | None], cotangent: OptimalPath) -> tuple[list[Array | None]]:
    for name in ("t", "x", "momentum", "control"):
        if not isinstance(getattr(cotangent, name), SymbolicZero):
            raise TypeError(
                f"Only the action of an optimal path has a gradient, not its {name}. Use jax.lax.stop_gradient to "
                "treat it as a constant, or finite differences."
            )
    weight = 0.0 if isinstance(cotangent.action, SymbolicZero) else cotangent.action
    return ([None if slope is None else jnp.asarray(weight * slope, slope.dtype) for slope in slopes],)


_path.defvjp(_path_forward, _path_backward, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _only_once(job: _Job, values: list[Array]) -> tuple[OptimalPath, list[Array]]:
    return _evaluate(job, True, values)


@_only_once.defjvp
def _refuse(job: _Job, primals: object, tangents: object) -> NoReturn:
    raise TypeError("The action has first derivatives only. Take finite differences of its gradient for the second.")


def _evaluate(job: _Job, with_gradient: bool, values: list[Array]) -> tuple[OptimalPath, list[Array]]:
    if is_traced(values):
        return _call_back(job, with_gradient, [jnp.asarray(value) for value in values])
    with jax.core.eval_context(), float64_on_host():  # Concrete numbers are solved at once, even inside a trace.
        path, slopes = job.run(job.request([np.asarray(value) for value in values]), with_gradient)
    arrays, slopes = jax.tree.map(lambda array: jax.device_put(np.asarray(array, job.dtype)), (path, slopes))
    converged = jnp.asarray(path.converged) if values else path.converged
    return dataclasses.replace(arrays, converged=converged, messages=path.messages), slopes


def _call_back(job: _Job, with_gradient: bool, values: list[Array]) -> tuple[OptimalPath, list[Array]]:
    """Numbers cross as bytes, since the thread that runs a callback may have 64-bit types switched off."""
    system, device = job.request(values).system, rewrap.private_device()
    nothing = functools.partial(np.full, fill_value=np.nan, dtype=job.dtype)
    states = nothing((SAMPLES, system.dim))
    failed = OptimalPath(
        action=nothing(()),
        t=nothing(SAMPLES),
        x=states,
        momentum=states,
        control=nothing((SAMPLES, scheme.channels(system))),
        converged=np.zeros((), job.dtype),
    )
    failure = (failed, [nothing(value.shape) for value in values] if with_gradient else [])
    layout, is_map = [(value.dtype, value.shape) for value in values], isinstance(system, Map)

    def on_host(*raw: Array) -> tuple[OptimalPath, list[np.ndarray]]:
        pairs = zip(raw, layout, strict=True)
        request = job.request([np.frombuffer(np.array(b), dtype).reshape(shape) for b, (dtype, shape) in pairs])
        try:
            with float64_on_host(), jax.default_device(device):
                path, slopes = job.run(request._replace(system=rewrap.pinned(request.system)), with_gradient)
            result = (_resampled(path, is_map), slopes)
        except ValueError as error:
            warn(f"optimal_path has no answer, and returns NaN: {error}")
            result = failure
        return jax.tree.map(lambda array: np.array(array, job.dtype)[..., None].copy().view(np.uint8), result)

    shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct((*array.shape, array.itemsize), np.uint8), failure)
    raw = [value if value.dtype == bool else lax.bitcast_convert_type(value, np.uint8) for value in values]
    result = jax.pure_callback(on_host, shapes, *raw, vmap_method="sequential")
    path, slopes = jax.tree.map(lambda array: lax.bitcast_convert_type(array, job.dtype), result)
    return dataclasses.replace(path, converged=path.converged > 0), slopes


def _resampled(path: OptimalPath, is_map: bool) -> OptimalPath:
    """At SAMPLES times, spaced as its own. A map keeps its last iterates, and repeats its first if it has too few."""
    last = len(path.t) - 1
    rows = np.arange(last - SAMPLES + 1, last + 1) if is_map else np.linspace(0, last, SAMPLES)

    def sampled(array: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(lambda column: np.interp(rows, np.arange(last + 1), column), 0, array)

    fields: dict[str, Any] = {name: sampled(getattr(path, name)) for name in ("t", "x", "momentum", "control")}
    return dataclasses.replace(path, **fields)
