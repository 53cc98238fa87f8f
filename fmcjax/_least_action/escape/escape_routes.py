"""Every way out of the basin that matters, and the rate of escape for weak noise."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from fmcjax._least_action import bridge
from fmcjax._least_action.escape.census import take_census
from fmcjax._least_action.escape.rate import Term, rate_of
from fmcjax._least_action.escape.slopes import RouteSlopes
from fmcjax._least_action.request import Request, checked_request, described, from_first_row, prepared
from fmcjax._least_action.smoothness import check_along
from fmcjax._problem.closures import without_closures
from fmcjax._problem.model import Map, System
from fmcjax._results.escape_routes import TERMS, EscapeRoutes, RateTerms
from fmcjax._support.checks import is_traced, warn
from fmcjax._support.host import transforms
from fmcjax._support.host.linearisation import Varied
from fmcjax._support.host.solver import HostSolver
from fmcjax._support.precision import float64_on_host, working_dtype


def escape_routes(model: System, *, guesses: Sequence[ArrayLike] = (), progress: bool = True) -> EscapeRoutes:
    """The locally least-action ways out of the attractor's basin, and their rate with its prefactor.

    It needs no grid and no coordinate, and takes any dimension, any noise, a periodic drive, and maps. Routes of up to
    twice the least action are kept. Where there is no prefactor, as on an unstable cycle or at a caustic,
    `log_rate` is the exponent alone, and `messages` says why. It also says where a soft mode makes the prefactor poor.

    `jax.grad`, `jvp`, `jit` and `vmap` go through `barrier`, `log_rate(D)` and the paths' `action`.

    Args:
        model: A `Model` or a `Map`. Escape is from the attractor of the first row of `start`.
        guesses: Rough paths out of the basin, each of shape `(n, dim)`, for routes that the search may miss.
        progress: Whether to show progress once the search has taken five seconds.

    >>> import fmcjax as fmc
    >>> routes = fmc.escape_routes(fmc.models.double_well())
    >>> routes
    EscapeRoutes(1 path(s), barrier=0.25, converged=True)
    >>> print(f"{routes.log_rate(0.01):.2f}")  # Kramers: ln(√2 / 2π) − 25
    -26.49
    """
    request = checked_request(from_first_row(model) if isinstance(model, System) else model, None, None)
    search = _Search(_checked_guesses(guesses, model.dim), isinstance(model, Map), progress)
    return transforms.solve(search, request._replace(system=without_closures(request.system)))


def _checked_guesses(guesses: Sequence[ArrayLike], dim: int) -> list[np.ndarray]:
    refusal = f"guesses must be a list of paths, each an array of finite numbers of shape (n, {dim}) with n ≥ 2"
    if is_traced(guesses):
        raise TypeError("guesses cannot be traced. Make them outside jit, vmap and grad, with NumPy.")
    try:
        paths = [np.asarray(guess, float) for guess in guesses]
    except (TypeError, ValueError):
        raise TypeError(f"{refusal}, got {guesses!r}.") from None
    for row, path in enumerate(paths):
        if path.shape[1:] != (dim,) or len(path) < 2 or not np.isfinite(path).all():
            raise ValueError(f"{refusal}, but guesses[{row}] is not: its shape is {path.shape}. For one, write [path].")
    return paths


@dataclasses.dataclass
class _Search(HostSolver[Request, EscapeRoutes]):
    guesses: list[np.ndarray]
    is_map: bool
    progress: bool
    name = "escape_routes"

    def solve(self, request: Request, varied: Varied) -> tuple[EscapeRoutes, RouteSlopes | None]:
        with float64_on_host(), np.errstate(all="ignore"):  # Guesses that run away are part of the search.
            origin = prepared(request, self.progress, self.name, hold_still=True)[0]
            with origin.progress:
                rate = rate_of(origin, take_census(origin, self.guesses))
            paths = [described(origin, found, None) for found in rate.routes]
        if varied and paths:
            check_along(self.name, request.system, varied, paths, repeats=True)
        for doubt in rate.doubts:
            warn(doubt)
        paths = list(map(bridge.on_device, paths))
        result = EscapeRoutes(
            paths=tuple(paths),
            barrier=paths[0].action,
            terms=_padded(rate.terms),
            converged=not rate.doubts,
            messages=(*rate.doubts, *rate.remarks),
        )
        return result, RouteSlopes(request, varied, origin, rate) if varied else None

    def outputs(self, result: EscapeRoutes) -> EscapeRoutes:
        return result

    def assemble(self, outputs: EscapeRoutes, result: EscapeRoutes | None) -> EscapeRoutes:
        return dataclasses.replace(outputs, messages=result.messages if result else ())

    def differentiable(self, output: str) -> bool:
        return output == "barrier" or output.startswith("terms.") or output.endswith(".action")

    def blank(self, request: Request) -> EscapeRoutes:
        nothing = np.full(TERMS, np.nan)
        ones = np.ones(TERMS, np.int32)
        terms = RateTerms(count=ones, action=nothing, log_prefactor=nothing, modulation=nothing, zero_modes=ones)
        return EscapeRoutes(paths=(bridge.blank_path(request.system),), barrier=np.nan, terms=terms, converged=False)

    def fitted(self, result: EscapeRoutes) -> EscapeRoutes:
        return dataclasses.replace(result, paths=(bridge.resampled(result.paths[0], self.is_map),))


def _padded(terms: list[Term]) -> RateTerms:
    rows = [(term.action, term.log_prefactor, term.modulation) for term in terms]
    action, log_prefactor, modulation = np.pad(rows, ((0, TERMS - len(rows)), (0, 0)), "edge").T.astype(working_dtype())
    count = np.pad([len(term.family) for term in terms], (0, TERMS - len(terms))).astype(np.int32)
    zero_modes = np.pad([term.zero_modes for term in terms], (0, TERMS - len(terms))).astype(np.int32)
    return jax.device_put(
        RateTerms(count=count, action=action, log_prefactor=log_prefactor, modulation=modulation, zero_modes=zero_modes)
    )
