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

from fmcjax._least_action.collocation.curve import Curve, Level, Rule, Surface
from fmcjax._least_action.scheme import time_stretch
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import Map, System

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


def energy(system: System, x: np.ndarray, p: np.ndarray, t: float) -> float:
    """`H = p·b + p·a p` at one point of a flow. At the end of a path it is `−∂S/∂t`."""
    return float(_energy(system, x, p, np.float64(t)))


def surface_hessian(surface: Surface, now: Terms, give: np.ndarray, exact: bool) -> np.ndarray:
    assert now.level is not None
    normal, held = now.level.normal, 0.0 if surface.held is None else surface.held
    return np.outer(normal, normal) / (2 * give @ surface.reach) - exact * now.pull * now.level.bending + held


def hessians(system: System, curve: Curve, give: np.ndarray, damping: np.ndarray, exact: bool) -> Iterator[np.ndarray]:
    """The lower triangles for a few elements at a time. Unless `exact`, they are Gauss and Newton's, and positive."""
    return map(np.asarray, _in_chunks(functools.partial(_hessians, system, give, damping, float(exact)), curve))


def action_slopes(system: System, curve: Curve) -> Iterator[System]:
    """Terms that add up to the derivative of the least action with respect to the system: `−∫ ∂H dt`."""
    return _in_chunks(functools.partial(_slopes, system), curve, padding=0.0)


def pulled_back(
    system: System, curve: Curve, give: np.ndarray, *weights: np.ndarray
) -> tuple[list[System], np.ndarray]:
    """The gradient of a weighted sum of each element's action, momenta and gradient: in the system, and the nodes."""
    parts = list(_in_chunks(functools.partial(_pulled_back, system, give), curve, *weights))
    return [part[0] for part in parts], np.concatenate([part[1] for part in parts])[: len(curve.h)]


def _in_chunks(
    function: Callable[..., _Result], curve: Curve, *weights: np.ndarray, padding: float = 1.0
) -> Iterator[_Result]:
    """A fixed number of elements at a time, so that no mesh causes a compilation."""
    count, elements, t = len(curve.h), curve.elements, curve.clock
    size = int(np.clip(2**14 // curve.x.shape[1] ** 2, 1, 128))
    for first in range(0, count, size):
        wanted = np.arange(first, first + size)
        rows = np.minimum(wanted, count - 1)
        real = [(each[rows].T * (wanted == rows)).T for each in weights]
        yield function(np.where(wanted == rows, curve.h[rows], padding), t[rows], elements[rows], curve.p[rows], *real)


def hamiltonian(system: System, x: Array, p: Array, t: Array) -> Array:
    sigma = equation.noise(system, x, t)
    return p @ equation.drift(system, x, t) + jnp.sum((p * sigma if sigma.ndim == 1 else p @ sigma) ** 2)


_energy = quick_jit(hamiltonian)


def _stiffness(system: System, give: Array, x: Array, t: Array) -> Array:
    """`∂p/∂ẋ`, as a vector where it is diagonal."""
    sigma = equation.noise(system, x, t)
    if sigma.ndim == 1:
        return 0.5 / (sigma**2 + give)
    scaled = sigma / jnp.sqrt(give)[:, None]
    return 0.5 * jnp.linalg.inv(scaled @ scaled.T + jnp.eye(len(x))) / jnp.sqrt(jnp.outer(give, give))


def _times(stiffness: Array, other: Array) -> Array:
    return (stiffness * other.T).T if stiffness.ndim == 1 else stiffness @ other


def _at_points(system: System, h: Array, x: Array) -> tuple[Array, Array]:
    rule = Rule.of(system)
    return rule.values @ x, x[1:] if isinstance(system, Map) else rule.slopes @ (x - x[0]) / h


def _element_terms(
    system: System, give: Array, h: Array, times: Array, nodes: Array, multipliers: Array
) -> tuple[Array, ...]:
    def at_point(x: Array, velocity: Array, multiplier: Array, t: Array) -> tuple[Array, ...]:
        push = velocity - equation.drift(system, x, t)
        p = _times(_stiffness(system, give, x, t), push + 2 * give * multiplier)
        energy, slope = jax.value_and_grad(hamiltonian, 1)(system, x, p, t)
        given = give @ (p - multiplier) ** 2
        return p @ velocity - energy - given, given, p, push, slope

    lagrangian, given, p, push, slope = jax.vmap(at_point)(*_at_points(system, h, nodes), multipliers, times)
    weights, values, slopes = Rule.of(system)
    gradient = (slopes.T * weights) @ p - h * (values.T * weights) @ slope
    return h * weights @ lagrangian, h * weights @ given, p, push, gradient


_each_terms = jax.vmap(_element_terms, (None, None, 0, 0, 0, 0))
_terms = quick_jit(_each_terms)


@quick_jit
def _pulled_back(
    system: System, give: Array, h: Array, times: Array, nodes: Array, multipliers: Array, *weights: Array
) -> tuple[System, Array]:
    def total(varied: System, nodes: Array) -> Array:
        stretch = time_stretch(varied, system)
        action, _, p, _, gradient = _each_terms(varied, give, stretch * h, stretch * times, nodes, multipliers)
        return jnp.sum(jnp.array([jnp.vdot(*pair) for pair in zip(weights, (action, p, gradient), strict=True)]))

    return jax.grad(total, (0, 1), allow_int=True)(system, nodes)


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

    weights, values, slopes = Rule.of(system)
    pairs = [(slopes, slopes), (slopes, values), (values, slopes), (values, values)]
    shares = np.stack([np.einsum("q,qi,qj->qij", weights, *pair) for pair in pairs], axis=1)
    blocks = jnp.einsum(
        "qkij,qkab->iajb", shares, jax.vmap(at_point)(*_at_points(system, h, nodes), multipliers, times)
    )
    return jnp.tril(blocks.reshape(nodes.size, nodes.size))


@quick_jit
def _slopes(system: System, h: Array, times: Array, nodes: Array, p: Array) -> System:
    weights, values, _ = Rule.of(system)

    def action(varied: System) -> Array:
        stretch = time_stretch(varied, system)
        energies = jax.vmap(jax.vmap(functools.partial(hamiltonian, varied)))(values @ nodes, p, stretch * times)
        return -stretch * h @ energies @ weights

    return jax.grad(action, allow_int=True)(system)
