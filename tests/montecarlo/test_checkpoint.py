"""Runs that are killed, interrupted and extended."""

import contextlib
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from sampling import WELL, WELL_GRID, assert_matches, rms, simulate, well_density

import fmcjax as fmc
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._results.archive import read_archive

OPTIONS = {"tolerance": 0.025}
# With "midway" the process kills itself half-way through writing its third checkpoint.
PROGRAM = """
import os, signal, sys, jax, fmcjax as fmc
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.argv[2] == "midway":
    writes, fsync = [], os.fsync
    def die_on_the_third(descriptor):
        if os.path.isfile(descriptor):
            writes.append(descriptor)
        if len(writes) == 3:
            os.ftruncate(descriptor, 1000)
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)
    os.fsync = die_on_the_third
grid = fmc.Grid([(-1.8, 0.5, 115)])
fmc.simulate(fmc.models.double_well(), grid, D=0.01, key=jax.random.key(0), tolerance=0.025, checkpoint=sys.argv[1])
"""


@pytest.fixture(scope="module")
def unbroken():
    return simulate(WELL, WELL_GRID, 0.01, **OPTIONS)


def assert_identical(a, b):
    for name in ("log_density", "log_density_stderr", "log_rate", "steps"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))
    np.testing.assert_array_equal(a.pieces.phi, b.pieces.phi)


def stop_after_a_write(path, how):
    def stamp():
        return path.stat().st_mtime_ns if path.exists() else None

    before = stamp()
    process = subprocess.Popen([sys.executable, "-c", PROGRAM, path, "no"], stderr=subprocess.DEVNULL)
    try:
        while stamp() == before and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(how)
        return process.wait(timeout=120)
    finally:
        process.kill()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_a_run_killed_again_and_again_gives_the_result_of_an_unbroken_one(tmp_path, unbroken):
    path = tmp_path / "run.npz"
    midway = subprocess.run([sys.executable, "-c", PROGRAM, path, "midway"], stderr=subprocess.DEVNULL, timeout=300)
    assert midway.returncode == -signal.SIGKILL
    assert stop_after_a_write(path, signal.SIGKILL) == -signal.SIGKILL
    assert stop_after_a_write(path, signal.SIGINT) == -signal.SIGINT
    assert_identical(simulate(WELL, WELL_GRID, 0.01, checkpoint=path, **OPTIONS), unbroken)


@contextlib.contextmanager
def counting_stages(monkeypatch, interrupt_at=None):
    stages, stage = [], Sampler.stage

    def counted(sampler, climb):
        stages.append(sampler.running == sampler.settings.replicas)  # Not those of the survey or the check.
        if sum(stages) == interrupt_at:
            raise KeyboardInterrupt
        return stage(sampler, climb)

    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "stage", counted)
        yield stages


def test_ctrl_c_keeps_every_finished_stage(tmp_path, monkeypatch, unbroken):
    path = tmp_path / "run.npz"
    with counting_stages(monkeypatch, interrupt_at=8), pytest.raises(KeyboardInterrupt) as caught:
        simulate(WELL, WELL_GRID, 0.01, checkpoint=path, **OPTIONS)
    assert not caught.value.landscape.converged
    assert len(caught.value.landscape.pieces.shift) == 7
    with counting_stages(monkeypatch, interrupt_at=2), pytest.raises(KeyboardInterrupt) as caught:
        simulate(WELL, WELL_GRID, 0.01, checkpoint=path, **OPTIONS)
    assert len(caught.value.landscape.pieces.shift) == 8
    assert_identical(simulate(WELL, WELL_GRID, 0.01, checkpoint=path, **OPTIONS), unbroken)


def test_a_finished_run_goes_deeper_and_finer_without_starting_over(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    shallow = simulate(WELL, WELL_GRID, 0.01, checkpoint=path, phi_max=0.1, tolerance=0.1)
    with counting_stages(monkeypatch) as stages:
        assert_identical(simulate(WELL, WELL_GRID, 0.01, checkpoint=path, phi_max=0.1, tolerance=0.1), shallow)
        assert stages == []
        deep = simulate(WELL, WELL_GRID, 0.01, checkpoint=path, phi_max=0.2, tolerance=0.1)
        assert sum(stages) == len(deep.pieces.shift) - len(shallow.pieces.shift) > 0
    fine = simulate(WELL, WELL_GRID, 0.01, checkpoint=path, phi_max=0.2, tolerance=0.012)
    assert rms(fine.log_density_stderr) <= 0.012 < rms(deep.log_density_stderr)
    assert_matches(fine, well_density(0.01), 20)
    assert any("error bars leave out" in message for message in fine.messages)  # It kept the shallow run's step.


def test_the_checkpoint_of_another_run_is_refused_and_left_whole(tmp_path):
    path = tmp_path / "run.npz"
    simulate(WELL, WELL_GRID, 0.05, checkpoint=path, effort=1e6)
    stored = path.read_bytes()
    softer = fmc.Model(lambda x, t, params: x - 1.001 * x**3, [-1.0], WELL.params)
    others = {
        "its D is 0.05, not 0.04": {"D": 0.04},
        r"its params\['tilt'\] is 0.0, not 0.01": {"model": fmc.models.double_well(0.01)},
        "its drift is another function": {"model": softer},
        "its grid is": {"grid": fmc.Grid([(-1.8, 0.5, 100)])},
        "its key is": {"seed": 1},
    }
    for message, change in others.items():
        with pytest.raises(ValueError, match=message):
            simulate(**{"model": WELL, "grid": WELL_GRID, "D": 0.05, "checkpoint": path, "effort": 1e6} | change)
    assert path.read_bytes() == stored


@pytest.mark.parametrize("kind", ["text", "result", "truncated"])
def test_a_file_that_is_no_checkpoint_is_refused_and_left_whole(tmp_path, unbroken, kind):
    path = tmp_path / "run.npz"
    unbroken.save(path)
    stored = {"text": b"my notes", "result": path.read_bytes(), "truncated": path.read_bytes()[:900]}[kind]
    path.write_bytes(stored)
    with pytest.raises(ValueError, match=r"run\.npz"):
        simulate(WELL, WELL_GRID, 0.01, checkpoint=path)
    assert path.read_bytes() == stored


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_opens_and_goes_deeper(tmp_path, version):
    """The stored run ended at phi_max = 0.05."""
    path = shutil.copy(pathlib.Path(__file__).parents[1] / "data" / f"checkpoint_format_{version}.npz", tmp_path)
    stored = read_archive(path, "checkpoint")["basins"][0]["climb"]["stages"]
    result = simulate(WELL, WELL_GRID, 0.02, checkpoint=path, phi_max=0.15, effort=2e5, walkers=512)
    assert result.pieces.steps[: len(stored)].tolist() == [stage["steps"] for stage in stored]
    assert len(result.pieces.steps) > len(stored)
    assert_matches(result, well_density(0.02), 7.5, most=0.15)
