"""The gradient of the least action, from one pass over the path.

The Lagrangian `S + Σ p · (x' − step(x, u))` is stationary in the path, the force and the momentum, so only its
explicit dependence on the model counts. The open ends contribute nothing, since the momentum vanishes there.
Only across a conserved quantity does it stay, and then the way from `start` to the attractor counts too.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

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
    by_time = None if request.t_end is None else np.zeros(())
    if isinstance(found, Route):
        curve, p = found.minimum.curve, found.minimum.momenta
        terms, t, x = lagrangian.action_slopes(origin.smooth, curve), curve.start, curve.x[0]
    else:
        terms, t, x, p = _path_slopes(origin, found.path), found.path.t[0], found.path.x[0], found.path.p
        if request.t_end is not None and request.end is not None:
            by_time = np.asarray(-hamiltonian(origin, found.path))
    system = _in_system(request.system, origin, terms, t, x, -p[0])
    if request.t_end is not None:
        system.period -= by_time * np.asarray(request.t_end) / origin.system.period  # t_end itself does not stretch.
    slopes = jax.tree.leaves(Request(system, None if request.end is None else p[-1], by_time))
    return [slope * np.nan for slope in slopes] if found.doubt == UNREACHED else slopes


def in_leaves(
    request: Request, origin: Origin, terms: Iterable[System], t: float, x: np.ndarray, by_x: np.ndarray
) -> list[np.ndarray]:
    """A gradient from its terms in the system, and from that in the state `x` on the attractor at time `t`."""
    return jax.tree.leaves(_in_system(request.system, origin, terms, t, x, by_x))


def lap_gradient(request: Request, origin: Origin) -> list[np.ndarray]:
    """Of the time after which the attractor repeats. A limit cycle's comes from the gradient of its phase."""
    terms: Iterable[System] = []
    if origin.attractor.kind == "cycle":
        lap = 2 * origin.steps(origin.lap, origin.time_step())
        t = origin.lap / lap * np.arange(lap * np.ceil(1 + 15 * origin.relaxation_time / origin.lap) + 1)
        free = _coasting(origin, t, origin.at(t), origin.at(t[-1], 1) / origin.unit**2).until(lap)
        terms = _path_slopes(origin, dataclasses.replace(free, p=free.p / (free.p[0] @ origin.at(0.0, 1))))
    system = _in_system(request.system, origin, terms, 0.0, origin.at(0.0), np.zeros(origin.system.dim))
    if origin.period:
        system.period = np.array(origin.lap / origin.period)
    return jax.tree.leaves(system)


def summed(like: System, terms: Iterable[System]) -> System:
    leaves = [np.zeros(np.shape(leaf)) for leaf in jax.tree.leaves(like)]
    for term in terms:
        for total, leaf in zip(leaves, jax.tree.leaves(term), strict=True):
            total += 0.0 if leaf.dtype == jax.dtypes.float0 else np.asarray(leaf)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _in_system(
    given: System, origin: Origin, terms: Iterable[System], t: float, x: np.ndarray, by_x: np.ndarray
) -> System:
    start = np.asarray(given.start, float)
    by_start = np.zeros(start.shape)
    if origin.conserved:
        settling = _settling(origin, start.reshape(-1), t, x, -by_x)
        terms, by_start = itertools.chain(terms, _path_slopes(origin, settling)), -settling.p[0].reshape(start.shape)
    system = summed(origin.smooth, terms)
    system.start, system.bounds = by_start, None if origin.system.bounds is None else np.zeros((system.dim, 2))
    return system


def _path_slopes(origin: Origin, path: Path) -> Iterator[System]:
    return (_block_gradient(origin.smooth, *block) for block in scheme.blocks(path.t, path.x, path.u, path.p[1:]))


def _settling(origin: Origin, start: np.ndarray, time: float, end: np.ndarray, p: np.ndarray) -> Path:
    """The motion without a force from `start` to `end`, at the phase `time`, with the momentum there pulled back."""
    h = origin.time_step(origin.fastest_rate(start[None], np.zeros(1))) / (1 if origin.is_map else 2)
    lap = origin.steps(origin.lap, h)
    steps = origin.steps(30 * origin.relaxation_time, h) + lap
    phase = time % (origin.period or h)
    t = np.append(np.linspace(0, phase, int(phase // h) + 2)[: -1 if phase else 0], phase + h * np.arange(steps + 1))
    x = scheme.follow(origin.smooth, np.tile(start, (BATCH, 1)), t, np.zeros((len(t) - 1, BATCH, origin.width)))[:, 0]
    rows = np.arange(len(t) - 1, len(t) - 1 - lap, -origin.steps(0.0, h))
    last = rows[np.argmin(origin.norm(x[rows] - end))]
    return _coasting(origin, t[: last + 1], x[: last + 1], p)


def _coasting(origin: Origin, t: np.ndarray, x: np.ndarray, p: np.ndarray) -> Path:
    """A motion without a force, with the last momentum `p` pulled back along it."""
    u, momenta = np.zeros((len(t) - 1, origin.width)), [p[None]]
    for block in reversed(list(scheme.blocks(t, x, u))):
        momenta.append(np.asarray(_momenta(origin.smooth, momenta[-1][0], *block)))
    return Path(t, x, u, np.concatenate(momenta[::-1])).until(len(u))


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
