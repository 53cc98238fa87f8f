"""Nested data in one versioned `.npz` file that plain NumPy reads. `docs/file-format.md` describes it."""

import contextlib
import importlib.metadata
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

FORMAT_VERSION = 2
_MANIFEST = "__fmcjax__"
# What zipfile, zlib, json and NumPy raise between them for bytes that are cut short or altered.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError)

PathLike = str | os.PathLike[str]


class UnwritableError(OSError, ValueError):
    """A path that cannot be written: a bad argument and a matter of the file system, so either handler sees it."""


def check_writable(path: PathLike) -> None:
    """Raise now what writing to `path` would raise after the computing."""
    target = _resolved(path)
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise UnwritableError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise UnwritableError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise UnwritableError(f"Cannot write {path}: it is not an ordinary file. Choose another name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise UnwritableError(f"Cannot write {path}: it is read-only. Choose another name.")
    probe = _temporary_beside(target)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise UnwritableError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None


@contextlib.contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is whole and on the disk, or not at all."""
    check_writable(path)
    target = _resolved(path)
    temporary = _temporary_beside(target)
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # There may be no earlier file, and some file systems have no modes.
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is unchanged."
        raise OSError(error.errno, message) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(path: PathLike, kind: str, contents: dict[str, Any]) -> None:
    """Write nested dicts, lists and tuples of `None`, numbers, strings and arrays to exactly `path`."""
    arrays: dict[str, np.ndarray] = {}
    manifest = {
        "format": FORMAT_VERSION,
        "kind": kind,
        "versions": library_versions(),
        "contents": _encode(contents, (), arrays),
    }
    arrays[_MANIFEST] = np.array(json.dumps(manifest, allow_nan=False))
    # np.savez would mistake an array named "file" for its own argument.
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike, kind: str) -> dict[str, Any]:
    """The contents of a file that must be of this `kind`."""
    found, contents = open_archive(path)
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}. Open a result with fmcjax.load.")
    return contents


def open_archive(path: PathLike) -> tuple[str, dict[str, Any]]:
    """The kind and the contents that `write_archive` was given, with NumPy arrays for arrays of any library."""
    with _resolved(path).open("rb") as file:
        start = file.read(2)
        if not b"PK".startswith(start):
            raise ValueError(f"{path} is not an fmcjax file: it is not an .npz archive.")
        with _reporting_damage(path):
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
        if _MANIFEST not in arrays.files:
            raise ValueError(f"{path} is an archive, but not an fmcjax file. Try numpy.load.")
        with _reporting_damage(path):
            manifest = json.loads(arrays[_MANIFEST].item())
            version, found, writer = int(manifest["format"]), manifest.get("kind"), manifest.get("versions", {})
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, from fmcjax {writer.get('fmcjax')}, and this release reads up "
                f"to version {FORMAT_VERSION}. Upgrade fmcjax."
            )
        with _reporting_damage(path):
            return str(found), _decode(manifest["contents"], arrays)


def plain(value: Any) -> Any:
    """`value` in the types that an archive holds. An odd setting is no reason to lose a result, so it becomes text."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(value)
    if value is None or isinstance(value, int | float | str | np.ndarray | np.generic | jax.Array):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if jax.tree_util.all_leaves([value]):
        return getattr(value, "__name__", str(value))
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    return {jax.tree_util.keystr(place, simple=True): plain(child) for place, child in children}


def library_versions() -> dict[str, str]:
    try:
        own = importlib.metadata.version("fmcjax")
    except importlib.metadata.PackageNotFoundError:  # Imported from a checkout that was never installed.
        own = "unknown"
    return {"fmcjax": own, "jax": jax.__version__, "numpy": np.__version__}


def _resolved(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, as a string or a pathlib.Path, got {path!r}.")
    return Path(path).expanduser().resolve()


def _temporary_beside(target: Path) -> Path:
    """In the same folder, since a rename is atomic only within one file system."""
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


@contextlib.contextmanager
def _reporting_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy or compute it again.") from error


def _encode(value: object, place: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    """The JSON form of `value`. Its arrays go into `arrays`, named after their place."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        # Escaping the separator keeps the names of different places apart.
        name = "/".join(part.replace("%", "%25").replace("/", "%2F") for part in place)
        arrays[name] = np.asarray(value)
        if arrays[name].dtype.kind not in "biufcSU":
            raise TypeError(f"Cannot save {name}: NumPy cannot store the dtype {value.dtype} without pickle.")
        return {"scalar" if isinstance(value, np.generic) else "array": name}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        items = [_encode(item, (*place, str(index)), arrays) for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(item, (*place, key), arrays) for key, item in value.items()}}
    raise TypeError(
        f"Cannot save {'/'.join(place)}, which is {value!r}. Use numbers, strings, arrays, lists, tuples and dicts "
        "with strings for keys."
    )


def _decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match node:
        case {"array": name}:
            return arrays[name]
        case {"scalar": name}:
            return arrays[name][()]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
        case {"dict": items}:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case list():
            return [_decode(item, arrays) for item in node]
    return node
