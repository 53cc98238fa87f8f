"""What the README promises of `escape_rate` and `first_passage`, each with its gradient. CI runs these."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import PULSED_WELL, hidden, ring
from known import log_arrived, log_mean_time
from sampling import assert_estimate
from scipy.special import logsumexp

import fmcjax as fmc

pytestmark = [pytest.mark.slow, pytest.mark.in_ci]

QUIET = {"key": jax.random.key(0), "progress": False}
# A gradient is sampled until its standard error is 2% of its length, and is documented to 5%.
SLOPE_ERROR = 0.05


def with_gradient(solve, estimate, parameters):
    """The result of `solve(parameters)`, and the gradient of one of its numbers."""

    def both(parameters):
        result = solve(parameters)
        return estimate(result), result

    slope, result = jax.grad(both, has_aux=True)(parameters)
    return result, slope


def test_a_rate_in_sixteen_dimensions_without_detailed_balance():
    result = fmc.escape_rate(hidden(fmc.models.maier_stein())[0], D=0.005, **QUIET)
    assert_estimate(result, result.log_rate, result.log_rate_stderr, -34.212)


def test_its_gradient_is_that_of_the_plane_by_finite_volumes():
    grid = fmc.Grid([(-1.8, 0.5, 46), (-1.2, 1.2, 48)])
    exact = jax.grad(lambda beta: fmc.solve_fokker_planck(fmc.models.maier_stein(beta), grid, D=0.02).log_rate)(10.0)
    slope = jax.grad(lambda beta: fmc.escape_rate(hidden(fmc.models.maier_stein(beta))[0], D=0.02, **QUIET).log_rate)
    assert slope(10.0) == pytest.approx(float(exact), rel=SLOPE_ERROR)


def test_a_deadline_in_sixteen_dimensions_and_its_gradient():
    def solve(height):
        model, own = hidden(fmc.Model(PULSED_WELL.drift, [-1.0], height))
        return fmc.first_passage(model, lambda x, t: own(x)[0] - 0.5, D=0.008, until=20.0, **QUIET)

    def exact(height):
        def drift(x, t):
            return x - x**3 + height * max(0, 1 - abs(t - 6) / 4)

        return log_arrived(drift, 0.008, -1.9, -1.0, 0.5, np.array([20.0]))[0]

    result, slope = with_gradient(solve, lambda result: result.log_probability[-1], 0.3)
    assert_estimate(result, result.log_probability[-1], result.log_probability_stderr[-1], exact(0.3))
    assert slope == pytest.approx((exact(0.301) - exact(0.299)) / 0.002, rel=SLOPE_ERROR)


def test_the_eight_routes_of_a_ring():
    result = fmc.escape_rate(ring(), D=0.01, **QUIET)
    assert_estimate(result, result.log_rate, result.log_rate_stderr, -36.27, known_to=0.04)
    assert sorted(np.argmax(result.destinations, axis=1)) == list(range(8))
    assert np.all(np.abs(result.log_rates - result.log_rate + np.log(8)) < 4 * result.log_rates_stderr)


def test_unequal_routes_and_the_gradient_in_each():
    """Four wells that do not interact, so that each has its own rate."""
    tilts, D = np.array([0.0, 0.01, 0.015, 0.02]), 0.02

    def exact(tilts):
        return np.array([-log_mean_time(lambda x, f=f: x**4 / 4 - x**2 / 2 - f * x, D, -3, -1, 0.8) for f in tilts])

    def solve(tilts):
        return fmc.escape_rate(fmc.Model(lambda x, t, tilts: x - x**3 + tilts, -np.ones(4), tilts), D=D, **QUIET)

    result, slope = with_gradient(solve, lambda result: result.log_rate, jnp.asarray(tilts))
    single = np.sum(result.destinations > 0, axis=1) == 1  # Now and then, two wells flip at once.
    rates, flipped = exact(tilts), np.argmax(result.destinations[single], axis=1)
    assert_estimate(result, result.log_rate, result.log_rate_stderr, logsumexp(rates))
    assert sorted(flipped) == list(range(4))
    assert np.all(np.abs(result.log_rates[single] - rates[flipped]) < 4 * result.log_rates_stderr[single])
    right = np.exp(rates - logsumexp(rates)) * (exact(tilts + 1e-4) - exact(tilts - 1e-4)) / 2e-4
    assert np.linalg.norm(slope - right) < SLOPE_ERROR * np.linalg.norm(right)


def test_a_mean_time_up_a_staircase_of_basins_and_its_gradient():
    """From each basin, the way back is a hundred times likelier than the way on."""

    def solve(tilt):
        model = fmc.Model(lambda x, t, tilt: -1.2 * jnp.sin(4 * x) - tilt, [-0.031], tilt, bounds=[(-0.8, None)])
        return fmc.first_passage(model, lambda x, t: x[0] - 4.3, D=0.05, **QUIET)

    def exact(tilt):
        return log_mean_time(lambda x: tilt * x - 0.3 * np.cos(4 * x), 0.05, -0.8, -0.031, 4.3)

    result, slope = with_gradient(solve, lambda result: result.log_mean_time, 0.15)
    assert_estimate(result, result.log_mean_time, result.log_mean_time_stderr, exact(0.15))
    assert slope == pytest.approx((exact(0.1501) - exact(0.1499)) / 2e-4, rel=SLOPE_ERROR)
