"""Least-action paths as the sampler's guide."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from fmcjax._least_action.escape.rough import rough_routes
from fmcjax._least_action.optimal_path import optimal_path
from fmcjax._least_action.scales import searches_limited_to
from fmcjax._montecarlo.passage.guidance import Route
from fmcjax._montecarlo.passage.solver import Theory
from fmcjax._problem.model import System
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.checks import TrustWarning, is_traced
from fmcjax._support.types import UserFunction

_BUDGET = 1e7  # Ten seconds of a typical core. It is counted and not timed, so results repeat.


def guidance(
    guide: Any, model: object, to: UserFunction | None, until: float | None
) -> tuple[UserFunction | None, Theory]:
    """The user's own function, if `guide` is one, and what gives the routes."""
    if guide is None or callable(guide):
        return guide, functools.partial(_found, to=to, until=until)
    paths = [guide] if isinstance(guide, OptimalPath) else getattr(guide, "paths", None)
    if not isinstance(paths, Sequence) or not all(isinstance(path, OptimalPath) for path in paths):
        raise TypeError(
            f"guide must be the result of escape_routes or optimal_path, or a function (x, t), got {guide!r}."
        )
    if is_traced(paths):
        raise TypeError(
            "guide holds traced values. It never changes the answer, so pass it through jax.lax.stop_gradient."
        )
    for path in paths:
        if isinstance(model, System) and path.x.shape[1] != model.dim:
            raise ValueError(f"guide has paths of {path.x.shape[1]} component(s), but the model has {model.dim}.")
    return None, lambda _: _routes(paths)


def _found(system: System, to: UserFunction | None, until: float | None) -> list[Route]:
    """None where the search fails, since the sampler's scouts can then take their place."""
    if to is None:
        with searches_limited_to(_BUDGET):
            return _routes(rough_routes(system))
    system = copy.copy(system)
    system.start = np.atleast_2d(system.start)[0]
    with warnings.catch_warnings(), contextlib.suppress(ValueError), searches_limited_to(_BUDGET):
        warnings.simplefilter("ignore", TrustWarning)
        path = optimal_path(system, to=to, until=until, progress=False)
        return _routes([path] if path.converged else [])
    return []


def _routes(paths: Sequence[Any]) -> list[Route]:
    parts = ([np.asarray(array, float) for array in (path.t, path.x, path.momentum)] for path in paths)
    return [Route(t, x, p, float(path.action)) for path, (t, x, p) in zip(paths, parts, strict=True)]
