"""Callbacks, a missing CPU back end, narrow encodings and logs."""

import dataclasses
import io
import pathlib
import sys
import time
import types

import jax
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._cli import command
from fmcjax._problem.evaluation import linearise
from fmcjax._support import progress
from fmcjax._support.checks import warn

WELL, GRID = fmc.models.double_well(), fmc.Grid([(-2, 0.6, 26)])


@pytest.mark.parametrize("dtype", [None, np.float32, np.float64])
@pytest.mark.parametrize(
    "solve",
    [
        lambda model: fmc.simulate(model, GRID, D=0.04, key=jax.random.key(0)),
        lambda model: fmc.solve_fokker_planck(model, GRID, D=0.04),
        lambda model: fmc.solve_hamiltonian(model, GRID),
        fmc.optimal_path,
    ],
)
def test_a_callback_is_refused_with_a_remedy(solve, dtype):
    def drift(x, t, params):
        shape = jax.ShapeDtypeStruct(x.shape, dtype or x.dtype)
        return jax.pure_callback(lambda y: np.asarray(-y, shape.dtype), shape, x, vmap_method="expand_dims")

    with pytest.raises(ValueError, match=r"pure_callback.*jnp\.interp"):
        solve(fmc.Model(drift, [0.0]))


def only(device, monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return [device]

    monkeypatch.setattr(jax, "local_devices", local_devices)


def test_without_a_cpu_back_end_the_default_device_works_in_float64(monkeypatch):
    only(jax.devices()[0], monkeypatch)
    assert linearise(WELL, np.array([[0.1]])).drift == pytest.approx(0.099, abs=1e-16)


def test_a_tpu_without_a_cpu_back_end_says_what_to_set(monkeypatch):
    only(types.SimpleNamespace(platform="tpu"), monkeypatch)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=tpu,cpu"):
        fmc.optimal_path(WELL)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_warnings_and_errors_print_on_a_narrow_stream(encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    result = fmc.load(pathlib.Path(__file__).parents[1] / "data" / "format_1.npz")
    print(dataclasses.replace(result, messages=("σ → 0 where Φ₁ = −1.",)))
    with pytest.warns(fmc.TrustWarning) as caught:
        warn("ρ is small.")
    print(caught[0].message)
    assert command.main(["run", "Φ.py:model", "--D", "1"]) == 2
    shown = stream.buffer.getvalue().decode(encoding)
    assert all(text in shown for text in ("sigma -> 0 where Phi1 = -1.", "rho is small", "no file Phi.py"))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown_on(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.progress_bar(True, "surveying") as bar:
        for number in range(1, 50):
            bar.reset(total=4)
            bar.set_description(f"round {number}")
            bar.update()
    return stream.getvalue()


def test_a_log_gets_a_line_now_and_then(monkeypatch):
    assert shown_on(io.StringIO(), monkeypatch) == "surveying\nround 1\n"
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    assert "round 49" in shown_on(io.StringIO(), monkeypatch)


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_terminals_and_notebooks_keep_their_bar(stream, monkeypatch):
    assert "\rround 49:   0%|" in shown_on(stream(), monkeypatch)


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_progress_goes_on_while_the_work_is_silent(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", shown := stream())
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_REFRESHES", 0.01)
    with progress.progress_bar(True, "scouting"):
        for _ in range(1000):
            if shown.getvalue().count("scouting") < 4:
                time.sleep(0.01)
    assert shown.getvalue().count("scouting") >= 4


def test_a_count_never_passes_its_total(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.progress_bar(True, "round 1") as bar:
        bar.reset(total=2)
        for _ in range(5):
            bar.update()
        assert bar.n == bar.total == 5
