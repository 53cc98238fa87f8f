"""Checks along paths that the varied numbers change the equation in a way that a gradient can show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._problem import smoothness
from fmcjax._problem.model import System
from fmcjax._problem.variation import Variation
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.host.linearisation import Varied

_SAMPLES = 4096  # Half follow the time, and half the paths' own steps.


class _Request(NamedTuple):
    model: System


def check_along(solver: str, system: System, varied: Varied, paths: Sequence[OptimalPath], repeats: bool) -> None:
    """Raise `NoDerivative` for a leaf that moves a jump or, if the equation `repeats`, stops it from doing so."""
    own = {place: "model" + name.removeprefix("system") for place, name in varied.items() if name.startswith("system.")}
    shares, times, states = (np.arange(_SAMPLES // 2 // len(paths) + 1) + 0.618) * (2 * len(paths) / _SAMPLES), [], []
    for path in paths:
        t = np.asarray(path.t)
        times.append(np.append(t[0] + shares * np.ptp(t), np.interp(shares * len(t), np.arange(len(t)), t)))
        states.append(np.column_stack([np.interp(times[-1], t, column) for column in path.x.T]))
    variation, x, t = Variation(_Request(system), own), np.concatenate(states), np.concatenate(times)
    if repeats:
        t = t % system.period if system.period else 0 * t
        smoothness.check_repetition(solver, variation, x[::16], t[::16])
    smoothness.check_jumps(solver, variation, x, t, stretches=repeats and "model.period" in own.values())
