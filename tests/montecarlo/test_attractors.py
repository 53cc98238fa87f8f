"""Second attractors: as a way out, and as part of the landscape."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from sampling import ESCAPE_TIMES, STEP_BIAS, WELL, assert_matches, simulate
from scipy import integrate

import fmcjax as fmc

GRID = fmc.Grid([(-2, 2, 160)])


def test_reaching_an_unnamed_attractor_is_escape_and_the_result_says_so():
    result = simulate(WELL, GRID, 0.02, effort=4e6)
    assert result.converged
    assert result.escape == "attractor"
    assert "fixed point (1)" in result.messages[0]
    assert abs(result.log_rate + np.log(ESCAPE_TIMES[0.02])) < 3 * result.log_rate_stderr
    assert np.isnan(result.log_density[GRID.centres[0] > 1]).all()


def test_a_tilted_double_well_has_the_boltzmann_density_and_kramers_rates():
    def potential(x):
        return ((x**2 - 1) ** 2 / 4 - 0.05 * x) / 0.01

    result = simulate(fmc.Model(WELL.drift, [[-1.0], [1.0]], {"tilt": 0.05}), GRID, 0.01)
    assert_matches(result, known.cell_average(lambda x: -potential(x), GRID), 31)
    barrier = integrate.quad(lambda x: np.exp(potential(x)), -0.9, 0.9)[0]
    wells = np.array([integrate.quad(lambda x: np.exp(-potential(x)), *ends)[0] for ends in ((-2, 0), (0, 2))])
    rates, errors = (np.asarray(array)[[0, 1], [1, 0]] for array in (result.log_rates, result.log_rates_stderr))
    assert np.all(np.abs(rates - np.log(0.01 / (barrier * wells))) < 3 * errors)
    np.testing.assert_allclose(
        result.log_populations, np.log(wells / wells.sum()), atol=3 * result.log_populations_stderr[0] + STEP_BIAS
    )


def lopsided(state, t, params):
    x, y = state
    return jnp.array([x - x**3 - 3 * x * y**2 + 0.4 * y + 0.04, -(1 + x**2) * y])


@pytest.mark.slow
def test_two_basins_without_detailed_balance_against_plain_monte_carlo():
    """The noise is strong enough for a plain run, written out in NumPy, to cross between them."""
    model, D, axes = fmc.Model(lopsided, [[-1.0, 0.0], [1.0, 0.0]]), 0.05, [(-2, 2, 20), (-1.4, 1.4, 14)]
    result = simulate(model, fmc.Grid(axes), D, phi_max=8 * D)

    random = np.random.default_rng(0)
    state, dt, counts = np.tile([[-1.0, 1.0], [0.0, 0.0]], 1000), 0.04, 0

    def drift(x, y):
        return np.array([x - x * x * x - 3 * x * y * y + 0.4 * y + 0.04, -(1 + x * x) * y])

    for count in range(40_000):
        kick = np.sqrt(2 * D * dt) * random.standard_normal(state.shape)
        slope = drift(*state)
        state = state + dt / 2 * (slope + drift(*(state + dt * slope + kick))) + kick
        if count > 20_000 and count % 10 == 0:
            counts += np.histogram2d(*state, [20, 14], [axis[:2] for axis in axes])[0]
    right = counts[10:].sum() / counts.sum()
    assert np.exp(result.log_populations[1]) == pytest.approx(right, abs=0.03)
    common = counts > 500
    plain = np.log(counts[common] / counts.sum() / 0.04)
    assert np.sqrt(np.mean((result.log_density[common] - plain) ** 2)) < 0.1


def test_two_starts_in_one_basin_are_refused():
    with pytest.raises(ValueError, match="one basin"):
        simulate(fmc.Model(WELL.drift, [[-1.0], [-0.5]], WELL.params), GRID, 0.02)


def test_coordinates_that_confuse_two_attractors_are_refused():
    grid = fmc.Grid([(-1, 1, 50)], coordinates=lambda x: x[1])
    with pytest.raises(ValueError, match="cannot tell"):
        simulate(fmc.models.maier_stein(), grid, 0.02)
