"""Roots of the noise, which absorb only where the equation reaches them."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_simpson, simpson

import fmcjax as fmc


def turnover(x):
    return x * (1.5 - x)


def epidemic(guard=jnp.asarray, power=0.5):
    return fmc.Model(
        lambda x, t, _: x - 2 * x**2, [0.5], noise=lambda x, t, _: guard(turnover(x)) ** power, calculus="ito"
    )


def floored(a):
    return jnp.maximum(a, 0)


@pytest.mark.filterwarnings("ignore:Most of the flux")
@pytest.mark.parametrize(("guard", "edge"), [(jnp.asarray, 0.0), (floored, 0.0), (jnp.abs, 0.0), (jnp.asarray, 3e-4)])
def test_extinction_where_the_noise_vanishes_as_a_square_root(guard, edge):
    D, x = 0.01, np.linspace(1.2, edge + 1e-9, 100_001)
    potential = -(2 * x + 2 * np.log(1.5 - x)) / D  # −∫ b / (D a)
    behind = cumulative_simpson(np.exp(-potential) / (D * turnover(x)), x=-x, initial=0)
    time = simpson((np.exp(potential) * behind)[x < 0.5], x=-x[x < 0.5])
    result = fmc.solve_fokker_planck(epidemic(guard), fmc.Grid([(edge, 1.2, 120)]), D=D)
    assert result.converged
    assert result.log_rate == pytest.approx(-np.log(time), abs=0.015)


@pytest.mark.parametrize(("guard", "edge"), [(floored, -0.1), (jnp.abs, -1e-6)])
def test_a_root_inside_the_grid_absorbs_as_one_on_its_edge(guard, edge):
    inside, on_edge = (fmc.solve_fokker_planck(epidemic(guard), fmc.Grid([(x, 1.2, 30)]), D=0.02) for x in (edge, 0))
    assert (inside.log_rate, inside.messages) == (pytest.approx(on_edge.log_rate, abs=0.002), ())


def test_extinction_where_the_noise_vanishes_more_abruptly():
    D, root = 0.012, np.linspace(np.sqrt(1.2), 1e-9, 100_001)  # In sqrt(x) the integrands are smooth.
    x, a = root**2, np.sqrt(turnover(root**2))
    potential = cumulative_simpson(2 * root * (x - 2 * x**2) / (D * a), x=-root, initial=0)
    behind = cumulative_simpson(2 * root * np.exp(-potential) / (D * a), x=-root, initial=0)
    time = simpson((2 * root * np.exp(potential) * behind)[x < 0.5], x=-root[x < 0.5])
    result = fmc.solve_fokker_planck(epidemic(power=0.25), fmc.Grid([(0.0, 1.2, 30)]), D=D)
    assert (result.log_rate, result.messages) == (pytest.approx(-np.log(time), abs=0.01), ())


def reverting(x, t, mean):
    return 0.1 * (mean - x)


def square_root(x, t, params):
    return jnp.sqrt(x)


def cell_averages(law, axis):
    borders = np.linspace(*axis[:2], axis[2] + 1)
    return np.log(-np.diff(law.sf(borders)) / (borders[1] - borders[0]))


def gamma(shape, bounds=None):
    """The result, and what the cells would hold if the far edge did not absorb."""
    law, model = (
        stats.gamma(shape, scale=0.042 / shape),
        fmc.Model(reverting, [0.042], 0.042, square_root, calculus="ito", bounds=bounds),
    )
    axis = (0.0, law.isf(1e-8), 50)
    return fmc.solve_fokker_planck(model, fmc.Grid([axis]), D=0.0042 / shape), cell_averages(law, axis)


@pytest.mark.parametrize(("shape", "bounds"), [(1.0, None), (1.5, None), (2.0, None), (4.0, None), (0.5, [(0, None)])])
def test_a_root_that_is_never_reached_or_is_walled_absorbs_nothing(shape, bounds):
    result, expected = gamma(shape, bounds)
    law = stats.gamma(shape, scale=0.042 / shape)
    x = np.linspace(0.042, law.isf(1e-8), 10_001)
    time = simpson(law.cdf(x) / (0.0042 / shape * x * law.pdf(x)), x=x)
    assert result.converged
    assert result.log_rate == pytest.approx(-np.log(time), abs=0.002)
    np.testing.assert_allclose(result.log_density[:30], expected[:30], atol=0.002)


@pytest.mark.parametrize("shape", [0.5, 0.9])
def test_a_root_that_is_reached_against_the_drift_absorbs(shape):
    result, _ = gamma(shape)
    assert (result.log_rate, result.messages) == (pytest.approx(np.log(0.1 * (1 - shape)), abs=0.002), ())
    # What survives is spread exponentially.
    expected = cell_averages(stats.expon(scale=0.042 / shape), result.grid.axes[0])
    np.testing.assert_allclose(result.log_density[:30], expected[:30], atol=0.005)


def test_between_two_roots_nothing_escapes():
    model = fmc.Model(lambda x, t, _: 0.2 - x, [0.2], noise=lambda x, t, _: jnp.sqrt(x * (1 - x)), calculus="ito")
    result = fmc.solve_fokker_planck(model, fmc.Grid([(0.0, 1.0, 50)]), D=0.1)
    assert (result.escape, result.messages) == (None, ())
    np.testing.assert_allclose(result.log_density, cell_averages(stats.beta(2, 8), (0, 1, 50)), atol=0.002)


def test_noise_in_proportion_to_the_state_gives_a_power_law_or_no_density():
    model, axis = fmc.Model(lambda x, t, _: x * (1 - x), [1.0], noise=lambda x, t, _: x, calculus="ito"), (0, 30, 30)
    result = fmc.solve_fokker_planck(model, fmc.Grid([axis]), D=0.8)
    np.testing.assert_allclose(
        result.log_density[:15], cell_averages(stats.gamma(0.25, scale=0.8), axis)[:15], atol=0.002
    )
    with pytest.warns(fmc.TrustWarning, match="Walkers gather at x"):
        assert not fmc.solve_fokker_planck(model, fmc.Grid([axis]), D=1.5).converged


def leaning(x, t, params):
    return jnp.sqrt(x[0]) * jnp.array([[1.0, 0.0], [-0.7, 0.7]])


@pytest.mark.slow
def test_a_root_in_a_plane_with_correlated_noise():
    axis, model = (0.0, 9.0, 27), fmc.Model(reverting, [1.0, 0.0], np.array([1.0, 0.0]), leaning, calculus="ito")
    result = fmc.solve_fokker_planck(model, fmc.Grid([axis, (-8.0, 8.0, 16)]), D=0.04)
    marginal = np.log(np.nansum(np.exp(result.log_density), axis=1))
    assert result.converged
    np.testing.assert_allclose(marginal[:12], cell_averages(stats.gamma(2.5, scale=0.4), axis)[:12], atol=0.01)
