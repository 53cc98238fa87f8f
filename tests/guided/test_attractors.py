"""Escape from and to what is no point: molecules, free angles, running states and chaos."""

import jax
import jax.numpy as jnp
import literature_models as models
import numpy as np
import pytest
from known import log_mean_time
from sampling import STEP_BIAS, assert_estimate

import fmcjax as fmc

slow, in_ci = pytest.mark.slow, pytest.mark.in_ci
IN_CI = (
    "active particle",
    "cluster",
    "power grid",
    "Lorenz-96",
    "ring laser",
    "spin in a field",
    "ball in ten dimensions",
)


def escape_rate(model, D, **options):
    return fmc.escape_rate(model, D=D, key=jax.random.key(0), progress=False, **options)


def assert_rate(result, log_rate, known_to=0.0):
    assert_estimate(result, result.log_rate, result.log_rate_stderr, log_rate, known_to)


@slow
@pytest.mark.filterwarnings("ignore:Most walkers leave through an edge")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[in_ci] * (name in IN_CI)) for name in models.CASES])
def test_known_values(name):
    case = models.CASES[name]
    result, value, stderr = case.solve()
    assert result.converged
    assert abs(value - case.right) < 3 * np.hypot(stderr, case.known_to) + STEP_BIAS < 0.5


@slow
@in_ci
def test_a_ring_of_wells_has_the_rate_of_its_radius_and_paths_that_are_free_to_turn():
    D = 0.06
    result = escape_rate(fmc.Model(models.hat, [1.2, 0.0]), D, paths=32)

    def free_energy(r):
        return -(r**2) / 2 + 5 * r**4 / 16 - r**6 / 24 - D * np.log(r)

    assert_rate(result, -log_mean_time(free_energy, D, 1e-3, 1, 2.6))
    t, x, noise = (np.asarray(each) for each in (result.paths.t, result.paths.x, result.paths.noise))
    drift = jax.vmap(jax.vmap(lambda y: models.hat(y, 0, None)))((x[:, 1:] + x[:, :-1]) / 2)
    assert np.nanmedian(np.abs(np.diff(x, axis=1) / np.diff(t)[0] - drift - noise[:, 1:])) < 0.1 * np.nanstd(noise)


@slow
@pytest.mark.parametrize(
    ("forcings", "side"),
    [((0.0, 6.0), -1), ((0.0, 6.0), 1), pytest.param((6.0, 8.0), -1, marks=in_ci)],
    ids=["into chaos", "out of chaos", "from chaos to chaos"],
)
def test_a_switch_that_drives_chaos_keeps_its_rate(forcings, side):
    def drift(state, t, _):
        switch = state[-1]
        forcing = forcings[0] + (forcings[1] - forcings[0]) * (1 + jnp.tanh(2 * switch)) / 2
        return jnp.append(models.lorenz_96(state[:-1], t, forcing), switch - switch**3)

    result = escape_rate(fmc.Model(drift, np.append(6 + np.sin(np.arange(20.0) ** 2), side)), 0.02)
    assert_rate(result, -log_mean_time(lambda x: x**4 / 4 - x**2 / 2, 0.02, -3, -1, 0.8))
    assert len(result.destinations) == 1


@slow
@in_ci
def test_chaos_with_no_way_out_is_said_to_have_none():
    with pytest.raises(ValueError, match="every walker came back"):
        escape_rate(models.LORENZ_96, 0.1)


@slow
def test_a_running_junction_is_retrapped_at_the_rate_of_the_grid_solver():
    junction = fmc.models.josephson_junction(0.4, 0.2)
    running = fmc.Model(junction.drift, [0.0, 3.0], junction.params, junction.noise)
    grid = fmc.Grid([(-np.pi, np.pi, 48), (-2.5, 4.5, 64)], periodic=[0])
    assert_rate(escape_rate(running, 0.012), fmc.solve_fokker_planck(running, grid, D=0.012).log_rate, 0.02)


def beside_a_cycle(follower):
    """A cycle with one more neutral direction, and a last component that only relaxes."""

    def drift(state, t, _):
        x, y, z, w = state
        growth = 1 - x**2 - y**2
        return jnp.array([growth * x - y, growth * y + x, follower(x, z), -w])

    return fmc.Model(drift, [1.0, 0.0, 0.0, 0.0])


@slow
@pytest.mark.parametrize(
    "model",
    [
        beside_a_cycle(lambda x, z: x + 1),
        beside_a_cycle(lambda x, z: x * (2 + jnp.tanh(z))),
        fmc.Model(lambda x, t, _: jnp.array([x[0] - x[0] ** 3, 0, 0, -x[3]]), np.zeros(4)),
    ],
    ids=["a translation", "no symmetry", "an unstable start"],
)
def test_a_rate_into_a_set_needs_no_attractor(model):
    D = 0.2 if model.start[0] == 0 else 0.05
    level = np.sqrt(20 * D)
    result = escape_rate(model, D, to=lambda x, t: x[3] - level)
    assert_rate(result, -log_mean_time(lambda w: w**2 / 2, D, -3 * level, 0, level))


@slow
def test_walkers_that_never_settle_have_no_rate():
    with pytest.raises(ValueError, match="There is no rate"):
        escape_rate(fmc.Model(lambda x, t, _: 0 * x, [0.0, 0.0]), 0.1, to=lambda x, t: x[0] - 10)
