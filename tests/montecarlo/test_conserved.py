"""Conserved quantities and free phases."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from sampling import assert_matches, assert_rate, simulate
from scipy import integrate

import fmcjax as fmc


def log_passage_rate(log_density, diffusion, behind, start, end):
    x = np.linspace(behind, end, 200_001)[1:]
    density = np.exp(log_density(x) - log_density(start))
    mass = integrate.cumulative_trapezoid(density, x, initial=0)
    return -np.log(integrate.trapezoid(mass / (diffusion(x) * density) * ((x - start) * (end - start) > 0), x))


@pytest.mark.parametrize("paths", [None, pytest.param(16, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_spin_switches_and_stays_on_its_sphere(paths):
    grid = fmc.Grid([(-0.6, 1, 80)], coordinates=lambda m: m[2])
    result = simulate(fmc.models.spin(), grid, 0.04, effort=5e5, paths=paths)
    assert_rate(result, log_passage_rate(lambda z: z**2 / 0.08, lambda z: 0.02 * (1 - z**2), 1, 0.95, -0.6))
    assert paths is None or np.nanmax(np.abs(np.linalg.norm(result.paths.x, axis=-1) - 1)) < 1e-3


@pytest.mark.slow
def test_a_reaction_written_with_all_its_species():
    changes = np.array([[-1, 1], [-1, 1], [1, -1]])

    def rates(x):
        return jnp.array([0.02 * x[0] * x[1], x[2]])

    model = fmc.Model(
        lambda x, t, _: changes @ rates(x),
        [60, 60, 40.1],
        noise=lambda x, t, _: changes * jnp.sqrt(rates(x)),
        calculus="ito",
    )
    with pytest.warns(fmc.TrustWarning, match="measures the grid's edge"):
        assert_rate(simulate(model, fmc.Grid([(25, 75, 50)], coordinates=lambda x: x[2]), 0.5), -15.03)


def test_two_locked_phases_slip_while_their_sum_runs_free():
    model = fmc.Model(lambda x, t, _: jnp.array([1.3, 0.7]) + 0.5 * jnp.sin(x[::-1] - x), [0, 0])
    result = simulate(model, fmc.Grid([(-2, 5, 40)], coordinates=lambda x: x[0] - x[1]), 0.025, effort=2e6)
    assert_rate(result, log_passage_rate(lambda x: (0.6 * x + np.cos(x)) / 0.05, lambda x: 0.05, -2, 0.64, 5))


@pytest.mark.slow
def test_a_spin_wanders_all_round_its_easy_plane():
    grid = fmc.Grid([(-1, 1, 40)], coordinates=lambda m: m[2])
    result = simulate(fmc.models.spin(anisotropy=-1), grid, 0.04, phi_max=0.3, effort=5e5)
    assert_matches(result, known.cell_average(lambda z: -(z**2) / 0.08, grid), 7)
