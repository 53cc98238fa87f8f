"""The paper's own levels and reinjection rules."""

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest
from sampling import WELL, assert_matches, residuals, rms, simulate, well_density
from scipy.interpolate import RegularGridInterpolator

import fmcjax as fmc

GRID = fmc.Grid([(-1.8, 0.5, 230)])
X = GRID.centres[0]


@pytest.mark.parametrize("rule", ["measured", "analytic", "uniform", "reflect"])
def test_each_rule_gives_the_double_well(rule):
    D = 0.01
    result = simulate(WELL, GRID, D, reinjection=rule, levels=(3 * D, 6 * D), dt=0.004, effort=8e6, phi_max=0.15)
    errors, bars = residuals(result, well_density(D, GRID), 15)
    # The rules share the walkers out between the two sides only approximately.
    assert rms(errors) < 3 * rms(bars) + (0 if rule == "measured" else 0.1)
    np.testing.assert_allclose(np.diff(result.pieces.levels[1:]), 3 * D, rtol=1e-4)
    np.testing.assert_allclose(np.diff(result.pieces.levels[:, 0]), 3 * D, rtol=1e-4)


def test_the_analytic_rule_leaves_an_artefact_only_next_to_its_line():
    D, grid = 0.005, fmc.Grid([(-1.8, 0.5, 920)])
    result = simulate(WELL, grid, D, reinjection="analytic", phi_max=5 * D, effort=8e6)
    exact = (grid.centres[0] ** 2 - 1) ** 2 / 4
    miss = np.abs(result.pieces.phi[1] + result.pieces.shift[1] - exact) / D
    assert np.nanmax(miss[(exact > 3 * D) & (exact < 3.3 * D)]) > 0.2
    assert np.nanmax(miss[(exact > 5 * D) & (exact < 7 * D)]) < 0.1


def test_level_lines_that_come_too_close_are_reported():
    with pytest.warns(fmc.TrustWarning, match=r"closer than one cell or sqrt\(D dt\), first near \(-1\."):
        simulate(WELL, GRID, 0.01, levels=(0.03, 0.035), effort=1e6, phi_max=0.1)


@pytest.mark.parametrize("name", ["driven_duffing_D0.02", "van_der_pol_eta0.25"])
def test_reflection_needs_detailed_balance(name):
    table = known.table(name)
    with pytest.raises(ValueError, match="detailed balance"):
        simulate(table.model, table.grid, table.D, reinjection="reflect")


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_measured_reinjection_probability_is_the_exact_flux():
    """For a linear model, the pair of states before and after a step can be drawn directly."""
    D, dt, grid = 0.01, 0.02, fmc.Grid([(-0.6, 0.6, 96)] * 2)
    model = fmc.Model(lambda x, t, _: jnp.array([x[1], -x[0] - x[1]]), [0, 0], noise=[0, 1])
    log_density = known.cell_average(lambda x, y: -(x**2 + y**2) / (2 * D), grid, order=2)
    exact = fmc.Landscape(grid=grid, D=D, log_density=jnp.asarray(log_density), solver="theory")
    line = fmc.reinjection_probability(model, exact, 5 * D, key=jax.random.key(0), dt=dt, stretches=16, effort=4e6)

    random, radius = np.random.default_rng(0), np.sqrt(10) * 0.1
    angle = np.arctan2(*line.points.T[::-1])
    across = angle[:, None] + np.linspace(-1, 1, 99) * np.pi / 16
    np.testing.assert_allclose(line.analytic, np.abs(np.sin(across)).mean(axis=1) * np.pi / 2, atol=0.03)
    r, theta = random.uniform(radius - 0.1, radius, 2_000_000), random.uniform(0, 2 * np.pi, 2_000_000)
    x, y = r * np.cos(theta), r * np.sin(theta)
    kick = np.sqrt(2 * D * dt) * random.standard_normal(len(r))
    x1, y1 = x + dt * y, y - dt * (x + y) + kick
    x, y = x + dt / 2 * (y + y1), y - dt / 2 * (x + y + x1 + y1) + kick
    out = np.hypot(x, y) > radius
    stretch = np.argmax(np.column_stack([x, y])[out] @ line.points.T, axis=1)
    flux = np.bincount(stretch, (r * np.exp(-(r**2) / (2 * D)))[out])
    assert rms(line.measured - flux / flux.sum() / line.length) < 3 * rms(line.measured_stderr) + 0.02


def amplitude_and_phase(state):
    return jnp.array([jnp.hypot(*state), jnp.arctan2(-state[1], state[0])])


@pytest.mark.slow
def test_van_der_pol_in_amplitude_and_phase_agrees_with_the_cartesian_table():
    table = known.table("van_der_pol_eta0.25")
    grid = fmc.Grid([(0, 1.2, 60), (-np.pi, np.pi, 48)], coordinates=amplitude_and_phase, periodic=[1])
    result = simulate(table.model, grid, table.D, phi_max=15 * table.D, effort=6e6)
    # The table holds averages over its cells, which exceed the values at their centres.
    slopes = [np.maximum(np.abs(g) / 2, 1e-6) for g in np.gradient(np.nan_to_num(table.log_density, neginf=-500))]
    at_centres = table.log_density - sum(np.log(np.sinh(g) / g) for g in np.minimum(slopes, 50))
    near = (slice(25, 105), slice(40, 120))
    centres = [c[part] for c, part in zip(table.grid.centres, near, strict=True)]
    cartesian = RegularGridInterpolator(centres, at_centres[near], "cubic")
    truth = known.cell_average(lambda A, phi: cartesian((A * np.cos(phi), -A * np.sin(phi))) + np.log(A), grid, 3)
    assert_matches(result, truth, 15)
