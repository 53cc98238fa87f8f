"""Least actions of flows, against closed forms and the results of ray shooting."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import EXACT
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize_scalar, root

import fmcjax as fmc

models = fmc.models
slow = pytest.mark.slow


def action(*arguments, **keywords):
    path = fmc.optimal_path(*arguments, **keywords)
    assert path.converged
    return float(path.action)


def rescaled_maier_stein(x, t, params):
    y = (x - params["centre"]) / params["length"]
    return params["length"] * params["rate"] * models.maier_stein().drift(y, t, {"beta": params["beta"]})


def maier_stein(beta=10.0, length=1.0, rate=1.0, centre=0.0):
    length = length * np.ones(2)
    params = {"beta": beta, "length": length, "rate": rate, "centre": centre}
    return fmc.Model(rescaled_maier_stein, centre - length * [1, 0], params, noise=length * np.sqrt(rate))


def rings(x, t, shear):
    """A stable cycle at r = 1 inside an unstable one at r = 2. Turning costs nothing, so Φ is the radial potential."""
    r2 = x @ x
    return -x * (r2 - 1) * (4 - r2) / 4 + (1 + shear * r2) * jnp.array([x[1], -x[0]])


def chain(x, t, params):
    padded = jnp.pad(x, 1, mode="edge")
    linear, cubic, coupling, tilt = params
    return linear * x - cubic * x**3 + coupling * (padded[2:] + padded[:-2] - 2 * x) + tilt


@pytest.mark.parametrize(
    ("model", "barrier"),
    [
        (models.double_well(), 0.25),
        (models.driven_duffing(), 0.1999),
        pytest.param(models.inverted_van_der_pol(0.25), 0.46425, marks=slow),
        (models.inverted_van_der_pol(0.5), 0.66621),
        pytest.param(maier_stein(3.0), 0.25, marks=slow),
        (maier_stein(5.0), 0.24154),
        (maier_stein(10.0), 0.17002),
        pytest.param(EXACT["inertial"][0], 0.25, marks=slow),
        pytest.param(fmc.Model(rings, [1.0, 0.0], 0.0), 9 / 16, marks=slow),
        pytest.param(fmc.Model(rings, [1.0, 0.0], 0.5), 9 / 16, marks=slow),
    ],
    ids=["well", "duffing", "vdp0.25", "vdp0.5", "ms3", "ms5", "ms10", "inertial", "rings", "sheared rings"],
)
def test_barriers(model, barrier):
    assert action(model) == pytest.approx(barrier, abs=1e-5)


@slow
def test_weakly_damped_barrier_tends_to_the_averaged_one():
    assert action(models.inverted_van_der_pol(0.05)) == pytest.approx(2 * 0.05, rel=5e-3)


@pytest.mark.parametrize(
    ("x", "phi"),
    [
        (-1.3, 0.09758),
        (-1.2, 0.03445),
        (-0.8, 0.05001),
        (-0.6, 0.13674),
        (-0.5, 0.18338),
        (-0.4, 0.19636),
        (-0.2, 0.19833),
    ],
)
def test_driven_duffing_on_both_sides_of_the_switching_line(x, phi):
    path = fmc.optimal_path(models.driven_duffing(), [x], t_end=4.1)
    assert path.action == pytest.approx(phi, abs=1e-5)
    assert (path.t[-1], path.x[-1, 0]) == pytest.approx((4.1, x))


def test_best_phase_is_the_least_over_times_of_arrival():
    model = models.driven_duffing()
    best = fmc.optimal_path(model, [-0.6])
    search = minimize_scalar(lambda t: action(model, [-0.6], t_end=t), bounds=(0, 3), options={"xatol": 0.01})
    assert best.action == pytest.approx(search.fun, abs=2e-6)
    assert best.t[-1] == pytest.approx(search.x, abs=0.02)


def test_escape_ends_at_the_time_given_and_costs_the_same():
    path = fmc.optimal_path(models.driven_duffing(), t_end=-20.0)
    assert (path.t[-1], path.action) == pytest.approx((-20.0, 0.1999), abs=1e-5)
    # To first order in A, the unstable orbit is the response of ẋ = x + A cos t.
    assert path.x[-1, 0] == pytest.approx(0.05 * (np.sin(-20.0) - np.cos(-20.0)), abs=1e-3)


@pytest.mark.parametrize(
    ("end", "phi"), [(-2.0, 2.25), (-1.0, 0.0), (-0.5, 0.140625), pytest.param(0.0, 0.25, marks=slow), (0.5, 0.25)]
)
def test_double_well_is_flat_beyond_the_saddle(end, phi):
    assert action(models.double_well(), end) == pytest.approx(phi, rel=1e-5)


@slow
def test_driven_plateau_beyond_the_boundary_is_the_barrier():
    model = models.driven_duffing()
    assert action(model, [0.5], t_end=1.0) == pytest.approx(action(model), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "end"),
    [
        pytest.param("rotating", (1.0, 1.0), marks=slow),
        pytest.param("inertial", (-0.5, 0.3), marks=slow),
        pytest.param("limit_cycle", (0.3, 0.4), marks=slow),
        ("limit_cycle", (1.0, 1.0)),
    ],
)
def test_action_and_momentum_are_phi_and_its_gradient(name, end):
    model, phi = EXACT[name]
    path = fmc.optimal_path(model, end)
    assert path.action == pytest.approx(phi(*end), rel=1e-5)
    np.testing.assert_allclose(path.momentum, np.transpose(jax.vmap(jax.grad(phi, (0, 1)))(*path.x.T)), atol=1e-3)


def test_maier_stein_leaves_the_axis():
    assert np.abs(fmc.optimal_path(maier_stein()).x[:, 1]).max() > 0.25


def test_control_drives_the_system_along_the_path():
    model = models.inverted_van_der_pol(0.5)
    path = fmc.optimal_path(model, [1.5, 0.0])
    t, x, u = (np.asarray(field, float) for field in (path.t, path.x, path.control))
    force = CubicSpline(t, u[:, 1])

    def velocity(t, state):
        return [state[1], -(1 - state[0] ** 2) * state[1] - state[0] + force(t)]

    np.testing.assert_allclose(solve_ivp(velocity, t[[0, -1]], x[0], t_eval=t, rtol=1e-8, atol=1e-10).y.T, x, atol=1e-3)
    assert not u[:, 0].any()
    assert np.trapezoid(u[:, 1] ** 2, t) / 4 == pytest.approx(float(path.action), rel=1e-3)


@pytest.mark.parametrize(
    "units",
    [
        pytest.param({"length": 1e-6}, marks=slow),
        pytest.param({"length": 1e4, "rate": 1e3}, marks=slow),
        {"length": np.array([1e-6, 1e4]), "rate": 1e-3},
        {"centre": 1e6},
    ],
    ids=["small", "large and fast", "mixed and slow", "far"],
)
def test_units_do_not_matter(units):
    assert action(maier_stein(**units)) == pytest.approx(0.17002, abs=1e-5)


def test_state_dependent_noise():
    model = fmc.Model(lambda x, t, _: -x, [0.0], noise=lambda x, t, _: jnp.sqrt(1 + 0.3 * x**2), calculus="ito")
    assert action(model, [3.0]) == pytest.approx(np.log(3.7) / 0.6, rel=1e-5)


@slow
def test_linear_chain_forced_through_a_matrix():
    params, end = np.array([-1.0, 0.0, 1.0, 0.0]), np.sin(np.arange(32) / 5)
    sigma = np.eye(32) + 0.5 * np.eye(32, k=3)
    jacobian = np.asarray(jax.jacfwd(chain)(np.zeros(32), 0.0, params), float)
    covariance = solve_continuous_lyapunov(jacobian, -2 * sigma @ sigma.T)
    model = fmc.Model(chain, np.zeros(32), params, noise=sigma)
    assert action(model, end) == pytest.approx(end @ np.linalg.solve(covariance, end) / 2, rel=1e-5)


@slow
def test_bistable_chain_nucleates_at_one_end():
    coupling, tilt = 2.0, 0.2

    def potential(x):
        return np.sum(x**4 / 4 - x**2 / 2 - tilt * x) + coupling / 2 * np.sum(np.diff(x) ** 2)

    def force(x):
        return x - x**3 + tilt + coupling * np.diff(np.pad(x, 1, mode="edge"), 2)

    well, nucleus = root(force, -np.ones(32)).x, root(force, -0.88 + 1.3 * np.exp(-((np.arange(32) / 3) ** 2))).x
    model = fmc.Model(chain, -np.ones(32), np.array([1.0, 1.0, coupling, tilt]))
    assert action(model) == pytest.approx(potential(nucleus) - potential(well), rel=1e-5)


@slow
@pytest.mark.parametrize("damping", [0.1, 1.0, 5.0])
def test_tilted_washboard_takes_the_lower_saddle(damping):
    model = fmc.Model(washboard, [0.5, 0.0], damping, noise=[0.0, np.sqrt(damping)])
    assert action(model) == pytest.approx(np.sqrt(3) - np.pi / 3, rel=1e-5)


def washboard(x, t, damping):
    return jnp.array([x[1], 0.5 - jnp.sin(x[0]) - damping * x[1]])


def test_result_is_a_pytree_in_the_callers_precision():
    path = fmc.optimal_path(models.double_well(), [-0.5])
    assert path.action.dtype == path.x.dtype == jnp.zeros(1).dtype
    assert jax.jit(lambda path: 2 * path.action)(path) == 2 * path.action
    assert repr(path) == f"OptimalPath(action=0.140625, x of shape {path.x.shape}, converged=True)"


@slow
def test_an_end_that_the_noise_cannot_reach_is_not_converged():
    model = fmc.Model(rescaled_maier_stein, [-1.0, 0.0], maier_stein().params, noise=[1.0, 0.0])
    with pytest.warns(fmc.TrustWarning, match="no path was found that arrives"):
        path = fmc.optimal_path(model, [-0.8, 0.2])
    assert not path.converged
    assert np.isnan(path.action)
    assert "no path was found that arrives" in path.messages[0]


def test_messages_are_no_part_of_the_tree():
    sound = fmc.optimal_path(models.double_well(), [-0.5])
    doubted = dataclasses.replace(sound, messages=("A doubt.",))
    assert jax.tree.structure(doubted) == jax.tree.structure(sound)
    assert sound.messages == jax.jit(lambda path: path)(doubted).messages == ()


@pytest.mark.parametrize(
    ("arguments", "keywords", "error", "message"),
    [
        ((np.sin,), {}, TypeError, "must be a Model or a Map"),
        ((models.double_well(), [0.0, 0.0]), {}, ValueError, r"end must have shape \(1,\)"),
        ((models.double_well(), "saddle"), {}, TypeError, "end must hold real numbers"),
        ((models.double_well(), [np.nan]), {}, ValueError, "end must be finite"),
        ((models.double_well(), [1e4]), {}, ValueError, "out of reach"),
        ((models.double_well(), [0.0]), {"t_end": 5.0}, ValueError, "no period"),
        ((models.double_well(tilt=1.0),), {}, ValueError, "No way out"),
        ((fmc.Model(models.double_well().drift, [[-1.0], [1.0]], {"tilt": 0.0}),), {}, ValueError, "single row"),
        ((fmc.Model(lambda x, t, _: -(x**3), [0.0]), [1.0]), {}, ValueError, "degenerate"),
    ],
)
def test_what_cannot_work_is_refused(arguments, keywords, error, message):
    with pytest.raises(error, match=message):
        fmc.optimal_path(*arguments, **keywords)
