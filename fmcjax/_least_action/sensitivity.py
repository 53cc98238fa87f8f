"""The gradient of the least action, from one pass over the path.

The Lagrangian `S + Σ p · (x' − step(x, u))` is stationary in the path, the force and the momentum, so only its
explicit dependence on the model counts. The open ends contribute nothing, since the momentum vanishes there.
Only across a conserved quantity does it stay, and then the way from `start` to the attractor counts too.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._least_action import scheme
from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation import lagrangian
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.extremal import UNREACHED, hamiltonian
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import Request
from fmcjax._least_action.scheme import BATCH, Path, Row
from fmcjax._problem.model import System


def gradient(request: Request, origin: Origin, found: Found) -> list[np.ndarray]:
    """The derivative of the action with respect to each leaf of the request."""
    start = np.asarray(request.system.start, float)
    by_start, by_time = np.zeros(start.shape), None if request.t_end is None else np.zeros(())
    if isinstance(found, Route):
        terms, by_end = lagrangian.slopes(origin.smooth, found.minimum.curve), found.minimum.momenta[-1]
    else:
        parts, by_end = [found.path], found.path.p[-1]
        if origin.conserved:
            parts.append(_settling(origin, start.reshape(-1), found.path))
            by_start = -parts[-1].p[0].reshape(start.shape)
        if request.t_end is not None and request.end is not None:
            by_time = np.asarray(-hamiltonian(origin, found.path))
        blocks = (block for part in parts for block in scheme.blocks(part.t, part.x, part.u, part.p[1:]))
        terms = (_block_gradient(origin.smooth, *block) for block in blocks)

    system = _summed(origin.smooth, terms)
    system.start, system.bounds = by_start, None if origin.system.bounds is None else np.zeros((system.dim, 2))
    if request.t_end is not None:
        system.period -= by_time * np.asarray(request.t_end) / origin.system.period  # t_end itself does not stretch.
    slopes = jax.tree.leaves(Request(system, None if request.end is None else by_end, by_time))
    return [slope * np.nan for slope in slopes] if found.doubt == UNREACHED else slopes


def _summed(like: System, terms: Iterator[System]) -> System:
    leaves = [np.zeros(np.shape(leaf)) for leaf in jax.tree.leaves(like)]
    for term in terms:
        for total, leaf in zip(leaves, jax.tree.leaves(term), strict=True):
            total += 0.0 if leaf.dtype == jax.dtypes.float0 else np.asarray(leaf)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _settling(origin: Origin, start: np.ndarray, path: Path) -> Path:
    """The motion without a force from `start` to where the path begins, with the path's first momentum pulled back."""
    h = min(path.h, origin.time_step(origin.fastest_rate(start[None], np.zeros(1))))
    lap = origin.steps(origin.lap, h)
    steps = origin.steps(30 * origin.relaxation_time, h) + lap
    t = np.append(0.0, path.t[0] % (origin.period or h) + h * np.arange(1, steps + 1))
    u = np.zeros((steps, origin.width))
    x = scheme.follow(origin.smooth, np.tile(start, (BATCH, 1)), t, np.repeat(u[:, None], BATCH, axis=1))[:, 0]
    rows = np.arange(steps, steps - lap, -origin.steps(0.0, h))
    last = rows[np.argmin(origin.norm(x[rows] - path.x[0]))]
    momenta = [path.p[:1]]
    for block in reversed(list(scheme.blocks(t[: last + 1], x, u))):
        momenta.append(np.asarray(_momenta(origin.smooth, momenta[-1][0], *block)))
    return Path(t, x, u, np.concatenate(momenta[::-1])).until(last)


@jax.jit
def _momenta(system: System, p: Array, *rows: Array) -> Array:
    def retreat(p: Array, row: Row) -> tuple[Array, Array]:
        t, h, x, u = row
        (p,) = jax.vjp(lambda y: scheme.step(system, y, u, t, h), x)[1](p)
        return p, p

    return lax.scan(retreat, p, rows, reverse=True)[1]


@jax.jit
def _block_gradient(system: System, t: Array, h: Array, x: Array, u: Array, p: Array) -> System:
    def augmented(varied: System) -> Array:
        stretch = scheme.time_stretch(varied, system)
        images = jax.vmap(scheme.step, (None, 0, 0, 0, 0))(varied, x, u, stretch * t, stretch * h)
        return jnp.sum(stretch * h / 4 * jnp.sum(u**2, axis=1) - jnp.sum(p * images, axis=1))

    return jax.grad(augmented, allow_int=True)(system)
