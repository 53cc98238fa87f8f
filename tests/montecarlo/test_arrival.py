"""Where a walker has escaped, whatever the grid shows of it."""

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest
from hard_models import THREE_HOLES
from sampling import ESCAPE_TIMES, WELL, assert_matches, assert_rate, rms, simulate

import fmcjax as fmc

NEURON = fmc.Model(lambda v, t, _: (-58 - v + 2 * jnp.exp((v + 50) / 2)) / 10, [-65.0])


@pytest.mark.filterwarnings("ignore:.*so shallow")
@pytest.mark.slow
def test_a_route_that_the_coordinate_does_not_follow():
    """Four fifths of the escapes climb in y. Levels on x alone give −16.5, and arrivals judged by x give −13.7."""
    model = THREE_HOLES
    result = simulate(model, fmc.Grid([(-2.2, 2.2, 88)], coordinates=lambda x: x[0]), 0.15, effort=2e6)
    assert result.converged
    assert abs(result.log_rate + 15.011) < 0.05 + 3 * result.log_rate_stderr < 0.2


@pytest.mark.slow
def test_a_ring_binned_on_its_mean():
    model = fmc.Model(lambda x, t, _: x - x**3 + 0.1 * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)), -np.ones(8))
    with pytest.warns(fmc.TrustWarning, match="so shallow"):
        result = simulate(model, fmc.Grid([(-1.5, 0.85, 94)], coordinates=jnp.mean), 0.04)
    assert result.converged
    assert -8.75 < result.log_rate < -8.4


@pytest.mark.slow
def test_any_of_twelve_wells_among_4096_attractors():
    model = fmc.Model(lambda x, t, _: x - x**3, -np.ones(12))
    result = simulate(model, fmc.Grid([(-1.5, 1.5, 120)], coordinates=jnp.mean), 0.02)
    assert_rate(result, np.log(12 / ESCAPE_TIMES[0.02]))


@pytest.mark.slow
def test_an_edge_far_past_the_saddle_of_a_field_gets_no_warning():
    grid = fmc.Grid([(-1.8, 0.6, 60)], coordinates=jnp.mean)
    assert simulate(fmc.models.allen_cahn(4, 2.8), grid, 0.05, effort=2e6).messages == ()


@pytest.mark.parametrize("grid", [None, fmc.Grid([(-80, 0, 160)])])
def test_a_drift_that_explodes_past_the_barrier(grid):
    assert_rate(simulate(NEURON, grid, 0.5, seed=1), -12.057)


@pytest.mark.slow
def test_a_whole_turn_of_a_wrapping_coordinate_is_no_escape():
    model = fmc.Model(lambda x, t, _: jnp.array([-jnp.sin(x[0]), -x[1]]), [0.0, 0.0])
    grid = fmc.Grid([(-np.pi, np.pi, 32)], coordinates=lambda x: x[0], periodic=[0])
    result = simulate(model, grid, 0.4, effort=2e6)
    assert result.escape is None
    assert np.std(result.log_density - np.cos(grid.centres[0]) / 0.4) < 0.03


@pytest.mark.slow
def test_attractors_that_are_not_separate_states():
    u, grid = np.sqrt(2 / 3), fmc.Grid([(-3, 3, 30)] * 2)
    model = fmc.Model(lambda x, t, _: jnp.array([x[0] - x[0] ** 3 - x[1], x[0] - 3 * x[1]]), [[-u, -u / 3], [u, u / 3]])
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        result = simulate(model, grid, 0.72, effort=4e6)
    with pytest.warns(fmc.TrustWarning):
        truth = np.asarray(fmc.solve_fokker_planck(model, grid, D=0.72, progress=False).log_density)
    near = truth > np.nanmax(truth) - 3
    assert result.converged
    assert rms((result.log_density - truth)[near]) < 3 * rms(result.log_density_stderr[near]) < 0.1


@pytest.mark.slow
def test_a_shallow_well_against_a_stiff_wall():
    """With a step fit only for the traps, walkers bounce off the wall, and the rate is 0.25."""
    friction = 7.54e-10

    def drift(x, t, _):
        traps = jax.grad(lambda y: 1.8e-20 * jnp.sum(jnp.exp(-(((y + jnp.array([150e-9, -150e-9])) / 60e-9) ** 2))))
        return (2e-14 + traps(x) - 3e-4 * (x - jnp.clip(x, -300e-9, 300e-9))) / friction

    model = fmc.Model(drift, [[-150e-9], [150e-9], [300e-9]])
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        result = simulate(model, fmc.Grid([(-340e-9, 340e-9, 68)]), 4.142e-21 / friction)
    assert result.converged
    assert abs(result.log_rates[1, 2] - 3.40) < 0.02 + 3 * result.log_rates_stderr[1, 2] < 0.2


def test_two_wells_under_a_barrier_of_less_than_the_noise():
    grid = fmc.Grid([(-2.8, 2.8, 56)])
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        result = simulate(fmc.Model(WELL.drift, [[-1.0], [1.0]], WELL.params), grid, 0.4, effort=2e6)
    assert_matches(result, known.cell_average(lambda x: -((x**2 - 1) ** 2) / 1.6, grid), 6, most=0.02)


def parametric(x, t, _):
    return jnp.array([x[1], -0.1 * x[1] - (1 + 0.5 * jnp.cos(2 * t)) * x[0] - x[0] ** 3])


def test_a_period_doubled_state_is_told_at_once_how_to_count_its_flips():
    """Warnings are errors here, so nothing is simulated."""
    with pytest.raises(fmc.TrustWarning, match=r"period=6\.28318530717958"):
        simulate(fmc.Model(parametric, [0.5, 0], noise=[0, 1], period=np.pi), fmc.Grid([(-1.2, 1.2, 48)] * 2), 0.0012)


@pytest.mark.slow
def test_phase_flips_are_an_escape_at_twice_the_period():
    model = fmc.Model(parametric, [0.5, 0], noise=[0, 1], period=2 * np.pi)
    assert_rate(simulate(model, fmc.Grid([(-1.2, 1.2, 48)] * 2), 0.0012), -8.455)


@pytest.mark.slow
@pytest.mark.in_ci
def test_no_arrival_is_lost_where_a_level_runs_through_a_core():
    """Looking for arrivals only at fixed intervals would make this rate low by 0.16."""
    model = fmc.Model(lambda x, t, _: jnp.array([x[0] - x[0] ** 3, -x[1]]), [-1.0, 0.0])
    result = simulate(model, fmc.Grid([(-1.6, 1.6, 80)], coordinates=lambda x: x[0]), 0.025, dt=0.02, effort=8e6)
    assert_rate(result, -known.log_mean_time(lambda x: x**4 / 4 - x**2 / 2, 0.025, -3, -1, 0.8))
