import errno
import json
import os
import stat

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fmcjax._results import archive
from fmcjax._results.archive import check_writable, read_archive, write_archive

NAMES = st.sampled_from(["a", "b", "a/b", "a%2Fb", "0", "file", "dict", "array", "Φ", ""])
LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.floats(width=32).map(np.float32)
    | st.text()
    | arrays(st.sampled_from(["f4", "f8", "u4", "i8", "?"]), array_shapes(min_dims=0, min_side=0, max_side=2))
)
TREES = st.recursive(
    LEAVES, lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(NAMES, inner), max_leaves=8
)


def assert_same(a, b):
    assert type(a) is type(b)
    if isinstance(a, dict):
        assert list(a) == list(b)
        assert_same(list(a.values()), list(b.values()))
    elif isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same(x, y)
    elif isinstance(a, np.ndarray | np.generic):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
    else:
        assert repr(a) == repr(b)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "run"
    write_archive(path, "landscape", {"x": jnp.arange(500.0), "inner": {"y": np.ones(2)}})
    return path


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(contents=st.dictionaries(NAMES, TREES))
def test_contents_round_trip_exactly(tmp_path_factory, contents):
    path = tmp_path_factory.getbasetemp() / "round_trip.npz"
    write_archive(path, "checkpoint", contents)
    assert_same(read_archive(path, "checkpoint"), contents)


def test_plain_numpy_reads_the_file_at_exactly_the_path_given(saved):
    assert os.listdir(saved.parent) == ["run"]
    with np.load(saved, allow_pickle=False) as data:
        assert (data["x"][-1], data["inner/y"].tolist()) == (499, [1, 1])
        manifest = json.loads(data["__fmcjax__"].item())
    assert (manifest["format"], set(manifest["versions"])) == (2, {"fmcjax", "jax", "numpy"})


def test_permissions_are_the_usual_ones_and_survive_rewriting(saved):
    usual = saved.with_name("usual")
    usual.touch()
    assert saved.stat().st_mode == usual.stat().st_mode
    saved.chmod(0o600)
    write_archive(saved, "landscape", {})
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600


def test_writing_follows_a_link(saved):
    link = saved.with_name("link")
    link.symlink_to(saved)
    write_archive(link, "landscape", {"new": 1})
    assert read_archive(saved, "landscape") == {"new": 1}


def test_every_truncation_is_reported(saved):
    whole = saved.read_bytes()
    for length in [0, 1, *range(2, len(whole), 37)]:
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            read_archive(saved, "landscape")


def test_an_altered_byte_is_reported(saved):
    data = bytearray(saved.read_bytes())
    data[300] ^= 0xFF
    saved.write_bytes(data)
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_archive(saved, "landscape")


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "text.npz").write_text("x,phi\n")
    for name in ("other.npz", "text.npz"):
        with pytest.raises(ValueError, match="not an fmcjax file"):
            read_archive(tmp_path / name, "landscape")


def test_the_wrong_kind_is_refused(saved):
    with pytest.raises(ValueError, match="holds a landscape, not a checkpoint"):
        read_archive(saved, "checkpoint")


def test_a_newer_format_is_refused(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 3)
        write_archive(saved, "landscape", {})
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        read_archive(saved, "landscape")


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file_and_no_litter(saved, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure), match="No space left.*unchanged" if failure.args else None):
        write_archive(saved, "landscape", {"x": 1})
    assert (saved.read_bytes(), os.listdir(saved.parent)) == (before, ["run"])


@pytest.mark.parametrize("value", [print, {1: 2}, np.array([None])])
def test_what_needs_pickle_is_refused_by_name(saved, value):
    with pytest.raises(TypeError, match="Cannot save settings/odd"):
        write_archive(saved, "landscape", {"settings": {"odd": value}})


@pytest.mark.parametrize(("name", "cause"), [("missing/run", "does not exist"), ("", "folder"), ("new/", "folder")])
def test_unwritable_paths_are_named(tmp_path, name, cause):
    with pytest.raises(ValueError, match=cause):
        check_writable(f"{tmp_path}/{name}")


def test_a_folder_without_permission_is_named(tmp_path):
    tmp_path.chmod(0o500)
    if os.access(tmp_path, os.W_OK):
        pytest.skip("This user may write anywhere.")
    with pytest.raises(OSError, match="Permission denied"):
        check_writable(tmp_path / "run")
