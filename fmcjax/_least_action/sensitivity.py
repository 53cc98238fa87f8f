"""The gradient of the least action, from one pass over the path.

The Lagrangian `S + Σ p · (x' − step(x, u))` is stationary in the path, the force and the momentum, so only its
explicit dependence on the model counts. The open ends contribute nothing, since the momentum vanishes there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._least_action import scheme
from fmcjax._least_action.extremal import UNREACHED, Extremal, hamiltonian
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import Request
from fmcjax._problem.model import System


def gradient(request: Request, origin: Origin, found: Extremal) -> list[np.ndarray]:
    """The derivative of the action with respect to each leaf of the request."""
    path = found.path
    leaves = [np.zeros(np.shape(leaf)) for leaf in jax.tree.leaves(origin.system)]
    for block in scheme.blocks(path.t, path.x, path.u, path.p[1:]):
        for total, part in zip(leaves, jax.tree.leaves(_block_gradient(origin.system, *block)), strict=True):
            total += 0.0 if part.dtype == jax.dtypes.float0 else np.asarray(part)
    system = jax.tree.unflatten(jax.tree.structure(origin.system), leaves)
    system.start = np.zeros(np.shape(request.system.start))

    by_time = None
    if request.t_end is not None:
        by_time = np.asarray(-hamiltonian(origin, path) if request.end is not None else 0.0)
        system.period -= by_time * float(request.t_end) / origin.system.period  # t_end itself does not stretch.
    slopes = jax.tree.leaves(Request(system, None if request.end is None else path.p[-1], by_time))
    return [slope * np.nan for slope in slopes] if found.doubt == UNREACHED else slopes


@jax.jit
def _block_gradient(system: System, t: Array, h: Array, x: Array, u: Array, p: Array) -> System:
    def lagrangian(varied: System) -> Array:
        # Time stretches with the period. That keeps the phase of the drive, so it is right for one that jumps too.
        stretch = 1.0 if system.period is None else varied.period / system.period
        images = jax.vmap(scheme.step, (None, 0, 0, 0, 0))(varied, x, u, stretch * t, stretch * h)
        return jnp.sum(stretch * h / 4 * jnp.sum(u**2, axis=1) - jnp.sum(p * images, axis=1))

    return jax.grad(lagrangian, allow_int=True)(system)
