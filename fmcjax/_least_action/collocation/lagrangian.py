"""The action of a curve, and its first two derivatives, by Gauss's quadrature.

The Lagrangian is the greatest `p·ẋ − H(x, p) − Σ give · (p − p₀)²` over `p`. The last term lets a little force act in
every direction, so that σ may have any rank, and vanishes as `p₀` is brought up to `p`: the method of multipliers.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._least_action.collocation.curve import GAUSS, SLOPES, VALUES, WEIGHTS, Curve, Level, Surface
from fmcjax._least_action.scheme import time_stretch
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import System

_Result = TypeVar("_Result")


class Terms(NamedTuple):
    """Of each element."""

    action: np.ndarray  # (n,)
    given: np.ndarray  # (n,), the action of the force that σ does not allow
    p: np.ndarray  # (n, 3, dim)
    push: np.ndarray  # (n, 3, dim), `ẋ − b`
    gradient: np.ndarray  # (n, 4, dim)
    level: Level | None = None  # Of any surface, at the last state.
    pull: float = 0.0


def terms(system: System, curve: Curve, give: np.ndarray) -> Terms:
    """The last element's include those of any surface, which gives way as the noise does."""
    parts = list(_in_chunks(functools.partial(_terms, system, give), curve))
    action, given, p, push, gradient = (np.concatenate(field)[: len(curve.h)] for field in zip(*parts, strict=True))
    if (surface := curve.surface) is None:
        return Terms(action, given, p, push, gradient)
    level, softness = surface.level(curve.x[-1], curve.joints[-1]), give @ surface.reach
    pull = surface.pull - level.value / (2 * softness)
    given[-1] += (lent := softness * (pull - surface.pull) ** 2)
    action[-1] -= pull * level.value + lent
    gradient[-1, -1] -= pull * level.normal
    return Terms(action, given, p, push, gradient, level, pull)


def surface_hessian(surface: Surface, now: Terms, give: np.ndarray, exact: bool) -> np.ndarray:
    assert now.level is not None
    normal = now.level.normal
    return np.outer(normal, normal) / (2 * give @ surface.reach) - exact * now.pull * now.level.bending


def hessians(system: System, curve: Curve, give: np.ndarray, damping: np.ndarray, exact: bool) -> Iterator[np.ndarray]:
    """The lower triangles for a few elements at a time. Unless `exact`, they are Gauss and Newton's, and positive."""
    return map(np.asarray, _in_chunks(functools.partial(_hessians, system, give, damping, float(exact)), curve))


def slopes(system: System, curve: Curve) -> Iterator[System]:
    """Terms that add up to the derivative of the least action with respect to the system: `−∫ ∂H dt`."""
    return _in_chunks(functools.partial(_slopes, system), curve, padding=0.0)


def _in_chunks(function: Callable[..., _Result], curve: Curve, padding: float = 1.0) -> Iterator[_Result]:
    """A fixed number of elements at a time, so that no mesh causes a compilation."""
    count, elements, t = len(curve.h), curve.elements, curve.joints[:-1, None] + curve.h[:, None] * GAUSS
    size = int(np.clip(2**14 // curve.x.shape[1] ** 2, 1, 128))
    for first in range(0, count, size):
        wanted = np.arange(first, first + size)
        rows = np.minimum(wanted, count - 1)
        yield function(np.where(wanted == rows, curve.h[rows], padding), t[rows], elements[rows], curve.p[rows])


def hamiltonian(system: System, x: Array, p: Array, t: Array) -> Array:
    sigma = equation.noise(system, x, t)
    return p @ equation.drift(system, x, t) + jnp.sum((p * sigma if sigma.ndim == 1 else p @ sigma) ** 2)


def _stiffness(system: System, give: Array, x: Array, t: Array) -> Array:
    """`∂p/∂ẋ`, as a vector where it is diagonal."""
    sigma = equation.noise(system, x, t)
    if sigma.ndim == 1:
        return 0.5 / (sigma**2 + give)
    scaled = sigma / jnp.sqrt(give)[:, None]
    return 0.5 * jnp.linalg.inv(scaled @ scaled.T + jnp.eye(len(x))) / jnp.sqrt(jnp.outer(give, give))


def _times(stiffness: Array, other: Array) -> Array:
    return (stiffness * other.T).T if stiffness.ndim == 1 else stiffness @ other


def _at_gauss(h: Array, x: Array) -> tuple[Array, Array]:
    return VALUES @ x, SLOPES @ (x - x[0]) / h


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0))
def _terms(system: System, give: Array, h: Array, times: Array, nodes: Array, multipliers: Array) -> tuple[Array, ...]:
    def at_point(x: Array, velocity: Array, multiplier: Array, t: Array) -> tuple[Array, ...]:
        push = velocity - equation.drift(system, x, t)
        p = _times(_stiffness(system, give, x, t), push + 2 * give * multiplier)
        energy, slope = jax.value_and_grad(hamiltonian, 1)(system, x, p, t)
        given = give @ (p - multiplier) ** 2
        return p @ velocity - energy - given, given, p, push, slope

    lagrangian, given, p, push, slope = jax.vmap(at_point)(*_at_gauss(h, nodes), multipliers, times)
    gradient = (SLOPES.T * WEIGHTS) @ p - h * (VALUES.T * WEIGHTS) @ slope
    return h * WEIGHTS @ lagrangian, h * WEIGHTS @ given, p, push, gradient


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, None, None, None, 0, 0, 0, 0))
def _hessians(
    system: System, give: Array, damping: Array, exact: Array, h: Array, times: Array, nodes: Array, multipliers: Array
) -> Array:
    def at_point(x: Array, velocity: Array, multiplier: Array, t: Array) -> Array:
        stiffness = _stiffness(system, give, x, t)
        p = _times(stiffness, velocity - equation.drift(system, x, t) + 2 * give * multiplier)
        bending, flow = jax.jacfwd(jax.grad(hamiltonian, (1, 2)), 1)(system, x, p, t)
        mixed = _times(stiffness, flow)
        by_states = flow.T @ mixed - exact * bending + jnp.diag(damping)
        return jnp.stack([_times(stiffness, jnp.eye(len(x))) / h, -mixed, -mixed.T, h * by_states])

    pairs = [(SLOPES, SLOPES), (SLOPES, VALUES), (VALUES, SLOPES), (VALUES, VALUES)]
    shares = np.stack([np.einsum("q,qi,qj->qij", WEIGHTS, *pair) for pair in pairs], axis=1)
    blocks = jnp.einsum("qkij,qkab->iajb", shares, jax.vmap(at_point)(*_at_gauss(h, nodes), multipliers, times))
    return jnp.tril(blocks.reshape(nodes.size, nodes.size))


@quick_jit
def _slopes(system: System, h: Array, times: Array, nodes: Array, p: Array) -> System:
    def action(varied: System) -> Array:
        stretch = time_stretch(varied, system)
        energies = jax.vmap(jax.vmap(functools.partial(hamiltonian, varied)))(VALUES @ nodes, p, stretch * times)
        return -stretch * h @ energies @ WEIGHTS

    return jax.grad(action, allow_int=True)(system)
