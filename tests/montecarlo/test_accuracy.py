"""Densities and rates against closed forms and the reference tables."""

import known
import numpy as np
import pytest
from sampling import ESCAPE_TIMES, WELL, WELL_GRID, assert_matches, residuals, rms, simulate, well_density
from scipy.special import logsumexp

import fmcjax as fmc

X = WELL_GRID.centres[0]
EXACT_GRIDS = {
    "rotating": (0.01, fmc.Grid([(-0.8, 0.8, 64), (-1.1, 1.1, 64)])),
    "limit_cycle": (0.005, fmc.Grid([(-1.6, 1.6, 80)] * 2)),
    "inertial": (0.005, fmc.Grid([(-1.6, -0.1, 64), (-0.8, 0.8, 64)])),
}


def test_the_double_well_to_the_barrier_and_its_rate():
    result = simulate(WELL, WELL_GRID, 0.005, phi_max=0.255)
    assert_matches(result, well_density(0.005), 51, where=(X > -1) & (X < 0), most=0.05)
    assert result.steps <= 3e8 * 4 / 3  # The check of the step may add a third.
    assert result.escape == "edge"
    assert abs(result.log_rate + np.log(ESCAPE_TIMES[0.005])) < min(3 * result.log_rate_stderr, 0.14)
    assert result.log_density.dtype == np.float32
    assert logsumexp(np.nan_to_num(result.log_density, nan=-np.inf)) == pytest.approx(-np.log(0.02), abs=1e-4)

    # Each piece, shifted into place, follows the whole just above its level.
    pieces = result.pieces
    for phi, shift, (level, _) in zip(pieces.phi, pieces.shift, pieces.levels, strict=True):
        near = np.asarray((result.phi > level) & (result.phi < level + 0.01)) & (X > -1)
        assert np.nanmin(phi) == 0
        np.testing.assert_allclose((phi + shift)[near], result.phi[near], atol=0.002)


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("driven_duffing_D0.005", 1e9),
        pytest.param("driven_duffing_D0.01", 1e9, marks=pytest.mark.slow),
        pytest.param("driven_duffing_D0.02", 1e9, marks=pytest.mark.slow),
        pytest.param("van_der_pol_eta0.25", 1.5e9, marks=pytest.mark.slow),
        pytest.param("van_der_pol_eta0.5", 1.5e9, marks=pytest.mark.slow),
    ],
)
def test_the_paper_s_systems_with_default_settings(name, steps):
    table = known.table(name)
    result = simulate(table.model, table.grid, table.D, phi_max=table.depth * table.D)
    assert_matches(result, table.log_density, table.depth, table.compared, most=0.08)
    assert result.steps <= steps
    if table.log_rate is not None:
        assert abs(result.log_rate - table.log_rate) < min(3 * result.log_rate_stderr, 0.14)
        assert logsumexp(result.log_rate_by_phase) - np.log(64) == pytest.approx(result.log_rate, abs=1e-3)


@pytest.mark.parametrize(
    "name", ["rotating", *(pytest.param(n, marks=pytest.mark.slow) for n in ("limit_cycle", "inertial"))]
)
@pytest.mark.slow
def test_models_with_an_exact_density(name):
    (model, phi), (D, grid) = known.EXACT[name], EXACT_GRIDS[name]
    result = simulate(model, grid, D, phi_max=30 * D)
    assert_matches(result, known.cell_average(lambda x, y: -phi(x, y) / D, grid), 30)


@pytest.mark.slow
def test_error_bars_cover_the_truth_as_often_as_they_claim():
    runs = [simulate(WELL, WELL_GRID, 0.02, seed, effort=1e6) for seed in range(24)]
    errors, bars = np.concatenate([residuals(run, well_density(0.02), 15, X < 0.44) for run in runs], axis=1)
    assert 0.90 <= np.mean(np.abs(errors) < 2 * bars) <= 0.99
    misses = [(run.log_rate + np.log(ESCAPE_TIMES[0.02])) / run.log_rate_stderr for run in runs]
    assert 0.6 < rms(misses) < 1.6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["driven_duffing_D0.005", "van_der_pol_eta0.25"])
def test_error_bars_are_honest_with_default_settings(name):
    table = known.table(name)
    runs = [simulate(table.model, table.grid, table.D, seed, phi_max=table.depth * table.D) for seed in range(12)]
    errors, bars = np.concatenate([residuals(r, table.log_density, table.depth, table.compared) for r in runs], axis=1)
    assert 0.90 <= np.mean(np.abs(errors) < 2 * bars) <= 0.99


@pytest.mark.slow
def test_the_check_of_the_time_step_finds_a_long_one():
    options = {"phi_max": 0.4, "tolerance": 0.02}
    grid = fmc.Grid([(-1.9, 0.5, 120)])
    walled = fmc.Model(WELL.drift, WELL.start, WELL.params, bounds=[(-3, None)])  # So both runs take Heun's scheme.
    long, half = (simulate(walled, grid, 0.02, dt=dt, **options) for dt in (0.06, 0.03))
    assert fmc.compare(long, half, where=grid.centres[0] < -1.2).significant
    assert long.settings["dt_bias"] == pytest.approx(4 * half.settings["dt_bias"], rel=0.2)


@pytest.mark.slow
def test_a_tolerance_is_met_or_its_budget_reported():
    result = simulate(WELL, WELL_GRID, 0.02, tolerance=0.012)
    assert 0.008 < rms(result.log_density_stderr) <= 0.012
    with pytest.warns(fmc.TrustWarning, match="Raise max_steps"):
        short = simulate(WELL, WELL_GRID, 0.02, tolerance=0.01, max_steps=6e7)
    assert not short.converged
    assert short.steps < 7e7


def test_plain_monte_carlo_gives_the_quasi_stationary_density():
    """At this noise, returning escaped walkers to the attractor would be wrong by several percent."""
    result = simulate(WELL, WELL_GRID, 0.15, reinjection="none", effort=6e7, dt=0.005)
    x, h = np.linspace(-1.8, 0.5, 1151, retstep=True)
    potential = (x**2 - 1) ** 2 / (4 * 0.15)
    up, down = (0.15 / h**2 * np.exp(sign * np.diff(potential) / 2) for sign in (-1, 1))
    generator = np.diag(up[1:-1], -1) + np.diag(down[1:-1], 1) - np.diag(up[1:] + down[:-1])
    values, modes = np.linalg.eig(generator)
    mode = np.abs(modes[:, values.real.argmax()])
    truth = known.cell_average(lambda y: np.log(np.interp(y, x, np.pad(mode, 1))), WELL_GRID)
    assert len(result.pieces.shift) == 1
    assert_matches(result, truth, 4, X < 0.44, most=0.015)
    assert abs(result.log_rate - np.log(-values.real.max())) < 3 * result.log_rate_stderr


def test_an_edge_on_the_barrier_doubles_the_rate():
    """Paths that touch the edge between two steps count: without them this rate is 9% low."""
    with pytest.warns(fmc.TrustWarning, match="measures the grid's edge"):
        result = simulate(WELL, fmc.Grid([(-1.8, -1e-6, 90)]), 0.02, tolerance=0.012)
    assert abs(result.log_rate - np.log(2 / ESCAPE_TIMES[0.02])) < 3 * result.log_rate_stderr < 0.07


@pytest.mark.slow
def test_many_walkers_with_few_steps_each_bring_no_bias():
    result = simulate(WELL, WELL_GRID, 0.05, walkers=2**18, effort=2**23, level_gap=0.15, dt=0.03)
    truth = simulate(WELL, WELL_GRID, 0.05, effort=2**24, dt=0.03)
    assert not fmc.compare(result, truth).significant
    assert abs(result.log_rate + np.log(ESCAPE_TIMES[0.05])) < 3 * result.log_rate_stderr + 0.005
