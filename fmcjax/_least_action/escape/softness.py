"""Whether a soft mode spoils the Gaussian prefactor at usual noise, which is taken to be a tenth of the barrier.

Each test moves one standard deviation along the softest modes, and sees how far the problem is from linear there.
"""

import dataclasses

import numpy as np
from scipy.linalg import eig, solve_continuous_lyapunov

from fmcjax._least_action.collocation import descent, lagrangian
from fmcjax._least_action.collocation.descent import Minimum
from fmcjax._least_action.collocation.saddles import linearised
from fmcjax._least_action.origin import Origin
from fmcjax._problem.evaluation import linearise

USUAL_DEPTH = 10.0
_POOR = 0.75  # An error in the log of the rate. Any prefactor may be off by 5 D / barrier, which here is 0.5.
_POOR_BEND = 0.2  # The same along a soft bend. Beyond it may lie a mirror route, which is then counted twice.
_MODES = 2  # Of each fixed point, beside any unstable one.
_SOFT = 4.0  # The variance across a route, over the greatest at the attractor.
_ITERATIONS = 8


def is_anharmonic(origin: Origin, x: np.ndarray, barrier: float, zero_modes: int = 0) -> bool:
    """At a fixed point, by the corrections to Kramers' formula along each soft mode."""
    local = linearise(origin.smooth, x[None])
    rates, left, right = eig(local.jacobian[0], left=True)
    softest = np.argsort(np.abs(rates))[zero_modes:][:_MODES]
    for mode in {*softest, np.argmax(rates.real)} if rates.real.max() > 0 else softest:
        if rates[mode].imag:
            continue
        rate, direction = rates[mode].real, right[:, mode].real
        reader = left[:, mode].real / (left[:, mode].real @ direction)
        width = np.sqrt(barrier / USUAL_DEPTH * reader @ local.diffusion[0] @ reader / abs(rate))
        if width * origin.norm(direction) < 1e-6 * np.sqrt(barrier):
            continue
        ahead, behind = (_force(origin, x + side * width * direction, direction, reader) for side in (1, -1))
        quadratic, cubic = (ahead + behind) / (2 * rate * width), (ahead - behind) / (2 * rate * width) - 1
        if not 5 / 6 * quadratic**2 + _error_of_a_gaussian(cubic) < _POOR:
            return True
    return False


def _error_of_a_gaussian(quartic: float) -> float:
    """In the log of `∫ exp(−s²/2 − quartic s⁴/4) ds`. If that diverges, twice the first correction stands for it."""
    if not quartic > 0:
        return -1.5 * quartic
    s = np.linspace(-6, 6, 2001)
    return float(np.log(np.sum(np.exp(-(s**2) / 2)) / np.sum(np.exp(-(s**2) / 2 - quartic * s**4 / 4))))


def _force(origin: Origin, x: np.ndarray, direction: np.ndarray, reader: np.ndarray) -> float:
    """The drift along one mode, once all the others have followed it; NaN if they find no rest."""
    for _ in range(12):
        drift, jacobian = linearised(origin.smooth, x)
        if not np.isfinite(jacobian).all():
            break
        bordered = np.block([[jacobian, -direction[:, None]], [reader, 0.0]])
        move = np.linalg.lstsq(bordered, np.append(-drift, 0.0), rcond=1e-10)[0]
        x = x + move[:-1]
        if origin.norm(move[:-1]) < 1e-6 * origin.norm(x - origin.at(0.0)):
            return float(move[-1])
    return np.nan


def has_soft_bend(origin: Origin, window: Minimum) -> bool:
    """Whether the route from a fixed point can bend at so little cost that the action is far from a parabola."""
    curve, unit, give = window.curve, origin.unit, descent.first_give(origin)
    if origin.system.dim == 1 or (respond := descent.responder(origin, window, give, slides=True)) is None:
        return False
    along = (curve.elements[:, -1] - curve.elements[:, 0]) / unit
    lengths = np.linalg.norm(along, axis=1, keepdims=True) + 1e-300
    weights = np.maximum(window.terms.action, 0)[:, None] / window.action

    def across(move: np.ndarray) -> np.ndarray:
        return move - along * np.sum(move * along, axis=1, keepdims=True) / lengths**2

    shape = across(np.tile(np.random.default_rng(0).standard_normal(len(unit)), (len(along), 1)))
    for _ in range(_ITERATIONS):  # The power method, for the bend of greatest variance.
        shape /= np.sqrt(np.sum(weights * shape**2))
        force = np.zeros_like(window.terms.gradient)
        force[:, 1] = -weights * shape / unit
        move = respond(force)
        response = across(dataclasses.replace(curve, x=move).elements[:, 1] / unit)
        variance, shape = np.sum(weights * shape * response), response
    if not variance > _SOFT * _widest_variance(origin):
        return False
    D = window.action / USUAL_DEPTH
    bent = (dataclasses.replace(curve, x=curve.x + side * np.sqrt(D / variance) * move) for side in (1, -1))
    cost = np.mean([lagrangian.terms(origin.smooth, each, give).action.sum() for each in bent]) - window.action
    return not _error_of_a_gaussian(4 * (cost / D - 0.5)) < _POOR_BEND


def _widest_variance(origin: Origin) -> float:
    local, unit = linearise(origin.smooth, origin.attractor.x[:1]), origin.unit
    jacobian, diffusion = local.jacobian[0] * unit / unit[:, None], local.diffusion[0] / np.outer(unit, unit)
    return float(np.linalg.eigvalsh(solve_continuous_lyapunov(jacobian, -2 * diffusion))[-1])
