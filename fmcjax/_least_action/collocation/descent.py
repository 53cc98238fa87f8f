"""Take a curve to a minimum of the action, on elements that are short enough and many enough."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from fmcjax._least_action.collocation import lagrangian
from fmcjax._least_action.collocation.curve import DEGREE, GAUSS, NODES, Curve, basis
from fmcjax._least_action.collocation.lagrangian import Terms
from fmcjax._least_action.extremal import NO_MINIMUM, UNREACHED, UNSETTLED
from fmcjax._least_action.scales import Scales

_GIVE, _LEAST_GIVE = 1e-3, 1e-9  # The noise lent to every component, as a share of what would give it its spread.
_LEAST_DAMPING, _UNDAMPED, _MILD_DAMPING, _MOST_DAMPING = 1e-7, 1e-4, 1e-2, 1e8
_MOST_LENT = 1e-4  # Of the action, before the path is given more time instead.
_KINK = 0.03  # How far the velocity may jump between elements, in lengths of the path per element.
_CORRECTIONS, _POLISHES = 4, 3
_CREEP, _CREEPING_STEPS = 2e-7, 6  # Saving this little in so many steps, a path only follows the error of its mesh.
_ROUNDS = 24
_IMPOSSIBLE = 100.0
_STALLS = 10  # Steps that save nothing and yet find no minimum, as on a path that keeps a symmetry past a caustic.
_MOST_NUMBERS, _MOST_ELEMENTS = 10**8, 2**16  # The first is of the Hessian's band: 0.8 GB.
_MOST_STEPS = 200
_WORK = 2e12  # Operations in all the Cholesky factors of one minimisation.


class Goal(NamedTuple):
    """The tolerances are relative to the action."""

    failures: int  # Meshes on which Newton's method may find no minimum.
    saving: float
    mesh_error: float
    slack: float  # The root of what the force at an open end would spend in a relaxation time.


ROUGH = Goal(failures=2, saving=1e-5, mesh_error=1e-3, slack=1e-2)
FULL = Goal(failures=4, saving=1e-9, mesh_error=1e-6, slack=1e-4)


class _Step(NamedTuple):
    move: np.ndarray
    predicted: float  # What it should save.
    factor: np.ndarray  # Cholesky's, of the Hessian's band.


class _Restraint(NamedTuple):
    """Prices on a move, for each component."""

    damping: np.ndarray  # Per unit time.
    pin: np.ndarray  # On the middle of a path to a saddle, along itself. Sliding in time would cost it nothing.


@dataclasses.dataclass(frozen=True)
class Minimum:
    curve: Curve
    terms: Terms
    doubt: str | None = None
    is_firm: bool = False  # Whether the second variation was positive by a clear margin.

    @property
    def action(self) -> float:
        return max(float(self.terms.action.sum()), 0.0)

    @property
    def power(self) -> np.ndarray:
        """Twice the rate at which each element spends action."""
        return np.abs(np.sum(self.terms.p * self.terms.push, axis=2)).mean(axis=1)

    @property
    def momenta(self) -> np.ndarray:
        """At the ends of the elements, where they are the derivatives of the action."""
        momenta = np.vstack([-self.terms.gradient[0, 0], self.terms.gradient[:, -1]])
        if self.terms.level is not None:
            momenta[-1] += self.terms.pull * self.terms.level.normal
        return momenta

    def forced_ends(self, goal: Goal, times: tuple[float, float]) -> np.ndarray:
        """Whether the force at the start and at the end would still spend much in these times."""
        strained = self.terms.given.sum() > goal.mesh_error * self.action
        return strained | (self.power[[0, -1]] * times > goal.slack**2 * self.action)


class Horizon:
    """The time that a path is given. This one is fixed."""

    def __init__(self, slides: bool = False) -> None:
        self.slides = slides  # Whether a shift in time would cost the path nothing.

    def extended(self, found: Minimum, curve: Curve, goal: Goal) -> Curve:
        """`curve`, which is that of `found` on a finer mesh, with more time wherever that would lower the action."""
        return curve


class AtRest(Horizon):
    """From a fixed point, to a given state or to a saddle whose unstable mode has the rate `growth`."""

    def __init__(self, relaxation_time: float, growth: float | None) -> None:
        super().__init__(slides=growth is not None)
        self._waits = relaxation_time, max(1 / (growth or np.inf), relaxation_time)

    def extended(self, found: Minimum, curve: Curve, goal: Goal) -> Curve:
        early, late = found.forced_ends(goal, self._waits)
        curve = _resting(curve.x[0], self._waits[0]) + curve if early else curve
        return curve + _resting(curve.x[-1], self._waits[1]) if late and self.slides else curve


def first_give(scales: Scales) -> np.ndarray:
    return _GIVE * scales.unit**2 / scales.relaxation_time


def most_elements(dim: int) -> int:
    return min(_MOST_NUMBERS // (DEGREE * (DEGREE + 1) * dim**2), _MOST_ELEMENTS)


def minimised(scales: Scales, curve: Curve, goal: Goal, horizon: Horizon, ceiling: float = np.inf) -> Minimum | None:
    """`None` if the equation is not finite along the guess, or the action is above `ceiling`."""
    failures = 0
    for _ in range(_ROUNDS):
        found = descended(scales, curve, goal.saving, horizon.slides)
        if found is None or found.action > ceiling:
            return None
        if found.doubt == UNREACHED or found.action <= scales.negligible_action:
            return found
        marked = _too_coarse(scales, found, goal.mesh_error)
        curve = horizon.extended(found, found.curve.split(marked), goal)
        if len(curve.h) == len(found.curve.h):
            return found
        failures += bool(found.doubt)
        if len(curve.h) > most_elements(scales.smooth.dim) or failures == goal.failures:
            break
    assert found is not None
    doubt = "the path needs more elements of time than fit in memory, or b jumps" if marked.any() else UNSETTLED
    return dataclasses.replace(found, doubt=found.doubt or doubt)


def polished(scales: Scales, found: Minimum) -> Minimum:
    """After plain steps of Newton's method. They save less than rounding shows, but settle a momentum that is tiny."""
    give = first_give(scales)
    for _ in range(_POLISHES):
        step = _plain_step(scales, found.curve, lagrangian.terms(scales.smooth, found.curve, give), give, slides=True)
        if step is None or step.predicted > _CREEP * found.action:
            break
        curve = dataclasses.replace(found.curve, x=found.curve.x + step.move)
        now = lagrangian.terms(scales.smooth, curve, give)
        found = dataclasses.replace(found, curve=_with_multipliers(curve, now), terms=now)
    return found


def responder(
    scales: Scales, found: Minimum, give: np.ndarray, slides: bool
) -> Callable[[np.ndarray], np.ndarray] | None:
    """What says how the nodes move, to first order, when `force · nodes` is added to the action of each element."""
    step = _plain_step(scales, found.curve, found.terms, give, slides)
    return None if step is None else lambda force: _solved(step.factor, force)[0]


def _plain_step(scales: Scales, curve: Curve, now: Terms, give: np.ndarray, slides: bool) -> _Step | None:
    price = now.action.sum() / scales.norm(np.ptp(curve.x, axis=0)) ** 2 / scales.unit**2
    return _newton_step(scales, curve, now, give, _Restraint(0 * price, price * slides), exact=True)


def _resting(x: np.ndarray, duration: float) -> Curve:
    return Curve.straight(x, x, np.full(2, 2 * duration))


def descended(scales: Scales, curve: Curve, saving: float, slides: bool) -> Minimum | None:
    """Newton's method with Levenberg's damping, and Gauss's Hessian wherever the true one is not positive."""
    system, give, damping, lent, stalls = scales.smooth, first_give(scales), _UNDAMPED, np.inf, 0
    now, extent = lagrangian.terms(system, curve, give), scales.norm(np.ptp(curve.x, axis=0))
    if not np.isfinite(now.gradient).all():
        return None
    for _ in range(3):  # A guess that the noise cannot drive is first lent more.
        if now.given.sum() > 0.3 * now.action.sum():
            now = lagrangian.terms(system, curve, give := 10 * give)
    savings = [np.inf] * _CREEPING_STEPS
    operations = len(curve.h) * curve.degree * (curve.degree + 1) ** 2 * system.dim**3
    for _ in range(int(np.clip(_WORK / operations, 20, _MOST_STEPS))):
        scales.spend(operations / 2e3 + len(curve.h) * 20 + 1e3)
        scale = abs(now.action.sum()) + scales.negligible_action
        price = min(scale / extent**2, 1) / scales.unit**2
        restraint = _Restraint(damping * price / scales.relaxation_time, 1e3 * price * slides)
        exact = (step := _newton_step(scales, curve, now, give, restraint, exact=True)) is not None
        step = step if exact else _newton_step(scales, curve, now, give, restraint, exact=False)
        saved, fraction, stationary = 0.0, 0.0, False
        if step is not None:
            curve, now, saved, fraction = _searched(scales, curve, now, give, step)
            stationary = min(step.predicted, saved or step.predicted / 1e3) <= saving * scale
        given, savings = now.given.sum(), [*savings[1:], saved]
        stationary |= sum(savings) <= _CREEP * scale
        del step  # It holds the band.
        # Where a path lingers or rings, the mesh leaves a little negative curvature. Such a minimum is not firm.
        trusted = exact and damping < 2 * (_UNDAMPED if stalls < _STALLS / 3 else 1.0)
        # A little is always lent where the noise has low rank, since fixed ends cannot be met in a finite time.
        repaid = given <= saving * scale or lent / 10 < given <= _MOST_LENT * scale
        if stationary and trusted and repaid:
            return Minimum(_with_multipliers(curve, now), now, is_firm=stalls == 0)
        stalls += stationary and not trusted
        if exact and (fraction == 1 or stationary):
            damping = max(damping / 10, _LEAST_DAMPING)
        elif fraction < 0.3 or (not exact and (stationary or damping < _MILD_DAMPING)):
            damping *= 10
        # After a step that failed, the multipliers would only chase its error.
        if (saved <= 0.1 * given and (fraction > 0 or damping > 1)) or stationary:
            if given > max(lent / 10, _MOST_LENT * scale) or give[0] > 2 * first_give(scales)[0]:
                give = give / 10
            curve, lent = _with_multipliers(curve, now), given
            now = lagrangian.terms(system, curve, give)
        if stalls > _STALLS or damping > _MOST_DAMPING or np.any(give < _LEAST_GIVE / _GIVE * first_give(scales)):
            break
    doubt = UNREACHED if now.given.sum() > 1e-3 * scale else NO_MINIMUM
    return Minimum(_with_multipliers(curve, now), now, doubt)


def _with_multipliers(curve: Curve, now: Terms) -> Curve:
    return dataclasses.replace(curve, p=now.p, surface=curve.surface and curve.surface._replace(pull=now.pull))


def _searched(
    scales: Scales, curve: Curve, now: Terms, give: np.ndarray, step: _Step
) -> tuple[Curve, Terms, float, float]:
    """The curve after the longest fraction of a step that pays, its terms, what it saved, and that fraction.

    A stiff model holds the path in a narrow valley that bends, so each trial is brought back to its floor.
    """
    for fraction in (1.0, 0.4, 0.1, 0.02):
        trial, before = dataclasses.replace(curve, x=curve.x + fraction * step.move), -np.inf
        for _ in range(_CORRECTIONS):
            then = lagrangian.terms(scales.smooth, trial, give)
            scales.spend(300 + len(curve.h) * 20)
            saved = float(np.sum(now.action - then.action))
            # To save far more than there is, a trial has run off to where rounding rules.
            if not (
                before < saved <= _IMPOSSIBLE * (np.abs(now.action).sum() + step.predicted)
                and np.isfinite(then.gradient).all()
            ):
                break
            if saved > 0.3 * fraction * step.predicted:
                return trial, then, saved, fraction
            correction = _solved(step.factor, then.gradient - (1 - fraction) * now.gradient)[0]
            trial, before = dataclasses.replace(trial, x=trial.x + correction), saved
    return curve, now, 0.0, 0.0


def _solved(factor: np.ndarray, by_element: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's move for a gradient, with any fixed ends held, and what it should save."""
    gradient = np.vstack([np.concatenate(by_element[:, :-1]), by_element[-1, -1]])
    degree = by_element.shape[1] - 1
    gradient[degree:-1:degree] += by_element[:-1, -1]
    move, free = np.zeros_like(gradient), slice(gradient.shape[1], gradient.shape[1] + factor.shape[1])
    move.reshape(-1)[free] = -cho_solve_banded((factor, True), gradient.ravel()[free], check_finite=False)
    return move, -float(np.sum(move * gradient)) / 2


def _newton_step(
    scales: Scales, curve: Curve, now: Terms, give: np.ndarray, restraint: _Restraint, exact: bool
) -> _Step | None:
    """`None` if the damped Hessian is not positive."""
    count, dim = len(curve.h), curve.x.shape[1]
    size, stride = (curve.degree + 1) * dim, curve.degree * dim
    band = np.zeros((size + 1, curve.x.size), order="F")
    # In LAPACK's band, each element's square of the matrix is a plain strided view. Neighbours overlap.
    squares = as_strided(band, (count, size, size), band.itemsize * np.array([stride * (size + 1), 1, size]))
    first = 0
    for chunk in lagrangian.hessians(scales.smooth, curve, give, restraint.damping, exact):
        chunk = chunk[: count - first]
        for parity in range(min(2, len(chunk))):
            squares[first + parity : first + len(chunk) : 2] += chunk[parity::2]
        first += len(chunk)
    middle = int(np.clip(np.searchsorted(np.cumsum(now.action), now.action.sum() / 2), 0, count - 1))
    tangent = np.sqrt(restraint.pin) * (curve.x[curve.degree * (middle + 1)] - curve.x[curve.degree * middle])
    normal = np.sqrt(restraint.pin) * tangent / (np.linalg.norm(tangent) or 1)
    squares[middle, dim : 2 * dim, dim : 2 * dim] += np.tril(np.outer(normal, normal))
    if curve.surface is not None:
        squares[-1, stride:, stride:] += np.tril(lagrangian.surface_hessian(curve.surface, now, give, exact))
    try:
        factor = cholesky_banded(
            band[:, dim : None if curve.surface else -dim], overwrite_ab=True, lower=True, check_finite=False
        )
    except LinAlgError:
        return None
    step = _Step(*_solved(factor, now.gradient), factor)
    return step if np.isfinite(step.predicted) else None


def _too_coarse(scales: Scales, found: Minimum, error: float) -> np.ndarray:
    """A polynomial jumps between elements by about twice the first term that it lacks.

    The error of the action is the product of that term in the momentum and in the velocity, or in the force.
    """
    curve, ends = found.curve, np.array([0.0, 1.0])
    if curve.degree == 1:
        return np.zeros(len(curve.h), bool)

    def jumps(at_ends: np.ndarray) -> np.ndarray:
        return at_ends[1:, 0] - at_ends[:-1, 1]

    def on_elements(at_joints: np.ndarray) -> np.ndarray:
        return curve.h * np.maximum(np.append(at_joints, 0), np.append(0, at_joints))

    p, push = (jumps(basis(GAUSS, ends) @ values) for values in (found.terms.p, found.terms.push))
    velocity = jumps(basis(NODES, ends, 1) @ curve.elements / curve.h[:, None, None])
    products = np.abs(np.sum(p * push, axis=1)) + np.abs(np.sum(p * velocity, axis=1))
    errors = on_elements(products) / (8 * (2 * DEGREE + 1)) / found.action
    # Where there is no force, only this keeps an element from leaping a barrier between its Gauss points.
    kinked = on_elements(scales.norm(velocity)) > _KINK * scales.norm(np.ptp(curve.x, axis=0))
    return kinked | ((errors.sum() > error) & (errors > error / len(errors)))
