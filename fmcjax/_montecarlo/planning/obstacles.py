"""Which parameters the scores reach: those that change only the drift, smoothly, and only along the noise."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._montecarlo.planning.confinement import confine, edge_planes
from fmcjax._montecarlo.planning.roots import Root
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.boundaries import Planes
from fmcjax._montecarlo.stage.scores import made_real, with_parameters
from fmcjax._noiseless.flow import mirrored
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._support import jaxprs
from fmcjax._support.precision import float64_on_host

_STATES, _HALVINGS = 64, 40
_WIDTHS = 10.0  # Of a well: the least distance out to which parameters are tried.
_JUMPS = {"sign", "floor", "ceil", "round", "rem", "lt", "le", "gt", "ge", "lt_to", "le_to", "argmax", "argmin"}
# A singular value of σ counts as no noise below this share of the greatest: if σ is constant, and if it is inverted
# at each step, where a weaker direction would lose more than 1% to the ridge.
_ROUNDING, _WEAK = 1e-12, 0.02

Term = Callable[[System, Array, Array], Array]


class Probes(NamedTuple):
    """Where to try a parameter. The first state must be one that walkers surely visit."""

    x: np.ndarray  # (n, dim)
    t: np.ndarray  # (n,)
    rooted: bool = False  # Whether steps may be taken beside a square root of the noise: see `meets_a_root`.

    @classmethod
    def around(
        cls, system: System, centres: np.ndarray, size: np.ndarray | float, duration: float, grid: Grid | None = None
    ) -> "Probes":
        """From just beside the states `centres` out to about `size`, within any grid, at times up to `duration`."""
        random = np.random.default_rng(0)
        rows = random.integers(len(centres), size=_STATES)
        scatter = np.geomspace(1e-4, 1, _STATES)[:, None] * random.standard_normal((_STATES, system.dim))
        x = mirrored(system, centres[rows] + size * scatter)
        if grid is not None and grid.coordinates is None:
            low, high, _ = np.transpose(grid.axes)
            x = np.where(((low < x) & (x < high)).all(axis=1, keepdims=True), x, centres[rows] + size * scatter[0])
        return cls(x, random.random(_STATES) * duration)

    @classmethod
    def of_wells(cls, wells: list[Well]) -> "Probes":
        """Around the attractors, out to their distance from the origin."""
        system, grid, centres = wells[0].system, wells[0].grid, np.concatenate([well.attractor.x for well in wells])
        size = np.maximum(np.abs(centres).max(axis=0), _WIDTHS * wells[0].width)
        edges = None if grid is None else edge_planes(grid, wells[0].normals(grid))
        rooted = any(meets_a_root(system, grid, edges, well.roots) for well in wells)
        return cls.around(system, centres, size, system.period or 0.0, grid)._replace(rooted=rooted)


def meets_a_root(system: System, grid: Grid | None, edges: Planes | None, roots: list[Root]) -> bool:
    """Whether walkers can come beside one of these roots, where their step is no shift of a normal number."""
    if grid is None or edges is None:
        return any(root.is_square_root for root in roots)
    return confine(system, grid, edges, roots).has_roots


def obstacles(system: System, leaves: Iterable[int], probes: Probes) -> dict[int, str]:
    """Those of some leaves of `params`, by their places, whose scores would be wrong, each with what it does.

    It needs no attractor and no period. New values of the parameters compile nothing again.
    """
    found = {index: _obstacle(system, index, probes) for index in leaves}
    return {index: why for index, why in found.items() if why}


def _obstacle(system: System, index: int, probes: Probes) -> str | None:
    leaf = np.asarray(jax.tree.leaves(system.params)[index])
    if leaf.dtype.kind in "bc":
        return "is not a real number"
    bare, (x, t, rooted) = made_real(system._bare(), (index,)), probes
    direction = np.asarray(1 + np.random.default_rng(0).random(leaf.shape))
    try:
        with float64_on_host():
            now, later, sigma, louder, jump = map(np.asarray, _response(bare, index, direction, x, t))
    except (TypeError, IndexError):
        return "must be a whole number"
    finite = np.isfinite(now).all(axis=1) & np.isfinite(sigma).all(axis=(1, 2))
    if not finite[0]:
        return "has no derivative where the walkers start"
    now, later, sigma = now[finite], later[finite], sigma[finite]
    if np.any(np.nan_to_num(louder[finite]) != 0):
        return "changes the noise"
    if np.any(np.abs(later - now).max(axis=0) > 1e-3 * np.abs(now).max(axis=0)):
        return "changes the period"
    if jump.any():
        return "moves a jump in the drift"
    if not _along_the_noise(now, sigma, _WEAK if callable(system.noise) else _ROUNDING):
        return "moves the state in a direction that the noise does not"
    return "acts beside a square root of the noise, which walkers can reach" if rooted else None


def _along_the_noise(pushes: np.ndarray, sigma: np.ndarray, weakest: float) -> bool:
    """Each component is measured in units of its own noise."""
    units = np.abs(sigma).max(axis=2)
    if np.any(np.abs(pushes) * (units == 0) > _ROUNDING * np.abs(pushes).max()):
        return False
    units = np.where(units > 0, units, np.inf)[..., None]
    rows, wanted = sigma / units, pushes[..., None] / units
    missed = wanted - rows @ np.linalg.pinv(rows, weakest) @ wanted
    return bool(np.all(np.abs(missed) <= 1e-6 * np.abs(wanted).max(axis=1, keepdims=True)))


@functools.partial(quick_jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0))
def _response(system: System, index: int, direction: Array, x: Array, t: Array) -> tuple[Array, ...]:
    """As one leaf moves: how the drift changes, now and a period later; σ and its change; whether the drift jumps."""
    leaf = jax.tree.leaves(system.params)[index]

    def moved(by: Array, term: Term = equation.drift, time: Array = t) -> tuple[Array, Array]:
        def at(value: Array) -> Array:
            return term(with_parameters(system, {index: value}), x, time)

        return jax.jvp(at, (leaf + by * direction,), (direction,))

    zero, size = jnp.zeros(()), jnp.abs(leaf).max(initial=0)
    now = moved(zero)[1]
    later = now if system.period is None else moved(zero, time=t + system.period)[1]
    program = jax.make_jaxpr(lambda value: equation.drift(with_parameters(system, {index: value}), x, t))(leaf)
    may_jump = any(eqn.primitive.name in _JUMPS for eqn in jaxprs.reading(program, slice(1)))
    jump = _jumps(moved, jnp.where(size > 0, size, 1) / 4) if may_jump else jnp.bool_(False)
    return now, later, *moved(zero, equation.noise_matrix), jump


def _jumps(function: Callable[[Array], tuple[Array, Array]], reach: Array) -> Array:
    """Whether a function jumps within `reach` of zero. Bisection closes in on what its slope does not explain."""

    def unexplained(low: Array, high: Array) -> Array:
        values, slopes = jax.vmap(function)(jnp.stack([low, high]))
        return jnp.nan_to_num(jnp.abs(values[1] - values[0] - (high - low) * slopes.mean(axis=0))).max()

    def halved(_: Array, ends: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = ends
        points = jnp.stack([low, (low + high) / 2, high])
        halves = jax.vmap(unexplained)(points[:2], points[1:])
        return points[halves.argmax()], points[halves.argmax() + 1], halves.max()

    left = lax.fori_loop(0, _HALVINGS, halved, (-reach, reach, jnp.zeros_like(reach)))[2]
    return left > 1e-5 * jnp.abs(jax.vmap(function)(jnp.stack([-reach, reach]))[0]).max()
