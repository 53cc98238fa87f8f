import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest
from literature_models import cluster_energy
from scipy.special import ndtr

import fmcjax as fmc
from fmcjax import models
from fmcjax._problem import equation

BUILDERS = [getattr(models, name) for name in models.__all__ if name != "with_coloured_noise"]


def rms_to_depth(result, expected, depth):
    return np.sqrt(np.mean((result.log_density - expected)[expected > np.nanmax(expected) - depth] ** 2))


def sample(model, grid, D, depth):
    return fmc.simulate(model, grid, D=D, key=jax.random.key(0), phi_max=(depth + 1) * D, progress=False)


@pytest.mark.parametrize("build", BUILDERS)
def test_a_model_can_be_built_under_jit_and_grad(build):
    name, value = next(iter(build().params.items()))

    def drift(value):
        model = build(**{name: value})
        return equation.drift(model, jnp.asarray(model.start) + 0.3, 0.4).sum()

    difference = float(drift(value + 0.01) - drift(value - 0.01)) / 0.02
    assert jax.jit(jax.grad(drift))(value) == pytest.approx(difference, rel=0.01, abs=1e-3)


def test_the_inertial_oscillator_has_boltzmanns_density_and_kramers_rate():
    damping, D = 1.5, 0.015
    grid = fmc.Grid([(-1.7, 0.6, 46), (-0.9, 0.9, 30)])
    result = fmc.solve_fokker_planck(models.inertial_duffing(damping), grid, D=D)
    expected = known.cell_average(
        lambda x, v: np.where(x < 0, -damping * (v**2 / 2 + (x**2 - 1) ** 2 / 4) / D, -1e3), grid
    )
    assert rms_to_depth(result, expected, 15) < 0.005
    # Kramers' formula is itself right only to order kT over the barrier, which is 1/25.
    prefactor = (np.sqrt(damping**2 / 4 + 1) - damping / 2) * np.sqrt(2) / (2 * np.pi)
    assert result.log_rate == pytest.approx(np.log(prefactor) - damping / (4 * D), abs=0.04)


def test_the_unbiased_junction_has_boltzmanns_density():
    damping, D = 0.8, 0.1
    grid = fmc.Grid([(-np.pi, np.pi, 32), (-3.5, 3.5, 32)], periodic=[0])
    result = fmc.solve_fokker_planck(models.josephson_junction(0.0, damping), grid, D=D)
    expected = known.cell_average(lambda phase, v: damping * (np.cos(phase) - v**2 / 2) / D, grid)
    assert rms_to_depth(result, expected, 25) < 0.005


def junction_well(bias):
    top = np.pi - np.arcsin(bias)
    barrier = 2 * (np.sqrt(1 - bias**2) - bias * np.arccos(bias))
    return fmc.Grid([(-1.0, top + 1.2, 40), (-1.7, 1.7, 32)]), barrier


def test_the_biased_junction_slips_at_kramers_rate():
    bias, D = 0.5, 0.03
    grid, barrier = junction_well(bias)
    result = fmc.solve_fokker_planck(models.josephson_junction(bias), grid, D=D)
    prefactor = (np.sqrt(1 / 4 + np.sqrt(1 - bias**2)) - 1 / 2) / (2 * np.pi)
    assert result.log_rate == pytest.approx(np.log(prefactor) - barrier / D, abs=D / barrier)


def test_the_toggle_switch_has_its_closed_form_mean_and_covariance_in_weak_noise():
    alpha, D = 3.0, 1e-4
    u, v = (alpha + np.sqrt(alpha**2 - 4)) / 2, (alpha - np.sqrt(alpha**2 - 4)) / 2
    # J = [[−1, −p], [−q, −1]], for which Lyapunov's equation can be solved by hand.
    p, q = 2 * alpha * v / (1 + v**2) ** 2, 2 * alpha * u / (1 + u**2) ** 2
    cross = -(p + q) / (2 * (1 - p * q))
    covariance = D * np.array([[1 - p * cross, cross], [cross, 1 - q * cross]])

    grid = fmc.Grid([(u - 0.2, u + 0.2, 80), (v - 0.1, v + 0.1, 80)])
    result = fmc.solve_fokker_planck(models.toggle_switch(alpha), grid, D=D)
    points = np.reshape(np.meshgrid(*grid.centres, indexing="ij"), (2, -1))
    weights = np.nan_to_num(np.exp(result.log_density)).ravel()
    np.testing.assert_allclose(np.average(points, 1, weights), [u, v], atol=1e-3)
    np.testing.assert_allclose(np.cov(points, aweights=weights, ddof=0), covariance, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "grid", "D"),
    [
        (models.toggle_switch(), fmc.Grid([(-0.5, 4.0, 45), (-0.5, 3.5, 40)]), 0.008),
        (models.josephson_junction(), junction_well(0.5)[0], 0.03),
    ],
    ids=["toggle switch", "junction"],
)
def test_the_sampler_and_the_grid_solver_agree(model, grid, D):
    solved = fmc.solve_fokker_planck(model, grid, D=D)
    sampled = fmc.simulate(model, grid, D=D, key=jax.random.key(0), progress=False)
    expected = np.where(solved.unreliable, np.nan, solved.log_density)
    assert rms_to_depth(sampled, expected, 15) < 0.1
    assert sampled.log_rate == pytest.approx(solved.log_rate, abs=0.15)


@pytest.mark.slow
def test_the_logistic_map_matches_its_transfer_operator():
    r, D, fine = 2.8, 5e-5, 20
    grid = fmc.Grid([(0.3, 0.8, 50)])
    edges = np.linspace(0.3, 0.8, 50 * fine + 1)
    x = (edges[1:] + edges[:-1]) / 2
    kicks = (edges[:, None] - r * x * (1 - x)) / np.sqrt(2 * D)
    # Each tail from its own side, so that neither is a difference of numbers near 1.
    operator = np.where(kicks[1:] < 0, np.diff(ndtr(kicks), axis=0), -np.diff(ndtr(-kicks), axis=0))
    density = np.ones(len(x))
    for _ in range(600):
        density = operator @ density
    expected = np.log(density.reshape(50, fine).sum(axis=1) / density.sum() / grid.widths[0])
    assert rms_to_depth(sample(models.logistic_map(r), grid, D, 15), expected, 15) < 0.1


def decay(x, t, rate):
    return -rate * x


def first(state):
    return state[0]


def test_coloured_noise_narrows_a_linear_model_by_the_closed_form():
    tau, D = 0.5, 0.01
    model = models.with_coloured_noise(fmc.Model(decay, [0.0], 1.0), tau)
    grid = fmc.Grid([(-0.7, 0.7, 28), (-1.3, 1.3, 26)])
    density = np.nan_to_num(np.exp(fmc.solve_fokker_planck(model, grid, D=D).log_density.astype(float)))
    line = fmc.Grid(grid.axes[:1])
    expected = known.cell_average(lambda x: -(1 + tau) * x**2 / (2 * D), line)
    marginal = np.log(np.sum(density, axis=1) * grid.widths[1])
    np.testing.assert_allclose(marginal[4:-4], expected[4:-4], atol=0.01)


@pytest.mark.slow
def test_the_sampler_hides_the_colour_behind_coordinates():
    tau, D = 0.5, 0.01
    model = models.with_coloured_noise(fmc.Model(decay, [0.0], 1.0), tau)
    grid = fmc.Grid([(-0.7, 0.7, 56)], coordinates=first)
    expected = known.cell_average(lambda x: -(1 + tau) * x**2 / (2 * D), grid)
    assert rms_to_depth(sample(model, grid, D, 12), expected, 12) < 0.1


@pytest.mark.parametrize(
    ("noise", "push"),
    [
        (None, [3.0, 4.0]),
        ([0.0, 2.0], [0.0, 6.0]),
        ([[1.0, 0.0, 2.0], [0.5, 0.0, 0.0]], [11.0, 1.5]),
        (lambda x, t, rate: x * t, [1.5, 4.0]),
    ],
)
def test_each_column_of_sigma_gets_a_hidden_variable(noise, push):
    white = fmc.Model(decay, [[0.0, 0.0], [1.0, 1.0]], 1.0, noise, period=2.0, calculus="stratonovich")
    model = models.with_coloured_noise(white, 0.25)
    state = jnp.array([1.0, 2.0, 3.0, 4.0][: model.dim])
    np.testing.assert_allclose(equation.drift(model, state, 0.5), [push[0] - 1, push[1] - 2, *(-4 * state[2:])])
    np.testing.assert_allclose(equation.diffusion(model, state, 0.5), np.diag([0, 0, 16, 16][: model.dim]))
    assert (model.start.shape, model.period) == ((2, model.dim), 2.0)


def test_coloured_noise_compiles_once_and_has_a_gradient():
    traces = []

    @jax.jit
    def drift(model):
        traces.append(model)
        return equation.drift(model, jnp.ones(3), 0.0)

    for damping, tau in [(1.0, 0.5), (2, 3)]:
        assert drift(models.with_coloured_noise(models.inertial_duffing(damping), tau))[2] == pytest.approx(-1 / tau)
    assert len(traces) == 1

    def strength(tau):
        return equation.diffusion(models.with_coloured_noise(models.double_well(), tau), jnp.ones(2), 0.0)[1, 1]

    assert jax.jit(jax.grad(strength))(0.5) == pytest.approx(-2 / 0.5**3)


@pytest.mark.parametrize(
    ("model", "tau", "error", "message"),
    [
        (models.double_well(), 0.0, ValueError, "tau must be positive"),
        (models.logistic_map(), 1.0, TypeError, "needs a Model"),
        (fmc.Model(decay, [1.0], 1.0, lambda x, t, rate: x, calculus="ito"), 1.0, ValueError, "stratonovich"),
    ],
)
def test_coloured_noise_refuses_what_it_cannot_colour(model, tau, error, message):
    with pytest.raises(error, match=message):
        models.with_coloured_noise(model, tau)


def test_the_cluster_moves_down_its_energy():
    model = models.lennard_jones_cluster()
    x = jnp.asarray(model.start + 0.05 * np.random.default_rng(0).standard_normal(14))
    np.testing.assert_allclose(equation.drift(model, x, 0.0), -jax.grad(cluster_energy)(x), rtol=1e-4, atol=1e-3)
