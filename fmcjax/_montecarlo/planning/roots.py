"""Find the planes on which the noise vanishes, by pushing states along the noise until it does."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.stage.boundaries import Planes
from fmcjax._noiseless import flow
from fmcjax._problem.evaluation import BATCH, in_batches, linearise, quick_jit
from fmcjax._problem.model import Map, System

_STARTS, _PUSHES, _SUBSTEPS = 4, 64, 16
_VANISHED = 1e-4  # Of the most that `a` has been on the way. Positions are good to as much of the way's length.
_REACH = 20.0  # In widths of the well. A root further off is looked for only up to an edge of the grid.
_FAR = 1e6


class Root(NamedTuple):
    """The plane `normal · x = offset`, with `normal` pointing to the attractor, from which `a ≈ slope · d^power`."""

    normal: np.ndarray
    offset: float
    slope: float
    power: float
    pole: bool  # It only touches the surface that the state keeps to, as at the top of a sphere.

    @property
    def is_square_root(self) -> bool:
        return abs(self.power - 1) < 0.2 and not self.pole


def find_roots(system: System, x: np.ndarray, width: np.ndarray, edges: Planes, nearby: bool = True) -> list[Root]:
    """Across each component, and each of the grid's `edges`, from the state `x` of a well with these widths.

    Unless `nearby`, walkers are not held there, and may come to a root however far away it is.
    """
    random, dim = np.random.default_rng(0), system.dim
    scatter = random.standard_normal((_STARTS, dim)) * width
    if isinstance(system, Map) or not callable(system.noise):
        return []
    if not np.ptp(linearise(system, x + 0.1 * scatter).diffusion, axis=0).any():
        return []
    push = functools.partial(in_batches, functools.partial(_pushed, system._bare()), BATCH)
    normals = np.unique(np.vstack([np.eye(dim), -np.eye(dim), edges.normals]), axis=0)
    normals = normals[normals.any(axis=1)]
    known = [np.asarray(edges.offsets)[np.all(edges.normals == normal, axis=1)] for normal in normals]
    lengths = np.sqrt(normals**2 @ width**2)
    lengths = np.where(lengths > 0, lengths, np.abs(normals).max(axis=1) * width.max())
    widths = _REACH if nearby else _FAR
    reach = [max(1.1 * (n @ x - e).max(initial=0), widths * w) for n, e, w in zip(normals, known, lengths, strict=True)]
    # Pushed along the noise, the starts keep whatever it conserves.
    directions = scatter / np.where(width > 0, width, np.inf) ** 2
    directions /= np.linalg.norm(directions * width, axis=1, keepdims=True)
    starts, strength, *_ = push(np.tile(x, (_STARTS, 1)), directions, np.full(_STARTS, 0.3))
    starts[~(strength > 0)] = x
    lines = [np.repeat(values, _STARTS, axis=0) for values in (normals, lengths, np.array(reach))]
    with np.errstate(all="ignore"):
        found = _descend(push, np.tile(starts, (len(normals), 1)), *lines).reshape(4, len(normals), _STARTS)
    roots = []
    for normal, edge, (offsets, slopes, powers, poles) in zip(normals, known, found.swapaxes(0, 1), strict=True):
        slack = _VANISHED * abs(normal @ x - offsets[0]) + 1e-6 * abs(offsets[0])
        if np.isfinite(offsets).all() and np.ptp(offsets) <= 2 * slack and powers.min() > 0.25:
            walls = normal @ np.nan_to_num(
                np.zeros((dim, 0)) if system.bounds is None else system.bounds, posinf=0, neginf=0
            )
            exact = [place for place in (*edge, *walls, 0.0) if abs(place - offsets[0]) <= 10 * slack]
            roots.append(Root(normal, [*exact, offsets[0]][0], np.median(slopes), np.median(powers), poles.any()))
    return roots


def _descend(
    push: Callable[..., list[np.ndarray]], x: np.ndarray, normals: np.ndarray, stride: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """For each line: the offset of its root, or NaN, and the slope, the power and whether it is a pole."""
    _, a, ahead, first_speed = push(x, normals, 0 * left)
    found, most = np.full((4, len(x)), np.nan), a
    for _ in range(_PUSHES):
        # `ahead` is the distance to the root over the power, so half of it never overshoots a line or a parabola.
        step = np.minimum(np.minimum(left, stride), np.where(ahead > 0, ahead, np.inf)) / 2
        moved, later, next_ahead, speed = push(x, normals, -step)
        sound, power = (later > 0) & np.isfinite(moved).all(axis=1), step / (ahead - next_ahead)
        done = sound & (later < _VANISHED * most) & np.isnan(found[0]) & (next_ahead > 0)
        distance = power * next_ahead
        # Towards a pole the push turns to lie along the plane, and its speed grows as one over the noise.
        pole = (speed > 3 * first_speed) & (speed**2 * later > 0.05 * first_speed**2 * a)
        ends = [np.sum(normals * moved, axis=1) - distance, later / distance, power, pole]
        found[:, done] = np.array(ends)[:, done]
        x, ahead = np.where(sound[:, None], moved, x), np.where(sound, next_ahead, ahead)
        left, stride, most = np.where(sound, left - step, step), 2 * stride, np.fmax(most, later)
    return found


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _pushed(system: System, x: Array, normal: Array, length: Array) -> tuple[Array, ...]:
    """`x` moved along `a n` until `n · x` has grown by `length`; there `n a n`, its own length, and the speed."""

    def noise(y: Array) -> tuple[Array, Array]:
        _, strength, directions = Planes(normal[None], length[None]).noise(system, y, jnp.zeros_like(length))
        return strength[0], directions[0]

    def substep(_: Array, y: Array) -> Array:
        return flow.runge_kutta(lambda z, _: noise(z)[1], y, length / _SUBSTEPS, compact=True)

    x = lax.fori_loop(0, _SUBSTEPS, substep, x)
    direction = noise(x)[1]
    strength, slope = jax.jvp(lambda y: noise(y)[0], (x,), (direction,))
    return x, strength, strength / slope, jnp.abs(direction).max()
