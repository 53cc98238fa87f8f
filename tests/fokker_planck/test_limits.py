"""What the solver refuses, how it reports a failure, and the order of its scheme."""

import itertools

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._fokker_planck import effort, refine
from fmcjax._fokker_planck.domain import find_domain
from fmcjax._fokker_planck.problem import pose
from fmcjax._fokker_planck.splitting import levels as splitting
from fmcjax._fokker_planck.volumes import grading
from fmcjax._fokker_planck.volumes import levels as volumes
from fmcjax._noiseless.basins import named_attractors
from fmcjax._support import late_progress
from fmcjax._support.precision import x64

WELL, LINE, PLANE = fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 23)]), fmc.Grid([(-1.0, 1.0, 10)] * 2)


def decay(x, t, params):
    return -x


def kicked(x, t, params):
    return -x + 1e3 * ((t - 1.03) % 5 < 1e-4)


def rattled(x, t, params):
    return -x + 0.1 * (t % 0.001 < 0.0005)


def exchanged(x, t, params):
    return x[::-1] - x


def flickering(x, t, params):
    return jnp.array([2 + jnp.cos(t)])


@pytest.mark.parametrize(
    ("model", "grid", "D", "error", "message"),
    [
        (fmc.models.logistic_map(), LINE, 0.01, TypeError, "Map.*simulate"),
        (fmc.Model(decay, [0.0] * 3), fmc.Grid([(-1, 1, 4)] * 3), 0.01, ValueError, "dimensions.*simulate"),
        (WELL, fmc.Grid(LINE.axes, coordinates=jnp.sum), 0.01, ValueError, "coordinates.*simulate"),
        (WELL, None, 0.01, TypeError, "grid must be a Grid"),
        (WELL, LINE, -1.0, ValueError, "D must be positive"),
        (WELL, LINE, 1e-14, ValueError, "too fine.*simulate"),
        (fmc.Model(kicked, [0.0], period=5.0), LINE, 0.01, ValueError, "too fine.*pulse"),
        (fmc.Model(rattled, [0.0], period=5.0), LINE, 0.01, ValueError, "too many jumps.*simulate"),
        (fmc.Model(exchanged, [0.0, 0.0], noise=[[1.0], [-1.0]]), PLANE, 0.01, ValueError, "conserves.*simulate"),
        (fmc.Model(decay, [0.0, 0.0], noise=[[1.0], [1.0]], bounds=[(-1, 1), None]), PLANE, 0.01, ValueError, "both"),
        (fmc.Model(decay, [0.0, 0.0], noise=[0.0, 1.0]), PLANE, 0.01, ValueError, "does not reach component 0"),
        (fmc.Model(decay, [0.0], None, flickering, 2 * np.pi, "ito"), LINE, 0.01, ValueError, "on time.*simulate"),
        (fmc.Model(lambda x, t, _: -jnp.log(1 + x), [0.0]), LINE, 0.01, ValueError, "drift is not finite"),
        (fmc.Model(lambda x, t, _: 1 - jnp.sqrt(x + 1.799999), [-0.8]), LINE, 0.01, ValueError, "drift is not finite"),
    ],
)
def test_refusals(model, grid, D, error, message):
    with pytest.raises(error, match=message):
        fmc.solve_fokker_planck(model, grid, D=D)


@pytest.mark.parametrize(("budget", "message"), [(1.0, "still changing"), (6e7, "estimated errors")])
def test_running_out_of_work_is_reported(monkeypatch, budget, message):
    monkeypatch.setattr(refine, "_MOST_WORK", budget)
    monkeypatch.setattr(refine, "schemes", lambda problem: [splitting.levels])
    with pytest.warns(fmc.TrustWarning, match=message) as caught:
        result = fmc.solve_fokker_planck(WELL, LINE, D=0.005)
    assert not result.converged
    assert result.messages[0] == str(caught[0].message)


def first_levels(scheme, model, grid, D):
    (attractor,) = named_attractors(model, grid)
    with np.errstate(all="ignore"):
        problem = pose(model, grid, find_domain(model, grid, [attractor]), D, attractor, [], [])
        levels = itertools.islice(scheme(problem, effort.Effort(1e10, late_progress.LateProgress(False, ""))), 3)
        return [level.measurement for level in levels]


def test_the_split_steps_are_of_second_order():
    rates = [each.log_fluxes.item() for each in first_levels(splitting.levels, WELL, LINE, 0.02)]
    errors = np.abs(np.array(rates) + np.log(1.23137e6))
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.25)


def test_the_volumes_are_of_more_than_third_order_across_a_flow(monkeypatch):
    monkeypatch.setattr(grading, "_MOST_IN_A_PLANE", 1600)
    (model, phi), grid = known.EXACT["rotating"], fmc.Grid([(-0.7, 0.7, 10), (-1.0, 1.0, 10)])
    expected = known.cell_average(lambda x, y: -phi(x, y) / 0.01, grid, order=16)
    near = expected > expected.max() - 15
    _, coarse, fine = (
        np.abs(each.log_density[..., 0] - expected)[near].mean()
        for each in first_levels(volumes.steady_levels, model, grid, 0.01)
    )
    assert coarse > 8 * fine


@pytest.mark.parametrize(("quiet", "progress", "shown"), [(0.0, True, True), (0.0, False, False), (1e3, True, False)])
def test_only_a_long_solve_shows_progress(monkeypatch, capsys, quiet, progress, shown):
    monkeypatch.setattr(late_progress, "_SILENCE", quiet)
    fmc.solve_fokker_planck(WELL, LINE, D=0.03, progress=progress)
    assert ("solving around the fixed point" in capsys.readouterr().err) == shown


def test_new_numbers_compile_nothing(caplog):
    def drift(x, t, tilt):
        return x - x**3 + tilt

    first, second = fmc.Model(drift, [-1.0], 0.0), fmc.Model(drift, [-1.0], 0.02)
    fmc.solve_fokker_planck(first, LINE, D=0.03)
    with jax.log_compiles():
        fmc.solve_fokker_planck(second, LINE, D=0.02)
    assert "XLA compilation" not in caplog.text


def test_the_result_has_the_callers_precision_and_survives_a_file(tmp_path):
    with x64(True):
        assert fmc.solve_fokker_planck(WELL, LINE, D=0.03).log_density.dtype == np.float64
    result = fmc.solve_fokker_planck(WELL, LINE, D=0.03)
    assert isinstance(result.log_density, jax.Array)
    assert result.log_density.dtype == np.float32
    result.save(tmp_path / "well.npz")
    assert fmc.compare(fmc.load(tmp_path / "well.npz"), result).max == 0
