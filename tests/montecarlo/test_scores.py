"""The score of one step, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._montecarlo.stage import scores
from fmcjax._montecarlo.stage.exponential import Exponential, Propagator
from fmcjax._montecarlo.stage.runge_kutta import Heun, RungeKutta, SteadyKick
from fmcjax._montecarlo.stage.scheme import Iterate
from fmcjax._montecarlo.stage.walkers import join, split
from fmcjax._support.precision import x64

D, COUNT = 0.5, 2**18


def stepped(kind, model, dt, x, normals):
    """Where steps from the states `x`, of shape `(dim, n)`, end, and their scores in the first leaf."""
    system = model._bare(x.dtype)
    scheme = kind(system, jnp.asarray(D), jnp.asarray(dt), 0.0, (0,), scores.constant_inverse(system))

    def one(x, z):
        x, z = split(x), split(z[: scheme.columns])
        return join(scheme.step(x, None, z)), scheme.score_increment(x, None, z)[0]

    return map(np.asarray, jax.jit(jax.vmap(one, -1, -1))(x, normals))


def exponential(dt):
    return functools.partial(Exponential, propagator=Propagator.of(-np.eye(1), np.eye(1), dt))


def error_in_the_slope_of_the_variance(kind, dt):
    """For `dx = −k x dt + sqrt(2 D) dW` at k = 1, whose variance is D / k, by quadrature over a stationary step."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    x, *normals = np.reshape(np.meshgrid(nodes, nodes, nodes), (3, -1))
    weights = np.einsum("i,j,k", weights, weights, weights).ravel() / weights.sum() ** 3
    with x64(True):
        model = fmc.Model(lambda x, t, k: -k * x, [0.0], 1.0)
        (end,), score = stepped(kind, model, dt, D**0.5 * x[None], np.array(normals))
    kept = (weights @ (end * x)) ** 2 / D  # The share of the variance that outlives a step.
    assert abs(weights @ score) < 1e-9
    return weights @ (end**2 * score) / (1 - kept) / -D - 1


@pytest.mark.parametrize("kind", [Heun, RungeKutta, SteadyKick])
def test_the_bias_on_a_linear_model_is_of_second_order(kind):
    coarse, fine = (error_in_the_slope_of_the_variance(kind, dt) for dt in (0.1, 0.05))
    assert abs(coarse) < 0.005  # The start of the step alone gives 0.05.
    assert abs(fine) < abs(coarse) / 3.5


def test_the_exponential_scheme_has_no_bias_on_a_linear_model_however_stiff():
    assert abs(error_in_the_slope_of_the_variance(exponential(30.0), 30.0)) < 1e-9


def draws(dim):
    random = np.random.default_rng(0)
    return random.standard_normal((2, dim, COUNT)).astype(np.float32)


def assert_mean(samples, expected):
    np.testing.assert_array_less(np.abs(samples.mean(axis=-1) - expected), 4 * samples.std(axis=-1) / COUNT**0.5)


def test_a_force_that_jumps_leaves_the_mean_at_zero():
    x, normals = draws(1)
    _, score = stepped(Heun, fmc.Model(lambda x, t, k: -k * jnp.sign(x), [0.0], 1.0), 0.05, 0.2 * x, normals)
    assert_mean(score, 0)


@pytest.mark.parametrize("dim", [3, 8])
def test_the_divergence_is_probed_in_any_dimension(dim):
    x, normals = draws(dim)
    mixing = np.eye(dim) + np.tri(dim) / 2
    _, score = stepped(Heun, fmc.Model(lambda x, t, k: -k * mixing @ x, np.zeros(dim), 1.0), 0.1, 0 * x, normals)
    assert_mean(score, 0)


def test_the_score_of_a_map_is_exact_under_noise_that_varies():
    x, normals = draws(1)[..., :8]
    model = fmc.Map(lambda x, k: k * jnp.sin(x), [0.0], 0.5, noise=lambda x, t, _: 1 + x**2)
    np.testing.assert_allclose(
        list(stepped(Iterate, model, 1.0, x, normals))[1], (np.sin(x) / (1 + x**2) * normals)[0], 1e-4
    )


@pytest.mark.parametrize("dim", [3, 8])
def test_a_singular_noise_in_any_units_is_inverted_within_its_range(dim):
    random, units = np.random.default_rng(0), np.geomspace(1e-9, 1e3, dim)[:, None]
    sigma = units * np.linalg.qr(random.standard_normal((dim, dim - 1)))[0] @ np.eye(dim - 1, dim + 1)
    push = sigma @ random.standard_normal((dim + 1, 1))
    inverse = np.asarray(jax.jit(scores.inverse)(sigma))
    np.testing.assert_allclose(sigma @ inverse.T @ push / units, push / units, atol=1e-3)
