"""The same system with its functions wrapped, so that it can be solved apart from the trace that built it."""

import copy
import dataclasses
import functools
import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmcjax._problem.model import Map, System
from fmcjax._support.checks import is_traced
from fmcjax._support.precision import call_user, x64
from fmcjax._support.types import AnyArray, UserFunction


def without_closures(system: System) -> System:
    """Move any traced values that the system's functions close over into its `params`."""
    function, own = _hoisted(system, system._function, timeless=isinstance(system, Map))
    noise, noise_own = _hoisted(system, system._noise_function, timeless=False)
    if not own and not noise_own:
        return system
    other = _with_functions(system, functools.partial(function, 1), noise and functools.partial(noise, 2))
    other.params = (system.params, own, noise_own)
    return other


def pinned(system: System) -> System:
    """Make every program that evaluates the system run on `private_device`."""
    return _with_functions(
        system, _Pinned(system._function), system._noise_function and _Pinned(system._noise_function)
    )


@functools.cache
def private_device() -> jax.Device:
    """A CPU with worker threads of its own.

    A callback can occupy every worker of the CPU that called it. Any program that it then sent to the same CPU would
    wait for ever. Programs on this one contain no callbacks, so they always finish.
    """
    try:  # JAX has no public way to make one.
        return importlib.import_module("jaxlib.xla_client").make_cpu_client(asynchronous=False).local_devices()[0]
    except (ImportError, AttributeError, TypeError) as error:
        raise RuntimeError(
            f"optimal_path cannot run under jit or vmap with JAX {jax.__version__}, whose jaxlib.xla_client no longer "
            "makes the CPU client that it needs. Call it outside them, where jax.grad still works."
        ) from error


@dataclasses.dataclass(frozen=True)
class _Pinned:
    """Equal for equal functions, so that compiled programs are found again."""

    function: UserFunction

    def __call__(self, x: AnyArray, *rest: object) -> object:
        if is_traced(x):
            here = jax.NamedSharding(jax.sharding.Mesh([private_device()], ("host",)), jax.sharding.PartitionSpec())
            x = jax.lax.with_sharding_constraint(x, here)
        return self.function(x, *rest)


def _with_functions(system: System, function: UserFunction, noise: UserFunction | None) -> System:
    other = copy.copy(system)
    other._function, other._noise_function = function, noise
    return other


def _hoisted(system: System, function: Any, timeless: bool) -> tuple[Any, list[Any]]:
    """The traced values that `function` closes over, and `f(slot, x, [t,] params)` that takes them from `params[slot]`.

    `jax.closure_convert` would leave behind those that are batched but not differentiated.
    """
    if function is None:
        return None, []

    def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        return jax.ShapeDtypeStruct(np.shape(leaf), np.float64 if jnp.issubdtype(dtype, np.floating) else dtype)

    arguments = jax.tree.map(abstract, (np.zeros(system.dim), *(() if timeless else (0.0,)), system.params))
    with x64(True):
        closed = jax.make_jaxpr(lambda *values: call_user(function, *values))(*arguments)
    jaxpr = closed.jaxpr
    fixed = [None if is_traced(value) else value for value in closed.consts]

    def hoisted(slot: int, *values: Any) -> Any:
        *state, params = values
        own = iter(params[slot])
        inputs = [next(own) if value is None else value for value in fixed] + jax.tree.leaves((state, params[0]))
        typed = [jnp.asarray(v, var.aval.dtype) for v, var in zip(inputs, jaxpr.constvars + jaxpr.invars, strict=True)]
        return jax.core.eval_jaxpr(jaxpr, typed[: len(fixed)], *typed[len(fixed) :])[0]

    return hoisted, [value for value in closed.consts if is_traced(value)]
