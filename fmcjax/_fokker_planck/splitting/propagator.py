"""Time steps at one resolution: half a step of drift, a step of noise, and half a step of drift.

Successive half steps of drift are taken as one, so the field is held in the middle of a step, just after the noise.
"""

from typing import NamedTuple

import numpy as np

from fmcjax._fokker_planck.problem import Problem, extent
from fmcjax._fokker_planck.splitting import diffusion
from fmcjax._fokker_planck.splitting.edges import Ghosts, Layers, absorbing_edges
from fmcjax._fokker_planck.splitting.mesh import Interpolation, Mesh
from fmcjax._fokker_planck.splitting.motion import Motion
from fmcjax._fokker_planck.splitting.sinks import Sinks, blurred_cores

# Work is counted in terms of a sparse product, and not in seconds, so that the answer is the same on any machine.
_STEP_OVERHEAD = 1e5
_BUILD_OVERHEAD, _BUILD_PER_NODE = 3e6, 1e3
_FLOOR = {1: -1e7, 2: -1200.0}  # By dimension. A plane is summed in float64's own range.


class Step(NamedTuple):
    """One time step, which ends at the time `end`."""

    transport: Interpolation
    sinks: Sinks
    sweeps: list[diffusion.Sweep]
    ghosts: Ghosts
    log_shape: np.ndarray  # Turns the field that `transport` gives into ln ρ.
    end: float
    first: diffusion.Stage  # Before the noise,
    last: diffusion.Stage  # and after it, with the layers at the end.


def covering_mesh(problem: Problem, motion: Motion, spacing: np.ndarray, dt: float) -> Mesh:
    """A mesh with room for half a step of drift across each edge."""
    margin = np.zeros_like(spacing)
    axes = [np.linspace(low, high, 32) for low, high, _ in problem.grid.axes]
    for edge in absorbing_edges(problem.grid):
        times = np.unique(np.arange(8) / 8 * (problem.model.period or 0.0))
        origins = np.concatenate([motion.carry(edge.points(axes), t, -dt / 2)[0] for t in times])
        margin[edge.axis] = np.fmax.reduce(np.abs(edge.distance(origins)), initial=margin[edge.axis])
    return Mesh(problem.grid, spacing, np.minimum(margin, extent(problem.grid) / 8))


class Propagator:
    """The `count` steps of one period of the drive, or the single step of a model without one."""

    def __init__(self, problem: Problem, motion: Motion, mesh: Mesh, dt: float, count: int, reach: float) -> None:
        self.problem, self.motion, self.mesh, self.dt = problem, motion, mesh, dt
        self.duration, self.floor = count * dt, _FLOOR[problem.model.dim]
        self.kernels = kernels = diffusion.kernels(problem, motion, mesh, dt, reach)
        layers = [Layers(problem, motion, mesh, n * dt, dt) for n in range(count)]
        sinks = blurred_cores(problem, mesh, dt)
        self.steps = []
        for n in range(count):
            before, growth = motion.carry(mesh.nodes, (n + 0.5) * dt, -dt / 2)
            departures, earlier_growth = motion.carry(before, (n or count) * dt, -dt / 2)
            first = diffusion.Stage(before, layers[n])
            last = diffusion.Stage(motion.carry(mesh.nodes, (n + 0.5) * dt, dt / 2)[0], layers[(n + 1) % count])
            step = Step(
                transport=mesh.interpolation(departures, mesh.log_growth(departures, growth + earlier_growth)),
                sinks=sinks[n * len(sinks) // count],
                sweeps=diffusion.sweeps(kernels, mesh, first, last),
                ghosts=Ghosts(mesh, last.layers.edges, last.places),
                log_shape=first.layers.log_shape(before),
                end=(n + 1) * dt,
                first=first,
                last=last,
            )
            self.steps.append(step)
        self.inside = np.isfinite(last.layers.log_shape(last.places))  # The nodes that count, after the last step.
        self.exits = np.any([sink.losses.any(axis=0) for sink in sinks], axis=0)  # Those in a core or beside an edge.
        for edge in last.layers.edges:
            self.exits |= edge.distance(last.places) < 3 * mesh.spacing[edge.axis]
        self.exits &= self.inside
        self.work_to_build = count * (_BUILD_OVERHEAD + _BUILD_PER_NODE * mesh.size)
        self.work = count * (_STEP_OVERHEAD + 4 * step.transport.matrix.nnz + sum(sweep.work for sweep in step.sweeps))

    def advance(self, step: Step, field: np.ndarray) -> np.ndarray:
        floor = self.floor
        field = step.transport(field)
        for loss in step.sinks.losses:
            field -= loss
        for sweep in step.sweeps:
            field = sweep(np.maximum(field, floor, out=field))
        field -= field.max()
        return step.ghosts.fill(np.maximum(field, floor, out=field))

    def lap(self, field: np.ndarray) -> np.ndarray:
        for step in self.steps:
            field = self.advance(step, field)
        return field

    def reader(self, step: Step, points: np.ndarray) -> Interpolation:
        """Gives `ln(ρ / m)` at `points` at the end of a step, from the field that the step left."""
        return self.mesh.interpolation(*self.motion.carry(points, step.end, -self.dt / 2))
