"""Flat results as pytrees and as files."""

import dataclasses

import jax
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._results.archive import write_archive
from fmcjax._results.record import Record

X = np.arange(6.0).reshape(3, 2)
PATH = fmc.OptimalPath(action=0.25, t=X[:, 0], x=X, momentum=X, control=X, converged=False, messages=("Why.",))
CONTROL = fmc.control.Control(t=X[:, 0], u=X, start=X[0], energy=0.5, converged=False, messages=("Why.",))
ENSEMBLE = fmc.PathEnsemble(t=X[:, 0], x=X[None], noise=X[None], weights=X[0, 1:], arrival=X[0, :1], replica=X[0, :1])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Holder(Record, kind="holder of others"):
    parts: tuple[Record, ...]
    optional: Record | None = None
    messages: tuple[str, ...] = ()


@pytest.mark.parametrize("result", [PATH, CONTROL, Holder(parts=(PATH, PATH)), Holder(parts=(), optional=ENSEMBLE)])
def test_a_saved_result_comes_back(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = fmc.load(tmp_path / "result.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    jax.tree.map(np.testing.assert_array_equal, loaded, result)
    assert loaded.messages == result.messages
    assert all(part.messages == PATH.messages for part in getattr(loaded, "parts", ()))


def test_messages_are_no_part_of_the_tree():
    assert jax.tree.structure(PATH) == jax.tree.structure(dataclasses.replace(PATH, messages=()))
    assert jax.jit(lambda path: path)(PATH).messages == ()


def test_a_file_of_an_unknown_kind_or_with_a_field_missing_is_refused(tmp_path):
    for kind, reason in (("novelty", "Upgrade fmcjax"), ("control", "does not hold a whole control")):
        write_archive(tmp_path / "odd.npz", kind, {"t": X})
        with pytest.raises(ValueError, match=reason):
            fmc.load(tmp_path / "odd.npz")
