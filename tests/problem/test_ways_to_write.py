"""Scalars for a drift or a noise, and objects for `params`."""

import dataclasses
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import simulate

import fmcjax as fmc
from fmcjax._problem.evaluation import linearise

GRID, ONE = fmc.Grid([(-2, 0.6, 52)]), np.ones((1, 1))


@dataclasses.dataclass(frozen=True)
class Well:
    k: float
    power: int = 3
    name: str = "quartic"

    def __post_init__(self):
        assert isinstance(self.power, int)

    def __call__(self, x):
        return self.k * x[0] - sum(x[0] ** self.power / self.power for _ in range(self.power))


def force(x, t, params):
    return params(x)


def network(k):
    """`−k tanh x`."""
    net = eqx.nn.MLP(1, "scalar", 1, 1, jnp.tanh, use_bias=False, use_final_bias=False, key=jax.random.key(0))
    return eqx.tree_at(
        lambda net: [layer.weight for layer in net.layers], net, [jnp.ones((1, 1)), -k * jnp.ones((1, 1))]
    )


@pytest.mark.parametrize("noise", [2, np.float32(2), jnp.array(2.0), lambda x, t, p: 2 * x[0]])
def test_a_scalar_noise_is_a_multiple_of_the_identity(noise):
    model = fmc.Model(lambda x, t, p: -x, [0, 0], noise=noise, calculus="stratonovich")
    np.testing.assert_array_equal(linearise(model, np.ones((1, 2))).diffusion[0], 4 * np.eye(2))
    coloured = linearise(fmc.models.with_coloured_noise(model, 1.0), np.ones((1, 4)))
    np.testing.assert_array_equal(coloured.drift[0], [1, 1, -1, -1])


@pytest.mark.parametrize(
    ("drift", "params", "right"),
    [
        (force, Well, lambda k: k - 1),
        (force, network, lambda k: -k * np.tanh(1)),
        (lambda x, t, p: p["f"](x) + p["w"](x), lambda k: {"f": jnp.sin, "w": Well(k)}, lambda k: np.sin(1) + k - 1),
        (lambda x, t, p: p.k * x, lambda k: types.SimpleNamespace(k=k), lambda k: k),
    ],
)
def test_objects_are_params_and_their_numbers_are_no_part_of_the_program(drift, params, right):
    models = {k: fmc.Model(drift, [0.0], params(k)) for k in (1.0, 2.0)}
    assert len({jax.tree.structure(model._bare()) for model in models.values()}) == 1
    for k, model in models.items():
        assert type(jax.jit(lambda model: model)(model).params) is type(params(k))
        assert linearise(model, ONE).drift.item() == pytest.approx(right(k))


def test_the_gradient_of_a_model_has_its_params_shape():
    slope = jax.grad(lambda model: fmc.optimal_path(model).action)(fmc.Model(force, -1.0, Well(1.0), noise=2.0))
    assert (slope.params.k, slope.params.name) == (pytest.approx(1 / 8, rel=1e-3), "quartic")


@pytest.mark.slow
def test_a_network_has_a_gradient_under_jit():
    action = eqx.filter_jit(eqx.filter_grad(lambda net: fmc.optimal_path(fmc.Model(force, 0.0, net), [1.0]).action))
    assert action(network(1.0)).layers[1].weight.item() == pytest.approx(-np.log(np.cosh(1)), rel=1e-3)


@pytest.mark.slow
def test_every_solver_takes_them():
    model = fmc.Model(force, -1.0, Well(1.0), noise=2.0)
    sampled = simulate(model, GRID, 0.01, sensitivities=["k"])
    assert sampled.log_rate == pytest.approx(-7.810, abs=4 * sampled.log_rate_stderr)
    assert sampled.dlog_rate["k"] == pytest.approx(-11.4, abs=1)
    assert fmc.solve_fokker_planck(model, GRID, D=0.01).log_rate == pytest.approx(-7.810, abs=0.03)
    assert fmc.solve_hamiltonian(model, GRID).barrier == pytest.approx(1 / 16, rel=1e-3)
    assert fmc.control.from_theory(model).energy == pytest.approx(1 / 8, rel=0.01)
    assert fmc.stages.start(model, GRID, D=0.01, dt=0.02, key=jax.random.key(0)).converged
