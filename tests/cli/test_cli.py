import dataclasses
import pathlib
import runpy
import sys
import types

import jax
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._cli.command import main
from fmcjax._support.checks import warn

WELL = fmc.load(pathlib.Path(__file__).parents[1] / "data" / "format_1.npz")
SOURCE = """# Ornstein–Uhlenbeck
import fmcjax as fmc

def drift(x, t, params):
    return -params["k"] * x

def build(k=1.0):
    return fmc.Model(drift, [0], {"k": k})

model = build()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(SOURCE, encoding="utf-8")
    return tmp_path


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call to `simulate`, which answers with a saved result."""
    seen = []

    def simulate(model, grid, **options):
        seen.append(types.SimpleNamespace(model=model, grid=grid, **options))
        return WELL

    monkeypatch.setitem(vars(fmc), "simulate", simulate)
    return seen


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def test_a_users_model_runs_from_start_to_picture(folder, monkeypatch, capsys):
    command = "run own.py:model --param k=2 --D 0.1 --axis -1 1 21 --phi-max 0.3 --out r.npz --plot r.png"
    monkeypatch.setattr(sys, "argv", ["fmcjax", *command.split()])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("fmcjax", run_name="__main__")
    assert "converged" in capsys.readouterr().out
    result = fmc.load("r.npz")
    assert result.phi[7:14] == pytest.approx(result.grid.centres[0][7:14] ** 2, abs=0.01)
    assert (folder / "r.png").read_bytes().startswith(b"\x89PNG")


def test_options_reach_the_solver(calls, capsys):
    options = "--axis -2e0 1 30 --phases 8 --phi-max 0.1 --tolerance 0.05 --dt 1e-2 --seed 7 --checkpoint c --quiet"
    assert run(f"run driven-duffing --D 0.01 --param omega=2 {options}") == 0
    (call,) = calls
    assert (call.model.params["omega"], call.grid) == (2, fmc.Grid([(-2, 1, 30)], phases=8))
    assert (call.D, call.phi_max, call.tolerance, call.dt, call.checkpoint) == (0.01, 0.1, 0.05, 0.01, "c")
    assert (call.key, call.progress, capsys.readouterr().out) == (jax.random.key(7), False, "")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("name", ["model", "build"])
def test_a_model_file_may_come_from_windows(folder, calls, encoding, name):
    (folder / "own.py").write_text(SOURCE, encoding=encoding, newline="\r\n")
    assert run(f"run own.py:{name} --D 0.1 --param k=3") == 0
    assert (calls[0].model.params, calls[0].grid) == ({"k": 3}, None)


def test_a_model_file_imports_its_neighbours_and_is_not_the_main_program(folder, calls):
    (folder / "models").mkdir()
    (folder / "models" / "neighbour.py").write_text(SOURCE, encoding="utf-8")
    (folder / "models" / "top.py").write_text("from neighbour import model\nassert __name__ != '__main__'")
    assert run("run models/top.py:model --D 0.1") == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("duffing", "one of double-well, driven-duffing"),
        ("own.py", "file.py:name"),
        ("lost.py:model", "no file lost.py"),
        ("own.py:modle", "Its models are: model"),
        ("own.py:drift", "name a Model made of it"),
        ("own.py:fmc", "is a module"),
        ("own.py:model --param q=1", "no parameter 'q'"),
        ("own.py:model --param k=[1,2]", "same shape"),
        ("broken.py:model", "broken.py, line 2: NameError"),
        ("legacy.py:model", "line 1: this is not UTF-8"),
        ("double-well --param depth=1", "takes (tilt)"),
        ("double-well --param tilt", "expected NAME=VALUE"),
        ("driven-duffing --param omega=0", "ZeroDivisionError"),
        ("double-well --axis 1 0 5", "low < high"),
        ("double-well --phases 4", "Give --axis"),
        ("double-well --seed -1", "--seed must be"),
        ("double-well --out missing/r.npz", "does not exist"),
        ("double-well --checkpoint .", "is a folder"),
        ("double-well --plot r.bmp", "no known format"),
        ("double-well --out r.png --plot r.png", "different files"),
    ],
)
def test_bad_input_is_one_line_before_any_computing(folder, calls, capsys, arguments, cause):
    (folder / "broken.py").write_text("\nmodel = undefined")
    (folder / "legacy.py").write_text(SOURCE, encoding="cp1252")
    assert run(f"run {arguments} --D 0.1") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert calls == []


@pytest.mark.filterwarnings("default::fmcjax.TrustWarning")
def test_an_unconverged_result_is_saved_and_fails(monkeypatch, capsys):
    def simulate(*_, **__):
        warn("The budget ran out.")
        return dataclasses.replace(WELL, converged=False)

    monkeypatch.setitem(vars(fmc), "simulate", simulate)
    assert run("run double-well --D 0.02 --out r.npz --quiet") == 3
    assert not fmc.load("r.npz").converged
    assert capsys.readouterr().err.startswith("fmcjax: warning: The budget ran out.\n")


def test_an_interruption_says_how_to_resume(monkeypatch, capsys):
    def simulate(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setitem(vars(fmc), "simulate", simulate)
    assert run("run double-well --D 0.02 --checkpoint c.npz") == 130
    assert "again to resume" in capsys.readouterr().err


def test_paper_makes_its_folder_and_draws_there(monkeypatch):
    drawn = []
    figures = types.SimpleNamespace(draw_figures=lambda out, progress: drawn.append((out, out.is_dir(), progress)))
    monkeypatch.setitem(sys.modules, "fmcjax._cli.paper", figures)
    assert run("paper --out new/figures") == 0
    assert drawn == [(pathlib.Path("new/figures"), True, True)]


def test_rate_sets_the_theory_beside_the_simulation(tmp_path, capsys):
    out, picture = tmp_path / "rate.npz", tmp_path / "rate.png"
    assert main(["rate", "double-well", "--D", "0.05", "0.02", "--out", str(out), "--plot", str(picture)]) == 0
    rows = np.array([line.split() for line in capsys.readouterr().out.splitlines()[1:]], float)
    np.testing.assert_allclose(rows[:, 1], fmc.load(out).log_rate, atol=1e-3)
    np.testing.assert_allclose(rows[:, 3], np.log(2**0.5 / (2 * np.pi)) - 0.25 / rows[:, 0], atol=0.01)
    assert picture.stat().st_size > 0
    assert main(["rate", "double-well", "--D", "-1"]) == 2
