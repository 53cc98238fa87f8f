"""The action under JAX's transformations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._support.host import primitive
from fmcjax._support.precision import x64

models = fmc.models
slow = pytest.mark.slow


def duffing_barrier(A, omega):
    return fmc.optimal_path(models.driven_duffing(A, omega)).action


def duffing_action(A, omega, end, t_end):
    return fmc.optimal_path(models.driven_duffing(A, omega), end, t_end=t_end).action


def duffing_best_phase(A, omega, end):
    return duffing_action(A, omega, end, None)


def van_der_pol_barrier(eta, omega0):
    return fmc.optimal_path(models.inverted_van_der_pol(eta, omega0)).action


def maier_stein_barrier(beta):
    return fmc.optimal_path(models.maier_stein(beta)).action


def square_wave(x, t, omega):
    return x - x**3 + 0.1 * jnp.sign(jnp.cos(omega * t))


def square_wave_barrier(omega):
    return fmc.optimal_path(fmc.Model(square_wave, [-1.0], omega, period=2 * jnp.pi / omega)).action


def logistic(x, r):
    return r * x * (1 - x)


def logistic_barrier(r):
    return fmc.optimal_path(fmc.Map(logistic, [0.4], r)).action


def well_path(tilt):
    return fmc.optimal_path(models.double_well(tilt), [-0.5])


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (duffing_barrier, (0.1, 1.0)),
        (duffing_action, (0.1, 1.0, -0.6, 4.1)),
        pytest.param(duffing_action, (0.1, 1.0, -0.3, 4.1 + 4 * np.pi), marks=slow),
        pytest.param(duffing_best_phase, (0.1, 1.0, -0.6), marks=slow),
        pytest.param(van_der_pol_barrier, (0.5, 1.0), marks=slow),
        pytest.param(maier_stein_barrier, (10.0,), marks=slow),
        pytest.param(square_wave_barrier, (1.0,), marks=slow),
        pytest.param(logistic_barrier, (3.2,), marks=slow),
        pytest.param(logistic_barrier, (3.8,), marks=slow),
    ],
)
def test_gradient_matches_finite_differences(function, point):
    with x64(True):
        gradient = jax.grad(lambda point: function(*point))(jnp.array(point))
        steps = 1e-3 * np.eye(len(point))
        differences = [(function(*(point + step)) - function(*(point - step))) / 2e-3 for step in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)


@pytest.mark.parametrize("omega", [pytest.param(0.3, marks=slow), 1.0, pytest.param(2.0, marks=slow), 3.0])
def test_logarithmic_susceptibility_across_frequencies(omega):
    slope = jax.grad(duffing_barrier)(1e-4, omega)
    np.testing.assert_allclose(slope, -np.sqrt(np.pi * omega / np.sinh(np.pi * omega)), rtol=1e-3)


@pytest.mark.parametrize("double", [False, True])
def test_jit_and_vmap_of_the_gradient(double):
    with x64(double):
        tilts = jnp.array([0.0, 0.05])
        actions, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda tilt: well_path(tilt).action)))(tilts)
        assert actions.dtype == slopes.dtype == tilts.dtype
    wells = np.array([np.roots([-1, 0, 1, tilt]).min() for tilt in np.asarray(tilts, float)])
    np.testing.assert_allclose(
        actions, 0.140625 - (wells**2 - 1) ** 2 / 4 + np.asarray(tilts) * (wells + 0.5), rtol=1e-5
    )
    np.testing.assert_allclose(slopes, wells + 0.5, rtol=1e-4)


def test_whole_path_comes_through_jit():
    eager, traced = well_path(0.0), jax.jit(well_path)(0.0)
    assert traced.converged
    np.testing.assert_allclose(np.interp(eager.t, traced.t, traced.x[:, 0]), eager.x[:, 0], atol=1e-4)
    np.testing.assert_allclose(traced.control, 2 * traced.momentum)


def closed_over(rate, sigma, gain, end):
    def noise(x, t, sigma):
        return gain * sigma * jnp.ones(1)

    return fmc.optimal_path(fmc.Model(lambda x, t, _: -rate * x, [0.0], sigma, noise, calculus="ito"), end).action


@pytest.mark.parametrize("wrap", [pytest.param(lambda f: f, marks=slow), jax.jit], ids=["plain", "jit"])
def test_values_that_functions_close_over(wrap):
    point = (2.0, 0.5, 3.0, 1.5)
    exact = jax.grad(lambda rate, sigma, gain, end: rate * end**2 / (2 * (gain * sigma) ** 2), (0, 1, 2, 3))(*point)
    np.testing.assert_allclose(wrap(jax.grad(closed_over, (0, 1, 2, 3)))(*point), exact, rtol=1e-4)


def test_gradient_with_respect_to_a_whole_model():
    model = fmc.Model(models.double_well().drift, [-0.9], {"tilt": 0.0}, noise=[2.0])
    slopes = jax.grad(lambda model: fmc.optimal_path(model).action)(model)
    assert (slopes.params["tilt"], slopes.noise[0], slopes.start[0]) == pytest.approx((-1 / 4, -1 / 16, 0), rel=1e-4)


@pytest.mark.parametrize("name", ["t", "x", "momentum", "control"])
def test_only_the_action_has_a_gradient(name):
    with pytest.raises(TypeError, match=f"not its {name}"):
        jax.grad(lambda tilt: getattr(well_path(tilt), name).sum())(0.0)
    with pytest.raises(TypeError, match=f"not its {name}"):
        jax.eval_shape(jax.grad(lambda tilt: getattr(jax.jit(well_path)(tilt), name).sum()), 0.0)


def test_the_path_can_be_carried_beside_the_gradient():
    slope, path = jax.grad(lambda tilt: ((path := well_path(tilt)).action, path), has_aux=True)(0.0)
    assert (slope, path.x[-1, 0]) == pytest.approx((-0.5, -0.5), rel=1e-4)


def test_forward_mode():
    _, change = jax.jvp(well_path, (0.0,), (2.0,))
    assert change.action == pytest.approx(-1.0, rel=1e-4)
    assert np.isnan(change.x).all()


@pytest.mark.parametrize("transform", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_second_derivatives_are_refused(transform):
    with pytest.raises(TypeError, match="first derivatives only"):
        transform(lambda tilt: well_path(tilt).action)(0.0)


def test_no_answer_under_vmap_is_nan_and_a_warning():
    def barrier(tilt):
        return fmc.optimal_path(models.double_well(tilt)).action

    with pytest.warns(fmc.TrustWarning, match="No way out"):
        results = np.asarray(jax.vmap(jax.value_and_grad(barrier))(jnp.array([0.0, 1.0])))
    np.testing.assert_allclose(results, [[0.25, np.nan], [-1.0, np.nan]], rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["plain", "jit"])
def test_new_values_compile_nothing(wrap, caplog):
    gradient = wrap(jax.grad(duffing_barrier, (0, 1)))
    jax.block_until_ready(gradient(0.1, 1.0))
    previous = jax.config.jax_log_compiles
    jax.config.update("jax_log_compiles", True)  # For every thread, since a callback may run on another.
    try:
        jax.block_until_ready(gradient(0.2, 0.4))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", previous)


def test_a_change_in_jaxlib_breaks_only_jit(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxlib.xla_client", None)
    monkeypatch.setattr(primitive, "private_device", primitive.private_device.__wrapped__)
    assert jax.grad(lambda tilt: well_path(tilt).action)(0.0) == pytest.approx(-0.5, rel=1e-4)
    with pytest.raises(RuntimeError, match="Call it outside jit"):
        jax.jit(lambda tilt: well_path(tilt).action)(0.0)


CROWDED = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import jax, jax.numpy as jnp, fmcjax as fmc

def drift(x, t, params):
    return -params.ravel()[0] * x

def total(matrix):
    rates = [jnp.sin(k * matrix) @ matrix * 0 + k for k in range(1, 5)]
    return sum(fmc.optimal_path(fmc.Model(drift, jnp.zeros(8), rate), jnp.ones(8)).action for rate in rates)

print(float(jax.jit(jax.value_and_grad(total))(jnp.ones((400, 400)))[0]))
"""


@slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The number of cores cannot be set.")
@pytest.mark.parametrize("cores", [1, 2])
def test_solves_that_occupy_every_worker_thread_do_not_deadlock(cores):
    command = [sys.executable, "-c", CROWDED.format(cores=cores)]
    output = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True).stdout
    assert float(output) == pytest.approx(40, rel=1e-5)


@pytest.mark.slow
def test_a_parameter_that_only_moves_a_jump_is_refused():
    def drift(x, t, duty):
        return x - x**3 + jnp.where(t % 4 < 4 * duty, 0.1, -0.1)

    with pytest.raises(TypeError, match="moves a jump"):
        jax.grad(lambda duty: fmc.optimal_path(fmc.Model(drift, [-1.0], duty, period=4.0), [-0.6]).action)(0.5)
