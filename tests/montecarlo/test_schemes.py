"""The order of each scheme, and runs under the one for stiff models."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from sampling import ESCAPE_TIMES, assert_matches, assert_rate, simulate, well_density
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

import fmcjax as fmc
from fmcjax._montecarlo.stage.exponential import Exponential, Propagator
from fmcjax._montecarlo.stage.lanes import over_walkers
from fmcjax._montecarlo.stage.runge_kutta import Heun, RungeKutta, SteadyKick
from fmcjax._support.precision import float64_on_host

D = 0.3


def exponential(linear, sigma):
    return lambda model, D, dt: Exponential(model, D, dt, propagator=Propagator.of(linear, sigma, dt))


def step(kind, model, dt, x, normals):
    return jnp.stack(kind(model, D, dt).step(tuple(x), None, tuple(normals)))


def linear_step(kind, jacobian, sigma, dt):
    """The matrix of one step, and the stationary covariance."""
    model = fmc.Model(lambda x, t, _: jacobian @ x, np.zeros(len(sigma)), noise=sigma)
    with float64_on_host():
        zeros = (np.zeros(model.dim), np.zeros(kind(model, D, dt).kicks))
        matrix, kicks = map(np.asarray, jax.jacfwd(functools.partial(step, kind, model, dt), (0, 1))(*zeros))
    return matrix, solve_discrete_lyapunov(matrix, kicks @ kicks.T, "bilinear")


def test_the_exponential_scheme_is_exact_on_a_stiff_linear_model_in_odd_units():
    units = np.array([1e-4, 1.0, 1e3])
    jacobian, sigma = np.array([[0, 1, 0], [-1, -0.02, 3], [0, 0, -5000.0]]), np.array([[0], [0], [40.0]])
    scaled = (units[:, None] * jacobian / units, units[:, None] * sigma)
    matrix, covariance = linear_step(exponential(*scaled), *scaled, 0.7)
    np.testing.assert_allclose(matrix / units[:, None] * units, expm(0.7 * jacobian), atol=1e-9)
    exact = solve_continuous_lyapunov(jacobian, -2 * D * sigma @ sigma.T)
    np.testing.assert_allclose(covariance / np.outer(units, units), exact, atol=1e-7)


@pytest.mark.parametrize(("kind", "order"), [(Heun, 2), (RungeKutta, 4)])
def test_the_order_of_the_potential(kind, order):
    errors = [linear_step(kind, -np.eye(1), np.eye(1), dt)[1].item() / D - 1 for dt in (0.1, 0.05)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "noise", "order"),
    [
        (Heun, None, 2),
        (RungeKutta, None, 2),
        (exponential(-2 * np.eye(1), np.eye(1)), None, 2),
        (SteadyKick, lambda x, t, _: jnp.sqrt(1 + x**2), 1),
    ],
)
def test_the_weak_order_on_a_double_well(kind, noise, order):
    """One step's mean of a test function, by quadrature, against the series of the generator."""
    model = fmc.Model(lambda x, t, _: x - x**3, [0.0], noise=noise, calculus="ito")

    def generated(f):
        return lambda x: (x - x**3) * jax.grad(f)(x) + D * (1 + x**2 * bool(noise)) * jax.grad(jax.grad(f))(x)

    def error(dt):
        nodes, weights = (
            np.array(list(itertools.product(part, repeat=kind(model, D, dt).kicks))) for part in hermegauss(9)
        )
        ends = jax.vmap(functools.partial(step, kind, model, dt, jnp.array([0.7])))(nodes)[:, 0]
        exact = jnp.exp(0.7) + dt * first + dt**2 / 2 * second
        return np.average(np.exp(ends), weights=weights.prod(axis=1)) - exact

    with float64_on_host():
        first, second = jax.jit(lambda x: (generated(jnp.exp)(x), generated(generated(jnp.exp))(x)))(0.7)
        assert np.log2(error(0.004) / error(0.002)) == pytest.approx(order + 1, abs=0.1)


def test_keeping_the_walkers_last_changes_no_value():
    matrix = np.random.default_rng(0).standard_normal((12, 12))

    def function(x, k):
        padded = jnp.concatenate([jnp.ones(1), x, x[-1:]])
        y = jax.nn.relu(padded[2:] - k * padded[:-2]) + jnp.roll(x, 1) * matrix[0] + x @ matrix
        y = y + jnp.max(jnp.outer(x, y), axis=0) + jnp.concatenate(jnp.split(x, [5])[::-1]) * jnp.prod(jnp.tanh(x[::5]))
        y = jax.lax.fori_loop(0, 3, lambda i, z: z.at[i].add(jnp.sum(z.reshape(3, 4).T[1])), y)
        return jnp.where(k > 0, jnp.stack([y, x[::-1]]), 0.0), jnp.interp(k, np.arange(12.0), x), 1.0

    arguments = [jax.random.normal(jax.random.key(0), shape) for shape in ((12, 5), (5,))]
    for ours, theirs in zip(
        jax.jit(over_walkers(function))(*arguments), jax.vmap(function, -1, -1)(*arguments), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def slaved(x, t, params):
    return jnp.array([x[0] - x[0] ** 3 + params["tilt"], -3000 * (x[1] - 0.4 * x[0])])


@pytest.mark.slow
def test_a_stiff_hidden_variable_does_not_set_the_step(tmp_path):
    model, grid = (
        fmc.Model(slaved, [-1.0, 0.0], {"tilt": 0.0}),
        fmc.Grid([(-1.8, 0.5, 115)], coordinates=lambda x: x[0]),
    )
    options = {"sensitivities": True, "effort": 2e6, "checkpoint": tmp_path / "run.npz"}
    simulate(model, grid, 0.02, phi_max=0.1, **options)
    result = simulate(model, grid, 0.02, paths=64, **options)
    assert result.settings["scheme"] == "exponential"
    assert result.settings["dt"] > 30 / 3000
    assert_rate(result, -np.log(ESCAPE_TIMES[0.02]))
    assert_matches(result, well_density(0.02), 12, grid.centres[0] > -1)
    assert result.dlog_rate["tilt"] == pytest.approx(1 / 0.02, rel=0.08)

    paths = result.paths
    x, force = np.asarray(paths.x[..., 0]), np.asarray(paths.noise[..., 0])
    middle = (x[:, 1:] + x[:, :-1]) / 2
    unexplained = np.diff(x) / np.diff(paths.t) - (middle - middle**3) - force[:, 1:]
    assert paths.converged
    assert np.nanstd(unexplained) < 0.05 * np.nanstd(force)
