"""Solve at finer and finer resolution, extrapolate, and estimate the error that is left."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.basin import leaves_inside_basin
from fmcjax._fokker_planck.diffusion import SOURCE_SPACING
from fmcjax._fokker_planck.measure import Measurement, measure
from fmcjax._fokker_planck.mesh import Mesh
from fmcjax._fokker_planck.motion import Motion
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.propagator import Propagator, covering_mesh
from fmcjax._fokker_planck.relax import LEAST_DEPTH, Relaxed, error_scale, first_guess, relax

TOLERANCE = 0.02  # For the rms error of ln ρ, and for the error of the rate's logarithm.
_AIM = 0.003  # Worth going on to while that is cheap.
_CHEAP_WORK = 1e9  # In the propagator's units, of a nanosecond or two.
_MOST_WORK = 1e11
_MOST_STORED = 2e6  # Nodes times the steps in a period: some 2 GB.
_FIRST_STEP = 0.4  # In units of the shortest time scale.
_LONGEST_REACH = {1: 200.0, 2: 35.0}  # By dimension. A plane sums the Gaussian itself, which underflows beyond.


class Settings(TypedDict):
    nodes: tuple[int, ...]
    dt: float
    depth: float
    density_error: float
    rate_error: float


class Solution(NamedTuple):
    """Laid out like a `Measurement`."""

    log_density: np.ndarray
    errors: np.ndarray  # Of `log_density`, in each cell.
    log_fluxes: np.ndarray
    inside_basin: bool  # Whether most of the flux leaves through an edge inside the basin.
    settled: bool
    memory: float
    settings: Settings

    @property
    def accurate(self) -> bool:
        """The rate through an edge inside the basin says nothing about the model, and may be left rough."""
        rate_error = 0.0 if self.inside_basin else self.settings["rate_error"]
        return max(self.settings["density_error"], rate_error) <= TOLERANCE


class _Level(NamedTuple):
    measurement: Measurement
    relaxed: Relaxed
    mesh: Mesh
    dt: float


def refine(problem: Problem, judged: np.ndarray) -> Solution:
    """The best solution within the budget. Its error is taken over the cells marked in `judged`."""
    levels: list[_Level] = []
    solution = None
    for level in _levels(problem):
        levels = [*levels[-2:], level]
        if len(levels) == 1:
            continue
        solution = _extrapolate(problem, levels, judged)
        next_work = level.relaxed.work * 2 ** (1 + 0.75 * problem.model.dim)
        everywhere = _rms(solution.errors / error_scale(_depths(solution.log_density)), judged)
        if not solution.accurate:
            worth = _MOST_WORK
        elif problem.model.dim == 1 and everywhere > TOLERANCE:  # A line can be followed to any depth.
            worth = 10 * _CHEAP_WORK
        else:
            worth = _CHEAP_WORK if max(everywhere, solution.settings["rate_error"]) > _AIM else 0.0
        if next_work > worth or not solution.settled:
            break
    if solution is None:
        raise ValueError(
            f"At D={problem.D:g} the density has detail on the scale {problem.length.tolist()} and the rate "
            f"{max(problem.rate, 1 / problem.drive.longest_step):.3g}, too fine for solve_fokker_planck to hold over "
            f"{problem.grid}. Narrow the grid, raise D, widen any pulse in the drive, or use simulate."
        )
    return solution


def _levels(problem: Problem) -> Iterator[_Level]:
    """Each has half the time step of the one before. They end where memory would run out."""
    motion, period = Motion(problem), problem.model.period
    dt, count = min(_FIRST_STEP / problem.rate, problem.drive.longest_step), 1
    if period is not None:
        multiple = np.lcm(problem.grid.phases or 1, 2)
        count = int(multiple * np.ceil(period / dt / multiple))
        dt = period / count
    spacing = _first_spacing(problem, dt)
    reach, last = _LONGEST_REACH[problem.model.dim] / 3, None
    while True:
        mesh = covering_mesh(problem, motion, spacing, dt)
        if mesh.size * count * (1 if last else 4) > _MOST_STORED:
            return
        guess = first_guess(problem, mesh) if last is None else last.mesh.interpolation(mesh.nodes)(last.relaxed.field)
        propagator = Propagator(problem, motion, mesh, dt, count, reach)
        relaxed = relax(propagator, guess, last.relaxed.memory if last else problem.memory, _MOST_WORK)
        slopes = _slopes(propagator, relaxed)
        last = _Level(measure(propagator, relaxed.field, slopes), relaxed, mesh, dt)
        del propagator
        yield last
        # Interpolation errs by spacing⁴ in each step, so this keeps its error in proportion to the splitting's dt².
        dt, count, spacing = dt / 2, 1 if period is None else 2 * count, spacing / 2**0.75
        # On a slope, most of what a node receives comes from this many standard deviations uphill.
        tilt = float(np.linalg.norm(slopes * np.sqrt(2 * problem.strength * dt)))
        reach = min(6 + tilt, _LONGEST_REACH[problem.model.dim])


def _first_spacing(problem: Problem, dt: float) -> np.ndarray:
    """Half the density's width; or the noise's step if that is not much less, since kernels then need only nodes."""
    spacing = problem.length / 2
    if problem.columns is not None:
        for column in problem.columns[np.count_nonzero(problem.columns, axis=1) == 1]:
            step = SOURCE_SPACING * np.abs(column) * np.sqrt(2 * problem.D * dt)
            spacing = np.where(step > spacing / 4, np.minimum(spacing, step), spacing)
    return spacing


def _slopes(propagator: Propagator, relaxed: Relaxed) -> np.ndarray:
    """The steepest slope of `ln ρ` along each axis. A plane has cliffs, and is followed only as deep as it matters."""
    mesh, problem = propagator.mesh, propagator.problem
    depth, quantile = (problem.deepest, 1.0) if problem.model.dim == 1 else (relaxed.depth, 0.99)
    known = np.where(propagator.inside & (relaxed.field > -depth), relaxed.field, np.nan).reshape(mesh.shape)
    steps = [np.nanquantile(np.abs(np.diff(known, axis=axis)), quantile) for axis in range(known.ndim)]
    return np.nan_to_num(steps) / mesh.spacing


def _extrapolate(problem: Problem, levels: list[_Level], judged: np.ndarray) -> Solution:
    finest = levels[-1]
    richardson = functools.partial(_richardson, smooth=not any(np.diff(problem.drive.knots) < finest.dt / 16))
    log_density, errors = richardson([level.measurement.log_density for level in levels])
    log_fluxes, _ = richardson([level.measurement.log_fluxes for level in levels])
    log_rates, rate_errors = richardson([logsumexp(level.measurement.log_fluxes, axis=1) for level in levels])

    space = tuple(range(problem.model.dim))
    log_density -= logsumexp(log_density, axis=space, keepdims=True) + np.log(problem.grid.widths).sum()
    depths = _depths(log_density)
    errors[depths > problem.deepest] = np.inf

    slowness = -log_rates - np.log(problem.memory)
    seen = slowness < problem.deepest
    log_fluxes[~seen] = -np.inf
    shares = np.exp(log_rates[seen] - np.logaddexp.reduce(log_rates[seen]))
    rate_error = float(shares @ np.minimum(rate_errors / error_scale(slowness), 1e3)[seen])
    inside_basin = bool(seen[0] and shares[0] > 0.5) and leaves_inside_basin(problem, finest.measurement.outflow)
    # An edge that was only put far away says nothing about how deep the landscape is wanted.
    depth = LEAST_DEPTH if inside_basin or not seen.any() else finest.relaxed.depth
    error = _rms(errors / error_scale(depths), judged & (depths < depth))
    settings = Settings(nodes=finest.mesh.shape, dt=finest.dt, depth=depth, density_error=error, rate_error=rate_error)
    settled = all(level.relaxed.settled for level in levels[-2:])
    return Solution(log_density, errors, log_fluxes, inside_basin, settled, finest.relaxed.memory, settings)


def _richardson(values: list[np.ndarray], smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Remove the error in dt² from the last of two or three values, and estimate what is left."""
    changes = np.nan_to_num(np.diff(values, axis=0), nan=np.inf, posinf=np.inf, neginf=np.inf)
    correction = changes[-1] / 3
    error = np.abs(correction)
    if len(changes) > 1:
        # From the step between two extrapolations, which is small only if the error does fall as dt².
        error = np.fmin(np.abs(4 * changes[-1] - changes[-2]) / 9, np.abs(changes[-1]))
    # Where the levels have nothing to do with each other, a correction could lift a void above the peak.
    usable = np.abs(correction) < 1 + 0.05 * _depths(values[-1])
    # A jump in the drive leaves an error in dt, as large as the last change.
    error = np.where(usable & smooth, error, np.abs(changes[-1]))
    return values[-1] + np.where(usable, correction, 0), np.where(np.isnan(error), np.inf, error)


def _depths(log_density: np.ndarray) -> np.ndarray:
    return log_density.max() - log_density


def _rms(errors: np.ndarray, cells: np.ndarray) -> float:
    """Without the worst 2%, so that a few cells on a cliff, which are marked anyway, do not speak for the rest."""
    kept = np.sort(errors[cells])[: int(np.ceil(0.98 * cells.sum()))]
    return float(np.sqrt(np.mean(kept**2))) if len(kept) else np.inf
