"""The levels of the split steps. Each has half the time step of the one before, and a mesh to match."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import spatial

from fmcjax._fokker_planck.effort import Effort
from fmcjax._fokker_planck.level import Level, Measurement
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.relax import Relaxed, relax
from fmcjax._fokker_planck.splitting.diffusion import SOURCE_SPACING
from fmcjax._fokker_planck.splitting.measure import measure
from fmcjax._fokker_planck.splitting.mesh import Mesh
from fmcjax._fokker_planck.splitting.motion import Motion
from fmcjax._fokker_planck.splitting.propagator import Propagator, covering_mesh
from fmcjax._fokker_planck.splitting.response.lap import split_response
from fmcjax._noiseless.settling import typical_rows
from fmcjax._problem.grid import separation, turns

FIRST_STEP = 0.4  # In units of the shortest time scale.
_MOST_STORED = 2e6  # Nodes times the steps in a period: some 2 GB.
_LONGEST_ROUND = 2e10  # The work of one relaxation time, beyond which no level could settle.
_LONGEST_REACH = {1: 200.0, 2: 35.0}  # By dimension. A plane sums the Gaussian itself, which underflows beyond.
_FEW_RADIANS = 8.0  # Turned in a relaxation time, beyond which the errors of interpolation pile up.
_OUTFLOW_STEP = 0.5  # The longest step that follows the flow out through an edge, in units of its time scale there.


def levels(problem: Problem, effort: Effort) -> Iterator[Level]:
    motion, period = Motion(problem), problem.model.period
    dt, count = min(FIRST_STEP / problem.rate, problem.drive.longest_step), 1
    if period is not None:
        multiple = np.lcm(problem.grid.phases or 1, 2)
        count = int(multiple * np.ceil(period / dt / multiple))
        dt = period / count
    spacing = _first_spacing(problem, dt)
    reach, memory, last = _LONGEST_REACH[problem.model.dim] / 3, problem.memory, None
    while True:
        mesh = covering_mesh(problem, motion, spacing, dt)
        if mesh.size * count * (1 if last else 4) > _MOST_STORED:
            return
        guess = _first_guess(problem, mesh) if last is None else last[0].interpolation(mesh.nodes)(last[1])
        build = functools.partial(Propagator, problem, motion, mesh, dt, count, reach)
        propagator = build()
        if propagator.work * memory / propagator.duration > _LONGEST_ROUND:
            return
        relaxed = relax(propagator, guess, memory, effort)
        slopes, memory, last = _slopes(propagator, relaxed), relaxed.memory, (mesh, relaxed.field)
        measurement = measure(propagator, relaxed.field, slopes)
        del propagator
        # Until the steps follow the outflow, the flux is wrong by an amount that hardly changes from level to level.
        if dt * _outflow_rate(problem, measurement) <= _OUTFLOW_STEP:
            smooth = not any(np.diff(problem.drive.knots) < dt / 16)
            next_work = relaxed.work * 2 ** (1 + 0.75 * problem.model.dim)
            linearised = functools.partial(split_response, build, relaxed, slopes)
            yield Level(measurement, relaxed, mesh.shape, dt, next_work, smooth, linearised)
            # Interpolation errs by spacing⁴ in each step, so this keeps its error in proportion to the splitting's dt².
            spacing = spacing / 2**0.75
        elif relaxed.work > effort.most_work / 8:
            return
        dt, count = dt / 2, 1 if period is None else 2 * count
        # On a slope, most of what a node receives comes from this many standard deviations uphill.
        tilt = float(np.linalg.norm(slopes * np.sqrt(2 * problem.strength * dt)))
        reach = min(6 + tilt, _LONGEST_REACH[problem.model.dim])


def _first_spacing(problem: Problem, dt: float) -> np.ndarray:
    """Half the density's width; or the noise's step if that is not much less, since kernels then need only nodes."""
    spacing = problem.length / 2 / max(problem.radians / _FEW_RADIANS, 1) ** (1 / 3)
    if problem.columns is not None:
        for column in problem.columns[np.count_nonzero(problem.columns, axis=1) == 1]:
            step = SOURCE_SPACING * np.abs(column) * np.sqrt(2 * problem.D * dt)
            spacing = np.where(step > spacing / 4, np.minimum(spacing, step), spacing)
    return spacing


def _first_guess(problem: Problem, mesh: Mesh) -> np.ndarray:
    """A ridge on the attractor. It is too narrow, since a tail fills in quickly but an excess drains slowly."""
    wraps, middle = turns(problem.model.dim, problem.grid), mesh.nodes.mean(axis=0)
    points = middle + separation(problem.states(problem.attractor, 0.0), middle, wraps)
    images = np.concatenate([points + sign * shift for shift in np.diag(wraps) for sign in (-1, 0, 1)])
    return -2 * spatial.KDTree(images / problem.length).query(mesh.nodes / problem.length)[0] ** 2


def _slopes(propagator: Propagator, relaxed: Relaxed) -> np.ndarray:
    """The steepest slope of `ln ρ` along each axis. A plane has cliffs, and is followed only as deep as it matters."""
    mesh = propagator.mesh
    depth, quantile = (relaxed.deepest, 1.0) if len(mesh.shape) == 1 else (relaxed.depth, 0.99)
    known = np.where(propagator.inside & (relaxed.field > -depth), relaxed.field, np.nan).reshape(mesh.shape)
    steps = [np.abs(np.diff(known, axis=axis)) for axis in range(known.ndim)]
    return np.array([0.0 if np.isnan(each).all() else np.nanquantile(each, quantile) for each in steps]) / mesh.spacing


def _outflow_rate(problem: Problem, measurement: Measurement) -> float:
    """How quickly the drift that carries walkers out through the edges changes along its way, if many leave there."""
    _, log_fluxes, outflow = measurement
    if not log_fluxes[0].max() > log_fluxes.max() - 5:
        return 0.0
    points = outflow.points[typical_rows(outflow.log_flux, 16)]
    return float(np.mean(problem.outflow_rates(points, outflow.t)))
