"""Reflecting walls, and roots of the noise."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from sampling import assert_matches, assert_rate, simulate
from scipy import integrate, stats

import fmcjax as fmc

AT_AN_EDGE = "measures the grid's edge"
SCALE, D = 0.021, 0.0021


def reverting(x, t, mean):
    return 0.1 * (mean - x)


def root(x, t, params):
    return jnp.sqrt(x)


def gamma_model(shape):
    return fmc.Model(reverting, [SCALE * shape], SCALE * shape, noise=root, calculus="ito")


def log_cell_means(law, grid):
    edges = np.linspace(*grid.axes[0][:2], grid.shape[0] + 1)
    return np.log(-np.diff(law.sf(edges)) / np.diff(edges))


@pytest.mark.parametrize("shape", [2.0, *(pytest.param(shape, marks=pytest.mark.slow) for shape in (1.0, 4.0))])
def test_a_root_that_the_equation_never_reaches_absorbs_nothing(shape):
    law = stats.gamma(shape, scale=SCALE)
    grid = fmc.Grid([(0, law.isf(1e-8), 50)])
    with pytest.warns(fmc.TrustWarning, match=AT_AN_EDGE):
        result = simulate(gamma_model(shape), grid, D, effort=2e6)
    x = np.linspace(law.mean(), law.isf(1e-8), 20001)
    assert_rate(result, -np.log(integrate.trapezoid(law.cdf(x) / (D * x * law.pdf(x)), x)))
    assert_matches(result, log_cell_means(law, grid), 12)


def test_a_root_that_is_reached_absorbs():
    """Absorbed at zero, the slowest mode of this process is x^(1 − shape) exp(−x / scale), at 0.1 (1 − shape)."""
    result = simulate(gamma_model(0.5), fmc.Grid([(0, 0.4, 50)]), D, effort=4e6)
    assert_rate(result, np.log(0.05))


@pytest.mark.slow
def test_nothing_escapes_from_between_two_roots():
    model = fmc.Model(lambda x, t, _: 0.2 - x, [0.2], noise=lambda x, t, _: jnp.sqrt(x * (1 - x)), calculus="ito")
    grid = fmc.Grid([(0, 1, 50)])
    result = simulate(model, grid, 0.1)
    assert result.escape is None
    assert_matches(result, log_cell_means(stats.beta(2, 8), grid), 20)


def test_an_attractor_on_a_wall():
    model, grid = fmc.Model(lambda x, t, _: -1.0, [0.3], bounds=[(0, None)]), fmc.Grid([(0, 1, 50)])
    with pytest.warns(fmc.TrustWarning, match=AT_AN_EDGE):
        result = simulate(model, grid, 0.1)
    assert_rate(result, -np.log(0.1 * np.expm1(10) - 1))
    assert_matches(result, known.cell_average(lambda x: np.log(np.expm1(10 * (1 - x))), grid), 8)


@pytest.mark.slow
def test_correlated_noise_is_reflected_along_its_own_direction():
    """With `b = −a ∇U`, only reflection along `a n` leaves the density `exp(−U / D)`."""
    a, slope = np.array([[1, 0.6], [0.6, 1]]), np.array([1, 0.7])
    model = fmc.Model(lambda x, t, _: -a @ slope, [0.1, 0.1], noise=np.linalg.cholesky(a), bounds=[(0, None)] * 2)
    grid = fmc.Grid([(0, 1.5, 15), (0, 2, 15)])
    result = simulate(model, grid, 0.1, phi_max=0.6, effort=4e6)
    assert_matches(result, known.cell_average(lambda x, y: -(x + 0.7 * y) / 0.1, grid), 6, most=0.03)
