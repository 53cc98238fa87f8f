"""Solve at finer and finer resolution, extrapolate, and estimate the error that is left."""

from typing import NamedTuple, TypedDict

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.basin import leaves_inside_basin
from fmcjax._fokker_planck.effort import Effort
from fmcjax._fokker_planck.level import Level, Scheme
from fmcjax._fokker_planck.problem import Problem, too_fine
from fmcjax._fokker_planck.relax import LEAST_DEPTH, error_scale
from fmcjax._fokker_planck.schemes import schemes
from fmcjax._fokker_planck.weak_spots import grazes_an_edge
from fmcjax._support.late_progress import LateProgress

TOLERANCE = 0.02  # For the rms error of ln ρ, and for the error of the rate's logarithm.
_AIM = 0.003  # Worth going on to while that is cheap.
_CHEAP_WORK = 1e9
_MOST_WORK = 1e11
_REACHED = 25.0  # The log of the relaxation times to an escape, beyond which an edge was only put far away.
_HOPELESS = 2.0
_UNRESOLVED = 2.0  # A change of ln ρ from one level to the next.
_FIRST_TRY = 0.15  # The share of the most work within which a scheme must succeed, before the next gets its turn.


class Settings(TypedDict):
    nodes: tuple[int, ...]
    dt: float | None
    depth: float
    density_error: float
    rate_error: float


class Solution(NamedTuple):
    """Laid out like a `Measurement`."""

    problem: Problem
    log_density: np.ndarray
    errors: np.ndarray  # Of `log_density`, in each cell.
    log_fluxes: np.ndarray
    inside_basin: bool  # Whether most of the flux leaves through an edge inside the basin.
    settled: bool
    memory: float
    settings: Settings
    levels: list[Level]  # The two finest.
    grazing: bool  # Whether the rate may be off by `GRAZING_ERROR`, whatever the levels show.

    @property
    def error(self) -> float:
        """The rate through an edge inside the basin says nothing about the model, and may be left rough."""
        return max(self.settings["density_error"], 0.0 if self.inside_basin else self.settings["rate_error"])

    @property
    def accurate(self) -> bool:
        return self.settled and self.error <= TOLERANCE

    @property
    def mean_log_fluxes(self) -> np.ndarray:
        return mean_over_phases(self.log_fluxes)

    @property
    def log_leaving(self) -> float:
        """The log of the share of the walkers that leave, by any way, in one relaxation time."""
        return float(np.logaddexp.reduce(self.mean_log_fluxes) + np.log(self.memory))


def mean_over_phases(log_values: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(log_values, axis=-1) - np.log(log_values.shape[-1])


def refine(problem: Problem, judged: np.ndarray, progress: LateProgress) -> Solution:
    """The best solution within the budget. Its error is taken over the cells marked in `judged`."""
    progress.description = f"solving around {problem.attractor}"
    ladders = [_Ladder(problem, scheme, judged, progress) for scheme in schemes(problem)]
    for budget in (_FIRST_TRY * _MOST_WORK, _MOST_WORK):
        for ladder in ladders:
            ladder.climb(budget)
            if ladder.solution is not None and ladder.solution.accurate and not ladder.solution.grazing:
                return ladder.solution
        ladders.sort(key=lambda ladder: ladder.shortfall)
        if ladders[0].solution is not None and ladders[0].solution.accurate:
            break
    if ladders[0].solution is None:
        raise too_fine(problem)
    return ladders[0].solution


class _Ladder:
    """One scheme's levels, and what they give so far."""

    def __init__(self, problem: Problem, scheme: Scheme, judged: np.ndarray, progress: LateProgress) -> None:
        self._problem, self._judged, self._progress = problem, judged, progress
        self._coming = scheme(problem, Effort(_MOST_WORK / 2, progress))
        self._levels: list[Level] = []
        self.solution: Solution | None = None

    @property
    def shortfall(self) -> tuple[bool, bool, float]:
        return (
            (True, True, np.inf) if self.solution is None else (False, not self.solution.settled, self.solution.error)
        )

    def climb(self, budget: float) -> None:
        """Go on while the next level is worth its work, and within `budget`."""
        while not self._levels or self._levels[-1].next_work <= self._worth(budget):
            if (level := next(self._coming, None)) is None:
                return
            self._levels = [*self._levels[-2:], level]
            if len(self._levels) > 1:
                self.solution = _extrapolate(self._problem, self._levels, self._judged)
                self._progress.description = f"refining from {level.nodes} nodes, error {self.solution.error:.2g}"

    def _worth(self, budget: float) -> float:
        solution = self.solution
        if solution is None:
            return budget if budget < _MOST_WORK else np.inf
        if not solution.accurate:
            # Levels that have nothing to do with each other, twice running, are not about to agree.
            lost = len(self._levels) > 2 and solution.error > _HOPELESS
            return min(budget, 5 * _CHEAP_WORK if lost else np.inf) if solution.settled else 0.0
        known = self._judged & np.isfinite(solution.log_density)
        everywhere = _rms(solution.errors / error_scale(_depths(solution.log_density)), known)
        if self._problem.model.dim == 1 and everywhere > TOLERANCE:  # A line can be followed to any depth.
            return 10 * _CHEAP_WORK
        # An edge inside the basin that walkers do reach may have been put there as a threshold.
        if solution.settings["rate_error"] > TOLERANCE and solution.log_leaving > -_REACHED:
            return 10 * _CHEAP_WORK
        return _CHEAP_WORK if max(everywhere, solution.settings["rate_error"]) > _AIM else 0.0


def _extrapolate(problem: Problem, levels: list[Level], judged: np.ndarray) -> Solution:
    finest, deepest = levels[-1], levels[-1].relaxed.deepest
    densities, fluxes, _ = zip(*(level.measurement for level in levels), strict=True)
    log_density, errors = _richardson(np.array(densities), finest.second_order)
    log_fluxes, _ = _richardson(np.array(fluxes), finest.second_order)
    # One number can pass a test of its order by chance, as the rms of many cannot.
    log_rates, rate_errors = _richardson(logsumexp(fluxes, axis=2), finest.second_order, doubt=3.0)

    space = tuple(range(problem.model.dim))
    log_density -= logsumexp(log_density, axis=space, keepdims=True) + np.log(problem.grid.widths).sum()
    depths = _depths(log_density)
    errors[depths > deepest] = np.inf

    slowness = -log_rates - np.log(problem.memory)
    seen = slowness < deepest
    log_fluxes[~seen] = -np.inf
    shares = np.exp(log_rates[seen] - np.logaddexp.reduce(log_rates[seen]))
    rate_error = float(shares @ np.minimum(rate_errors / error_scale(slowness), 1e3)[seen])
    inside_basin = bool(seen[0] and shares[0] > 0.5) and leaves_inside_basin(problem, finest.measurement.outflow)
    # An edge that was only put far away says nothing about how deep the landscape is wanted.
    depth = LEAST_DEPTH if inside_basin or not seen.any() else finest.relaxed.depth
    error = _rms(errors / error_scale(depths), judged & (depths < depth))
    settings = Settings(nodes=finest.nodes, dt=finest.dt, depth=depth, density_error=error, rate_error=rate_error)
    settled = all(level.relaxed.settled for level in levels[-2:])
    memory = finest.relaxed.memory
    through_edges = bool(seen[0] and shares[0] > 0.5) and not inside_basin
    grazing = through_edges and finest.dt is not None and grazes_an_edge(problem, finest.measurement.outflow)
    found = (log_density, errors, log_fluxes, inside_basin, settled, memory, settings, levels[-2:], grazing)
    return Solution(problem, *found)


def extrapolated(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Not where two levels have nothing to do with each other, since a correction could lift a void above the peak."""
    return np.abs(fine - coarse) / 3 < 1 + 0.05 * _depths(fine)


def _richardson(values: np.ndarray, second_order: bool, doubt: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Remove the error of second order from the last of two or three values, and estimate what is left."""
    changes = np.nan_to_num(np.diff(values, axis=0), nan=np.inf, posinf=np.inf, neginf=np.inf)
    correction, change = changes[-1] / 3, np.abs(changes[-1])
    # An error of first order would be as large as the last change.
    error = change / 3 if second_order else change
    if len(changes) > 1:
        # From the step between two extrapolations, which is small only if the error does fall by 4 at each level.
        step = np.abs(4 * changes[-1] - changes[-2]) / 3
        error = np.fmin(
            np.maximum(doubt * step / 3, (doubt - 1) * change / 16)
            if second_order
            else np.maximum(step, doubt * change / 8),
            change,
        )
        # Where the coarsest mesh did not resolve a cell at all, the later ones can agree before they are right.
        earlier = np.abs(changes[-2])
        error = np.maximum(error, np.where((earlier > _UNRESOLVED) & np.isfinite(earlier), earlier / 16, 0))
    usable = extrapolated(values[-2], values[-1])
    error = np.where(usable, error, change)
    return values[-1] + np.where(usable, correction, 0), np.where(np.isnan(error), np.inf, error)


def _depths(log_density: np.ndarray) -> np.ndarray:
    return log_density.max() - log_density


def _rms(errors: np.ndarray, cells: np.ndarray) -> float:
    """Without the worst 2%, so that a few cells on a cliff, which are marked anyway, do not speak for the rest."""
    kept = np.sort(errors[cells])[: int(np.ceil(0.98 * cells.sum()))]
    return float(np.sqrt(np.mean(kept**2))) if len(kept) else np.inf
