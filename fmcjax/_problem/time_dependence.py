"""The search for a dependence on time that a model does not declare."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches, quick_jit
from fmcjax._problem.model import System
from fmcjax._support import jaxprs
from fmcjax._support.checks import is_traced
from fmcjax._support.snapshot import Snapshot

Signal = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 1e-12
_TIMES, _BATCH, _GROUPS = 2**16, 1024, 4
_PERIOD_ERROR = 5e-4  # How far a stated period may be off, as a share of it.
_MOST_PERIODS = 1e9  # Beyond these, float64 loses the phase.


def check_time(system: System, x: np.ndarray) -> None:
    """Raise an error unless the drift and the noise at the states `x` are constant in time, or have the period."""
    x = x[:: max(1, min(system.dim // 4, 16))]
    for name, function in (("drift", system._function), ("noise", system._noise_function)):
        if not isinstance(function, Snapshot) or not jaxprs.reads(function.program, slice(1, 2)):
            continue
        signal, marked = functools.partial(_signal, name, system._bare(), x), marked_times(system, function.program)
        if system.period is None:
            _check_constant(name, signal, marked)
        else:
            _check_periodic(name, signal, marked, float(system.period))


def reads_time(system: System) -> bool:
    functions = (system._function, system._noise_function)
    return any(isinstance(each, Snapshot) and jaxprs.reads(each.program, slice(1, 2)) for each in functions)


def _check_constant(name: str, signal: Signal, marked: np.ndarray) -> None:
    t = np.sort(np.append(np.geomspace(1e-15, 1e15, _TIMES), marked[marked < 1e15]))
    for time in t[(np.abs(signal(t)) > _ROUNDING).any(axis=1)][:1]:
        raise ValueError(
            f"{name} depends on time, as at t = {time:.4g}, but the model has no period. Give Model(period=...): only "
            "periodic drives have a landscape or a rate. For a pulse or a ramp, use first_passage."
        )


def _check_periodic(name: str, signal: Signal, marked: np.ndarray, period: float) -> None:
    """Each later value must turn up in the first period, at its own phase to within the error of so many periods."""
    t = np.sort(np.append(period * np.geomspace(1, 1e6, _TIMES), marked))
    t = t[(period <= t) & (t < _MOST_PERIODS * period)]
    low = high = signal(np.arange(_TIMES) * (period / _TIMES))
    later, slack = signal(t), 1e-3 * np.ptp(low, axis=0) + _ROUNDING
    strange = np.abs(later - signal(t % period)) > slack
    cells = (t % period / period * _TIMES).astype(int) % _TIMES
    reach = np.minimum(np.ceil(np.log2(t // period * _PERIOD_ERROR * _TIMES)), np.log2(_TIMES))
    for power in range(
        int(reach[strange.any(axis=1)].max(initial=-1)) + 1
    ):  # The range over 2**power cells to either side.
        step = 2 ** max(power - 1, 0)
        low = np.min([np.roll(low, by, 0) for by in (-step, 0, step)], axis=0)
        high = np.max([np.roll(high, by, 0) for by in (-step, 0, step)], axis=0)
        strange &= (reach != power)[:, None] | (later < low[cells] - slack) | (later > high[cells] + slack)
    for time in t[strange.any(axis=1)][:1]:
        raise ValueError(
            f"{name} does not repeat after period={period:.7g}, as at t = {time:.4g}. Give the drive's own period: "
            "2π / ω for cos(ω t). A drive without one has no landscape or rate: use first_passage."
        )


def marked_times(system: System, program: ClosedJaxpr) -> np.ndarray:
    """A short pulse falls between any samples, but its place is written in the numbers that the function holds."""
    held = [*jax.tree.leaves(system.params), *jaxprs.constants(program)]
    real = [np.ravel(a) for a in held if not is_traced(a) and jnp.issubdtype(jnp.result_type(a), np.number)]
    numbers = np.abs(np.concatenate([[0.0], *sorted(real, key=len)])[:_TIMES])
    few = np.array(list(dict.fromkeys(numbers[:1024]))[:48])[:, None]
    with np.errstate(all="ignore"):
        times = np.append(numbers, [few + few.T, few - few.T, few * few.T, few / few.T])
        # To either side, since rounding decides what happens on a jump itself.
        return np.outer(np.unique(times[times > 0]), 1 + np.array([-1e-6, -1e-11, 1e-11, 1e-6])).ravel()


def _signal(name: str, system: System, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    return in_batches(functools.partial(_changes, name, system, x), _BATCH, t)[0]


@functools.partial(quick_jit, static_argnums=0)
def _changes(name: str, system: System, x: Array, times: Array) -> tuple[Array]:
    """At each time, random means of how far the entries have moved since t = 0, at all the states.

    Each of a few groups of components has its own, so that a strong drive on one hides no fault in another.
    """
    term = equation.drift if name == "drift" else equation.noise

    def at(t: Array) -> Array:
        return jax.vmap(lambda y: term(system, y, t))(x).reshape(len(x), system.dim, -1)

    def change(t: Array) -> Array:
        # What is not finite, as `0 * exp(t)` becomes, is no sign of a drive.
        rows = jnp.nan_to_num(weights * (at(t) - first), posinf=0, neginf=0).sum(axis=(0, 2))
        return jnp.stack([rows[group::_GROUPS].mean() for group in range(min(_GROUPS, system.dim))])

    first = at(jnp.zeros(()))
    size = jnp.abs(first) + jnp.nanmedian(jnp.abs(first), axis=0)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, first.shape) / len(x) / jnp.where(size > 0, size, 1)
    return (jax.vmap(change)(times),)
