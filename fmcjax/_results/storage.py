"""Results to and from files. `docs/file-format.md` describes what is written."""

import dataclasses
from typing import Any

import jax
import numpy as np

from fmcjax._problem.grid import Grid, SavedCoordinates, coordinates_name
from fmcjax._results.archive import PathLike, open_archive, plain, write_archive
from fmcjax._results.landscape import Landscape, Pieces
from fmcjax._results.paths import PathEnsemble
from fmcjax._results.record import KIND, KINDS, Record
from fmcjax._support.precision import on_device


def save(result: Landscape, path: PathLike) -> None:
    contents = {**vars(result), "paths": None if result.paths is None else vars(result.paths)}
    contents["grid"] = {**vars(result.grid), "coordinates": coordinates_name(result.grid)}
    write_archive(path, "landscape", plain(contents))


def load(path: PathLike) -> Any:
    """Read what the `save` of any result wrote. It needs none of the code that made the result, and runs none.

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
    kind, contents = open_archive(path)
    if kind != "landscape" and kind not in KINDS:
        remedy = "Resume it with checkpoint=... in the call that wrote it" if kind == "checkpoint" else "Upgrade fmcjax"
        raise ValueError(f"{path} holds a {kind}, not a result that this release knows. {remedy}.")
    try:
        return _landscape(contents) if kind == "landscape" else _record(KINDS[kind], contents)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not hold a whole {kind} ({error!r}). Copy or compute it again.") from error


def _record(kind: type[Record], contents: dict[str, Any]) -> Record:
    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return _record(KINDS[value[KIND]], value)
        return value if kind._on_host else _placed(value)

    fields = _known(kind, contents)
    return kind(**jax.tree.map(restored, fields, is_leaf=lambda value: isinstance(value, dict) and KIND in value))


def _landscape(contents: dict[str, Any]) -> Landscape:
    grid, settings = contents.pop("grid"), contents.pop("settings")
    if grid["coordinates"] is not None:
        grid["coordinates"] = SavedCoordinates(grid["coordinates"])
    fields = jax.tree.map(_placed, contents)
    if fields["pieces"] is not None:
        fields["pieces"] = Pieces(**fields["pieces"])
    if fields["paths"] is not None:
        fields["paths"] = PathEnsemble(**fields["paths"])
    return Landscape(grid=Grid(**grid), settings=settings, **_known(Landscape, fields))


def _known(kind: type, contents: dict[str, Any]) -> dict[str, Any]:
    """A later release may add a field without changing the meaning of the others."""
    return {field.name: contents[field.name] for field in dataclasses.fields(kind) if field.name in contents}


def _placed(leaf: Any) -> Any:
    return on_device(leaf) if isinstance(leaf, np.ndarray) else leaf
