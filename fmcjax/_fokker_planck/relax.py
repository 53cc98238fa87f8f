"""Step a field until its shape stops changing."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.effort import Effort

LEAST_DEPTH = 40.0
_SETTLED = 1e-4  # The rms change in ln ρ, over the time in which a walker forgets, at which to stop.
_LINEAR = 0.3  # Changes below this obey a linear equation, and can be extrapolated.
_HISTORY = 24


class Stepper(Protocol):
    """A map from `ln ρ` at some nodes to the same a lap later, with the peak at 0."""

    duration: float  # Of a lap.
    floor: float  # The ln ρ that stands for no density.
    inside: np.ndarray  # The nodes that count,
    exits: np.ndarray  # and those of them at a way out.
    work_to_build: float
    work: float  # Of a lap.

    def lap(self, field: np.ndarray) -> np.ndarray: ...


class Relaxed(NamedTuple):
    field: np.ndarray
    depth: float  # How far below the peak of ln ρ it matters: to the way out, and somewhat past it.
    deepest: float  # How far below the peak it is clear of the floor.
    settled: bool
    memory: float  # The time in which a walker forgets, as far as the relaxation showed.
    work: float


def error_scale(depth: np.ndarray) -> np.ndarray:
    """Errors in ln ρ grow with the depth, so far down it is the relative error of Φ that is held to a tolerance."""
    return np.maximum(1.0, depth / 50)


def relax(stepper: Stepper, field: np.ndarray, memory: float, effort: Effort) -> Relaxed:
    """Power iteration, with Anderson's extrapolation for slow modes such as diffusion along a limit cycle."""
    deepest = -0.9 * stepper.floor
    lap, elapsed, work = stepper.duration, 0.0, stepper.work_to_build
    field = np.maximum(field, stepper.floor)
    inputs: list[np.ndarray] = []
    outputs: list[np.ndarray] = []
    while True:
        laps = int(np.ceil(memory / lap))
        result = field
        for _ in range(laps):
            result = stepper.lap(result)
            effort.progress.update()
        way_out = -result[stepper.exits].max(initial=stepper.floor)
        depth = float(np.clip(way_out + 3, LEAST_DEPTH, deepest))
        result = result - logsumexp(result[stepper.inside])
        below = result.max() - result
        matters = stepper.inside & (below < depth)
        weights = 1 / (error_scale(below[matters]) * np.sqrt(matters.sum()))

        if np.linalg.norm((result - field)[matters] * weights) > _LINEAR:
            inputs, outputs = [], []
        inputs, outputs = [*inputs[-_HISTORY:], field], [*outputs[-_HISTORY:], result]
        changes = (np.array(outputs) - np.array(inputs))[:, matters] * weights
        mixture = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1], rcond=1e-7)[0]
        # Nodes that had no say in the mixture may still be changing fast, and are not thrown far by it.
        leap = np.clip(mixture @ (np.array(outputs)[:-1] - result), -1, 1)
        settled = max(np.linalg.norm(changes[-1]), np.linalg.norm(leap[matters] * weights)) < _SETTLED
        elapsed, work = elapsed + laps * lap, work + laps * stepper.work
        if settled or work > effort.most_work:
            return Relaxed(result - result.max(), depth, deepest, bool(settled), memory, work)
        field = result + leap
        # A well may be far softer than its bottom. In rounds that are too short, a slow change passes for none.
        if elapsed > 2 * _HISTORY * laps * lap:
            memory, inputs, outputs = 2 * laps * lap, [], []
