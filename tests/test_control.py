"""Forces are proved by applying them with SciPy's integrator, which shares nothing with the solver."""

import functools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fmcjax as fmc
from fmcjax import control

slow = pytest.mark.slow

DUFFING, VAN_DER_POL = fmc.models.driven_duffing(), fmc.models.inverted_van_der_pol(0.5)


def duffing(t, x, u):
    return x - x**3 + 0.1 * np.cos(t) + u[0]


def van_der_pol(t, x, u):
    return np.array([x[1], -(1 - x[0] ** 2) * x[1] - x[0] + u[1]])


# The model, its equation in NumPy, its barrier, and a value of x[0] that lies beyond its basin.
SYSTEMS = {"duffing": (DUFFING, duffing, 0.1999, 0.6), "van der pol": (VAN_DER_POL, van_der_pol, 0.66621, 2.5)}


def applied(equation, force, amplitude=1.0, afterwards=0.0, edge=np.inf):
    def velocity(t, x):
        return equation(t, x, [amplitude * np.interp(t, force.t, column, right=0) for column in force.u.T])

    def gone(t, x):
        return (x[0] if len(x) == 1 else abs(x[0])) - edge

    gone.terminal = True
    span = (force.t[0], force.t[-1] + afterwards)
    return solve_ivp(velocity, span, force.start, events=gone, rtol=1e-8, atol=1e-10, max_step=0.1)


def assert_least_force_that_escapes(name, force):
    model, equation, barrier, edge = SYSTEMS[name]
    assert force.converged
    assert force.energy == pytest.approx(np.trapezoid(np.sum(force.u**2, axis=1), force.t) / 2, rel=1e-3)
    assert force.energy == pytest.approx(2 * barrier, rel=0.005)
    for amplitude, escapes in [(1.0, True), (0.99, False), (0.9, False)]:
        assert (applied(equation, force, amplitude, afterwards=60, edge=edge).status == 1) == escapes
        assert control.apply(model, force, amplitude).escaped == escapes


@functools.cache
def from_theory(name):
    return control.from_theory(SYSTEMS[name][0])


def disguised(force, period, D=0.01, count=64):
    """An ensemble that holds a force at random delays, under the noise of a simulation."""
    random, spacing = np.random.default_rng(0), 2 * np.pi / 64
    t = spacing * np.arange(-640, 1)
    peak = force.t[np.argmax(np.abs(force.u).sum(axis=1))]
    delays = peak + random.uniform(15, 40, count)
    delays = period * np.round(delays / period) if period else delays
    signs = 1 if period else random.choice([-1, 1], (count, 1, 1))
    noise = signs * np.asarray(force(t + delays[:, None]))
    noise += np.sqrt(2 * D / spacing) * random.standard_normal(noise.shape) * force.u.any(axis=0)
    x = np.broadcast_to(1.5 * np.ones_like(force.start), (count, len(t), len(force.start)))
    weights, arrival = np.full(count, 1 / count), np.zeros(count)
    return fmc.PathEnsemble(
        t=t, x=x, noise=noise, weights=weights, arrival=arrival, replica=np.arange(count), period=period
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_escape_from_the_theory(name):
    assert_least_force_that_escapes(name, from_theory(name))


@pytest.mark.parametrize("name", SYSTEMS)
def test_escape_from_a_force_hidden_in_noise(name):
    model = SYSTEMS[name][0]
    assert_least_force_that_escapes(name, control.from_paths(model, disguised(from_theory(name), model.period)))


@slow
@pytest.mark.parametrize(
    ("name", "grid", "D"),
    [
        ("duffing", fmc.Grid([(-1.8, 0.6, 120)], phases=32), 0.01),
        ("van der pol", fmc.Grid([(-2.6, 2.6, 65), (-3.6, 3.6, 90)]), 0.04),
    ],
)
def test_escape_from_simulated_paths(name, grid, D):
    model = SYSTEMS[name][0]
    paths = fmc.simulate(model, grid, D=D, key=jax.random.key(0), paths=256, progress=False).paths
    assert_least_force_that_escapes(name, control.from_paths(model, paths))


@slow
def test_target_from_simulated_paths():
    grid, key = fmc.Grid([(-1.8, 0.6, 120)], phases=32), jax.random.key(0)
    result = fmc.simulate(DUFFING, grid, D=0.01, key=key, paths=256, paths_to=lambda x, t: x[0] > -0.6, progress=False)
    force = control.from_paths(DUFFING, result.paths, [-0.6])
    assert force.energy == pytest.approx(2 * float(fmc.optimal_path(DUFFING, [-0.6]).action), rel=1e-3)
    assert applied(duffing, force).y[0, -1] == pytest.approx(-0.6, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "end", "t_end"),
    [("duffing", [-0.6], 4.1), ("duffing", [-0.2], 4.1), pytest.param("van der pol", [1.5, 0.0], None, marks=slow)],
)
def test_arrives_at_a_target(name, end, t_end):
    model, equation, _, _ = SYSTEMS[name]
    force = control.from_theory(model, end, t_end=t_end)
    assert force.converged
    assert force.t[-1] == pytest.approx(t_end or 0.0)
    assert force.energy == pytest.approx(2 * float(fmc.optimal_path(model, end, t_end=t_end).action), rel=1e-3)
    np.testing.assert_allclose(applied(equation, force).y[:, -1], end, atol=1e-3)
    np.testing.assert_allclose(control.apply(model, force).x[-1], end, atol=1e-4)


@slow
@pytest.mark.parametrize("r", [2.8, 3.8])
def test_kicks_take_a_map_out_of_its_basin(r):
    force = control.from_theory(fmc.Map(lambda x, r: r * x * (1 - x), [0.4], r))
    for amplitude, escapes in [(1.0, True), (0.9, False)]:
        x = force.start[0]
        for kick in np.append(amplitude * force.u[:, 0], np.zeros(50)):
            x = max(r * x * (1 - x) + kick, -1.0)
        assert (x == -1) == escapes


def test_what_cannot_work_is_refused():
    force = from_theory("duffing")
    with pytest.raises(ValueError, match="Give the model that it was made for"):
        control.apply(VAN_DER_POL, force)
    with pytest.raises(ValueError, match="amplitude must be one finite number"):
        control.apply(DUFFING, force, np.nan)
    with pytest.raises(TypeError, match="must come from from_theory"):
        control.apply(DUFFING, force.u)
    with pytest.raises(TypeError, match="paths must be"):
        control.from_paths(DUFFING, None)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(control.from_theory)(DUFFING)
