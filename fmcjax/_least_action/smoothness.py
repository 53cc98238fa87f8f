"""Checks along paths that the varied numbers change the equation in a way that a gradient can show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._problem import smoothness
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map, System
from fmcjax._problem.variation import Variation
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.host.linearisation import Varied

_SAMPLES = 4096  # Half follow the time, and half the paths' own steps.
_BESIDE_A_JUMP, _HALVINGS = 0.002, 20  # The first is a share of the path's extent.


class _Request(NamedTuple):
    model: System


def check_along(solver: str, system: System, varied: Varied, paths: Sequence[OptimalPath], repeats: bool) -> None:
    """Raise `NoDerivative` for a leaf that moves a jump or, if the equation `repeats`, stops it from doing so."""
    own = {place: "model" + name.removeprefix("system") for place, name in varied.items() if name.startswith("system.")}
    variation = Variation(_Request(system), own)
    if isinstance(system, Map):  # A jump matters only where an iterate sits on it.
        x = np.concatenate([np.asarray(path.x, float) for path in paths])
        smoothness.check_jumps(solver, variation, x, np.zeros(len(x)), stretches=False)
        return
    x, t = _samples(paths)
    if repeats:
        t = t % system.period if system.period else 0 * t
        smoothness.check_repetition(solver, variation, x[::16], t[::16])
    smoothness.check_jumps(solver, variation, x, t, stretches=repeats and "model.period" in own.values())


def rests_on_a_jump(system: System, x: np.ndarray) -> bool:
    """Whether one of a map's iterates `x` lies at a jump of its step. The action is not stationary there."""
    if not isinstance(system, Map) or len(x) < 2 or not np.isfinite(x).all():
        return False
    reach = _BESIDE_A_JUMP * np.ptp(x, axis=0) * np.random.default_rng(0).uniform(0.5, 1, x.shape[1])
    low, high = x[:-1] - reach, x[:-1] + reach
    # What is only steep or bent goes away as the interval is halved.
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        first, second, third = (linearise(system, each).drift for each in (low, middle, high))
        lower = np.linalg.norm(second - first, axis=1, keepdims=True) > np.linalg.norm(third - second, axis=1)[:, None]
        low, high = np.where(lower, low, middle), np.where(lower, middle, high)
    return bool(np.any(np.abs(third - first) > reach + np.finfo(np.float32).eps * np.abs(first).max()))


def _samples(paths: Sequence[OptimalPath]) -> tuple[np.ndarray, np.ndarray]:
    shares = (np.arange(_SAMPLES // 2 // len(paths) + 1) + 0.618) * (2 * len(paths) / _SAMPLES)
    times, states = [], []
    for path in paths:
        t = np.asarray(path.t)
        times.append(np.append(t[0] + shares * np.ptp(t), np.interp(shares * len(t), np.arange(len(t)), t)))
        states.append(np.column_stack([np.interp(times[-1], t, column) for column in path.x.T]))
    return np.concatenate(states), np.concatenate(times)
