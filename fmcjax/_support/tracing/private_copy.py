"""A copy of a function that reads its own copies of the user's NumPy arrays."""

import contextlib
import copy
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fmcjax._support.tracing.references import References, globals_read, is_jitted, is_users
from fmcjax._support.types import UserFunction

# The kinds of argument that a `jit` may have passed as JAX arrays, the likeliest first. Whole numbers are often static.
_TRACED_BY_JIT = ((np.ndarray, bool, float), (np.ndarray, bool, float, int), (np.ndarray,))


def private_copy(function: UserFunction, references: References) -> UserFunction:
    """Only what leads to an array is copied. A class is not, so the arrays that it names stay the user's."""
    try:
        return _Copier(references).copy(function)
    except RecursionError:
        return function


class _Copier:
    """What can be part of a cycle is entered in `_copies` first, and filled afterwards."""

    def __init__(self, references: References) -> None:
        self._references = references
        self._copies: dict[int, Any] = {}
        self._namespaces: dict[int, dict[str, Any]] = {}

    def copy(self, value: Any) -> Any:
        if not self._references.leads_to_an_array(value):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = self._rule_for(value)(value)
        return self._copies[id(value)]

    def _rule_for(self, value: object) -> Callable[[Any], Any]:
        if is_jitted(value):
            return self._jitted
        rules: list[tuple[Any, Callable[[Any], Any]]] = [
            (type | jax.core.Tracer, lambda same: same),
            (np.ndarray, copy.copy),
            (types.FunctionType, self._function),
            (types.MethodType, self._method),
            (types.ModuleType, self._module),
            (functools.partial, self._partial),
            (tuple, self._tuple),
            (list, self._list),
            (dict, self._dict),
            (set | frozenset, lambda members: type(members)(map(self.copy, members))),
        ]
        return next((rule for kind, rule in rules if isinstance(value, kind)), self._instance)

    def _jitted(self, function: Any) -> UserFunction:
        """JAX does not show which arguments of a `jit` are static, so the copy is not jitted."""
        inner = self.copy(function.__wrapped__)

        def unjitted(*arguments: object, **options: object) -> object:
            def called(traced: tuple[type, ...]) -> object:
                given, named = jax.tree.map(
                    lambda a: jnp.asarray(a) if isinstance(a, traced) else a, (arguments, options)
                )
                return inner(*given, **named)

            for traced in _TRACED_BY_JIT[:-1]:
                with contextlib.suppress(TypeError, AttributeError):
                    return called(traced)
            return called(_TRACED_BY_JIT[-1])

        return functools.wraps(inner, updated=())(unjitted)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        namespace = self._namespace(function)
        cells = [self._new_cell(cell) for cell in function.__closure__ or ()]
        new = types.FunctionType(function.__code__, namespace, function.__name__, closure=tuple(cells))
        self._copies[id(function)] = new
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            if cell is not old:
                cell.cell_contents = self.copy(old.cell_contents)
        for name, value in globals_read(function).items():
            namespace[name] = self.copy(value)
        new.__defaults__ = self.copy(function.__defaults__)
        new.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(new).update(self.copy(vars(function)))
        return new

    def _namespace(self, function: types.FunctionType) -> dict[str, Any]:
        if not is_users(function):
            return function.__globals__
        if id(function.__globals__) not in self._namespaces:
            self._namespaces[id(function.__globals__)] = dict(function.__globals__)
        return self._namespaces[id(function.__globals__)]

    def _new_cell(self, cell: types.CellType) -> types.CellType:
        if not self._references.leads_to_an_array(cell):
            return cell
        return self._copies.setdefault(id(cell), types.CellType())

    def _method(self, method: types.MethodType) -> types.MethodType:
        return types.MethodType(self.copy(method.__func__), self.copy(method.__self__))

    def _module(self, module: types.ModuleType) -> types.ModuleType:
        new = types.ModuleType(module.__name__)
        self._copies[id(module)] = new
        vars(new).update({name: self.copy(value) for name, value in vars(module).items()})
        return new

    def _partial(self, partial: functools.partial) -> functools.partial:
        return type(partial)(self.copy(partial.func), *self.copy(partial.args), **self.copy(partial.keywords))

    def _tuple(self, items: tuple) -> tuple:
        return tuple.__new__(type(items), map(self.copy, items))

    def _list(self, items: list) -> list:
        new = copy.copy(items)
        self._copies[id(items)] = new
        new[:] = map(self.copy, items)
        return new

    def _dict(self, items: dict) -> dict:
        new = copy.copy(items)
        self._copies[id(items)] = new
        pairs = [(self.copy(key), self.copy(value)) for key, value in items.items()]
        new.clear()
        for key, value in pairs:
            new[key] = value
        return new

    def _instance(self, instance: Any) -> Any:
        if type(instance).__module__.startswith("pandas"):  # Its parts are consistent only as pandas copies them.
            return instance
        try:
            new = copy.copy(instance)
        except (TypeError, copy.Error):  # Its state is not Python's to copy.
            return instance
        if new is instance:
            return instance
        self._copies[id(instance)] = new
        for name, value in _attributes(instance).items():
            if self._references.leads_to_an_array(value):
                object.__setattr__(new, name, self.copy(value))
        self._override_class(new)
        return new

    def _override_class(self, instance: Any) -> None:
        """An attribute of the instance hides a method or an array of its class."""
        kind = type(instance)
        if not is_users(kind) or not hasattr(instance, "__dict__") or not jax.tree_util.all_leaves([instance]):
            return
        for name in self._references.names.intersection(dir(kind)) - set(vars(instance)):
            value = inspect.getattr_static(kind, name)
            if not self._references.leads_to_an_array(value):
                continue
            if isinstance(value, types.FunctionType) or is_jitted(value):
                vars(instance)[name] = types.MethodType(self.copy(value), instance)
            elif not hasattr(value, "__get__"):
                vars(instance)[name] = self.copy(value)


def _attributes(instance: object) -> dict[str, Any]:
    attributes = dict(getattr(instance, "__dict__", {}))
    for kind in type(instance).__mro__:
        slots = vars(kind).get("__slots__", ())
        names = [slots] if isinstance(slots, str) else slots
        attributes |= {name: getattr(instance, name, None) for name in names if not name.startswith("__")}
    return attributes
