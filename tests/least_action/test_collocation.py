"""Least actions of stiff, weakly damped and many-dimensional flows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import root

import fmcjax as fmc
from fmcjax._least_action import choice
from fmcjax._support import late_progress
from fmcjax._support.precision import x64

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_shooting(monkeypatch):
    """It would hide a failure of collocation, as a slow success."""
    monkeypatch.setattr(choice, "least_action", None)


def solved(*arguments):
    path = fmc.optimal_path(*arguments)
    assert path.converged
    return path


def field(u, t, params):
    padded = jnp.pad(u, 1, mode="edge")
    return params["coupling"] * (padded[2:] + padded[:-2] - 2 * u) + u - u**3 + params["tilt"]


def allen_cahn(sites, tilt=0.0):
    params = {"coupling": (sites / 5) ** 2, "tilt": tilt}
    return fmc.Model(field, -np.ones(sites), params, noise=np.full(sites, np.sqrt(sites / 5)))


def free_energy(u):
    width = 5 / u.shape[-1]
    return width * np.sum((u**2 - 1) ** 2, axis=-1) / 4 + np.sum(np.diff(u) ** 2, axis=-1) / (2 * width)


def ring(x, t, heights):
    return heights * (x - x**3) + 0.1 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)


def inertial(x, t, friction):
    return jnp.array([x[1], x[0] - x[0] ** 3 - friction * x[1]])


def lorenz(x, t, rho):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def hidden_maier_stein(beta, noisy=16):
    """Fourteen more components follow the plane's two, and never act back. The whole state is then rotated."""
    random = np.random.default_rng(1)
    weights, phases = 2 * random.standard_normal((14, 2)), random.uniform(0, 6, 14)
    rotation = np.linalg.qr(random.standard_normal((16, 16)))[0]

    def drift(state, t, params):
        plane, rest = jnp.split(rotation.T @ state, [2])
        following = np.linspace(0.7, 2.5, 14) * (0.4 * jnp.sin(weights @ plane + phases) - rest)
        return rotation @ jnp.concatenate([fmc.models.maier_stein().drift(plane, t, params), following])

    return fmc.Model(drift, -rotation[:, 0], {"beta": beta}, noise=rotation[:, :noisy])


@pytest.mark.parametrize(
    ("sites", "barrier"),
    [(16, 0.931275), pytest.param(64, 0.932875, marks=slow), pytest.param(256, 0.932974, marks=slow)],
)
def test_a_field_climbs_its_free_energy(sites, barrier):
    path = solved(allen_cahn(sites))
    t, x, p, u = (np.asarray(array, float) for array in (path.t, path.x, path.momentum, path.control))
    assert path.action == pytest.approx(barrier, abs=2e-6)
    assert free_energy(x[-1]) == pytest.approx(barrier, abs=2e-6)
    assert np.trapezoid(np.sum(u**2, axis=1), t) / 4 == pytest.approx(barrier, rel=1e-3)
    np.testing.assert_allclose(
        p, -5 / sites * jax.vmap(field, (0, None, None))(x, 0, allen_cahn(sites).params), atol=1e-3
    )


def test_a_tilt_works_on_the_area_of_the_nucleus():
    with x64(True):
        slope, path = jax.grad(lambda h: ((path := fmc.optimal_path(allen_cahn(16, h))).action, path), has_aux=True)(
            0.0
        )
    assert slope == pytest.approx(-5 * np.mean(np.asarray(path.x[-1]) + 1), rel=1e-4)


@pytest.mark.parametrize("height", [0.6, pytest.param(0.0, marks=slow)])
def test_a_field_reaches_a_given_shape(height):
    end = -1 + height * np.exp(-(np.linspace(-2, 3, 16) ** 2))
    with x64(True):
        action, slopes = jax.value_and_grad(lambda end: fmc.optimal_path(allen_cahn(16), end).action)(end)
        np.testing.assert_allclose(slopes, -5 / 16 * field(end, 0, allen_cahn(16).params), atol=1e-4)
    assert action == pytest.approx(free_energy(end), rel=1e-5, abs=1e-12)


@slow
@pytest.mark.parametrize("value", [0.5, 1.0])
def test_beyond_the_saddle_a_field_pays_only_to_climb_again(value):
    end = np.full(16, value)
    climb = solved(allen_cahn(16), end).action - 0.931275
    assert 0.5 * free_energy(end) - 1e-5 < climb < free_energy(end) + 1e-5  # It need not go all the way down first.


@slow
@pytest.mark.parametrize("sites", [8, 64])
def test_the_weakest_unit_of_a_ring_flips(sites):
    heights = np.where(np.arange(sites) == 5, 0.9, 1.0) if sites > 8 else np.ones(sites)
    with x64(True):
        x = root(lambda x: ring(x, 0, heights), np.where(np.arange(sites) == 5, 0.2, -1.0)).x
    barrier = heights @ (x**2 - 1) ** 2 / 4 + 0.05 * np.sum((x - np.roll(x, 1)) ** 2)
    assert solved(fmc.Model(ring, -np.ones(sites), heights)).action == pytest.approx(barrier, rel=1e-5)


@slow
def test_a_twisted_valley():
    def potential(x):
        s = x[0] ** 2 - 1
        return s**2 / 4 + jnp.sum((x[1:] - s / (2 * np.arange(1, 10))) ** 2) / 2

    twist = np.eye(10) + np.eye(10, k=1) - np.eye(10, k=-1)
    model = fmc.Model(lambda x, t, _: -twist @ jax.grad(potential)(x), -np.eye(10)[0])
    assert solved(model).action == pytest.approx(0.25, rel=1e-5)


@slow
@pytest.mark.parametrize(("beta", "noisy", "barrier"), [(10.0, 16, 0.17002), (5.0, 16, 0.24154), (10.0, 2, 0.17002)])
def test_hidden_maier_stein_leaves_the_axis(beta, noisy, barrier):
    assert solved(hidden_maier_stein(beta, noisy)).action == pytest.approx(barrier, abs=1e-5)


@slow
@pytest.mark.parametrize("friction", [0.02, 300.0])
def test_friction_is_weak_or_overwhelming(friction):
    def barrier(friction):
        path = fmc.optimal_path(fmc.Model(inertial, [-1.0, 0.0], friction, noise=[0.0, 1.0]))
        return path.action, path.converged

    (action, converged), slope = jax.value_and_grad(barrier, has_aux=True)(friction)
    assert converged
    assert action == pytest.approx(friction / 4, rel=1e-5)
    assert slope == pytest.approx(1 / 4, rel=1e-3)


@slow
def test_lorenz_ends_on_its_unstable_cycle():
    path = solved(fmc.Model(lorenz, [7.0, 7.0, 19.0], 20.0))
    assert path.action == pytest.approx(2.97186, rel=1e-5)  # From shooting.
    assert path.x[:, 0].min() > 0.1


@slow
def test_a_relaxation_system_creeps_to_its_fold():
    """The action tends to that along the slow branch, 1/36, as the two-thirds power of ε."""

    def drift(x, t, epsilon):
        return jnp.array([(x[0] - x[0] ** 3 - x[1]) / epsilon, x[0] - 3 * x[1]])

    excess = [solved(fmc.Model(drift, [-0.8, -0.27], epsilon)).action - 1 / 36 for epsilon in (1e-3, 1e-5)]
    assert excess[1] / excess[0] == pytest.approx(0.01 ** (2 / 3), rel=0.1)


@slow
def test_the_force_on_a_ring_works_without_feedback():
    force = fmc.control.from_theory(fmc.Model(ring, -np.ones(8), np.ones(8)))
    assert force.converged
    assert force.energy == pytest.approx(2 * 0.368455, rel=0.01)


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_search_shows_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr(late_progress, "_SILENCE", 0)
    fmc.optimal_path(allen_cahn(16), progress=progress)
    assert ("searching for the least action" in capsys.readouterr().err) == progress


@slow
def test_shooting_finds_the_same_way_through_transient_chaos(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(choice, "_FAR_APART", np.inf)
    assert solved(fmc.Model(lorenz, [7.0, 7.0, 19.0], 20.0)).action == pytest.approx(2.97186, rel=1e-5)
