"""Rays between reflecting walls."""

import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc

slow = pytest.mark.slow
PLANE = fmc.Grid([(-1.6, 0.4, 20), (-0.8, 0.8, 16)])


def washboard(x, t, tilt):
    return tilt - jnp.sin(x)


def with_walls(model, bounds):
    return fmc.Model(model.drift, model.start, model.params, period=model.period, bounds=bounds)


def test_a_wall_that_hides_the_lower_saddle_leaves_the_higher():
    grid = fmc.Grid([(-5, 3, 80)])
    theory = fmc.solve_hamiltonian(fmc.Model(washboard, [0.0], 0.5, bounds=[(None, 1.5)]), grid)
    result = theory.landscape(0.05)
    assert theory.barrier == pytest.approx(np.sqrt(3) + 2 * np.pi / 3, rel=1e-5)
    assert result.log_rate == pytest.approx(np.log(np.sqrt(0.75) / (2 * np.pi)) - theory.barrier / 0.05, abs=0.01)
    assert result.messages == ()
    assert np.isfinite(theory.action[:65]).all()
    assert np.isnan(theory.action[65:]).all()
    assert np.isneginf(result.log_density[65:]).all()


def test_an_attractor_on_a_wall_is_refused():
    with pytest.raises(ValueError, match="lies on a wall"):
        fmc.solve_hamiltonian(fmc.Model(washboard, [0.0], 0.5, bounds=[(None, 0.2)]), fmc.Grid([(-5, 3, 80)]))


@slow
def test_walls_beside_a_driven_escape_change_nothing():
    model, grid = fmc.models.driven_duffing(), fmc.Grid([(-1.4, 0.6, 40)], phases=8)
    free, walled = (fmc.solve_hamiltonian(m, grid).landscape(0.01) for m in (model, with_walls(model, (-1.4, 0.6))))
    assert walled.log_rate == pytest.approx(free.log_rate, abs=1e-3)
    assert walled.messages == ()
    assert walled.escape == "attractor"


@slow
def test_a_wall_across_one_of_two_routes_halves_the_rate():
    model = fmc.models.maier_stein(10.0)
    free, walled = (fmc.solve_hamiltonian(m, PLANE) for m in (model, with_walls(model, [None, (-0.15, None)])))
    assert walled.converged
    assert walled.landscape(0.005).log_rate == pytest.approx(free.landscape(0.005).log_rate - np.log(2), abs=0.02)
    assert walled.escape_path().x[:, 1].max() > 0.25


@slow
def test_an_escape_path_that_meets_a_wall_says_so():
    with pytest.warns(fmc.TrustWarning, match="meets a wall"):
        theory = fmc.solve_hamiltonian(with_walls(fmc.models.maier_stein(10.0), [None, (-0.15, 0.15)]), PLANE)
    assert not theory.converged
    assert np.isnan(theory.action_at([-0.1, 0.05]))
    assert theory.action_at([-1.0, 0.1]) > 0
