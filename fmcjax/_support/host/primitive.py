"""A NumPy function as an operation of JAX. Outside `jit` it is called directly, in a batch too, so nothing compiles."""

import dataclasses
import functools
import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fmcjax._support.checks import TrustWarning, warn
from fmcjax._support.precision import as_host, working_dtype, x64
from fmcjax._support.types import AnyArray

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class HostFunction:
    """From a list of NumPy arrays to another.

    Attributes:
        name: What users call it.
        results: The shape and dtype of each.
        transposed: Where it is linear in all but its first `constants` operands: given which results have a
            cotangent, the function from the constants and those cotangents to the cotangents of the rest.
        before_batch: Called once before the members of each batch are run.
    """

    name: str
    run: Callable[[list[np.ndarray]], Sequence[np.ndarray]]
    results: Sequence[jax.ShapeDtypeStruct]
    constants: int = 0
    transposed: Callable[[list[bool]], "HostFunction"] | None = None
    before_batch: Callable[[], object] = lambda: None
    wide: bool = dataclasses.field(default_factory=lambda: working_dtype() == np.float64)

    def __call__(self, *operands: AnyArray) -> list[Array]:
        return _call.bind(*map(jnp.asarray, operands), function=self, batch=())

    def never_raising(self) -> "HostFunction":
        """The same, with NaN and a warning in place of an error. JAX leaves an error inside a callback undefined."""

        def run(operands: list[np.ndarray]) -> Sequence[np.ndarray]:
            try:
                return self.run(operands)
            except Exception as error:
                _warn_without_raising(f"{self.name} failed under jit, and returns NaN: {error}")
                return [np.array(np.nan if each.dtype.kind in "fc" else 0) for each in self.results]

        return dataclasses.replace(self, run=run)

    def on_each(self, operands: Sequence[AnyArray], batch: Shape) -> list[np.ndarray]:
        """For operands that all have the leading axes `batch`."""
        arrays = [np.asarray(operand) for operand in operands]
        results = [np.empty(batch + each.shape, each.dtype) for each in self.results]
        self.before_batch()
        with x64(self.wide):  # The thread that runs a callback has a setting of its own.
            for member in np.ndindex(batch):
                for result, value in zip(results, self.run([each[(*member, ...)] for each in arrays]), strict=True):
                    result[member] = value
        return results


@functools.cache
def private_device(name: str) -> jax.Device:
    """A CPU with worker threads of its own, for the function `name`.

    A callback can occupy every worker of the CPU that called it. Any program that it then sent to the same CPU would
    wait for ever. Programs on this one contain no callbacks, so they always finish.
    """
    try:  # JAX has no public way to make one.
        return importlib.import_module("jaxlib.xla_client").make_cpu_client(asynchronous=False).local_devices()[0]
    except (ImportError, AttributeError, TypeError) as error:
        raise RuntimeError(
            f"{name} cannot run under jit with JAX {jax.__version__}, whose jaxlib.xla_client no longer makes the CPU "
            "client that it needs. Call it outside jit, where jax.grad and jax.vmap still work."
        ) from error


def _directly(*operands: Array, function: HostFunction, batch: Shape) -> list[Array]:
    return jax.device_put(function.on_each(operands, batch))


def _by_callback(*operands: Array, function: HostFunction, batch: Shape) -> list[Array]:
    """Numbers cross as bytes, since the thread that runs a callback may have 64-bit types switched off."""
    device, layout = private_device(function.name), [(each.dtype, each.shape) for each in operands]

    def on_host(*raw: Array) -> list[np.ndarray]:
        given = [np.frombuffer(np.array(b), kind).reshape(shape) for b, (kind, shape) in zip(raw, layout, strict=True)]
        with as_host(device):
            results = function.never_raising().on_each(given, batch)
        return [result[..., None].view(np.uint8) for result in results]

    shapes = [jax.ShapeDtypeStruct((*batch, *each.shape, each.dtype.itemsize), np.uint8) for each in function.results]
    results = jax.pure_callback(on_host, shapes, *map(_as_bytes, operands))
    return [
        _from_bytes(raw, like.dtype).reshape(batch + like.shape)
        for raw, like in zip(results, function.results, strict=True)
    ]


def _as_bytes(array: Array) -> Array:
    if array.dtype == bool:
        return array
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, np.uint8)


def _from_bytes(raw: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "b":
        return raw > 0
    if dtype.kind == "c":
        real, imaginary = (_from_bytes(half, np.finfo(dtype).dtype) for half in jnp.split(raw, 2, axis=-1))
        return lax.complex(real, imaginary)
    return lax.bitcast_convert_type(raw, dtype)


def _warn_without_raising(message: str) -> None:
    try:
        warn(message)
    except TrustWarning as warning:  # The caller's filter made it an error.
        warnings.showwarning(warning, TrustWarning, __file__, 0)


def _shapes(*operands: object, function: HostFunction, batch: Shape) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(batch + each.shape, each.dtype) for each in function.results]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, function: HostFunction, batch: Shape
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(each.shape[axis] for each, axis in pairs if axis is not None)
    stacked = [lax.broadcast(each, (size,)) if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
    return _call.bind(*stacked, function=function, batch=(size, *batch)), [0] * len(function.results)


def _transposed(cotangents: Sequence[Any], *operands: Any, function: HostFunction, batch: Shape) -> list[Array | None]:
    if function.transposed is None:
        _refuse(function)
    used, count = [not isinstance(each, ad.Zero) for each in cotangents], function.constants
    given = [each for each, is_used in zip(cotangents, used, strict=True) if is_used]
    results = _call.bind(*operands[:count], *given, function=function.transposed(used), batch=batch)
    pairs = zip([None] * count + results, operands, strict=True)
    return [result if ad.is_undefined_primal(operand) else None for result, operand in pairs]


def _differentiated(
    operands: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> tuple[list[Array], list[Array]]:
    """A linear function is its own derivative. Any other would be a second derivative of the solver."""
    function = params["function"]
    count = function.constants
    if function.transposed is None or not all(isinstance(each, ad.Zero) for each in tangents[:count]):
        _refuse(function)
    changes = map(ad.instantiate_zeros, tangents[count:])
    return _call.bind(*operands, **params), _call.bind(*operands[:count], *changes, **params)


def _refuse(function: HostFunction) -> NoReturn:
    raise TypeError(f"{function.name} has first derivatives only. Take finite differences of them for the second.")


_call = Primitive("fmcjax_on_host")
_call.multiple_results = True
_call.def_impl(_directly)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_by_callback))
batching.primitive_batchers[_call] = _batched
ad.primitive_transposes[_call] = _transposed
ad.primitive_jvps[_call] = _differentiated
