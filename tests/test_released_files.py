"""What a release wrote opens whole, and its checkpoints carry on. `released_runs.py` wrote the files."""

import json
import pathlib
import shutil

import numpy as np
import pytest
import released_runs as runs
from known import log_mean_time, log_reached
from sampling import assert_estimate, assert_matches, well_density

import fmcjax as fmc
from fmcjax._results.archive import read_archive

FOLDER = pathlib.Path(__file__).parent / "data" / "fe84788"
SHOWN = json.loads((FOLDER / "shown.json").read_text())


@pytest.mark.parametrize("name", SHOWN)
def test_a_result_opens_whole(name, tmp_path):
    result = fmc.load(FOLDER / f"{name}.npz")
    assert repr(result) == SHOWN[name]
    result.save(tmp_path / "again.npz")
    with np.load(FOLDER / f"{name}.npz") as stored, np.load(tmp_path / "again.npz") as again:
        for array in set(stored.files) - {"__fmcjax__"}:
            np.testing.assert_array_equal(again[array], stored[array], strict=True)


def stored(name, tmp_path):
    return fmc.load(FOLDER / f"{name}.npz"), shutil.copy(FOLDER / f"checkpoint_{name}.npz", tmp_path)


def assert_rounds_are_kept(name, path):
    old, new = (read_archive(each, "checkpoint")["rounds"] for each in (FOLDER / f"checkpoint_{name}.npz", path))
    for run, rounds in old.items():
        assert [each["steps"] for each in new[run][: len(rounds)]] == [each["steps"] for each in rounds]


def test_a_landscape_goes_deeper(tmp_path):
    before, path = stored("landscape", tmp_path)
    after = runs.landscape(phi_max=0.15, checkpoint=path)
    assert after.pieces.steps[:2].tolist() == before.pieces.steps.tolist()
    assert_matches(after, well_density(0.02, runs.GRID), 7.5, most=0.15)


def test_a_rate_carries_on(tmp_path):
    _, path = stored("escape_rate", tmp_path)
    after = runs.rate(tolerance=0.02, checkpoint=path)
    assert_rounds_are_kept("escape_rate", path)
    assert after.log_rate_stderr.max() <= 0.02
    exact = [-log_mean_time(lambda x: x**4 / 4 - x**2 / 2, D, -3, -1, 0.8) for D in (0.05, 0.02)]
    assert_estimate(after, after.log_rate, after.log_rate_stderr, exact)


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_deadline_carries_on(tmp_path):
    _, path = stored("deadline", tmp_path)
    after = runs.deadline(tolerance=0.025, checkpoint=path)
    assert_rounds_are_kept("deadline", path)
    assert after.log_probability_stderr[-1] <= 0.025
    assert_estimate(after, after.log_probability[-1], after.log_probability_stderr[-1], log_reached(-1, 0.2, 1, 2.0))


def test_a_mean_time_carries_on(tmp_path):
    _, path = stored("mean_time", tmp_path)
    after = runs.mean_time(tolerance=0.004, checkpoint=path)
    assert_rounds_are_kept("mean_time", path)
    assert after.log_mean_time_stderr <= 0.004
    assert_estimate(after, after.log_mean_time, after.log_mean_time_stderr, np.log(np.tanh(1)))
