"""The levels of the finite volumes. Each halves every interval of the one before, and under a drive every step."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import softmax

from fmcjax._fokker_planck.basin import leaves_inside_basin
from fmcjax._fokker_planck.effort import Effort
from fmcjax._fokker_planck.level import Level
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.relax import LEAST_DEPTH, Relaxed, relax
from fmcjax._fokker_planck.volumes import grading
from fmcjax._fokker_planck.volumes.cores import Cores
from fmcjax._fokker_planck.volumes.driven import Driven, step_ends
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._fokker_planck.volumes.response.driven import driven_response
from fmcjax._fokker_planck.volumes.response.steady import steady_response
from fmcjax._fokker_planck.volumes.steady import Steady
from fmcjax._problem.variation import Variation
from fmcjax._support.linear import Linear

_MOST_NODES = 6e5  # Their factors take over 1 GB in a plane.
_MOST_STORED = 1.5e7  # Nodes times the steps in a period.
_REGRADINGS = 4
_MOST_LAPS = 100  # Inverse iteration that needs more is not going to settle.
_MOST_CORRECTIONS, _CORRECTED_NODES = 8, 4.5e5  # The solves at one level, and the nodes in all of them.
_AGREEMENT = 0.003


def steady_levels(problem: Problem, effort: Effort) -> Iterator[Level]:
    mesh = grading.line(problem) if problem.model.dim == 1 else _planar_mesh(problem, effort)
    cores, guess = Cores(problem, mesh), None
    while mesh.size <= _MOST_NODES:
        level = _corrected(problem, mesh, cores, guess, effort)
        yield level
        mesh, guess = mesh.halved(), mesh.transfer(_continued(problem, mesh, level.relaxed.field), mesh.halved())


def driven_levels(problem: Problem, effort: Effort) -> Iterator[Level]:
    mesh = grading.line(problem)
    cores, guess, memory = Cores(problem, mesh), None, problem.memory
    for halvings in itertools.count():
        steps = max(2**halvings * problem.model.period / problem.drive.longest_step, 1)
        if mesh.size * steps * (1 if halvings else 16) > _MOST_STORED:
            return
        ends = step_ends(problem, halvings)
        if mesh.size * len(ends) > _MOST_STORED:
            return
        driven = Driven(problem, mesh, cores, ends)
        relaxed = relax(driven, driven.start if guess is None else guess, memory, effort)
        linearised = functools.partial(driven_response, problem, mesh, cores, ends, relaxed)
        level = _level(problem, mesh, driven, relaxed, 4.0, linearised)
        del driven
        yield level
        mesh, guess, memory = mesh.halved(), mesh.transfer(relaxed.field, mesh.halved()), relaxed.memory


def _corrected(problem: Problem, mesh: Mesh, cores: Cores, guess: np.ndarray | None, effort: Effort) -> Level:
    """Solves again and again, with each answer as the next guess, until the two agree."""
    work, left = 0.0, int(np.clip(_CORRECTED_NODES / mesh.size, 2, _MOST_CORRECTIONS))
    while True:
        steady = Steady(problem, mesh, cores, guess)
        relaxed = _iterate(steady, effort)
        field, work = _continued(problem, mesh, relaxed.field), work + relaxed.work
        change = np.inf if guess is None else np.median(np.abs(field - guess)[field > -relaxed.depth])
        linearised = functools.partial(steady_response, problem, mesh, cores, guess, relaxed.field, steady.floor)
        left, guess = left - 1, field
        if not left or not relaxed.settled or change < _AGREEMENT:
            return _level(problem, mesh, steady, relaxed._replace(work=work), 2.0**problem.model.dim, linearised)
        del steady  # Two sets of factors would not fit.


def _iterate(steady: Steady, effort: Effort) -> Relaxed:
    most_work = min(effort.most_work, steady.work_to_build + _MOST_LAPS * steady.work)
    return relax(steady, steady.start, steady.duration, effort._replace(most_work=most_work))


def _planar_mesh(problem: Problem, effort: Effort) -> Mesh:
    mesh, guess, depth = grading.first_mesh(problem, 48), None, None
    for _ in range(_REGRADINGS):
        steady = Steady(problem, mesh, Cores(problem, mesh), guess)
        relaxed = _iterate(steady, effort)
        _, log_fluxes, outflow = steady.measure(relaxed.field)
        if depth != LEAST_DEPTH:
            far = not np.isfinite(log_fluxes).any() or (
                np.argmax(log_fluxes) == 0 and leaves_inside_basin(problem, outflow)
            )
            depth = LEAST_DEPTH if far else relaxed.depth
        field = _continued(problem, mesh, relaxed.field)
        graded = grading.plane(problem, mesh, field, depth)
        mesh, guess = graded, mesh.transfer(field, graded)
    return mesh


def _continued(problem: Problem, mesh: Mesh, field: np.ndarray) -> np.ndarray:
    """Without the cliff at an open edge."""
    field = field.copy()
    for end in problem.domain.ends:
        if end.open:
            field[mesh.side(end)] = field[mesh.side(end, 1)]
    return field


def _level(
    problem: Problem,
    mesh: Mesh,
    stepper: Steady | Driven,
    relaxed: Relaxed,
    growth: float,
    linearised: Callable[[Variation], Linear],
) -> Level:
    # A well may be far softer than its bottom, which implicit steps do not notice. Its width shows it.
    memory = relaxed.memory
    if problem.attractor.kind != "cycle" and not problem.grid.periodic:
        weights = softmax(relaxed.field + sum(np.log(mesh.widths(axis)) for axis in range(problem.model.dim)))
        variance = weights @ (mesh.nodes - weights @ mesh.nodes) ** 2
        memory = max(memory, np.min(variance / (problem.strength + 1e-300)))
    measurement = stepper.measure(relaxed.field)
    relaxed = relaxed._replace(memory=memory)
    return Level(measurement, relaxed, mesh.shape, stepper.dt, growth * relaxed.work, False, linearised)
