"""Least actions to a set, and by a deadline."""

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_bvp

import fmcjax as fmc
from fmcjax._support.precision import x64
from fmcjax.models import double_well, driven_duffing

slow = pytest.mark.slow


def solved(model, *end, **options):
    path = fmc.optimal_path(model, *end, progress=False, **options)
    assert path.converged
    return path


def above(level):
    return lambda x, t: x[0] - level


def drifting(speed, start=0.0):
    return fmc.Model(lambda x, t, speed: speed + 0 * x, [start], speed)


def pushed(force, **options):
    return fmc.Model(lambda x, t, _: force(t) - x, [0.0], **options)


@pytest.mark.parametrize(("until", "action", "arrival"), [(0.5, 1.125, 0.5), (2.0, 1.0, 1.0)])
def test_against_a_drift_the_path_takes_the_best_time_that_it_has(until, action, arrival):
    path = solved(drifting(-1.0), to=above(1.0), until=until)
    assert path.action == pytest.approx(action, rel=1e-6)
    np.testing.assert_allclose([path.t[0], path.t[-1], path.x[0, 0], path.x[-1, 0]], [0, arrival, 0, 1], atol=1e-3)
    np.testing.assert_allclose(path.control, 1 + 1 / arrival, rtol=1e-3)


def test_the_action_has_a_gradient_in_the_model_the_set_and_the_deadline():
    def action(speed, start, level, until):
        return fmc.optimal_path(drifting(speed, start), to=above(level), until=until).action

    def exact(speed, start, level, until):
        return (level - start - speed * until) ** 2 / (4 * until)

    values, gradient = (-1.0, 0.0, 1.0, 0.5), lambda function: jax.grad(function, range(4))
    np.testing.assert_allclose(gradient(action)(*values), gradient(exact)(*values), rtol=1e-4)
    np.testing.assert_allclose(jax.jit(gradient(action))(*values), gradient(exact)(*values), rtol=1e-4)


def test_a_set_that_is_reached_for_nothing_or_not_at_all():
    inside, carried = solved(drifting(-1.0), to=above(-1.0), until=2), solved(drifting(0.5), to=above(1.0), until=3)
    assert (inside.action, inside.t[-1], carried.action, carried.t[-1]) == (0, 0, 0, pytest.approx(2))
    with pytest.warns(fmc.TrustWarning, match="no path was found that arrives"):
        assert np.isnan(fmc.optimal_path(drifting(0.5), to=lambda x, t: -1 - x[0] ** 2, until=1).action)


@pytest.mark.parametrize(
    ("options", "error", "reason"),
    [
        ({"until": 1.0}, ValueError, "until needs one of them"),
        ({"to": above(1.0), "end": [1.0]}, ValueError, "either to"),
        ({"to": above(1.0), "until": -1.0}, ValueError, "until must be positive"),
        ({"to": lambda x, t: x[0] > 1, "until": 1.0}, TypeError, "real number"),
        ({"to": above(1.0)}, ValueError, "With until"),
    ],
)
def test_bad_input_is_refused(options, error, reason):
    with pytest.raises(error, match=reason):
        fmc.optimal_path(drifting(-1.0), **options)


def test_a_map_counts_iterates():
    model = fmc.Map(lambda x, k: k * x, [0.0], 0.8)
    path = solved(model, to=above(1.0), until=3)
    assert path.action == pytest.approx((1 - 0.8**2) / (1 - 0.8**6) / 4, rel=1e-6)
    np.testing.assert_allclose(path.x[1:], 0.8 * path.x[:-1] + path.control[:-1], atol=1e-5)


@slow
def test_the_cheapest_of_several_sets_is_taken_and_a_set_may_move():
    path = solved(drifting(0.5), to=lambda x, t: jnp.array([-1 - x[0], x[0] - 1]), until=1)
    assert (path.action, path.x[-1, 0]) == (pytest.approx(1 / 16, rel=1e-6), pytest.approx(1))
    path = solved(drifting(0.0), to=lambda x, t: x[0] - 1 - 2 * t, until=3)
    assert (path.action, path.t[-1]) == (pytest.approx(2, rel=1e-6), pytest.approx(0.5, abs=1e-3))


@slow
def test_a_state_by_a_deadline():
    assert solved(pushed(jnp.zeros_like), [1.0], until=1).action == pytest.approx(0.5 / (1 - np.exp(-2)), rel=1e-6)


@slow
def test_a_short_pulse_is_not_stepped_over():
    width, kick = 2e-3, 0.6 * (1 - np.exp(-2e-3)) / 2e-3
    path = solved(pushed(lambda t: 0.6 / width * ((t > 7.3) & (t < 7.3 + width))), to=above(1.0), until=20)
    assert (path.action, path.t[-1]) == (pytest.approx((1 - kick) ** 2 / 2, rel=1e-3), pytest.approx(7.302, abs=1e-4))


@slow
def test_a_number_that_moves_a_jump_has_no_gradient():
    def action(length):
        model = fmc.Model(lambda x, t, length: 0.5 * (t < length) - x, [0.0], length)
        return fmc.optimal_path(model, to=above(1.0), until=3).action

    with pytest.raises(TypeError, match=r"no derivative in model\.params: it moves a jump"):
        jax.grad(action)(1.0)


@slow
def test_a_path_waits_on_a_wall_until_the_drift_weakens():
    def action(wall):
        model = fmc.Model(lambda x, t, _: 0 * x - 1 + 0.5 * (t > 3), [0.0], bounds=(wall, None))
        return (path := fmc.optimal_path(model, to=above(1.0), until=8)).action, path

    (value, path), slope = jax.value_and_grad(action, has_aux=True)(-0.2)
    assert path.converged
    assert (value, slope, path.x.min()) == (
        pytest.approx(0.6, rel=1e-4),
        pytest.approx(-0.5, rel=1e-3),
        pytest.approx(-0.2),
    )


@slow
@pytest.mark.parametrize(
    ("model", "level", "until", "D", "log_probability"),
    [
        (hard_models.PULSED_WELL, 0.5, 20, 0.004, -19.671),
        (hard_models.RAMPED_JUNCTION, 4.0, 25, 0.01, -92.80),
        (hard_models.RAMPED_JUNCTION, 4.0, 35, 0.01, -52.68),
    ],
    ids=["pulse", "early ramp", "late ramp"],
)
def test_pulses_and_ramps_in_one_dimension_and_in_sixteen(model, level, until, D, log_probability):
    path = solved(model, to=above(level), until=until)
    assert -path.action / D - 2 < log_probability < -path.action / D  # The prefactor goes as the root of D.

    def hamilton(t, y):
        drift, slope = jax.jvp(lambda x: model.drift(x, t, model.params), (y[0],), (np.ones_like(t),))
        return np.array([drift + 2 * y[1], -slope * y[1], y[1] ** 2])

    with x64(True):
        t, x, p = (np.asarray(each, float).ravel() for each in (path.t, path.x, path.momentum))

        def ends(a, b):
            return np.array([a[0] - model.start[0], b[0] - level, a[2]])

        exact = solve_bvp(hamilton, ends, t, np.array([x, p, 0 * t]), tol=1e-6, max_nodes=10**4).y[2, -1]
    assert path.action == pytest.approx(exact, rel=1e-5)
    large, small = hard_models.hidden(model)
    assert solved(large, to=lambda x, t: small(x)[0] - level, until=until).action == pytest.approx(exact, rel=1e-4)


@slow
@pytest.mark.parametrize(
    ("model", "to", "action"),
    [
        pytest.param(double_well(), above(-0.5), 9 / 64, id="within the well"),
        pytest.param(double_well(), above(0.5), 0.25, id="beyond the saddle"),
        pytest.param(driven_duffing(), above(0.5), 0.199892, id="driven"),
        pytest.param(fmc.models.maier_stein(), above(0.5), 0.170021, id="off the axis"),
        pytest.param(fmc.models.inertial_duffing(0.3), above(-0.5), 0.3 * 9 / 64, id="inertial"),
        pytest.param(hard_models.ring(), lambda x, t: x.max() - 0.55, 0.368455, id="ring"),
        pytest.param(hard_models.neuron(0.012), above(0.02), 0.008**2 / 0.02, id="neuron"),
        pytest.param(
            fmc.Model(lambda x, t, _: -x * np.arange(1, 4), np.zeros(3)), lambda x, t: x @ x - 1, 0.5, id="ball"
        ),
        pytest.param(fmc.Map(lambda x, k: k * x, [0.0], 0.8), above(1.0), 0.09, id="map"),
    ],
)
def test_from_the_attractor_to_a_set(model, to, action):
    assert solved(model, to=to).action == pytest.approx(action, rel=1e-5)


@slow
def test_a_driven_set_is_reached_at_the_best_phase_with_the_gradient_of_a_point():
    def action(values, **target):
        return fmc.optimal_path(driven_duffing(*values), **target).action

    to_set, to_point = (jax.value_and_grad(action)((0.1, 1.0), **k) for k in ({"to": above(-0.6)}, {"end": [-0.6]}))
    np.testing.assert_allclose(jax.tree.leaves(to_set), jax.tree.leaves(to_point), rtol=1e-3)


def test_a_set_that_closes_is_reached_as_it_does():
    stock = fmc.Model(lambda x, t, _: 0.02 * x, [100.0], noise=lambda x, t, _: 0.2 * x, calculus="ito")

    def path(closing):
        return fmc.optimal_path(stock, to=lambda x, t: jnp.where(t <= closing, 60 - x[0], -1.0), until=1.0)

    assert path(0.75).action == pytest.approx((np.log(0.6) - 0.015) ** 2 / (4 * 0.04 * 0.75), rel=1e-5)
    with pytest.raises(TypeError, match="the set closes"):
        jax.grad(lambda closing: path(closing).action)(0.75)


@pytest.mark.slow
@pytest.mark.parametrize(("height", "action"), [(0.6, 0.32), (-0.3, 0.5)])
def test_a_set_on_a_sphere(height, action):
    path = fmc.optimal_path(fmc.models.spin(), to=lambda m, t: height - m[2], progress=False)
    assert path.converged
    assert path.action == pytest.approx(action, rel=1e-5)
    np.testing.assert_allclose(np.linalg.norm(path.x, axis=1), 1, atol=3e-3)
