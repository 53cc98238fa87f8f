"""How `simulate` treats its caller: input, repeatability and compilation."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import WELL, WELL_GRID, assert_matches, compilations, simulate, well_density

import fmcjax as fmc
from fmcjax._montecarlo.climbing import replicas
from fmcjax._support.precision import x64

X = WELL_GRID.centres[0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"D": 0}, ValueError, "D must be positive"),
        ({"D": -0.1}, ValueError, "D must be positive"),
        ({"D": np.nan}, ValueError, "D must be positive"),
        ({"D": [0.1, 0.2]}, TypeError, "D must be one real number"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(jax.random.key(0))}, TypeError, "one JAX random key"),
        ({"dt": 1.5}, ValueError, "blow up"),
        ({"phi_max": -1}, ValueError, "phi_max"),
        ({"reinjection": "mirror"}, ValueError, "'measured', 'analytic'"),
        ({"levels": (0.1, 0.05)}, ValueError, "must rise"),
        ({"levels": (0.05, 0.1), "level_gap": 0.1}, ValueError, "not both"),
        ({"replicas": 1}, ValueError, "replicas must be at least"),
        ({"devices": 2}, TypeError, "jax.devices"),
        ({"checkpoint": "no/such/folder/run.npz"}, OSError, "does not exist"),
        ({"grid": fmc.Grid([(-2, 2, 10**9)])}, ValueError, "too large for memory"),
        ({"grid": fmc.Grid([(0, 2, 50)])}, ValueError, "outside"),
        ({"model": WELL.drift}, TypeError, "needs a Model"),
        ({"model": fmc.Model(lambda x, t, _: -x, np.zeros(4)), "grid": None}, ValueError, "up to 3 dimensions"),
    ],
)
def test_bad_input_names_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        fmc.simulate(**{"model": WELL, "grid": WELL_GRID, "D": 0.02, "key": jax.random.key(0)} | options)


@pytest.mark.parametrize(
    "transform", [jax.jit, lambda f: lambda D: jax.vmap(f)(jnp.array([D])), lambda f: lambda D: jax.jit(lambda: f(D))()]
)
def test_it_refuses_to_be_traced(transform):
    with pytest.raises(TypeError, match=r"fmcjax\.stages"):
        transform(lambda D: simulate(WELL, WELL_GRID, D).log_rate)(0.02)


def test_time_scales_too_far_apart_to_finish_are_refused():
    model = fmc.Model(lambda x, t, _: -x * jnp.array([1.0, 1e6]), [0.0, 0.0], noise=[1.0, 1e3])
    with pytest.raises(ValueError, match="time scales are too far apart"):
        simulate(model, fmc.Grid([(-1, 1, 40)] * 2), 0.01)


def test_a_grid_too_coarse_to_refine_names_the_cells_needed():
    model = fmc.Model(lambda x, t, _: -x, np.zeros(3))
    with pytest.raises(ValueError, match=r"needs \d+ × \d+ × \d+ cells"):
        simulate(model, fmc.Grid([(-1, 1, 20)] * 3), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.4, "effort": 1e6}, "time step"),
        ({"level_gap": 0.4, "effort": 1e6}, "too far apart"),
        ({"max_steps": 1e7}, "stopped"),
    ],
)
def test_a_run_that_fails_says_why_and_keeps_what_it_has(options, message):
    with pytest.warns(fmc.TrustWarning) as caught:
        result = simulate(WELL, WELL_GRID, 0.01, **options)
    assert any(message in str(warning.message) for warning in caught)
    assert not result.converged
    assert message in repr(result)
    assert np.isfinite(result.log_density[np.abs(X + 1) < 0.1]).all()


def test_an_equation_that_is_not_finite_on_the_grid_is_reported():
    model = fmc.Model(lambda x, t, _: 1 - jnp.sqrt(x), [1.0])
    with pytest.warns(fmc.TrustWarning, match="stopped being finite"):
        assert not simulate(model, fmc.Grid([(-1, 6, 140)]), 0.05, effort=1e6).converged


def test_pieces_that_disagree_are_reported(monkeypatch):
    """Claiming twice the crossings puts each piece ln 2 away from the last."""
    honest = replicas.OnThreads.run

    def inflated(*arguments):
        report, placed = honest(*arguments)
        return report._replace(counts=report.counts._replace(crossings=2 * report.counts.crossings)), placed

    monkeypatch.setattr(replicas.OnThreads, "run", inflated)
    with pytest.warns(fmc.TrustWarning, match="disagrees with those before it"):
        assert not simulate(WELL, WELL_GRID, 0.02, effort=2e6).converged


def test_plain_python_input_and_a_far_start_just_work():
    model = fmc.Model(WELL.drift, (-1.75,), {"tilt": 0}, noise=[1])
    grid = fmc.Grid(np.array([[-1.8, 0.5, 115]]))
    result = fmc.simulate(model, grid, D=np.float64(0.02), key=jax.random.PRNGKey(0), effort=2e6, progress=False)
    assert_matches(result, well_density(0.02), 13)


def test_float64_is_used_where_it_is_switched_on():
    with x64(True):
        result = simulate(WELL, WELL_GRID, 0.02, effort=2e6)
    assert result.log_density.dtype == np.float64
    assert_matches(result, well_density(0.02), 13)


def test_one_key_gives_one_result_on_any_number_of_cores(monkeypatch):
    results = []
    for cores, seed in ((1, 0), (5, 0), (5, 1)):
        monkeypatch.setattr(replicas, "cores", lambda cores=cores: cores)
        results.append(simulate(WELL, WELL_GRID, 0.05, seed, effort=1e6).log_density)
    np.testing.assert_array_equal(results[0], results[1])
    assert not np.array_equal(results[1], results[2], equal_nan=True)


def test_the_kernel_compiles_once_and_new_values_compile_nothing(caplog):
    def drift(x, t, params):
        return x - params["b"] * x**3 + 0.1 * jnp.cos(params["omega"] * t)

    def run(b, omega, D):
        model = fmc.Model(drift, [-1.0], {"b": b, "omega": omega}, period=2 * np.pi / omega)
        simulate(model, fmc.Grid([(-1.8, 0.6, 60)], phases=16), D, effort=2e6)

    with compilations(caplog) as first:
        run(1.0, 1.0, 0.05)
    assert sum("run_replica" in name for name in first) == 1
    with compilations(caplog) as second:
        run(np.float32(1.2), 1.5, 0.02)
    assert second == []


def test_ctrl_c_that_python_drops_during_garbage_collection_still_stops_the_run():
    class Doomed:
        def __del__(self):
            raise KeyboardInterrupt

    def drift(x, t, _):
        doomed.clear()
        return x - x**3

    doomed, hook = [], sys.unraisablehook
    model = fmc.Model(drift, [-1.0])
    doomed.append(Doomed())
    with pytest.raises(KeyboardInterrupt):
        simulate(model, WELL_GRID, 0.02)
    assert sys.unraisablehook is hook


def test_the_progress_bar_counts_stages(capsys):
    fmc.simulate(WELL, WELL_GRID, D=0.05, key=jax.random.key(0), effort=1e6)
    shown = capsys.readouterr().err
    assert "surveying" in shown
    assert "round 1" in shown
