"""Least actions of stiff, weakly damped and many-dimensional flows."""

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import hidden, ring
from scipy.optimize import root

import fmcjax as fmc
from fmcjax._least_action import choice
from fmcjax._support import late_progress
from fmcjax._support.precision import x64
from fmcjax.models import allen_cahn, inertial_duffing, maier_stein

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_shooting(monkeypatch):
    """It would hide a failure of collocation, as a slow success."""
    monkeypatch.setattr(choice, "least_action", None)


def solved(*arguments):
    path = fmc.optimal_path(*arguments)
    assert path.converged
    return path


def field(u):
    model = allen_cahn(len(u))
    return model.drift(u, 0.0, model.params)


def free_energy(u):
    width = 5 / u.shape[-1]
    return width * np.sum((u**2 - 1) ** 2, axis=-1) / 4 + np.sum(np.diff(u) ** 2, axis=-1) / (2 * width)


def uneven_ring(x, t, heights):
    return (heights - 1) * (x - x**3) + ring().drift(x, t, 0.1)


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
    np.testing.assert_allclose(p, -5 / sites * jax.vmap(field)(x), atol=1e-3)


def test_a_tilt_works_on_the_area_of_the_nucleus():
    def barrier(tilt):
        model = allen_cahn(16)
        path = fmc.optimal_path(fmc.Model(lambda u, t, tilt: field(u) + tilt, model.start, tilt, model.noise))
        return path.action, path

    with x64(True):
        slope, path = jax.grad(barrier, has_aux=True)(0.0)
    assert slope == pytest.approx(-5 * np.mean(np.asarray(path.x[-1]) + 1), rel=1e-4)


@pytest.mark.parametrize("height", [0.6, pytest.param(0.0, marks=slow)])
def test_a_field_reaches_a_given_shape(height):
    end = -1 + height * np.exp(-(np.linspace(-2, 3, 16) ** 2))
    with x64(True):
        action, slopes = jax.value_and_grad(lambda end: fmc.optimal_path(allen_cahn(16), end).action)(end)
        np.testing.assert_allclose(slopes, -5 / 16 * field(end), atol=1e-4)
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
        x = root(lambda x: uneven_ring(x, 0, heights), np.where(np.arange(sites) == 5, 0.2, -1.0)).x
    barrier = heights @ (x**2 - 1) ** 2 / 4 + 0.05 * np.sum((x - np.roll(x, 1)) ** 2)
    assert solved(fmc.Model(uneven_ring, -np.ones(sites), heights)).action == pytest.approx(barrier, rel=1e-5)


@slow
def test_a_twisted_valley():
    assert solved(hard_models.TWISTED_VALLEY).action == pytest.approx(0.25, rel=1e-5)


@slow
@pytest.mark.parametrize(("beta", "noisy", "barrier"), [(10.0, 16, 0.17002), (5.0, 16, 0.24154), (10.0, 2, 0.17002)])
def test_hidden_maier_stein_leaves_the_axis(beta, noisy, barrier):
    model, small = hidden(maier_stein(beta))
    model = fmc.Model(model.drift, model.start, model.params, small(np.eye(16)).T if noisy == 2 else None)
    assert solved(model).action == pytest.approx(barrier, abs=1e-5)


@slow
@pytest.mark.parametrize("friction", [0.02, 300.0])
def test_friction_is_weak_or_overwhelming(friction):
    def barrier(friction):
        path = fmc.optimal_path(inertial_duffing(friction))
        return path.action, path.converged

    (action, converged), slope = jax.value_and_grad(barrier, has_aux=True)(friction)
    assert converged
    assert action == pytest.approx(friction / 4, rel=1e-5)
    assert slope == pytest.approx(1 / 4, rel=1e-3)


@slow
def test_lorenz_ends_on_its_unstable_cycle():
    path = solved(hard_models.LORENZ)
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
    force = fmc.control.from_theory(ring())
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
    assert solved(hard_models.LORENZ).action == pytest.approx(2.97186, rel=1e-5)
