"""The systems that users describe: a stochastic differential equation, or a noisy map."""

import copy
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from fmcjax._problem.bounds import Bounds, check_noise_at_walls, checked_bounds
from fmcjax._problem.functions import Adapted, check_indexing, checked_snapshot
from fmcjax._problem.params import checked_params, numbers_of, packed, unpacked
from fmcjax._support.checks import is_traced, positive_number
from fmcjax._support.precision import cast
from fmcjax._support.types import AnyArray, Numbers, Params, Scalar, UserFunction

Noise = Numbers | UserFunction | None
_SHOWN = {"_sigma": "noise"}  # What the paths of leaves, and so messages, call them.


class System:
    """What `Model` and `Map` share. Numbers stay as they were given, so that each solver picks its own precision."""

    _leaves: ClassVar[tuple[str, ...]] = ("start", "params", "_sigma", "period", "bounds")
    _static: ClassVar[tuple[str, ...]] = ("_function", "_noise_function", "calculus", "_noisy_columns", "_taken")
    _name: ClassVar[str]  # What users call the function, and how they write its arguments.
    _signature: ClassVar[str]

    start: AnyArray
    params: Params
    period: Any = None
    calculus: str | None = None
    bounds: AnyArray | None = None
    _taken = False  # Whether the functions are snapshots.

    def __init__(self, function: UserFunction, start: Numbers, params: Params, noise: Noise) -> None:
        self._function = function
        given = _real_array("start", start)
        self.start = given.reshape(given.shape or (1,))
        if self.start.ndim > 2 or self.start.size == 0:
            raise ValueError(f"start must have shape (dim,) or (attractors, dim), got {self.start.shape}.")
        self.params = checked_params(params)
        self._noise_function = noise if callable(noise) else None
        self._sigma = None if noise is None or callable(noise) else _real_array("noise", noise)
        if self._sigma is not None and self._sigma.ndim == 0:
            self._sigma = self._sigma * np.ones(self.dim)
        self._noisy_columns: tuple[int, ...] = self._with_snapshots()._noisy_columns

    @property
    def dim(self) -> int:
        """The number of components of a state."""
        return self.start.shape[-1]

    @property
    def noise(self) -> Any:
        """σ: `None`, a vector, a matrix or a function."""
        return self._sigma if self._noise_function is None else self._noise_function

    def __repr__(self) -> str:
        start, bounds = (a.tolist() if isinstance(a, np.ndarray) else a for a in (self.start, self.bounds))
        fields = {"start": start, "params": self.params, "noise": self._sigma, "period": self.period, "bounds": bounds}
        shown = [f"{name}={value}" for name, value in fields.items() if value is not None]
        return f"{type(self).__name__}({', '.join([getattr(self._function, '__name__', 'function'), *shown])})"

    def _now(self) -> Self:
        """The system that a solver works on: its functions as they are now, and only numbers in `params`."""
        if self._taken:
            return self
        other = self._with_snapshots()
        check_indexing(self._name, self._function, self.dim, *self._arguments(self.start, 0.0)[1:])
        return other

    def _with_snapshots(self) -> Self:
        other, x = copy.copy(self), np.zeros(self.dim)
        (other.params, layout), other._taken = numbers_of(self.params), True
        function = Adapted(self._function, layout, 1 if self.dim == 1 else None)
        other._function = taken = checked_snapshot(self._name, self._signature, function, *other._arguments(x, 0.0))
        if taken.shape != (self.dim,):
            raise ValueError(
                f"{self._name} returns shape {taken.shape}, but start has {self.dim} component(s), so it must return "
                f"shape ({self.dim},). Build it with jnp.array([...]), and check that the state is its first argument."
            )
        if self._noise_function is not None:
            function = Adapted(self._noise_function, layout, self.dim)
            other._noise_function = checked_snapshot("noise", Model._signature, function, x, 0.0, other.params)
        other._noisy_columns = other._find_noisy_columns()
        return other

    def _bare(self, dtype: DTypeLike = np.float64) -> Self:
        """In one precision and without the rows of `start`, either of which would otherwise cause a compilation."""
        other = copy.copy(self._now())
        other.start = np.zeros(self.dim)
        return cast(other, dtype)

    def _arguments(self, x: AnyArray, t: Scalar) -> tuple[Params, ...]:
        return (x, self.params) if isinstance(self, Map) else (x, t, self.params)

    def _find_noisy_columns(self) -> tuple[int, ...]:
        """The columns of σ that need random numbers: all but those known to be zero."""
        if self.noise is None:
            return tuple(range(self.dim))
        shape = self.noise.shape
        if len(shape) not in (1, 2) or shape[0] != self.dim or 0 in shape:
            raise ValueError(
                f"noise has shape {shape}, but must be a number, a vector of shape ({self.dim},), the diagonal of "
                f"σ, or a matrix of shape ({self.dim}, m)."
            )
        if not isinstance(self._sigma, np.ndarray):
            return tuple(range(shape[-1]))
        if not self._sigma.any():
            raise ValueError("noise is zero everywhere, so nothing fluctuates. Give σ a nonzero entry.")
        return tuple(np.flatnonzero(np.atleast_2d(self._sigma).any(axis=0)).tolist())

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[object, Params]], tuple[object, ...]]:
        values = {name: getattr(self, name) for name in self._leaves} | {"params": packed(self.params)}
        leaves: list[tuple[object, Params]] = [
            (jax.tree_util.GetAttrKey(_SHOWN.get(name, name)), value) for name, value in values.items()
        ]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[object, ...], leaves: Iterable[Params]) -> Self:
        """It skips the checks, since JAX passes placeholders through it."""
        system = object.__new__(cls)
        vars(system).update(zip(cls._static + cls._leaves, (*static, *leaves), strict=True))
        system.params = unpacked(system.params)
        return system


class Model(System):
    """The equation `dx = b(x, t) dt + sqrt(2 D) σ dW`. It is a pytree, and can be built under `jit`, `vmap` and `grad`.

    Args:
        drift: `drift(x, t, params)`, a pure JAX function of one state of shape `(dim,)` that returns `b`. Each
            solve uses it as it is then, with any edited global, attribute or array.
        start: Any state, at t = 0, in the basin of the attractor of interest. With shape `(n, dim)`, each row names
            one attractor.
        params: Passed to `drift`: a pytree of numbers, a dataclass or an equinox module. New values compile nothing
            again.
        noise: σ. `None` is the identity, a number a multiple of it, a vector its diagonal, and a `(dim, m)` matrix
            itself. A function `(x, t, params)` may give any of the three.
        period: The period of the drive, where `drift` or `noise` depends on time.
        calculus: `"ito"` or `"stratonovich"`. Needed where `noise` is a function.
        bounds: Reflecting walls: one `(low, high)` for each component, where either end or the whole pair may be
            `None`. No probability crosses a wall. The attribute has shape `(dim, 2)`, with ±inf for open ends, and is
            `None` without a wall.

    >>> import jax.numpy as jnp, fmcjax as fmc
    >>> def drift(x, t, params):
    ...     return jnp.array([x[1], x[0] - x[0] ** 3 - params["damping"] * x[1]])
    >>> fmc.Model(drift, start=[-1, 0], params={"damping": 0.5}, noise=[0, 1]).dim
    2
    """

    _name, _signature = "drift", "(x, t, params)"

    def __init__(
        self,
        drift: UserFunction,
        start: Numbers,
        params: Params = None,
        noise: Noise = None,
        period: Scalar | None = None,
        calculus: str | None = None,
        bounds: Bounds = None,
    ) -> None:
        if calculus not in (None, "ito", "stratonovich"):
            raise ValueError(f"calculus must be 'ito' or 'stratonovich', got {calculus!r}.")
        if callable(noise) and calculus is None:
            raise ValueError("noise is a function, so say how to read it: calculus='ito' or calculus='stratonovich'.")
        self.calculus = calculus
        self.period = period if period is None or is_traced(period) else positive_number("period", period)
        super().__init__(drift, start, params, noise)
        self.bounds = checked_bounds(bounds, self.start)
        if isinstance(self.bounds, np.ndarray) and isinstance(self._sigma, np.ndarray):
            check_noise_at_walls(self.bounds, self._sigma)

    @property
    def drift(self) -> UserFunction:
        """The function `(x, t, params)` that was given."""
        return self._function


class Map(System):
    """The noisy map `x' = step(x, params) + sqrt(2 D) σ ξ`, with ξ standard normal. It is a pytree.

    Args:
        step: `step(x, params)`, a pure JAX function of one state of shape `(dim,)`.
        start: Any state in the basin of the attractor of interest, or one row for each attractor.
        params: Passed to `step`, as for `Model`.
        noise: σ, as for `Model`. A function `(x, t, params)` gets the state before the step, and `t = 0`.

    >>> import fmcjax as fmc
    >>> fmc.Map(lambda x, k: k * x, start=[0.0], params=0.5).dim
    1
    """

    _name, _signature = "step", "(x, params)"

    def __init__(self, step: UserFunction, start: Numbers, params: Params = None, noise: Noise = None) -> None:
        super().__init__(step, start, params, noise)

    @property
    def step(self) -> UserFunction:
        """The function `(x, params)` that was given."""
        return self._function


def _real_array(name: str, value: Numbers) -> AnyArray:
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        array = np.array(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, got {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array.tolist()}.")
    return array
