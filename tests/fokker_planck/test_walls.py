"""Reflecting walls."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import exprel

import fmcjax as fmc

FLOOR = [(0.0, None)]


def affine(x, t, params):
    matrix, offset = params
    return matrix @ x + offset


def on_a_line(slope, offset, start, bounds):
    return fmc.Model(affine, start, (np.array([[slope]]), np.array([offset])), bounds=bounds)


def correlated(correlation):
    return np.array([[1.0, 0.0], [correlation, np.sqrt(1 - correlation**2)]])


@pytest.mark.parametrize("edge", [0.0, -0.25])
def test_escape_from_a_wall(edge):
    result = fmc.solve_fokker_planck(on_a_line(0.0, -1.0, [0.5], FLOOR), fmc.Grid([(edge, 1.0, 20)]), D=0.1)
    assert result.converged
    assert result.log_rate == pytest.approx(-7.697, abs=0.001)
    np.testing.assert_array_equal(np.isnan(result.log_density), result.grid.centres[0] < 0)


@pytest.mark.parametrize(
    ("slope", "offset", "start"),
    [(0.0, -1.0, [0.0]), (0.0, 0.0, [0.0]), (-1.0, 0.9, [0.0]), (1.0, 0.0, [[-0.5], [0.5]])],
    ids=["pressed", "flat", "beside", "one on each"],
)
def test_a_box_has_boltzmanns_density(slope, offset, start):
    D, grid = 0.03, fmc.Grid([(-1.0, 1.2, 22)])
    result = fmc.solve_fokker_planck(on_a_line(slope, offset, start, [(-1.0, 1.2)]), grid, D=D)
    assert (result.escape, result.messages) == (None, ())
    expected = known.cell_average(lambda x: (slope * x**2 / 2 + offset * x) / D, grid, order=16)
    np.testing.assert_allclose(result.log_density, expected, atol=0.002)


def rocked(x, t, amplitude):
    return jnp.where(t % 2 < 1, amplitude, -amplitude) - jnp.ones_like(x)


@pytest.mark.parametrize("amplitude", [0.4, 1.3], ids=["always on it", "lifted off it"])
def test_a_wall_under_a_drive(amplitude):
    D = 0.08

    def log_rate(count):
        """From the leading eigenvalue of a period, by Scharfetter and Gummel's finite volumes."""
        h, lap = 1.5 / (count + 0.5), np.eye(count)
        for force in (amplitude - 1, -amplitude - 1):
            up, down = (np.full(count - 1, D / h**2 / exprel(sign * force * h / D)) for sign in (-1, 1))
            lap = expm(np.diag(up, -1) + np.diag(down, 1) - np.diag(up[0] + np.r_[0, down])) @ lap
        return np.log(-np.log(np.linalg.eigvals(lap).real.max()) / 2)

    model = fmc.Model(rocked, [0.0], amplitude, period=2.0, bounds=FLOOR)
    result = fmc.solve_fokker_planck(model, fmc.Grid([(0.0, 1.5, 15)]), D=D)
    assert result.converged
    assert result.log_rate == pytest.approx((4 * log_rate(200) - log_rate(100)) / 3, abs=0.01)


@pytest.mark.parametrize(
    ("correlation", "centre"), [(0.6, [-0.3, 0.4]), (-0.7, [-0.3, -0.2])], ids=["on a wall", "in a corner"]
)
def test_correlated_noise_keeps_detailed_balance_in_a_box(correlation, centre):
    D, sigma, grid = 0.03, correlated(correlation), fmc.Grid([(0.0, 1.0, 10), (0.0, 1.2, 12)])
    a = sigma @ sigma.T
    model = fmc.Model(affine, [0.3, 0.3], (-a, a @ centre), sigma, bounds=[(0.0, 1.0), (0.0, 1.2)])
    result = fmc.solve_fokker_planck(model, grid, D=D)
    assert (result.escape, result.messages) == (None, ())
    expected = known.cell_average(lambda x, y: -((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / (2 * D), grid, order=8)
    np.testing.assert_allclose(result.log_density, expected, atol=0.002)


def test_reflection_is_along_the_noise():
    params = np.array([[0.0, 0.0], [1.0, -1.0]]), np.array([-1.0, 0.0])
    model = fmc.Model(affine, [0.0, 0.0], params, correlated(0.6), bounds=[*FLOOR, None])
    result = fmc.solve_fokker_planck(model, fmc.Grid([(0.0, 1.0, 10), (-2.5, 3.5, 48)]), D=0.1)
    assert result.log_rate == pytest.approx(-7.697, abs=0.005)
    # The wall pushes x by 1 on average, and so y by 0.6. Reflection along the normal would leave the mean of x, 0.1.
    marginal = np.nansum(np.exp(result.log_density), axis=0)
    assert np.average(result.grid.centres[1], weights=marginal) == pytest.approx(0.7, abs=0.005)


def test_a_direction_that_only_walls_hold():
    params, grid = (np.diag([0.0, -1.0]), np.zeros(2)), fmc.Grid([(-1.0, 1.0, 5), (-1.0, 1.0, 10)])
    model = fmc.Model(affine, [0.0, 0.0], params, np.eye(2), bounds=[(-1.0, 1.0)] * 2)
    result = fmc.solve_fokker_planck(model, grid, D=0.05)
    assert result.messages == ()
    np.testing.assert_allclose(result.log_density, known.cell_average(lambda x, y: 0 * x - 10 * y**2, grid), atol=0.002)
