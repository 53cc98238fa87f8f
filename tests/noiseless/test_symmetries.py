"""Gauges, angles, and whether a state belongs to an attractor that is known only by samples."""

import jax
import jax.numpy as jnp
import literature_models as models
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._noiseless.angles import angle_periods
from fmcjax._noiseless.attractor import SAMPLES, Attractor, find_attractor
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._noiseless.gauge import find_gauge
from fmcjax._noiseless.membership import are_typical
from fmcjax._problem.evaluation import linearise, spectral_radius
from fmcjax._problem.sets import Sets


def gauge_of(model, to=None, varied=()):
    system = model._now()
    return find_gauge(system, find_attractor(system, system.start), to and Sets.of(to, model.dim), varied)


def pulled_ring(x, t, pull):
    return models.hat(x, t, None) + pull * jnp.array([1.0, 0.0])


def test_a_rotation_is_found_in_any_linear_coordinates():
    mixing = np.array([[2.0, 0.7, 0.0], [-0.3, 1.0, 0.5], [0.4, 0.0, 3.0]])

    def drift(state, t, _):
        y = np.linalg.inv(mixing) @ (state - 5)
        return mixing @ jnp.append(models.hat(y[:2], t, None), y[:2] @ y[:2] - y[2])

    model = fmc.Model(drift, 5 + mixing @ [1.0, 0.0, 1.0], noise=mixing)
    gauge = gauge_of(model)
    (generator,) = np.linalg.inv(mixing) @ gauge.generators @ mixing
    np.testing.assert_allclose(generator / generator[1, 0], [[0, -1, 0], [1, 0, 0], [0, 0, 0]], atol=1e-5)
    held = find_attractor(gauge.fixed(model._now()), model.start)
    assert (held.kind, len(held.free)) == ("point", 0)


def test_what_breaks_a_symmetry_leaves_no_gauge():
    ring = fmc.Model(pulled_ring, [1.0, 0.0], 0.0)
    assert gauge_of(ring, to=lambda x, t: x @ x - 3) is not None
    assert gauge_of(ring, to=lambda x, t: x[0] - 3) is None
    assert gauge_of(ring, varied=[0]) is None
    assert gauge_of(fmc.Model(pulled_ring, [1.0, 0.0], 0.0, noise=[1.0, 2.0])) is None


def test_a_released_path_obeys_the_free_equation():
    gauge, t = gauge_of(fmc.Model(pulled_ring, [1.0, 0.0], 0.0)), np.linspace(0, 1, 400)
    free, _ = gauge.released(t, np.tile([np.cos(0.1), np.sin(0.1)], (len(t), 1)))
    # To stand still against the gauge's pull, the state must be turning steadily without it.
    np.testing.assert_allclose(np.arctan2(free[:, 1], free[:, 0]), 0.1 + gauge.rate * np.sin(0.1) * t, atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(free, axis=1), 1, atol=1e-6)


def test_a_flat_floor_between_walls_is_no_translation():
    def drift(x, t, _):
        return jnp.array([-x[0], jnp.clip(x[1], -30, 30) - x[1]])

    assert find_gauge(fmc.Model(drift, [0.5, 0.0])._now(), None) is None
    assert find_gauge(fmc.Model(lambda x, t, _: jnp.array([-x[0], x[0]]), [0.5, 0.0])._now(), None) is not None


def test_the_period_of_an_angle_is_found():
    model = fmc.Model(lambda x, t, _: jnp.array([2 + jnp.sin(x[0] / 0.7) * x[1], 1 - x[1]]), [0.0, 1.0])
    states = np.linspace([0, 0.5], [900, 1.5], 64)
    np.testing.assert_allclose(angle_periods(model._now(), states), [1.4 * np.pi, 0], rtol=1e-8)


def test_the_samples_of_a_family_keep_to_their_own_well():
    system = models.active_particle(0.013)._now()
    family = at_noise(system, find_attractor(system, np.array([1.0, 0, 0.3])), 0.013, phases_count=False)
    np.testing.assert_allclose(family.turns, [0, 0, 2 * np.pi], rtol=1e-8)
    np.testing.assert_allclose(linearise(system, family.x).drift, 0, atol=3e-3)
    np.testing.assert_allclose([family.x[:, 0].min(), family.x[:, 0].max()], [0.8376, 1.1072], atol=2e-3)


def test_chaos_in_many_dimensions_holds_its_own_states_and_no_others():
    random, flat = np.random.default_rng(0), np.eye(40) - 1 / 40
    samples, others = (random.standard_normal((count, 40)) @ flat for count in (SAMPLES, 64))
    cloud = Attractor("irregular", np.zeros(SAMPLES), samples, None, 1.0, 1.0, np.ones(40))
    system = fmc.Model(lambda x, t, _: jnp.roll(x, 1) - jnp.roll(x, -1), np.zeros(40))._now()

    def share(x):
        return are_typical(system, cloud, np.zeros(40), x, np.zeros(len(x))).mean()

    assert share(others) == 1
    assert share(others + 1) == 0  # A shift in the one direction in which it is thin.
    assert share(np.zeros((1, 40))) == 0  # A fixed point in its midst.


@pytest.mark.parametrize("seed", range(3))
def test_the_spectral_radius_of_large_matrices(seed):
    matrices = np.array(jax.random.normal(jax.random.key(seed), (2, 48, 48)), float) * 10.0 ** (4 * seed - 4)
    matrices[1] += matrices[1].T
    np.testing.assert_allclose(spectral_radius(matrices), np.abs(np.linalg.eigvals(matrices)).max(axis=1), rtol=0.02)
