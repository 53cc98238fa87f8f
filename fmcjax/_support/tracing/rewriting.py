"""A traced program, run again so that every solver can use it.

The solvers differentiate a drift forwards, backwards and twice, call it in float64, and call it billions of times. So
the new program has derivatives in both directions, holds its own arrays, and prints nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from fmcjax._support import jaxprs
from fmcjax._support.precision import working_dtype, x64

Arrays = list[Any]
# From a function of real arrays, its arguments and their tangents, to its results and their tangents.
Pushforward = Callable[[Callable[..., Arrays], Arrays, Arrays], tuple[Arrays, Arrays]]

_PRINTING = {"debug_print", "debug_callback"}
# These depend on the width of a number, so they keep the precision in which they were traced.
_OF_FIXED_WIDTH = {"bitcast_convert_type", "pure_callback", "io_callback", "nextafter"}
_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}


def rewritten(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, in the precision in which it was traced, which must be the present one."""
    return _Rewriter(widens=False).program(program)


def widened(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, with float64 wherever it had float32. 64-bit types must be switched on."""
    return _Rewriter(widens=True).program(program)


@dataclasses.dataclass(frozen=True)
class _Rewriter:
    widens: bool

    def program(self, program: Any) -> ClosedJaxpr:
        inputs = [self._like(aval) for aval in program.in_avals]
        return jax.make_jaxpr(lambda *values: self._run(program, values))(*inputs)

    def _run(self, program: Any, values: Sequence[Any]) -> Arrays:
        return jaxprs.interpret(program, values, self._equation, self._constant)

    def _equation(self, eqn: JaxprEqn, operands: Arrays) -> Arrays:
        name = eqn.primitive.name
        if name in _PRINTING:
            return []
        if name == "while":
            return self._with_derivative(eqn, _by_columns, operands)
        if name.startswith("custom_vjp"):
            return self._with_derivative(eqn, _by_rows, operands)
        if name.startswith("custom_jvp") and self.widens:
            return self._with_derivative(eqn, jax.jvp, operands)
        return self._value(eqn, operands)

    def _value(self, eqn: JaxprEqn, operands: Arrays) -> Arrays:
        """The equation's results, with its inner programs rewritten."""
        name = eqn.primitive.name
        if name.startswith("remat"):  # It only saves memory in a derivative.
            return self._run(_closed(eqn.params["jaxpr"]), operands)
        if name in _OF_FIXED_WIDTH and self.widens:
            narrow = [jnp.asarray(x, _aval(atom).dtype) for x, atom in zip(operands, eqn.invars, strict=True)]
            return [x.astype(self._dtype(x.dtype)) for x in jaxprs.apply(eqn, *narrow)]
        params = {key: self._parameter(value) for key, value in eqn.params.items()}
        return jaxprs.apply(eqn.replace(params=params), *operands)

    def _with_derivative(self, eqn: JaxprEqn, pushforward: Pushforward, operands: Arrays) -> Arrays:
        """The equation's results, with a forward derivative that JAX can transpose, and differentiate again."""
        traced_wide = working_dtype() == np.float64 and not self.widens

        @jax.custom_jvp
        def function(*values: Array) -> Arrays:
            if jaxprs.has_own_derivative(eqn):
                return self._run(eqn.params["call_jaxpr"], values)
            return self._value(eqn, list(values))

        @functools.partial(function.defjvp, symbolic_zeros=True)
        def derivative(values: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
            moving = [n for n, each in enumerate(tangents) if _is_real(values[n]) and type(each) is not SymbolicZero]
            with x64(traced_wide):
                program = _derivative_of(eqn, pushforward, moving)
            results = self._run(program, [*values, *(tangents[n] for n in moving)])
            count = len(eqn.outvars)
            changes = iter(results[count:])
            return results[:count], [next(changes) if _is_real(x) else _no_change(x) for x in results[:count]]

        return function(*operands)

    def _parameter(self, value: Any) -> Any:
        if isinstance(value, jaxprs.Program) and (self.widens or not _is_plain(value)):
            new = self.program(_closed(value))
            return new if isinstance(value, ClosedJaxpr) else new.jaxpr
        if isinstance(value, tuple) and any(isinstance(item, jaxprs.Program) for item in value):
            return tuple.__new__(type(value), map(self._parameter, value))
        return self._dtype(value) if isinstance(value, np.dtype) else value

    def _constant(self, value: Any, aval: Any) -> Any:
        """On the host it is copied, since JAX's conversion of an array may share the array's memory."""
        dtype = self._dtype(aval.dtype)
        if isinstance(value, jax.Array):
            return value if dtype == value.dtype else value.astype(dtype)
        if aval.weak_type and not aval.shape and not self.widens:
            return value
        return np.array(value, dtype) if aval.shape else np.array(value, dtype)[()]

    def _like(self, aval: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(aval.shape, self._dtype(aval.dtype), weak_type=aval.weak_type)

    def _dtype(self, dtype: Any) -> Any:
        return _WIDER.get(dtype, dtype) if self.widens else dtype


def _derivative_of(eqn: JaxprEqn, pushforward: Pushforward, moving: list[int]) -> ClosedJaxpr:
    """From the operands and the tangents of those that are `moving`, to the results and the real ones' tangents."""
    like = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(_aval, eqn.invars)]

    def both(values: Arrays, tangents: Arrays) -> Arrays:
        def real_results(*moved: Array) -> Arrays:
            replaced = dict(zip(moving, moved, strict=True))
            results = jaxprs.apply(eqn, *(replaced.get(n, value) for n, value in enumerate(values)))
            return [result for result in results if _is_real(result)]

        changes = pushforward(real_results, [values[n] for n in moving], tangents)[1]
        return [*jaxprs.apply(eqn, *values), *changes]

    return jax.make_jaxpr(both)(like, [like[n] for n in moving])


def _by_rows(function: Callable[..., Arrays], values: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    """For a `custom_vjp`, which has only a reverse derivative. That gives the rows of the Jacobian."""
    results, pull = jax.vjp(function, *values)

    def row_for(place: int, weights: Array) -> tuple[Array, ...]:
        return pull([weights if n == place else jnp.zeros_like(result) for n, result in enumerate(results)])

    changes = []
    for place, result in enumerate(results):
        basis = _in_a_real_basis(result)[0]
        rows = jax.vmap(functools.partial(row_for, place))(basis.conj())
        pairs = zip(rows, tangents, strict=True)
        coordinates = sum(jnp.tensordot(row, each, each.ndim, precision="highest").real for row, each in pairs)
        changes.append(jnp.tensordot(jnp.asarray(coordinates), basis, 1, precision="highest").astype(result.dtype))
    return results, changes


def _by_columns(function: Callable[..., Arrays], values: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    """For a loop of unknown length, which has only a forward derivative. That gives the columns of the Jacobian."""
    results = function(*values)
    changes = [jnp.zeros_like(result) for result in results]
    for n, tangent in enumerate(tangents):
        basis, coordinates = _in_a_real_basis(tangent)

        def push(direction: Array, n: int = n) -> Arrays:
            return jax.jvp(lambda value: function(*values[:n], value, *values[n + 1 :]), [values[n]], [direction])[1]

        for place, columns in enumerate(jax.vmap(push)(basis)):
            changes[place] += jnp.tensordot(coordinates, columns, 1, precision="highest").astype(columns.dtype)
    return results, changes


def _in_a_real_basis(vector: Array) -> tuple[Array, Array]:
    basis = jnp.eye(vector.size, dtype=vector.dtype).reshape(vector.size, *vector.shape)
    if not jnp.iscomplexobj(vector):
        return basis, vector.ravel()
    return jnp.concatenate([basis, 1j * basis]), jnp.append(vector.real, vector.imag)


def _is_plain(program: jaxprs.Program) -> bool:
    """Whether rewriting would change nothing. JAX keeps the derivatives of such a program, so it is best left."""
    if any(getattr(part, "consts", ()) for part in jaxprs.programs_in(program)):
        return False
    names = {eqn.primitive.name for eqn in jaxprs.equations(program)}
    return not any(name in _PRINTING or name.startswith(("while", "custom_vjp", "remat")) for name in names)


def _closed(program: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    return program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, [])


def _aval(atom: Any) -> Any:
    return atom.aval


def _is_real(value: Any) -> bool:
    """Whether it has a derivative. Complex numbers do too."""
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def _no_change(value: Any) -> np.ndarray:
    return np.zeros(jnp.shape(value), jax.dtypes.float0)
