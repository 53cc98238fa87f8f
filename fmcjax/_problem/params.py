"""The argument `params` as a pytree of numbers, though it may hold dataclasses, functions and names."""

import dataclasses
import enum
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from fmcjax._support.checks import is_traced
from fmcjax._support.types import Params, Tree

Layout = tuple[Any, tuple[str, ...]] | None  # A structure, and the names of its leaves.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Setting:
    """What is no number to the solvers: a function, a name, a size or a switch."""

    value: object


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class _Record:
    """An object that JAX would not take apart into numbers."""

    kind: type
    fields: dict[str, Params]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Params]], tuple[type, tuple[str, ...]]]:
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in self.fields.items()]
        return children, (self.kind, tuple(self.fields))

    @classmethod
    def tree_unflatten(cls, static: tuple[type, tuple[str, ...]], children: list[Params]) -> "_Record":
        return cls(static[0], dict(zip(static[1], children, strict=True)))


def packed(params: Params) -> Params:
    """A pytree whose leaves are the numbers alone. One that is so already keeps its structure."""
    return jax.tree.map(_pack, params, is_leaf=_is_record)


def unpacked(tree: Params) -> Params:
    return jax.tree.map(_unpack, tree, is_leaf=lambda node: isinstance(node, _Record | _Setting))


def checked_params(params: Params) -> Params:
    """A copy, so that editing the caller's dict changes no model."""
    tree = packed(params)
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_traced(leaf):
            continue
        name = "params" + jax.tree_util.keystr(path)
        if np.asarray(leaf).dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a number or an array, got {leaf!r}. Close over anything else.")
        if np.isnan(leaf).any():
            raise ValueError(f"{name} is NaN.")
    return unpacked(tree)


def numbers_of(params: Params) -> tuple[Params, Layout]:
    """What the solvers carry: `params` if it is a pytree of numbers, or else its numbers by their dotted names."""
    paths, structure = jax.tree.flatten_with_path(packed(params))
    if structure == jax.tree.structure(params):  # type: ignore[operator]
        return params, None
    numbers = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}
    return numbers, (structure, tuple(numbers))


def from_numbers(numbers: Params, layout: Layout) -> Params:
    if layout is None:
        return numbers
    structure, names = layout
    return unpacked(jax.tree.unflatten(structure, [numbers[name] for name in names]))


def _is_record(node: object) -> bool:
    if isinstance(node, type | _Record | _Setting):
        return False
    if not (dataclasses.is_dataclass(node) or isinstance(node, types.SimpleNamespace)):
        return False
    return any(leaf is node or callable(leaf) or isinstance(leaf, str | enum.Enum) for leaf in jax.tree.leaves(node))


def _pack(node: Any) -> Params:
    if not _is_record(node):
        return _Setting(node) if callable(node) else node
    declared = {f.name: f.type for f in dataclasses.fields(node)} if dataclasses.is_dataclass(node) else {}
    values = getattr(node, "__dict__", {}) | {name: getattr(node, name) for name in declared}
    return _Record(type(node), {name: _pack_field(value, declared.get(name)) for name, value in values.items()})


def _pack_field(value: object, declared: object) -> Params:
    if isinstance(value, int) and declared in (int, bool, "int", "bool"):
        return _Setting(value)
    return jax.tree.map(lambda leaf: _Setting(leaf) if isinstance(leaf, str | enum.Enum) else leaf, packed(value))


def _unpack(node: Params) -> Params:
    if not isinstance(node, _Record):
        return node.value if isinstance(node, _Setting) else node
    # Without `__init__`, whose checks could not take traced numbers.
    record: object = types.SimpleNamespace() if node.kind is types.SimpleNamespace else object.__new__(node.kind)
    for name, value in node.fields.items():
        object.__setattr__(record, name, unpacked(value))
    return record


def perturbed(tree: Tree, places: Sequence[int]) -> Tree:
    """With each number in the leaves at these places changed by about a percent, in no special way."""
    leaves, structure = jax.tree.flatten(tree)
    random = np.random.default_rng(0)
    for place in places:
        scale = np.abs(leaves[place]).max() or 1.0
        leaves[place] = leaves[place] + 0.01 * scale * random.standard_normal(np.shape(leaves[place]))
    return jax.tree.unflatten(structure, leaves)
