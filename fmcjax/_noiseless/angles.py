"""Components that are angles: the state runs on or diffuses along them, and the equation repeats after a whole turn."""

import dataclasses

import numpy as np

from fmcjax._noiseless.attractor import Attractor, UnsettledError, find_attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import Map, System

_SHIFTS = np.geomspace(1e-6, 0.5, 600)  # Trial periods, as shares of the range that a component has covered.
_DIP = 0.15  # Beside a period, the drift's change has fallen to this share of its greatest so far.
_CANDIDATES = 4
_EXACT = 1e-6


def find_running_attractor(system: System, start: np.ndarray) -> Attractor:
    """As `find_attractor`, where no grid says which components are angles. Those that run on are found."""
    try:
        return find_attractor(system, start)
    except UnsettledError as unsettled:
        turns = angle_periods(system, unsettled.x)
        if not turns.any():
            raise
    return dataclasses.replace(find_attractor(system, start, turns), turns=turns)


def angle_periods(system: System, x: np.ndarray) -> np.ndarray:
    """The period of each component that the states `x` cover at least twice, and 0 for any other."""
    probes = x[np.linspace(0, len(x) - 1, 8).astype(int)]
    return np.array([_period(system, probes, axis, span) for axis, span in enumerate(np.ptp(x, axis=0))])


def _period(system: System, probes: np.ndarray, axis: int, span: float) -> float:
    direction = np.eye(system.dim)[axis]

    def change(x: np.ndarray, shift: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Of the drift, and its derivative in the shift. A map must carry the shift along."""
        moved = np.multiply.outer(shift, direction)
        there = linearise(system, x + moved)
        carried = isinstance(system, Map)
        difference = there.drift - linearise(system, x).drift - carried * moved
        return difference, there.jacobian[:, :, axis] - carried * direction

    shifts = span * _SHIFTS
    sizes = np.nan_to_num(np.linalg.norm(change(probes[-1:], shifts)[0], axis=1), nan=np.inf)
    greatest = np.maximum.accumulate(sizes)
    is_dip = (sizes[1:-1] <= np.minimum(sizes[:-2], sizes[2:])) & (sizes[1:-1] < _DIP * greatest[1:-1])
    for row in 1 + np.flatnonzero(is_dip)[:_CANDIDATES]:
        period = float(shifts[row])
        for _ in range(8):  # Gauss and Newton's method.
            difference, slope = change(probes, period)
            period -= np.sum(difference * slope) / (np.sum(slope**2) or np.inf)
        repeats = np.abs(change(probes, period)[0]).max() <= _EXACT * np.median(sizes[shifts < shifts[row]][-32:])
        here, there = (linearise(system, probes + shift * direction).diffusion for shift in (0, period))
        repeats &= np.abs(there - here).max() <= _EXACT * here.max()
        if repeats and abs(period / shifts[row] - 1) < 0.1:
            return period
    return 0.0
