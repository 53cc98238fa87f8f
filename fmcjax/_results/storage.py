"""Landscapes to and from files. `docs/file-format.md` describes what is written."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from fmcjax._problem.grid import Grid, SavedCoordinates, coordinates_name
from fmcjax._results.archive import PathLike, read_archive, write_archive
from fmcjax._results.landscape import Landscape, Pieces
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.precision import on_device


def save(result: Landscape, path: PathLike) -> None:
    contents = {**vars(result), "paths": None if result.paths is None else vars(result.paths)}
    contents["grid"] = {**vars(result.grid), "coordinates": coordinates_name(result.grid)}
    write_archive(path, "landscape", _plain(contents))


def load(path: PathLike) -> Landscape:
    """Read what `Landscape.save` wrote. It needs none of the code that made the result, and runs none.

    Arrays keep their precision: while JAX has 64-bit types switched off, 64-bit arrays come back as NumPy arrays.
    Of a grid's `coordinates` only the name is kept, which is enough to compare, section and plot. Where `params` was
    a named tuple or a class of your own, its derivatives come back as a dict of the fields.

    >>> import tempfile, numpy as np, fmcjax as fmc
    >>> result = fmc.Landscape(grid=fmc.Grid([(0, 1, 2)]), D=0.1, log_density=np.zeros(2), solver="theory")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/flat.npz")
    ...     fmc.load(f"{folder}/flat.npz").grid
    Grid([(0, 1, 2)])
    """
    contents = read_archive(path, "landscape")
    try:
        return _landscape(contents)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not hold a whole landscape ({error!r}). Copy or compute it again.") from error


def _landscape(contents: dict[str, Any]) -> Landscape:
    grid, settings = contents.pop("grid"), contents.pop("settings")
    if grid["coordinates"] is not None:
        grid["coordinates"] = SavedCoordinates(grid["coordinates"])
    fields = jax.tree.map(lambda leaf: on_device(leaf) if isinstance(leaf, np.ndarray) else leaf, contents)
    if fields["pieces"] is not None:
        fields["pieces"] = Pieces(**fields["pieces"])
    if fields["paths"] is not None:
        fields["paths"] = PathEnsemble(**fields["paths"])
    # A later release may add a field without changing the meaning of the others.
    known = {field.name: fields[field.name] for field in dataclasses.fields(Landscape) if field.name in fields}
    return Landscape(grid=Grid(**grid), settings=settings, **known)


def _plain(value: Any) -> Any:
    """`value` in the types that an archive holds. An odd setting is no reason to lose a result, so it becomes text."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(value)
    if value is None or isinstance(value, int | float | str | np.ndarray | np.generic | jax.Array):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if jax.tree_util.all_leaves([value]):
        return getattr(value, "__name__", str(value))
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    return {jax.tree_util.keystr(place, simple=True): _plain(child) for place, child in children}
