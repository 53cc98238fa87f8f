"""Whether walkers can move in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.time_step import BIAS
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.flow import mirrored
from fmcjax._problem import equation
from fmcjax._problem.evaluation import contains, quick_jit
from fmcjax._problem.grid import Grid, turns
from fmcjax._problem.model import System
from fmcjax._support.precision import call_user, cast, float64_on_host, working_dtype, x64
from fmcjax._support.types import UserFunction

_PROBES, _FARTHEST = 512, 8.0  # In widths of the well.
_AGREEMENT, _ROUNDING = 1e-3, np.finfo(np.float32).eps
_LONGEST_LIFE = 2**14  # In steps, over which a free phase winds up.


def float32_suffices(well: Well, guess: Plan) -> bool:
    """The survey will probably ask for a shorter step than the first `guess`."""
    return float32_resolves_steps(well, guess, 8 * guess.terrain.depth) and _holds_equation(well, guess.grid)


def float32_suffices_without_a_grid(well: Well, dt: float, depth: float) -> bool:
    return _adds_no_noise(well, None, dt, depth) and _holds_equation(well, None)


def precision_notes(in_float64: bool) -> tuple[str, ...]:
    note = "float32 cannot resolve this model, so the walkers moved in float64, which is slower."
    return (note,) if in_float64 and working_dtype() != np.float64 else ()


def float32_resolves_steps(well: Well, plan: Plan, depth: float) -> bool:
    """Rounding also makes some cells hold more numbers than others."""
    unevenness = np.max(_ROUNDING * np.abs(np.array(plan.grid.axes)[:, :2]).max(axis=1) / plan.fine.widths)
    return _adds_no_noise(well, plan.grid, plan.dt, depth) and bool(unevenness < BIAS / 2)


def _adds_no_noise(well: Well, grid: Grid | None, dt: float, depth: float) -> bool:
    width, local = well.width, well.samples[1]
    step = np.sqrt(2 * well.D * dt * np.diag(local.diffusion[0]) + dt**2 * local.jacobian[0] ** 2 @ width**2)
    size = np.abs(well.attractor.x).max(axis=0) + np.abs(well.attractor.velocity) * dt * _LONGEST_LIFE
    spacing, moving = _ROUNDING * size * (turns(well.system.dim, grid) == 0), (width > 1e-6 * width.max()) & (step > 0)
    added_noise = depth * np.max((spacing[moving] / step[moving]) ** 2, initial=0) / 12
    return bool(added_noise < BIAS / 2 and 1e-30 < well.D < 1e30)


def _holds_equation(well: Well, grid: Grid | None) -> bool:
    """Whether the user's functions give the same in float32. A power of a number in small units can underflow there."""
    random, attractor = np.random.default_rng(0), well.attractor
    rows, coordinates = random.integers(len(attractor.x), size=_PROBES), None if grid is None else grid.coordinates
    x = (
        attractor.x[rows]
        + _FARTHEST * random.random((_PROBES, 1)) * random.standard_normal((_PROBES, len(well.width))) * well.width
    )
    if grid is not None and coordinates is None:
        low, high, _ = np.transpose(grid.axes)
        x[::2] = random.uniform(low, high, x[::2].shape)
    x, t = mirrored(well.system, x).astype(np.float32), attractor.t[rows].astype(np.float32) % (well.system.period or 1)
    results = []
    for dtype in (np.float64, np.float32):
        with float64_on_host(), x64(dtype == np.float64), np.errstate(all="ignore"):
            terms = _terms(well.system._bare(dtype), coordinates, *cast((x, t, well.D), dtype))
            results.append([np.asarray(term, float) for term in terms])
    inside = np.ones(len(x), bool) if grid is None else contains(grid, x.astype(float))
    # What matters in each is an error against the size that it has in the well, or in a cell.
    floors = (well.width * attractor.fastest_rate, 0.0, 0.0 if grid is None else 10 * grid.widths)
    for exact, rough, floor in zip(*results, floors, strict=True):
        exact, rough = exact[inside], rough[inside]
        known = np.abs(exact) < 1e30
        typical = np.median(np.abs(np.where(known, exact, 0)), axis=0) if inside.any() else 0
        with np.errstate(invalid="ignore"):
            if not np.all((np.abs(rough - exact) <= _AGREEMENT * (np.abs(exact) + typical + floor)) | ~known):
                return False
    return True


@functools.partial(quick_jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, None))
def _terms(system: System, coordinates: UserFunction | None, x: Array, t: Array, D: Array) -> tuple[Array, ...]:
    values = x if coordinates is None else jnp.atleast_1d(call_user(coordinates, x))
    return equation.stratonovich_drift(system, x, t, D), equation.noise(system, x, t), values
