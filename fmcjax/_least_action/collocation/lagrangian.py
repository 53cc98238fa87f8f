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

from fmcjax._least_action.collocation.curve import SLOPES, VALUES, WEIGHTS, Curve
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


def terms(system: System, curve: Curve, give: np.ndarray) -> Terms:
    parts = list(_in_chunks(functools.partial(_terms, system, give), curve))
    return Terms(*(np.concatenate(field)[: len(curve.h)] for field in zip(*parts, strict=True)))


def hessians(system: System, curve: Curve, give: np.ndarray, damping: np.ndarray, exact: bool) -> Iterator[np.ndarray]:
    """The lower triangles for a few elements at a time. Unless `exact`, they are Gauss and Newton's, and positive."""
    return map(np.asarray, _in_chunks(functools.partial(_hessians, system, give, damping, float(exact)), curve))


def slopes(system: System, curve: Curve) -> Iterator[System]:
    """Terms that add up to the derivative of the least action with respect to the system: `−∫ ∂H dt`."""
    return _in_chunks(functools.partial(_slopes, system), curve, padding=0.0)


def _in_chunks(function: Callable[..., _Result], curve: Curve, padding: float = 1.0) -> Iterator[_Result]:
    """A fixed number of elements at a time, so that no mesh causes a compilation."""
    count, elements = len(curve.h), curve.elements
    size = int(np.clip(2**14 // curve.x.shape[1] ** 2, 1, 128))
    for first in range(0, count, size):
        wanted = np.arange(first, first + size)
        rows = np.minimum(wanted, count - 1)
        yield function(np.where(wanted == rows, curve.h[rows], padding), elements[rows], curve.p[rows])


def _hamiltonian(system: System, x: Array, p: Array) -> Array:
    sigma = equation.noise(system, x, 0.0)
    return p @ equation.drift(system, x, 0.0) + jnp.sum((p * sigma if sigma.ndim == 1 else p @ sigma) ** 2)


def _stiffness(system: System, give: Array, x: Array) -> Array:
    """`∂p/∂ẋ`, as a vector where it is diagonal."""
    sigma = equation.noise(system, x, 0.0)
    if sigma.ndim == 1:
        return 0.5 / (sigma**2 + give)
    scaled = sigma / jnp.sqrt(give)[:, None]
    return 0.5 * jnp.linalg.inv(scaled @ scaled.T + jnp.eye(len(x))) / jnp.sqrt(jnp.outer(give, give))


def _times(stiffness: Array, other: Array) -> Array:
    return (stiffness * other.T).T if stiffness.ndim == 1 else stiffness @ other


def _at_gauss(h: Array, x: Array) -> tuple[Array, Array]:
    return VALUES @ x, SLOPES @ (x - x[0]) / h


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _terms(system: System, give: Array, h: Array, nodes: Array, multipliers: Array) -> tuple[Array, ...]:
    def at_point(x: Array, velocity: Array, multiplier: Array) -> tuple[Array, ...]:
        push = velocity - equation.drift(system, x, 0.0)
        p = _times(_stiffness(system, give, x), push + 2 * give * multiplier)
        energy, slope = jax.value_and_grad(_hamiltonian, 1)(system, x, p)
        given = give @ (p - multiplier) ** 2
        return p @ velocity - energy - given, given, p, push, slope

    lagrangian, given, p, push, slope = jax.vmap(at_point)(*_at_gauss(h, nodes), multipliers)
    gradient = (SLOPES.T * WEIGHTS) @ p - h * (VALUES.T * WEIGHTS) @ slope
    return h * WEIGHTS @ lagrangian, h * WEIGHTS @ given, p, push, gradient


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, None, None, None, 0, 0, 0))
def _hessians(
    system: System, give: Array, damping: Array, exact: Array, h: Array, nodes: Array, multipliers: Array
) -> Array:
    def at_point(x: Array, velocity: Array, multiplier: Array) -> Array:
        stiffness = _stiffness(system, give, x)
        p = _times(stiffness, velocity - equation.drift(system, x, 0.0) + 2 * give * multiplier)
        bending, flow = jax.jacfwd(jax.grad(_hamiltonian, (1, 2)), 1)(system, x, p)
        mixed = _times(stiffness, flow)
        by_states = flow.T @ mixed - exact * bending + jnp.diag(damping)
        return jnp.stack([_times(stiffness, jnp.eye(len(x))) / h, -mixed, -mixed.T, h * by_states])

    pairs = [(SLOPES, SLOPES), (SLOPES, VALUES), (VALUES, SLOPES), (VALUES, VALUES)]
    shares = np.stack([np.einsum("q,qi,qj->qij", WEIGHTS, *pair) for pair in pairs], axis=1)
    blocks = jnp.einsum("qkij,qkab->iajb", shares, jax.vmap(at_point)(*_at_gauss(h, nodes), multipliers))
    return jnp.tril(blocks.reshape(nodes.size, nodes.size))


@quick_jit
def _slopes(system: System, h: Array, nodes: Array, p: Array) -> System:
    def action(varied: System) -> Array:
        energies = jax.vmap(jax.vmap(functools.partial(_hamiltonian, varied)))(VALUES @ nodes, p)
        return -h @ energies @ WEIGHTS

    return jax.grad(action, allow_int=True)(system)
