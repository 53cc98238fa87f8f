"""Gradients of the simulated landscape and rate."""

import jax.numpy as jnp
import numpy as np
import pytest
from sampling import WELL, WELL_GRID, rms, simulate

import fmcjax as fmc

X = WELL_GRID.centres[0]


def test_the_tilted_double_well():
    result = simulate(WELL, WELL_GRID, 0.01, sensitivities=True)
    inside = (X > -1.35) & (X < -0.2)
    assert np.abs(result.dphi["tilt"] + X + 1)[inside].max() < 0.05 * 0.8
    assert np.all(result.dphi_stderr["tilt"][inside] < 0.01)
    # Kramers: the barrier falls by the tilt, and the well's curvature by three times the tilt.
    assert abs(result.dlog_rate["tilt"] - (1 / 0.01 - 1.5)) < 3 * result.dlog_rate_stderr["tilt"] + 1


@pytest.mark.slow
def test_maier_stein_against_differences_of_the_grid_solver():
    grid, D = fmc.Grid([(-1.7, 0.5, 44), (-1.0, 1.0, 40)]), 0.03
    result = simulate(fmc.models.maier_stein(6.0), grid, D, sensitivities=["beta"])
    low, high = (fmc.solve_fokker_planck(fmc.models.maier_stein(beta), grid, D=D) for beta in (5.75, 6.25))
    slope = -D * np.asarray(high.log_density - low.log_density) / 0.5
    slope -= slope.ravel()[np.nanargmax(result.log_density)]
    inside = np.asarray(result.phi < 0.25)
    assert rms((result.dphi["beta"] - slope)[inside]) < 3 * rms(result.dphi_stderr["beta"][inside]) + 0.03 * rms(
        slope[inside]
    )
    assert result.dlog_rate["beta"] == pytest.approx((high.log_rate - low.log_rate) / 0.5, rel=0.06)


def forced(state, t, params):
    x, v = state
    force = params["force"][0] + params["force"][1] * jnp.cos(params["omega"] * t)
    return jnp.array([params["inverse_mass"] * v, force - params["spring"] * x - v])


PARAMS = {"force": np.array([0.0, 0.05]), "omega": 1.0, "inverse_mass": 1.0, "spring": 1}
SHAKEN = fmc.Model(forced, [0, 0], PARAMS, noise=[0, 1], period=2 * np.pi)
GRID = fmc.Grid([(-0.8, 0.8, 32)], coordinates=lambda state: state[0])


@pytest.mark.slow
def test_arrays_and_integers_are_differentiated_and_the_rest_left_out():
    with pytest.warns(fmc.TrustWarning) as caught:
        result = simulate(SHAKEN, GRID, 0.01, sensitivities=True, phi_max=0.06, effort=8e6)
    assert ["period" in str(w.message) for w in caught] == [False, True]
    assert set(result.dphi) == {"force", "spring"}
    assert result.dphi["force"].shape == (2, 32)
    x, inside = GRID.centres[0], np.asarray(result.phi < 0.05)
    # A steady force moves the whole density, so ∂Φ/∂f = −∂Φ/∂x.
    slope = -np.gradient(np.asarray(result.phi), x)
    slope -= slope[np.nanargmax(result.log_density)]
    np.testing.assert_allclose(result.dphi["force"][0][inside], slope[inside], atol=0.025)


@pytest.mark.parametrize(
    ("names", "message"),
    [(["omega"], "changes the period"), (["inverse_mass"], "the noise does not"), (["mass"], "params holds only")],
)
def test_asked_for_by_name_they_are_an_error(names, message):
    with pytest.raises(ValueError, match=message):
        simulate(SHAKEN, GRID, 0.01, sensitivities=names)
