"""What the flat results share: they are pytrees, and they can be saved."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax

from fmcjax._results.archive import PathLike, plain, write_archive

KINDS: dict[str, type["Record"]] = {}
KIND = "__kind__"  # Marks the fields of a record that lies within another.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    """A dataclass whose fields are arrays, numbers, `None`, other records, or tuples and dicts of those.

    A subclass names its `kind` in files: `class OptimalPath(Record, kind="optimal path")`.
    """

    _kind: ClassVar[str]
    # Fields that are saved, but are no part of the pytree: a tree that is rebuilt from leaves has their defaults.
    _notes: ClassVar[tuple[str, ...]] = ("messages",)
    _on_host: ClassVar[bool] = False  # Whether its arrays are NumPy's, also when they come from a file.

    def __init_subclass__(cls, kind: str) -> None:
        cls._kind, KINDS[kind] = kind, cls
        # The `drop_fields` of `register_dataclass` would leave the notes out, but does not work in JAX 0.7.
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def save(self, path: PathLike) -> None:
        """Write everything to one `.npz` file at exactly `path`, which `fmcjax.load` reads."""
        write_archive(path, self._kind, plain(self._contents()))

    def _contents(self) -> dict[str, Any]:
        def unpacked(value: Any) -> Any:
            return {KIND: value._kind, **value._contents()} if isinstance(value, Record) else value

        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return jax.tree.map(unpacked, fields, is_leaf=lambda value: isinstance(value, Record))

    @classmethod
    def _children(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name not in cls._notes]

    def _flatten(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._children()], None

    @classmethod
    def _unflatten(cls, _: None, children: Iterable[Any]) -> Self:
        return cls(**dict(zip(cls._children(), children, strict=True)))
