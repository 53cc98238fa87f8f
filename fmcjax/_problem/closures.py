"""A system whose functions close over nothing traced, so that it can be solved apart from the trace that built it."""

import copy
from typing import TypeVar

import numpy as np
from jax import Array

from fmcjax._problem.model import System
from fmcjax._support.snapshot import Snapshot
from fmcjax._support.types import Params, UserFunction

AnySystem = TypeVar("AnySystem", bound=System)


def without_closures(system: AnySystem) -> AnySystem:
    """The system as it is now. If it closes over traced values, `params` becomes `{"given": …, "closed_over": […]}`."""
    system = system._now()
    functions = (system._function, system._noise_function)
    traced = {key: value for each in functions if isinstance(each, Snapshot) for key, value in each.traced.items()}
    if not traced:
        return system
    other, x = copy.copy(system), np.zeros(system.dim)
    other.params = {"given": system.params, "closed_over": list(traced.values())}
    other._function = _opened(system._function, list(traced), *other._arguments(x, 0.0))
    if system._noise_function is not None:
        other._noise_function = _opened(system._noise_function, list(traced), x, 0.0, other.params)
    return other


def _opened(snapshot: UserFunction, order: list[int], *arguments: Params) -> Snapshot:
    assert isinstance(snapshot, Snapshot)
    function = snapshot.opened(order)

    def opened(*values: Params) -> Array:
        *state, params = values
        return function(params["closed_over"], *state, params["given"])

    return Snapshot(opened, *arguments)
