import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._problem import equation
from fmcjax._support.precision import cast, float64_on_host, working_dtype


def linear(x, t, k):
    return -k * x


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"drift": lambda x, t, k: x[0]}, r"returns shape \(\)"),
        ({"drift": lambda x, t, k: x[:1]}, r"must return shape \(2,\)"),
        ({"drift": lambda x, t, k: np.sin(x)}, "not NumPy or math"),
        ({"drift": lambda x, t, k: x * math.cos(t)}, "not NumPy or math"),
        ({"drift": lambda x, t, k: x if x[0] > 0 else -x}, "jnp.where"),
        ({"drift": lambda x: x}, r"arguments \(x, t, params\)"),
        ({"drift": lambda t, x, k: x[0]}, "order of its arguments"),
        ({"drift": lambda x, t, k: 1j * x}, "complex"),
        ({"drift": 3}, "must be a function"),
        ({"start": []}, "start must have shape"),
        ({"start": [0, np.nan]}, "start must be finite"),
        ({"start": "left"}, "real numbers"),
        ({"noise": 0.0}, "zero everywhere"),
        ({"noise": [1.0]}, r"noise has shape \(1,\)"),
        ({"noise": np.ones((1, 2))}, r"noise has shape \(1, 2\)"),
        ({"noise": [0, 0]}, "zero everywhere"),
        ({"noise": linear}, "calculus='ito'"),
        ({"noise": lambda x, t, k: x[:1], "calculus": "ito"}, r"noise has shape \(1,\)"),
        ({"calculus": "Itô"}, "calculus must be"),
        ({"period": 0}, "period must be positive"),
        ({"params": np.nan}, "params is NaN"),
        ({"params": {"k": "one"}}, r"params\['k'\] must be a number"),
    ],
)
def test_bad_models_are_named(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fmc.Model(**{"drift": linear, "start": [0, 0], "params": 1.0} | changes)


def test_a_map_takes_no_time():
    with pytest.raises(TypeError, match=r"step must take the arguments \(x, params\)"):
        fmc.Map(linear, [0])


@pytest.mark.parametrize("start", [1, [1], (1.0,), np.array([1]), jnp.ones(1)])
def test_anything_like_an_array_is_a_start(start):
    np.testing.assert_array_equal(fmc.Model(linear, start, 1).start, np.ones(1), strict=True)


def test_editing_the_params_afterwards_changes_no_model():
    params = {"k": 1.0}
    model = fmc.Model(lambda x, t, p: -p["k"] * x, [0], params)
    params["k"] = 2.0
    assert model.params == {"k": 1.0}


def test_models_are_built_under_jit_vmap_and_grad():
    def energy(k):
        model = fmc.Model(linear, [k, 1], k, noise=[k, 0], period=k)
        return equation.drift(model, model.start, 0.0)[0] + 2 * equation.diffusion(model, model.start, 0.0)[0, 0]

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(energy)))(jnp.array([1.0, 3.0])), [2, 6])


def test_models_are_arguments_and_new_numbers_compile_nothing():
    traces = []

    @jax.jit
    def force(model):
        traces.append(model)
        return equation.drift(model, model.start, 0.0)[0]

    models = [cast(fmc.Model(linear, [2], k), np.float32) for k in (1.0, np.float64(2), jnp.array(3.0))]
    assert ([force(model) for model in models], len(traces)) == ([-2, -4, -6], 1)
    assert jax.grad(force)(models[0]).params == -2
    np.testing.assert_array_equal(jax.vmap(force)(jax.tree.map(lambda *rows: np.stack(rows), *models)), [-2, -4, -6])


@pytest.mark.parametrize(
    ("noise", "expected"), [(None, np.eye(2)), ([0, 2], [[0, 0], [0, 4]]), ([[1], [2]], [[1, 2], [2, 4]])]
)
def test_every_form_of_noise_gives_its_diffusion(noise, expected):
    np.testing.assert_array_equal(equation.diffusion(fmc.Model(linear, [0, 0], 1, noise), jnp.zeros(2), 0), expected)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [(lambda x, t, k: x * x[::-1], [18, 12]), (lambda x, t, k: jnp.array([[x[1], 0], [1, x[0] * x[1]]]), [1, 12])],
)
def test_the_noise_induced_drift_is_that_worked_by_hand(noise, expected):
    model = fmc.Model(linear, [0, 0], 1, noise, calculus="stratonovich")
    np.testing.assert_allclose(equation.noise_induced_drift(model, jnp.array([2.0, 3.0]), 0), expected)


def test_float64_ends_with_its_block():
    with float64_on_host():
        assert working_dtype() == jnp.ones(1).dtype == np.float64
    assert working_dtype() == jnp.ones(1).dtype == np.float32


def test_importing_changes_no_global_state():
    script = """
import sys, jax
before = dict(jax.config.values)
import fmcjax
fmcjax.Model, fmcjax.Landscape, fmcjax.load, fmcjax.compare, fmcjax.models, fmcjax.simulate
assert "matplotlib" not in sys.modules
import matplotlib
style = dict(dict.items(matplotlib.rcParams))
fmcjax.plot
assert style == dict(dict.items(matplotlib.rcParams)) and "matplotlib.pyplot" not in sys.modules
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # This fails once a back end has started.
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
