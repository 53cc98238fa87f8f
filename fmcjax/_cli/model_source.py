"""The model that a command line names: a ready-made one, or one in the user's own file."""

import codecs
import contextlib
import copy
import importlib.util
import inspect
import re
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fmcjax import models
from fmcjax._problem.model import Map, Model
from fmcjax._support.types import Numbers


def ready_made() -> list[str]:
    return [name.replace("_", "-") for name in vars(models) if name in models.__all__ and "with_" not in name]


def find_model(source: str, parameters: dict[str, Numbers]) -> Model | Map:
    """The model of a ready-made name or of `file.py:name`, with `parameters` in place of its defaults."""
    if source.replace("_", "-") in ready_made():
        return _built(source, getattr(models, source.replace("-", "_")), parameters, None)
    file, _, name = source.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"There is no model {source!r}. Give file.py:name, or one of {', '.join(ready_made())}.")
    path = Path(file).expanduser()
    namespace = _run_file(path)
    if name not in namespace:
        found = [key for key, value in namespace.items() if isinstance(value, Model | Map)]
        raise ValueError(f"{path} defines no {name!r}." + f" Its models are: {', '.join(found)}." * bool(found))
    if isinstance(named := namespace[name], Model | Map):
        return _with_parameters(source, named, parameters)
    return _built(source, named, parameters, path)


def _built(source: str, builder: object, parameters: dict[str, Numbers], path: Path | None) -> Model | Map:
    needed = f"{source} must be a Model or a Map, or a function that returns one"
    if not callable(builder):
        raise TypeError(f"{needed}, but is a {type(builder).__name__}.")
    signature = inspect.signature(builder)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        remedy = "Set them with --param NAME=VALUE" + ", or if it is a drift, name a Model made of it" * bool(path)
        raise TypeError(f"{source} takes ({', '.join(signature.parameters)}): {error}. {remedy}.") from None
    with _blaming(path or source):
        model = builder(**parameters)
    if not isinstance(model, Model | Map):
        raise TypeError(f"{needed}, but returned a {type(model).__name__}.")
    return model


def _with_parameters(source: str, model: Model | Map, parameters: dict[str, Numbers]) -> Model | Map:
    known = model.params if isinstance(model.params, dict) else {}
    for name, value in parameters.items():
        if name not in known:
            raise ValueError(f"{source} has no parameter {name!r}. Its params name: {', '.join(known) or 'none'}.")
        if np.asarray(value).dtype.kind not in "bif" or np.asarray(value).shape != np.shape(known[name]):
            raise ValueError(f"--param {name} must be numbers of the same shape as {known[name]}, got {value!r}.")
    if parameters:
        model = copy.copy(model)
        # Promoted, so that A=1 stays a real number.
        model.params = known | {name: value + np.zeros_like(known[name]) for name, value in parameters.items()}
    return model


def _run_file(path: Path) -> dict[str, object]:
    """Run a file as Python runs a script, so that it can import its neighbours, but not as `__main__`."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    text = _decoded(path)
    module = sys.modules["_fmcjax_model"] = types.ModuleType("_fmcjax_model")  # dataclasses look their module up.
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))
    with _blaming(path):
        exec(compile(text, str(path), "exec"), vars(module))
    return vars(module)


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    try:
        # Python refuses UTF-16 and UTF-32 source, but Windows tools write it, and the mark leaves no doubt.
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return data.decode("utf-32")
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16")
        if b"\0" not in data:
            return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeError):
        pass
    line = re.split("[\0\ufffd]", data.decode(errors="replace"))[0].count("\n") + 1
    raise ValueError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.")


@contextlib.contextmanager
def _blaming(path: Path | str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line that says where."""
    try:
        yield
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
