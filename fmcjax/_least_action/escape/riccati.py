"""The Gaussian integral over the fluctuations about a curve, from the end backwards.

The chance of ending as the curve does, from a state `δx` beside it, is `exp(w + δx·R δx / 2D)` times the exponential
factor. Backwards in time, `R` obeys Riccati's equation `R′ = H_xx + AᵀR + R A + 2 R a R`, with `A = H_px`, and
`w′ = tr(a R)`. Along a minimum of the action `R` stays finite, and `a` may have any rank.

Each stretch of time is a `Passage`. Joining two is exact, so doubling a very short one covers any stiffness.
The state has one more component, `∫ p·δx dt`, which measures how far the path has slid in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._least_action.collocation.curve import GAUSS, WEIGHTS, Curve, Rule
from fmcjax._least_action.collocation.lagrangian import hamiltonian
from fmcjax._least_action.scales import Scales
from fmcjax._least_action.scheme import time_stretch
from fmcjax._noiseless.flow import runge_kutta
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import Map, System
from fmcjax._support.types import AnyArray

_SHORT = 0.125  # The first passage, times the fastest rate.
_MOST_DOUBLINGS = 32
# Weights on Gauss's points for the later half of an element and the earlier. They make a Magnus step of fourth order.
_HALVES = WEIGHTS * (1 + 4 * np.array([[1], [-1]]) * (GAUSS - 0.5))


class Passage(NamedTuple):
    """From `δx`, the weight is `exp(w + δx·R δx / 2D)`, and the end has mean `flow δx` and covariance `D spread`."""

    flow: AnyArray
    spread: AnyArray
    R: AnyArray
    w: AnyArray


def sweep(scales: Scales, curve: Curve, last: Passage) -> list[Passage]:
    """The passages from each joint to the end, in the components' units."""
    passages = [last]
    for row in zip(*(each[::-1] for each in (curve.h, curve.clock, curve.elements, curve.p)), strict=True):
        passages.append(Passage(*map(np.asarray, _retreated(scales.smooth, scales.unit, passages[-1], *row))))
        scales.spend(100 + scales.smooth.dim**3 / 20)
    return passages[::-1]


def pulled_back(
    scales: Scales, curve: Curve, passages: list[Passage], weights: Passage
) -> tuple[list[System], np.ndarray, np.ndarray]:
    """The gradient of a weighted sum of the first passage: its terms in the system, the nodes and the momenta."""
    parts = []
    for row in zip(passages[1:], curve.h, curve.clock, curve.elements, curve.p, strict=True):
        weights, *part = _pulled_back(scales.smooth, scales.unit, weights, *row)
        parts.append(part)
    by_system, by_nodes, by_momenta = zip(*parts, strict=True)
    return list(by_system), np.array(by_nodes), np.array(by_momenta)


def _joined(earlier: Passage, later: Passage) -> Passage:
    feedback = jnp.eye(len(later.R)) - earlier.spread @ later.R
    flow, spread = jnp.split(jnp.linalg.solve(feedback, jnp.hstack([earlier.flow, earlier.spread])), 2, axis=1)
    sign, log_determinant = jnp.linalg.slogdet(feedback)
    R = earlier.R + earlier.flow.T @ later.R @ flow
    w = earlier.w + later.w + jnp.where(sign > 0, -log_determinant / 2, jnp.nan)  # NaN past a caustic.
    return Passage(later.flow @ flow, later.spread + later.flow @ spread @ later.flow.T, (R + R.T) / 2, w)


def _steady(h: Array, A: Array, a: Array, bending: Array) -> Passage:
    """The passage through a time `h` with constant coefficients."""

    def field(stacked: Array, _: Array) -> Array:
        flow, _, R, _ = stacked
        steered = A + a @ R
        return jnp.stack(
            [flow @ (2 * steered - A), 2 * flow @ a @ flow.T, bending + R @ steered + steered.T @ R, a @ R]
        )

    def doubled(passage: Passage, wanted: Array) -> tuple[Passage, None]:
        return lax.cond(wanted, lambda: _joined(passage, passage), lambda: passage), None

    sizes = [jnp.linalg.norm(lax.stop_gradient(each[:-1, :-1]), jnp.inf) for each in (A, a, bending)]
    rate = sizes[0] + 2 * jnp.sqrt(sizes[1] * sizes[2])
    count = jnp.clip(jnp.ceil(jnp.log2(lax.stop_gradient(h) * rate / _SHORT)), 0, _MOST_DOUBLINGS)
    start = jnp.zeros((4, *A.shape)).at[0].set(jnp.eye(len(A)))
    flow, spread, R, traced = runge_kutta(field, start, h / 2**count, compact=True)
    return lax.scan(doubled, Passage(flow, spread, R, jnp.trace(traced)), jnp.arange(_MOST_DOUBLINGS) < count)[0]


def _retreat(system: System, unit: Array, later: Passage, h: Array, times: Array, nodes: Array, p: Array) -> Passage:
    def coefficients(x: Array, p: Array, t: Array) -> tuple[Array, ...]:
        bending, A = jax.jacfwd(jax.grad(hamiltonian, (1, 2)), 1)(system, x, p, t)
        areas = jnp.outer(unit, unit)
        scaled = A * unit / unit[:, None], equation.diffusion(system, x, t) / areas, bending * areas
        return tuple(jnp.pad(each, (0, 1)) for each in scaled)

    x = Rule.of(system).values @ nodes
    A, a, bending = jax.vmap(coefficients)(x, p, times)
    if isinstance(system, Map):
        tally = jnp.eye(len(unit) + 1).at[-1, :-1].set(p[0] * unit)
        return _joined(Passage(tally @ A[0].at[-1, -1].set(1), 2 * tally @ a[0] @ tally.T, bending[0], 0 * h), later)

    def half(later: Passage, row: tuple[Array, ...]) -> tuple[Passage, None]:
        return _joined(_steady(h / 2, *row), later), None

    rows = tuple(jnp.tensordot(_HALVES, each, 1) for each in (A.at[:, -1, :-1].set(p * unit), a, bending))
    passage = lax.scan(half, later, rows)[0]
    if system.calculus != "stratonovich" or not callable(system.noise):
        return passage
    induced = jax.vmap(equation.noise_induced_drift, (None, 0, 0))(system, x, times)
    return passage._replace(w=passage.w + h * WEIGHTS @ jnp.sum(p * induced, axis=1))


_retreated = quick_jit(_retreat)


@quick_jit
def _pulled_back(
    system: System, unit: Array, weights: Passage, later: Passage, h: Array, times: Array, nodes: Array, p: Array
) -> tuple[Passage, System, Array, Array]:
    def total(later: Passage, varied: System, nodes: Array, p: Array) -> Array:
        stretch = time_stretch(varied, system)
        passage = _retreat(varied, unit, later, stretch * h, stretch * times, nodes, p)
        return jnp.sum(jnp.array(jax.tree.map(jnp.vdot, weights, passage)))

    return jax.grad(total, (0, 1, 2, 3), allow_int=True)(later, system, nodes, p)
