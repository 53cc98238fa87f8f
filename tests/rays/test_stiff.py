"""Rays of stiff models, which crowd along the fast direction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc


def mueller_brown(x):
    u, v = x[0] - np.array([1, 0, -0.5, -1]), x[1] - np.array([0, 0.5, 1.5, 1])
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    return np.array([-200, -100, -170, 15]) @ jnp.exp(a * u**2 + b * u * v + c * v**2)


@pytest.mark.slow
def test_mueller_brown_has_the_potential_for_its_action():
    model = fmc.Model(lambda x, t, _: -jax.grad(mueller_brown)(x), [-0.558, 1.442])
    theory = fmc.solve_hamiltonian(model, fmc.Grid([(-1.5, 1.2, 54), (-0.4, 2.0, 48)]))
    assert theory.converged
    assert theory.barrier == pytest.approx(106.035, abs=1e-3)
    x = np.random.default_rng(0).uniform([-1.2, 1.0], [0.0, 1.9], (200, 2))
    action, potential = theory.action_at(x), jax.vmap(mueller_brown)(x) + 146.69952
    # From 157 up, some of these states lie beyond the ridge, where the potential is only a lower bound.
    np.testing.assert_allclose(action[potential < 157], potential[potential < 157], atol=0.02)
    assert np.all((potential - 0.02 < action) & (action < potential + 0.5))
    assert theory.landscape(3.0).log_rate == pytest.approx(-29.848, abs=0.1)  # From the committor.
