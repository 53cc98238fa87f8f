"""Small arrays written out entry by entry, without the terms that are known to be zero.

A matrix of noise and its derivative are made of transposes, concatenations and tiny products. XLA cannot vectorise
those over the walkers, so they cost several times what their arithmetic does.
"""

import functools
import inspect
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from fmcjax._support import jaxprs
from fmcjax._support.types import Tree

Entry = Any  # A traced scalar, or one of NumPy's where it is known.
Value = Any  # A whole array, or the list of its entries.

_LARGEST, _MOST_ENTRIES = 256, 3000  # In one array, and in all of a program's.
_UNARY = {"neg", "abs", "sign", "sqrt", "rsqrt", "exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "logistic"}
_ELEMENTWISE = jaxprs.PAIRWISE | _UNARY | {"integer_pow", "square", "not", "convert_element_type"}
_ON_NUMBERS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "eq": operator.eq}
# What each does to the places of its operands' entries. The caller gives the result its shape.
_REARRANGING: dict[str, Callable[..., Any]] = {
    "squeeze": lambda x, dimensions: [x],
    "reshape": lambda x, new_sizes, dimensions: [x if dimensions is None else x.transpose(dimensions)],
    "transpose": lambda x, permutation: [x.transpose(permutation)],
    "rev": lambda x, dimensions: [np.flip(x, dimensions)],
    "concatenate": lambda *xs, dimension: [np.concatenate(xs, dimension)],
    "stack": lambda *xs, axis: [np.stack(xs, axis)],
    "unstack": lambda x, axis: np.moveaxis(x, axis, 0),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "slice": lambda x, start_indices, limit_indices, strides: [
        x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]
    ],
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions: [
        np.broadcast_to(np.expand_dims(x, [n for n in range(len(shape)) if n not in broadcast_dimensions]), shape)
    ],
}


def entry_by_entry(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function of arrays. One with many entries is left as it is."""

    def rewritten(*arguments: Tree) -> Tree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        made: list[Any] = [var.aval for eqn in jaxprs.equations(program) for var in eqn.outvars]
        if sum(aval.size for aval in made) > _MOST_ENTRIES:
            return function(*arguments)
        results = map(_whole, jaxprs.interpret(program, jax.tree.leaves(arguments), _equation), program.out_avals)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _equation(eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, avals = eqn.primitive.name, [var.aval for var in eqn.invars]
    if name == "jit":
        return jaxprs.interpret(eqn.params["jaxpr"], inputs, _equation)
    rule = _rearranged if name in _REARRANGING else _elementwise if name in _ELEMENTWISE else _RULES.get(name)
    every: list[Any] = [*avals, *(var.aval for var in eqn.outvars)]
    if (
        rule is None
        or _has_unknown_parameter(eqn)
        or any(aval.size > _LARGEST or not isinstance(aval.dtype, np.dtype) for aval in every)
    ):
        return jaxprs.apply(eqn, *map(_whole, inputs, avals))
    entries, places = list[Entry](), []
    for value, aval in zip(inputs, every, strict=False):
        places.append(len(entries) + np.arange(aval.size).reshape(aval.shape))
        entries += _entries(value, aval)
    return rule(eqn, every[-1], entries, *places)


def _has_unknown_parameter(eqn: JaxprEqn) -> bool:
    """A later JAX may add one that changes what an operation does. The operation is then left to JAX."""
    if eqn.primitive.name in _ELEMENTWISE:  # JAX applies these itself, to each entry.
        return False
    given = {name for name, value in eqn.params.items() if value is not None}
    return not given <= _parameters_read(eqn.primitive.name)


def _parameters_read(name: str) -> set[str]:
    if name in _REARRANGING:
        return set(inspect.signature(_REARRANGING[name]).parameters)
    return _PARAMETERS[name]


def _rearranged(eqn: JaxprEqn, _: Any, entries: list[Entry], *places: np.ndarray) -> list[Value]:
    name = eqn.primitive.name
    params = {key: value for key, value in eqn.params.items() if key in _parameters_read(name)}
    return [[entries[n] for n in np.ravel(each)] for each in _REARRANGING[name](*places, **params)]


def _elementwise(eqn: JaxprEqn, result: Any, entries: list[Entry], *places: np.ndarray) -> list[Value]:
    @functools.cache  # A broadcast array holds one entry many times.
    def entry(*rows: int) -> Entry:
        operands = [entries[n] for n in rows]
        short = _folded(eqn.primitive.name, result.dtype, *operands)
        return jaxprs.apply(eqn, *operands)[0] if short is None else short

    first = {id(each): n for n, each in enumerate(entries)}
    columns = (np.broadcast_to(each, result.shape).ravel() for each in places)
    return [[entry(*(first[id(entries[n])] for n in rows)) for rows in zip(*columns, strict=True)]]


def _iota(eqn: JaxprEqn, result: Any, _: list[Entry]) -> list[Value]:
    return [list(np.indices(result.shape, result.dtype)[eqn.params["dimension"]].ravel())]


def _reduce_sum(eqn: JaxprEqn, result: Any, entries: list[Entry], places: np.ndarray) -> list[Value]:
    rows = _grouped(places, (), eqn.params["axes"])[0]
    return [[_sum(result.dtype, [entries[n] for n in row]) for row in rows]]


def _dot_general(eqn: JaxprEqn, result: Any, entries: list[Entry], *places: np.ndarray) -> list[Value]:
    summed, batch = eqn.params["dimension_numbers"]
    entries = [each.astype(result.dtype) for each in entries]

    def product(row: np.ndarray, column: np.ndarray) -> Entry:
        pairs = zip(row, column, strict=True)
        return _sum(result.dtype, [_binary("mul", result.dtype, entries[m], entries[n]) for m, n in pairs])

    matrices = zip(*map(_grouped, places, batch, summed), strict=True)
    return [[product(row, column) for rows, columns in matrices for row in rows for column in columns]]


_RULES: dict[str, Callable[..., list[Value]]] = {"iota": _iota, "reduce_sum": _reduce_sum, "dot_general": _dot_general}
_PARAMETERS = {
    "iota": {"dtype", "shape", "dimension"},
    "reduce_sum": {"axes"},
    "dot_general": {"dimension_numbers", "precision", "preferred_element_type"},
}


def _grouped(places: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: those of the `batch`, the rest, and those that are `summed`."""
    groups = (batch, [axis for axis in range(places.ndim) if axis not in (*batch, *summed)], summed)
    sizes = [math.prod(places.shape[axis] for axis in group) for group in groups]
    return places.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _sum(dtype: np.dtype, terms: list[Entry]) -> Entry:
    return functools.reduce(functools.partial(_binary, "add", dtype), terms, dtype.type(0))


def _binary(name: str, dtype: np.dtype, a: Entry, b: Entry) -> Entry:
    short = _folded(name, dtype, a, b)
    return getattr(lax, name)(a, b) if short is None else short


def _folded(name: str, dtype: np.dtype, *operands: Entry) -> Entry | None:
    """The result, where it takes no work. A known zero wins over an infinity, as it does in the equation."""
    numbers: list[Any] = [each if isinstance(each, np.generic) else None for each in operands]
    name = "add" if name == "add_any" else name
    if None not in numbers and name in (*_ON_NUMBERS, "convert_element_type"):
        return dtype.type(_ON_NUMBERS.get(name, lambda number: number)(*numbers))
    if (name == "mul" and 0 in numbers) or (name in ("div", "neg") and numbers[0] == 0):
        return dtype.type(0)
    if name in ("add", "mul") and (neutral := int(name == "mul")) in numbers:
        return operands[1 - numbers.index(neutral)]
    if name == "select_n" and (numbers[0] is not None or numbers[1:] == [0, 0]):
        return operands[1 + int(numbers[0] or 0)]
    return operands[0] if name == "sub" and numbers[1] == 0 else None


def _entries(value: Value, aval: Any) -> list[Entry]:
    if isinstance(value, list):
        return value
    if not isinstance(value, jax.core.Tracer):
        return list(np.asarray(value, aval.dtype).ravel())
    return [value[index] for index in np.ndindex(aval.shape)] if aval.shape else [value]


def _whole(value: Value, aval: Any) -> Any:
    if not isinstance(value, list):
        return value
    return jnp.array(value, aval.dtype).reshape(aval.shape) if aval.shape else jnp.asarray(value[0], aval.dtype)
