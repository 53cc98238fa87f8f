"""Hamilton's equations for `H = p·b + p·a p`, with the action, the prefactor and a tangent carried along.

The prefactor is `z = exp(w) |det(q̇, δq)|^(−1/2)`, where `δq` is the tangent to the front of rays and
`ẇ = −½ tr ∂²H/∂q∂p + c·p`, with `c` the noise-induced drift of a Stratonovich equation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._noiseless import flow
from fmcjax._problem.evaluation import in_batches
from fmcjax._rays.plane import BATCH, Plane, Points, cross, dot

# The columns of a ray's state.
Q, P, ACTION, TIME, WEIGHT, DEPARTURE = slice(0, 2), slice(2, 4), 4, 5, 6, 7

STEPS = 4  # Taken in one call, between which the front is refined.
_SPACING = 1 / 64
_GROWTH = 0.08  # A step lasts at most this fraction of the local time scale.
_SUBSTEPS = 2


def advance(plane: Plane, y: np.ndarray, tangent: np.ndarray) -> list[np.ndarray]:
    """States, tangents and `(q̇, ṗ)` now and after each of `STEPS` steps, with shapes `(STEPS + 1, n, ...)`."""
    return [np.swapaxes(array, 0, 1) for array in in_batches(functools.partial(_advance, plane), BATCH, y, tangent)]


def spacing(plane: Plane, q: Points) -> Points:
    """The greatest length of a step, and of the gap between rays. It grows smoothly outside the grid."""
    return _SPACING * (1 + dot((2 * q - 1) ** 8, 1 - plane.wraps)) ** 0.25


def _hamiltonian(plane: Plane, q: Array, p: Array) -> Array:
    return dot(p, plane.drift(q) + dot(plane.diffusion(q), p))


def _velocity(plane: Plane, q: Array, p: Array) -> Array:
    return plane.drift(q) + 2 * dot(plane.diffusion(q), p)


def _motion(plane: Plane, y: Array) -> Array:
    q, p = y[Q], y[P]
    force = -jax.jacfwd(_hamiltonian, 1)(plane, q, p)
    return jnp.concatenate([_velocity(plane, q, p), force])


def _field(plane: Plane, y: Array) -> Array:
    """The change of the state per step. Time runs slowly where the motion is fast, so no ray holds up another."""
    q, p = y[Q], y[P]
    motion = _motion(plane, y)
    mixed = jax.jacfwd(_velocity, 1)(plane, q, p)
    trace, determinant = mixed[0, 0] + mixed[1, 1], cross(mixed[0], mixed[1])
    rate_squared = jnp.sqrt(plane.rate**4 + trace**4 + 4 * determinant**2)
    pace = jnp.sqrt(dot(motion[Q], motion[Q]) / spacing(plane, q) ** 2 + rate_squared / _GROWTH**2)
    power = dot(p, dot(plane.diffusion(q), p))
    gain = dot(plane.noise_induced_drift(q), p) - trace / 2
    return jnp.append(motion, jnp.array([power, 1.0, gain, 0.0])) / pace


def _onto_shell(plane: Plane, y: Array) -> Array:
    """A Newton step towards `H = 0`. The slightest energy would carry a ray over the saddle that it should end on."""
    q, p = y[Q], y[P]
    velocity, drift = _velocity(plane, q, p), plane.drift(q)
    slope = dot(velocity, velocity) + 1e-3 * dot(drift, drift)
    return y.at[P].add(-_hamiltonian(plane, q, p) * velocity / slope)


def _substep(plane: Plane, y: Array) -> Array:
    return flow.runge_kutta(lambda z, _: _field(plane, z), _onto_shell(plane, y), 1 / _SUBSTEPS, compact=True)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _advance(plane: Plane, y: Array, tangent: Array) -> tuple[Array, Array, Array]:
    def substep(ray: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        ray = jax.jvp(functools.partial(_substep, plane), ray[:1], ray[1:])
        return ray, ray

    later = lax.scan(substep, (y, tangent), length=STEPS * _SUBSTEPS)[1]
    states, tangents = (jnp.vstack([now, rest])[::_SUBSTEPS] for now, rest in zip((y, tangent), later, strict=True))
    return states, tangents, jax.vmap(functools.partial(_motion, plane))(states)
