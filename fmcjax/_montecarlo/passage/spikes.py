"""Where the drift throws a walker off ever faster, as in a neuron's spike.

No step can follow that, and for a rate none needs to. But the walker arrives late, which shows in a steep curve.
"""

import math
from typing import NamedTuple

import numpy as np

from fmcjax._montecarlo.climbing.probing import RUNAWAY
from fmcjax._montecarlo.passage.trips import Trips
from fmcjax._montecarlo.planning.well import Well
from fmcjax._problem.evaluation import Local, linearise
from fmcjax._problem.model import Map
from fmcjax._problem.sets import Sets

_SEALED = 50.0  # How far, in D, a state lies below where its drift would vanish.
_MOST_LAG, _LAG = 0.8, 0.3  # Of Heun's scheme on `dx/dt = eˣ`: in steps, and in steps squared times the growth.
_BIAS = 0.05  # What is allowed at the earliest times, where the curve is steepest and its errors are largest.
_PROBES, _HALVINGS = 16, 96


def run_away(well: Well, local: Local) -> np.ndarray:
    """Which of some states are moving off so fast that the noise has no say."""
    gone = np.isfinite(local.rates) & (local.rates > RUNAWAY * well.attractor.fastest_rate)
    for row in np.flatnonzero(gone):
        values, vectors = np.linalg.eig(local.jacobian[row].T)
        growth, along = values[np.argmax(np.abs(values))].real, vectors[:, np.argmax(np.abs(values))].real
        spreading = abs(2 * well.D * along @ local.diffusion[row] @ along)
        gone[row] = growth > 0 and abs(along @ local.drift[row]) > math.sqrt(_SEALED * growth * spreading)
    return gone & (not isinstance(well.system, Map))


class Lateness(NamedTuple):
    growth: float = 0.0  # The fastest rate at which the motion speeds up, where it enters a set.
    slope: float = 0.0  # Of the log of the curve.

    @classmethod
    def of(cls, well: Well, sets: Sets, arrived: Trips, t: np.ndarray, slope: float) -> "Lateness":
        """From trips that `arrived` at the times `t`. Their last steps may have gone any distance into a set."""
        rows = np.arange(min(len(t), _PROBES))
        if len(rows) == 0 or isinstance(well.system, Map):
            return cls()
        outside, inside = arrived.x[rows, np.sum(arrived.ended[rows] == 0, axis=1) - 1], arrived.x[rows, -1]
        for _ in range(_HALVINGS):
            middle = (outside + inside) / 2
            short = np.all(sets.values(middle, t[rows]) < 0, axis=1, keepdims=True)
            outside, inside = np.where(short, middle, outside), np.where(short, inside, middle)
        jacobians = np.nan_to_num(linearise(well.system, outside, t[rows]).jacobian, posinf=1e30, neginf=-1e30)
        return cls(max(float(np.median(np.linalg.eigvals(jacobians).real.max(axis=1))), 0.0), slope)

    @property
    def longest_step(self) -> float:
        if self.growth * self.slope == 0:
            return math.inf
        return max(_BIAS / (self.slope * _MOST_LAG), math.sqrt(_BIAS / (self.slope * _LAG * self.growth)))

    def bias(self, dt: float) -> float:
        return self.slope * dt * min(_MOST_LAG, _LAG * self.growth * dt)
