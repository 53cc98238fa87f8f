"""`solve_hamiltonian` on models whose density is known exactly."""

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest

import fmcjax as fmc


def _well_in_any_units(x, t, params):
    y = (x - params["origin"]) / params["length"]
    return (y - y**3) * params["length"] / params["time"]


def well(length=1.0, time=1.0, origin=0.0):
    params = {"length": length, "time": time, "origin": origin}
    model = fmc.Model(_well_in_any_units, [origin - length], params, noise=[length / time**0.5])
    return fmc.solve_hamiltonian(model, fmc.Grid([(origin - 1.8 * length, origin + 0.5 * length, 115)]))


@pytest.fixture(scope="module")
def double_well():
    return well()


def test_double_well_action_and_barrier(double_well):
    (x,) = double_well.grid.centres
    np.testing.assert_allclose(double_well.action, np.where(x < 0, (x**2 - 1) ** 2 / 4, 0.25), atol=1e-5, rtol=0)
    assert double_well.barrier == pytest.approx(0.25, abs=1e-6)
    assert double_well.converged
    assert double_well.rays == double_well.caustics == double_well.switching_lines() == ()


def test_action_at_takes_numbers_and_states_and_is_nan_off_the_grid(double_well):
    assert double_well.action_at(-0.5).shape == double_well.action_at([-0.5]).shape == ()
    np.testing.assert_allclose(double_well.action_at([-1.0, 0.0, 0.7, np.nan]), [0, 0.25, np.nan, np.nan], atol=1e-6)


def test_double_well_density_holds_on_both_sides_of_the_barrier(double_well):
    result = double_well.landscape(0.002)
    exact = known.cell_average(known.double_well_with_escape(0.002, 0.5), double_well.grid)
    (x,) = double_well.grid.centres
    error = np.where(x > -1.3, np.abs(result.log_density - exact), 0)  # Further left the closed form carries a current.
    assert error[~result.unreliable].max() < 0.15
    assert error[x < -0.2].max() < 2e-3
    assert result.unreliable[np.argmax(error)]
    assert result.unreliable.mean() < 0.12


def test_double_well_rate_converges_on_the_mean_passage_time(double_well):
    times = {0.05: 709.48, 0.02: 1.23137e6, 0.01: 3.24957e11, 0.005: 2.32121e22}
    for D, time in times.items():
        result = double_well.landscape(D)
        assert 0 < result.log_rate + np.log(time) < 2 * D
        assert (result.escape, result.messages) == ("edge", ())


def test_double_well_escapes_by_its_relaxation_reversed(double_well):
    path = double_well.escape_path()
    x = np.asarray(path.x[:, 0])
    assert (x[0], x[-1]) == pytest.approx((-1, 0), abs=5e-3)
    np.testing.assert_allclose(path.control[:, 0], 2 * (x**3 - x), atol=1e-3)
    np.testing.assert_allclose(np.gradient(x, path.t), x**3 - x, atol=2e-3)


def test_results_suit_a_float32_caller(double_well):
    assert not jax.config.jax_enable_x64
    result = double_well.landscape(0.01)
    for array in (double_well.action, result.log_density, double_well.escape_path().x):
        assert isinstance(array, jax.Array)
        assert array.dtype == jnp.float32
    assert (result.solver, result.period, result.unreliable.dtype) == ("theory", None, bool)


@pytest.mark.parametrize("units", [(1e-6, 1e3, 0.0), (1e4, 1e-3, 0.0), (1.0, 1.0, 1e5)])
def test_units_change_nothing(double_well, units):
    length, time, _ = units
    scaled = well(*units)
    np.testing.assert_allclose(scaled.action, double_well.action, atol=1e-6)
    a, b = scaled.landscape(0.01), double_well.landscape(0.01)
    np.testing.assert_allclose(a.log_density + np.log(length), b.log_density, atol=2e-3)
    assert a.log_rate + np.log(time) == pytest.approx(b.log_rate, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "axes", "barrier"),
    [
        pytest.param("rotating", [(-1, 1, 40), (-1, 1, 40)], np.inf, marks=pytest.mark.slow),
        ("limit_cycle", [(-1.6, 1.6, 41), (-1.6, 1.6, 41)], np.inf),
        pytest.param("inertial", [(-1.8, 0.5, 46), (-1, 1, 40)], 0.25, marks=pytest.mark.slow),
    ],
)
def test_planar_closed_forms(name, axes, barrier):
    (model, phi), grid = known.EXACT[name], fmc.Grid(axes)
    theory = fmc.solve_hamiltonian(model, grid)
    x, y = np.meshgrid(*grid.centres, indexing="ij")
    below = (phi(x, y) < barrier) & ((x < 0) | np.isinf(barrier))
    np.testing.assert_allclose(theory.action[below], phi(x, y)[below], atol=1e-5, rtol=0)
    assert theory.barrier == pytest.approx(barrier, abs=1e-6)

    result = theory.landscape(0.01)
    error = result.log_density - known.cell_average(lambda x, y: -phi(x, y) / 0.01, grid)
    assert np.ptp(error[below & (phi(x, y) < 1)]) < 0.02
    if np.isinf(barrier):
        assert np.isnan(result.log_rate)
        assert "no boundary" in result.messages[0]
        with pytest.raises(ValueError, match="optimal_path"):
            theory.escape_path()
    else:  # Kramers' rate at a damping of 1.
        assert result.log_rate == pytest.approx(np.log((5**0.5 - 1) / 2 * 2**0.5 / (2 * np.pi)) - 25, abs=0.01)


@pytest.mark.parametrize(("calculus", "c"), [pytest.param("ito", 1, marks=pytest.mark.slow), ("stratonovich", 0.5)])
def test_state_dependent_noise_enters_the_prefactor(calculus, c):
    model = fmc.Model(lambda x, t, _: -x, [0.0], noise=lambda x, t, _: jnp.sqrt(1 + 0.3 * x**2), calculus=calculus)
    grid = fmc.Grid([(-3, 3, 60)])
    exact = known.cell_average(lambda x: -np.log(1 + 0.3 * x**2) * (1 / 0.6 / 0.05 + c), grid)
    np.testing.assert_allclose(fmc.solve_hamiltonian(model, grid).landscape(0.05).log_density, exact, atol=1e-3)


def _washboard(x, t, tilt):
    return tilt - jnp.sin(x)


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.5, 1.5])
def test_a_periodic_axis_carries_the_stationary_current(tilt):
    grid, D = fmc.Grid([(-np.pi, np.pi, 60)], periodic=[0]), 0.005
    theory = fmc.solve_hamiltonian(fmc.Model(_washboard, [0.0], tilt), grid)
    ahead = np.linspace(0, 2 * np.pi, 20_001)

    def log_density(x):
        rise = -tilt * ahead - np.cos(x[:, None] + ahead) + np.cos(x[:, None])
        return np.log(np.trapezoid(np.exp(rise / D), ahead))

    result = theory.landscape(D)
    error = np.abs(result.log_density - known.cell_average(log_density, grid))
    assert error[~result.unreliable].max() < 0.15
    assert result.unreliable.mean() < 0.2
    assert np.isnan(result.log_rate)
    barrier = 2 * (np.sqrt(1 - tilt**2) - tilt * np.arccos(tilt)) if tilt < 1 else np.inf
    assert theory.barrier == pytest.approx(barrier, abs=1e-5)


@pytest.mark.slow
def test_a_round_unstable_cycle_gives_its_barrier_and_leaves_the_far_side_empty():
    model = fmc.Model(lambda x, t, _: (x @ x - 1) * x + jnp.array([x[1], -x[0]]), [0.1, 0.0])
    theory = fmc.solve_hamiltonian(model, fmc.Grid([(-1.3, 1.3, 40)] * 2))
    assert theory.barrier == pytest.approx(0.25, abs=1e-5)
    assert theory.action_at([0.3, 0.4]) == pytest.approx(0.5**2 / 2 - 0.5**4 / 4, abs=1e-6)
    beyond = theory.action_at([1.2, 0.0])
    assert np.isnan(beyond) or beyond == pytest.approx(0.25, abs=1e-5)
