"""A drift that closes over NumPy arrays passes between float32 and float64, whoever traced it first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import simulate

import fmcjax as fmc
from fmcjax._problem.evaluation import linearise


def closed_over(jitted=False):
    rates, order = np.array([1 / 3, 2 / 3]), np.array([1, 0])

    def drift(x, t, params):
        return -(rates * x)[order][order]

    return fmc.Model(jax.jit(drift) if jitted else drift, [0.0, 0.0]), rates


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("caller_first", [False, True])
def test_both_precisions_work_in_either_order(jitted, caller_first):
    model, rates = closed_over(jitted)
    own = jax.jit(lambda x: model.drift(x, 0.0, None))
    if caller_first:
        own(jnp.ones(2))
    np.testing.assert_allclose(linearise(model, np.ones((1, 2))).drift[0], -rates, rtol=1e-7)
    np.testing.assert_allclose(own(jnp.ones(2)), -rates, rtol=1e-6)
    assert jax.vmap(lambda s: rates * s)(jnp.ones(3)).dtype == np.float32


@pytest.mark.slow
def test_the_sampler_after_the_theory():
    (model, rates), weights = closed_over(), np.array([1.0, 0.0])
    assert fmc.optimal_path(model, [1.0, 0.0]).action == pytest.approx(rates[0] / 2, rel=1e-4)
    grid = fmc.Grid([(-1, 1, 41)], coordinates=lambda x: weights @ x)
    result = simulate(model, grid, 0.01, phi_max=0.03, effort=1e6)
    assert float(result.phi[26]) == pytest.approx(
        rates[0] * grid.centres[0][26] ** 2 / 2, abs=4 * float(result.phi_stderr[26])
    )
