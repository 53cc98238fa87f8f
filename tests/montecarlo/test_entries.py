import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fmcjax._montecarlo.stage import entries
from fmcjax._montecarlo.stage.entries import entry_by_entry
from fmcjax._support import jaxprs

SPARSE = np.array([[1.0, 0, -1], [0, 0, 2], [0, 0, 0]], np.float32)
# Each takes a 3 × 3 matrix to another, so they compose in any order.
OPERATIONS = [
    lambda m: m.T,
    lambda m: m @ SPARSE,
    lambda m: SPARSE * m - m / 3,
    lambda m: jnp.tanh(m @ m),
    lambda m: jnp.roll(m, 1, 1)[::-1],
    lambda m: jnp.outer(m.sum(0), m[1]) / (1 + m[:, :1] ** 2),
    lambda m: jnp.stack([jnp.cross(m[0], m[1]), m.ravel()[::4], jnp.diagonal(m)], 1),
    lambda m: jnp.where(jnp.eye(3) == 1, 0, jnp.maximum(m, 0)),
    lambda m: jnp.einsum("bi,bij->jb", m, jnp.stack([m, m.T, SPARSE])),
    lambda m: jax.jacfwd(lambda row: SPARSE @ jnp.sqrt(1 + row**2) * m[2])(m[0]),
    lambda m: jax.grad(lambda y: jnp.sum(jnp.sin(y[1:] * y[:-1])))(m),
    lambda m: jnp.concatenate(jnp.split(jax.nn.relu(m), [1])[::-1]) + jnp.arange(3),
]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=3), st.integers(0, 99))
def test_any_function_gives_the_same(operations, seed):
    def function(m):
        for operation in operations:
            m = operation(m)
        return m

    m = np.random.default_rng(seed).uniform(-1, 1, (3, 3)).astype(np.float32)
    np.testing.assert_allclose(*jax.jit(lambda m: (entry_by_entry(function)(m), function(m)))(m), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_operation_gives_the_same(operation):
    m = np.random.default_rng(0).uniform(-1, 1, (3, 3)).astype(np.float32)
    np.testing.assert_allclose(*jax.jit(lambda m: (entry_by_entry(operation)(m), operation(m)))(m), atol=1e-5)


def test_known_zeros_and_ones_cost_nothing():
    program = jax.make_jaxpr(entry_by_entry(lambda x: tuple(SPARSE @ jnp.stack(x))))((1.0, 2.0, 3.0))
    names = [eqn.primitive.name for eqn in jaxprs.equations(program)]
    assert (names.count("mul"), names.count("add"), names.count("dot_general")) == (2, 1, 0)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_operation_with_a_parameter_from_a_later_jax_is_left_to_jax(operation, monkeypatch):
    m, apply = np.random.default_rng(0).uniform(-1, 1, (3, 3)).astype(np.float32), jaxprs.apply
    real = entries._equation

    def with_one_more(eqn, inputs):
        return real(eqn.replace(params=eqn.params | {"unheard_of": 1}), inputs)

    def without_it(eqn, *arrays):
        return apply(eqn.replace(params={k: v for k, v in eqn.params.items() if k != "unheard_of"}), *arrays)

    monkeypatch.setattr(entries, "_equation", with_one_more)
    monkeypatch.setattr(jaxprs, "apply", without_it)
    np.testing.assert_allclose(*jax.jit(lambda m: (entry_by_entry(operation)(m), operation(m)))(m), atol=1e-5)
