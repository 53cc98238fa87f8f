"""One attractor's problem, and the scales that set its mesh. Nothing else in the solver knows about units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from fmcjax._fokker_planck.domain import Domain
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.drive import MOST_KNOTS, SmoothPieces, smooth_pieces
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid, separation, turns
from fmcjax._problem.model import Model

_SAMPLES = 512
_FINEST = 1e-6  # The least share of the grid that the density may span.
_MOST_NEARBY = 8
_ONE_NOISE = 0.9995  # The correlation at which two noises count as one.


class Request(NamedTuple):
    """All that may be traced."""

    model: Model
    D: Any


@dataclasses.dataclass(frozen=True)
class Problem:
    """Walkers start on `attractor`, and leave through the ends of `domain` or into the core of one of the `others`."""

    model: Model
    grid: Grid
    domain: Domain
    D: float
    attractor: Attractor
    others: list[Attractor]
    merged: list[Attractor]  # Those that are no separate states, and so do not absorb.
    columns: np.ndarray | None  # Rows σₖ with Σ σₖ σₖᵀ = a, or None where the noise depends on the state.
    correlated: bool  # Whether the noises of the two components are, anywhere.
    oblique: bool  # Whether one noise drives both, at the attractor, so that no rectangles can follow it.
    collapses: bool  # Whether that is so elsewhere in the grid, though not at the attractor.
    strength: np.ndarray  # The typical diagonal of D a.
    length: np.ndarray  # Along each axis, the shortest distance over which the density has a shape of its own.
    rate: float  # The fastest rate that a time step has to follow.
    drive: SmoothPieces

    @property
    def memory(self) -> float:
        """The time in which a walker forgets where it started, if the well is as stiff throughout as at its bottom."""
        return min(
            self.attractor.relaxation_time,
            float(np.min((self.domain.high - self.domain.low) ** 2 / (self.strength + 1e-300))),
        )

    @property
    def radians(self) -> float:
        """How far the motion near the attractor turns in that time."""
        attractor = self.attractor
        if attractor.kind == "cycle":
            return 2 * np.pi / (attractor.period or np.inf) * self.memory
        jacobian = np.nan_to_num(linearise(self.model, attractor.x[:1]).jacobian[0])
        return float(np.linalg.eigvals(jacobian).imag.max()) * self.memory

    @property
    def nearby(self) -> list[Attractor]:
        """The attractor, and the others that are closest to it."""
        wraps = turns(self.model.dim, self.grid)
        rest = self.others + self.merged
        apart = [separation(each.x[0], self.attractor.x[0], wraps) / self.length for each in rest]
        order = np.argsort([each @ each for each in apart])[:_MOST_NEARBY]
        return [self.attractor, *(rest[index] for index in order)]

    def states(self, attractor: Attractor, t: float) -> np.ndarray:
        """The distinct states of an attractor at the time `t`, with any angles inside the grid."""
        x, wraps = attractor.x[:1] if attractor.kind == "point" else attractor.x, turns(self.model.dim, self.grid)
        if self.model.period is not None and attractor.kind == "orbit":
            x = x[
                np.abs(separation(attractor.t, np.array([t]), np.array([self.model.period]))) <= 0.501 * attractor.t[1]
            ]
        middle = (self.domain.low + self.domain.high) / 2
        return np.where(wraps > 0, middle + separation(x, middle, wraps), x)

    def nearest(self, points: np.ndarray, allowed: np.ndarray) -> int:
        """The row of the allowed point that is closest to the attractor at t = 0."""
        distances = np.linalg.norm((points - self.states(self.attractor, 0.0)[0]) / self.length, axis=1)
        return int(np.argmin(np.where(allowed, distances, np.inf)))

    def outflow_rates(self, points: np.ndarray, t: float) -> np.ndarray:
        """At points on the edges, how quickly the drift changes along its way out; 0 where it points inwards."""
        local, low, high = linearise(self.model, points, t), self.domain.low, self.domain.high
        place = (2 * points - low - high) / (high - low)
        outward = np.any((np.abs(place) > 1 - 1e-5) & (place * local.drift > 0), axis=1)
        return np.where(outward, local.rates, 0.0)


def extent(grid: Grid) -> np.ndarray:
    return np.array([high - low for low, high, _ in grid.axes])


def pose(
    model: Model,
    grid: Grid,
    domain: Domain,
    D: float,
    attractor: Attractor,
    others: list[Attractor],
    merged: list[Attractor],
) -> Problem:
    """The problem of leaving `attractor`, or a `ValueError` if no mesh can hold its density."""
    if len(attractor.conserved) or (len(attractor.free) and others):
        what = (
            "conserves a quantity" if len(attractor.conserved) else "has a free phase, and there are other attractors"
        )
        raise ValueError(
            f"At {attractor} the motion {what}. For solve_fokker_planck, write the equation without that variable; or "
            "use simulate."
        )
    attractors = [attractor, *others, *merged]
    widths = np.sqrt(D) * np.array([each.spread for each in attractors])
    for phase in attractor.free:  # The density spreads along it to the ends of the grid.
        widths[0] += np.abs(phase) / np.max(np.abs(phase) / extent(grid))
    resolvable = widths > 1e-9 * (domain.high - domain.low)
    if not resolvable[0].all():
        remedy = "Start in another basin, and it will absorb" if others else "Drop that component, or add noise to it"
        raise ValueError(
            f"The noise does not reach component {np.argmin(resolvable[0])} at {attractor}, so the density has no "
            f"width there for a mesh to resolve. {remedy}."
        )
    length = np.minimum(widths.min(axis=0, where=resolvable, initial=np.inf), (domain.high - domain.low) / 16)
    own = linearise(model, attractor.x[::8], attractor.t[::8]).diffusion
    strength = D * np.diagonal(own.mean(axis=0))
    rate = max(
        *(each.fastest_rate for each in attractors),
        *(2 * np.pi / period for period in (model.period, attractor.period) if period is not None),
        *(strength / length**2),
    )
    a = _sampled_noise(model, domain)
    drive = smooth_pieces(model, np.linspace(domain.low, domain.high, 19)[1::2], 1 / length)
    if len(drive.knots) > MOST_KNOTS:
        raise ValueError("The drive has too many jumps or turns in a period for solve_fokker_planck. Use simulate.")
    most, oblique = _correlation(a[2:]), _correlation(own) > _ONE_NOISE  # The first two samples lie on the ends.
    noise = _constant_columns(a), most > 1e-9, oblique, most > _ONE_NOISE and not oblique
    problem = Problem(model, grid, domain, D, attractor, others, merged, *noise, strength, length, float(rate), drive)
    if np.any(widths[0] < _FINEST * (domain.high - domain.low)):
        raise too_fine(problem)
    return problem


def too_fine(problem: Problem) -> ValueError:
    pulse = "widen any pulse in the drive, " if np.isfinite(problem.drive.longest_step) else ""
    return ValueError(
        f"At D={problem.D:g} the density has detail on the scale {problem.length.tolist()} and the rate "
        f"{max(problem.rate, 1 / problem.drive.longest_step):.3g}, too fine for solve_fokker_planck to hold over "
        f"{problem.grid}. Narrow the grid, raise D, {pulse}or use simulate."
    )


def _sampled_noise(model: Model, domain: Domain) -> np.ndarray:
    """`a` all over the domain, or a `ValueError` if the equation is not one that the solver takes."""
    random = np.random.default_rng(0)
    x = random.uniform(domain.low, domain.high, (_SAMPLES, model.dim))
    x[:2] = domain.low, domain.high
    local = linearise(model, x)
    for name, values in (("drift", local.drift), ("noise", local.diffusion)):
        finite = np.isfinite(values).reshape(_SAMPLES, -1).all(axis=1)
        if not finite.all():
            raise ValueError(
                f"{name} is not finite at {x[np.argmin(finite)].tolist()}, inside the grid. Keep the grid to the "
                "states where the equation holds."
            )
    a = local.diffusion
    later = linearise(model, x, (model.period or 0.0) * random.random(_SAMPLES)).diffusion
    if np.any(np.abs(later - a) > 1e-12 * np.abs(a).max(axis=0)):
        raise ValueError("solve_fokker_planck cannot take noise that depends on time. Use simulate.")
    return a


def _correlation(a: np.ndarray) -> float:
    """The largest in size."""
    if a.shape[1] == 1:
        return 0.0
    return float(np.max(np.abs(a[:, 0, 1]) / (np.sqrt(a[:, 0, 0]) * np.sqrt(a[:, 1, 1]) + 1e-300)))


def _constant_columns(a: np.ndarray) -> np.ndarray | None:
    rounding = 1e-12 * np.abs(a).max(axis=0)
    if np.any(np.ptp(a, axis=0) > rounding):
        return None
    # Cholesky's factor, which `numpy.linalg` refuses for a singular matrix. Its columns lie along axes where they can.
    columns, rest = [], a[0]
    for axis in range(len(rest)):
        if rest[axis, axis] > rounding[axis, axis]:
            column = rest[axis] / np.sqrt(rest[axis, axis])
            columns.append(np.where(column**2 > np.diag(rounding), column, 0.0))
            rest = rest - np.outer(column, column)
    return np.array(columns)
