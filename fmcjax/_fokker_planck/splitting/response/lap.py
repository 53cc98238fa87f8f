"""The linearised steps of one lap, and what is measured along it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fmcjax._fokker_planck.periodic import periodic_response
from fmcjax._fokker_planck.relax import Relaxed
from fmcjax._fokker_planck.splitting import diffusion
from fmcjax._fokker_planck.splitting.edges import Ghosts
from fmcjax._fokker_planck.splitting.propagator import Propagator, Step
from fmcjax._fokker_planck.splitting.response.gauges import NUDGE, gauge_response
from fmcjax._fokker_planck.splitting.response.terms import Terms
from fmcjax._problem.variation import Variation
from fmcjax._support import linear
from fmcjax._support.linear import Linear, Matrix


class _Linearised(NamedTuple):
    """One step, as two stages: the drift, and the noise."""

    stages: list[tuple[Linear, Linear]]
    carried: np.ndarray  # The field after the drift,
    before: np.ndarray  # then after the cores have taken their share,
    after: np.ndarray  # and after the noise.
    gain: np.ndarray  # Of the field in the whole step, before its peak is put back at 0.
    by_velocity: np.ndarray


def split_response(
    build: Callable[[], Propagator], relaxed: Relaxed, steepest: np.ndarray, variation: Variation
) -> Linear:
    propagator = build()
    terms, field, steps = Terms(propagator, variation), relaxed.field, []
    for step in propagator.steps:
        steps.append(_linearised(propagator, step, field))
        field = steps[-1].after
    stages = [stage for step in steps for stage in step.stages]
    periodic = periodic_response(stages, relaxed, propagator.inside, propagator.duration)
    sources = sparse.block_diag([_sources(propagator, terms, steps, index) for index in range(len(steps))], "csr")
    fields = [(step.carried, step.after) for step in steps]
    by_phase, by_field, by_terms = gauge_response(propagator, terms, fields, steepest)
    return linear.chained(by_phase, linear.chained(by_field, periodic, sources) + by_terms, terms.changes)


def _linearised(propagator: Propagator, step: Step, start: np.ndarray) -> _Linearised:
    floor, carried = propagator.floor, step.transport(start)
    before = np.maximum(carried - step.sinks.losses.sum(axis=0), floor)
    field, sweeps = before.copy(), []
    for sweep in step.sweeps:
        sweeps.append(sweep.linearised(field))
        field = np.maximum(sweep(field), floor)
    by_velocity = _by_velocity(propagator, step, before, field)
    live = [linear.diagonal(each > field.max() + 0.95 * floor) for each in (before, field)]
    after = step.ghosts.fill(np.maximum(field - field.max(), floor))
    stages = [
        (step.transport.linearised(start), live[0]),
        (linear.chained(*sweeps[::-1]), step.ghosts.linearised(after) @ live[1]),
    ]
    filled = Ghosts(propagator.mesh, step.first.layers.edges, step.first.places).fill(before)
    return _Linearised(stages, carried, filled, after, after + field.max() - start, by_velocity)


def _sources(propagator: Propagator, terms: Terms, steps: list[_Linearised], index: int) -> Matrix:
    """From a step's terms to the sources of its two stages.

    At an edge, more noise is the same as less velocity on a faster clock. The clock's part is the change of `ln ρ` in
    the step, so within the layer the source gets whatever of that the field alone does not account for.
    """
    this, size = steps[index], propagator.mesh.size
    first, last = propagator.steps[index].first, propagator.steps[index].last
    nodes, fields = np.arange(size), np.arange(terms.count * size).reshape(terms.count, size)
    outer, velocity, noise = np.split(fields, [terms.sources, terms.count - len(this.by_velocity)])
    halves = np.array([propagator.dt / 2 * terms.of_field(field) for field in (this.before, this.after)])

    change = (this.gain + steps[(index + 1) % len(steps)].gain) / 2
    change += last.layers.log_shape(last.places) - first.layers.log_shape(last.places)
    early, late = np.sum(halves * terms.own[index, : terms.sources], axis=1)
    rest = change - this.stages[1][0] @ (this.stages[0][1] @ early) - late
    rest = np.where(np.abs(rest) < 1, rest, 0.0) * last.layers.within(last.places)
    return linear.entries(
        (2 * size, fields.size),
        (nodes, outer, halves[0]),
        (size + nodes, outer, halves[1]),
        (size + nodes, velocity, this.by_velocity),
        (size + nodes, noise, rest - this.by_velocity * terms.velocities[index]),
    )


def _by_velocity(propagator: Propagator, step: Step, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How the noise's part of a step changes with a uniform drift along each axis. It does so only beside an edge."""
    mesh, dt, floor = propagator.mesh, propagator.dt, propagator.floor
    slopes = np.zeros((len(mesh.shape), mesh.size))
    for axis in {edge.axis for edge in step.first.layers.edges}:
        nudge = NUDGE * mesh.spacing / dt * (np.arange(len(slopes)) == axis)
        first, last = (
            diffusion.Stage(stage.places + sign * nudge * dt / 2, stage.layers.nudged(nudge))
            for sign, stage in ((-1, step.first), (1, step.last))
        )
        field = before.copy()
        for sweep in diffusion.sweeps(propagator.kernels, mesh, first, last):
            field = np.maximum(sweep(field), floor)
        # A node that the nudge takes across the edge jumps.
        slopes[axis] = np.where(np.abs(field - after) < np.sqrt(NUDGE), (field - after) / nudge[axis], 0.0)
    return slopes
