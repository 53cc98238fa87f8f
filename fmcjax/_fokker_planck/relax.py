"""Step a field until its shape stops changing."""

from typing import NamedTuple

import numpy as np
from scipy import spatial
from scipy.special import logsumexp

from fmcjax._fokker_planck.mesh import Mesh
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.propagator import Propagator
from fmcjax._problem.grid import separation, turns

LEAST_DEPTH = 40.0
_SETTLED = 1e-4  # The rms change in ln ρ, over the time in which a walker forgets, at which to stop.
_LINEAR = 0.3  # Changes below this obey a linear equation, and can be extrapolated.
_HISTORY = 24


class Relaxed(NamedTuple):
    field: np.ndarray
    depth: float  # How far below the peak of ln ρ it matters: to the way out, and somewhat past it.
    settled: bool
    memory: float  # The time in which a walker forgets, as far as the relaxation showed.
    work: float


def error_scale(depth: np.ndarray) -> np.ndarray:
    """Errors in ln ρ grow with the depth, so far down it is the relative error of Φ that is held to a tolerance."""
    return np.maximum(1.0, depth / 50)


def first_guess(problem: Problem, mesh: Mesh) -> np.ndarray:
    """A ridge on the attractor. It is too narrow, since a tail fills in quickly but an excess drains slowly."""
    attractor, period = problem.attractor, problem.model.period
    points = attractor.x
    if period is not None and attractor.kind == "orbit":
        points = points[np.abs(separation(attractor.t, np.zeros(1), np.array([period]))) <= attractor.t[1] / 2]
    wraps = turns(problem.model.dim, problem.grid)
    points = mesh.nodes.mean(axis=0) + separation(np.unique(points, axis=0), mesh.nodes.mean(axis=0), wraps)
    images = np.concatenate([points + sign * shift for shift in np.diag(wraps) for sign in (-1, 0, 1)])
    distance = spatial.KDTree(images / problem.length).query(mesh.nodes / problem.length)[0]
    return -2 * distance**2


def relax(propagator: Propagator, field: np.ndarray, memory: float, budget: float) -> Relaxed:
    """Power iteration, with Anderson's extrapolation for slow modes such as diffusion along a limit cycle."""
    problem = propagator.problem
    lap, elapsed, work = propagator.dt * len(propagator.steps), 0.0, propagator.work_to_build
    field = np.maximum(field, problem.floor)
    inputs: list[np.ndarray] = []
    outputs: list[np.ndarray] = []
    while True:
        laps = int(np.ceil(memory / lap))
        result = field
        for _ in range(laps):
            result = propagator.lap(result)
        way_out = -result[propagator.exits].max(initial=problem.floor)
        depth = float(np.clip(way_out + 3, LEAST_DEPTH, problem.deepest))
        result = result - logsumexp(result[propagator.inside])
        below = result.max() - result
        matters = propagator.inside & (below < depth)
        weights = 1 / (error_scale(below[matters]) * np.sqrt(matters.sum()))

        if np.linalg.norm((result - field)[matters] * weights) > _LINEAR:
            inputs, outputs = [], []
        inputs, outputs = [*inputs[-_HISTORY:], field], [*outputs[-_HISTORY:], result]
        changes = (np.array(outputs) - np.array(inputs))[:, matters] * weights
        mixture = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1], rcond=1e-7)[0]
        # Nodes that had no say in the mixture may still be changing fast, and are not thrown far by it.
        leap = np.clip(mixture @ (np.array(outputs)[:-1] - result), -1, 1)
        settled = max(np.linalg.norm(changes[-1]), np.linalg.norm(leap[matters] * weights)) < _SETTLED
        elapsed, work = elapsed + laps * lap, work + laps * propagator.work
        if settled or work > budget:
            return Relaxed(result - result.max(), depth, bool(settled), memory, work)
        field = result + leap
        # A well may be far softer than its bottom. In rounds that are too short, a slow change passes for none.
        if elapsed > 2 * _HISTORY * laps * lap:
            memory, inputs, outputs = 2 * laps * lap, [], []
