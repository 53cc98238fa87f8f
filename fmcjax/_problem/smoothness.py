"""Checks that the varied numbers change the equation in a way that its derivatives at fixed points can show."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem import equation
from fmcjax._problem.grid import Grid, turns
from fmcjax._problem.model import Map, System
from fmcjax._problem.variation import Variation
from fmcjax._support import jaxprs
from fmcjax._support.host.linearisation import NoDerivative
from fmcjax._support.snapshot import Snapshot

_SAMPLES, _SAMPLES_FOR_JUMPS = 1024, 8192
_STEP = 2e-3  # As a share of each number, or of 1 where that is zero.
_HALVINGS = 24
_JUMPING = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}

Test = Callable[[np.ndarray], bool]  # Whether a change of the varied numbers has some flaw.


def check_smoothness(solver: str, variation: Variation, grid: Grid) -> None:
    """Raise `NoDerivative` for a leaf that breaks the model's repetition, or that moves a jump."""
    model = variation.request.model
    x, t = _samples(model, grid, _SAMPLES)
    check_repetition(solver, variation, x, t)
    for turn in np.diag(turns(model.dim, grid))[list(grid.periodic)]:
        beyond = functools.partial(_differs, variation, (x, t), (x + turn, t), (x[::-1], t))
        refuse_if(solver, variation, beyond, "it changes the length over which the equation repeats")
    stretches = "model.period" in variation.names.values()
    check_jumps(solver, variation, *_samples(model, grid, _SAMPLES_FOR_JUMPS), stretches)


def check_repetition(solver: str, variation: Variation, x: np.ndarray, t: np.ndarray) -> None:
    """In time, at these points."""
    model = variation.request.model
    if model.period is None and _reads(model, slice(1, 2)):
        later = functools.partial(_differs, variation, (x, t), (x, np.geomspace(1e-9, 1e9, len(t))), (x, t))
        refuse_if(solver, variation, later, "it makes the equation depend on time, and the model has no period")
    if model.period is not None and "model.period" not in variation.names.values():
        later = functools.partial(_differs, variation, (x, t), (x, t + model.period), (x, t[::-1]))
        refuse_if(solver, variation, later, "it changes the period, so compute the model's period from it too")


def check_jumps(solver: str, variation: Variation, x: np.ndarray, t: np.ndarray, stretches: bool) -> None:
    """At these points. If time `stretches` with the period, the jumps of a drive may move with it."""
    if _may_jump(variation.request.model):
        jumps = functools.partial(_moves_jump, variation, x, t, stretches)
        refuse_if(solver, variation, jumps, "it moves a jump, which JAX cannot see, so smooth that", singly=stretches)


def refuse_if(solver: str, variation: Variation, flawed: Test, reason: str, singly: bool = False) -> None:
    """Name the leaf whose random change is `flawed`. Unless `singly`, all are tried at once first."""
    values = variation.flat(variation.leaves)
    change = np.where(values == 0, 1.0, values) * np.random.default_rng(0).uniform(0.5, 1.0, len(values))
    if not len(values) or not (singly or flawed(change)):
        return
    places = variation.flat({place: np.full(np.shape(leaf), place) for place, leaf in variation.leaves.items()})
    for place, name in variation.names.items():
        if flawed(change * (places == place)):
            raise NoDerivative(solver, name, reason)


def slopes(variation: Variation, change: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The change of the drift and then of `a`, with a row for each state."""
    dim = x.shape[1]
    return np.nan_to_num(variation.changes(_terms, dim + dim**2, x, t) @ change).reshape(len(x), -1)


def _samples(model: System, grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Spread evenly along each axis and over the period."""
    random, edges = np.random.default_rng(0), np.transpose(grid.axes)[:2]
    low, high = edges if model.bounds is None else np.clip(edges, *np.transpose(model.bounds))
    shares = np.array([random.permutation(count) + random.random(count) for _ in range(model.dim + 1)]).T / count
    return low + (high - low) * shares[:, 1:], (model.period or 0.0) * shares[:, 0]


Points = tuple[np.ndarray, np.ndarray]


def _differs(variation: Variation, here: Points, alike: Points, unlike: Points, change: np.ndarray) -> bool:
    """Whether points that should be alike differ nearly as much as others. A stated period need not be exact."""
    first, second, third = (slopes(variation, change, *points) for points in (here, alike, unlike))
    allowed = 0.1 * np.abs(third - first).mean(axis=0) + 1e-9 * np.abs(first).mean(axis=0)
    return bool(np.any(np.abs(second - first).mean(axis=0) > allowed))


def _moves_jump(variation: Variation, x: np.ndarray, t: np.ndarray, stretches: bool, change: np.ndarray) -> bool:
    def values(step: float, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.nan_to_num(variation.values(_terms, x, t, moved=step * change))

    def unexplained(t: np.ndarray) -> np.ndarray:
        return np.abs(values(_STEP, x, t) - values(-_STEP, x, t) - 2 * _STEP * slopes(variation, change, x, t))

    sizes = np.abs(values(0.0, x, t)).mean(axis=0) + 1e-300
    misses = unexplained(t) / sizes
    row, column = np.unravel_index(np.argmax(misses), misses.shape)
    if misses[row, column] < 1e-4:
        return False
    if stretches:  # A frequency moves the jumps further in each period, and stretching time allows for that.
        later = unexplained(t + variation.request.model.period) / sizes
        if np.sum(later > misses.max() / 2) > 1.5 * np.sum(misses > misses.max() / 2):
            return False
    # What is only steep or bent goes away as the step is halved.
    steps, point = [-_STEP, _STEP], (x[[row]], t[[row]])
    ends = [values(step, *point)[0, column] for step in steps]
    for _ in range(_HALVINGS):
        middle = values(sum(steps) / 2, *point)[0, column]
        side = int(abs(middle - ends[0]) > abs(middle - ends[1]))
        steps[side], ends[side] = sum(steps) / 2, middle
    return bool(abs(ends[1] - ends[0]) > misses[row, column] * sizes[column] / 2)


def _programs(model: System) -> list[jaxprs.Program]:
    return [each.program for each in (model._function, model._noise_function) if isinstance(each, Snapshot)]


def _reads(model: System, inputs: slice) -> bool:
    return any(jaxprs.reads(program, inputs) for program in _programs(model))


def _may_jump(model: System) -> bool:
    # A map's step takes no time, so its parameters begin one place sooner.
    first = 1 if isinstance(model, Map) else 2
    reached = (eqn for program in _programs(model) for eqn in jaxprs.reading(program, slice(first, None)))
    return any(eqn.primitive.name in _JUMPING for eqn in reached)


def _terms(request: Any, x: Array, t: Array) -> Array:
    return jnp.append(equation.drift(request.model, x, t), equation.diffusion(request.model, x, t))
