"""Ensembles of whole trajectories."""

import numpy as np
import pytest
from sampling import WELL, WELL_GRID, simulate
from scipy import stats

import fmcjax as fmc


def past_the_inflection(x, t):
    return x[0] > -0.3


def to_the_barrier(x, t):
    return x[0] > 0


def last_exit(paths, threshold):
    """How long before its arrival each path was last below `threshold`."""
    below = np.asarray(paths.x[..., 0] < threshold)
    return np.asarray(paths.arrival - paths.t[below.shape[1] - 1 - below[:, ::-1].argmax(axis=1)])


@pytest.fixture(scope="module")
def climbing():
    return simulate(WELL, WELL_GRID, 0.005, phi_max=0.02, effort=1e6, paths=256, paths_to=past_the_inflection).paths


def test_paths_run_from_the_attractor_to_the_target_and_obey_the_equation(climbing):
    x, noise, h = np.asarray(climbing.x[..., 0]), np.asarray(climbing.noise[..., 0]), float(np.diff(climbing.t).mean())
    assert climbing.converged
    assert climbing.weights.sum() == pytest.approx(1)
    assert np.all(x[:, -1] > -0.3)
    assert np.nanmax(x[:, :-1]) <= -0.3
    assert abs(np.mean(x[np.arange(len(x)), np.isfinite(x).argmax(axis=1)]) + 1) < 0.03
    drift = x - x**3
    assert np.nanmax(np.abs(np.diff(x) - h * ((drift[:, 1:] + drift[:, :-1]) / 2 + noise[:, 1:]))) < 2e-3


def test_the_ridge_and_the_mean_noise_follow_the_optimal_path(climbing):
    best = fmc.optimal_path(WELL, [-0.3])
    t = np.asarray(climbing.t)
    late = (t > -2.5) & (t < -0.2)
    x, control = (np.interp(t, best.t - best.t[-1], np.ravel(values)) for values in (best.x, best.control))
    assert np.abs(np.asarray(climbing.ridge()).ravel() - x)[late].max() < 0.08
    mean, _ = climbing.mean_noise()
    assert np.sum(np.ravel(mean)[late] * control[late]) / np.sum(control[late] ** 2) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_ensemble_is_that_of_plain_monte_carlo():
    D, dt = 0.05, 0.02
    paths = simulate(WELL, WELL_GRID, D, dt=dt, effort=1e6, paths=1024, paths_to=to_the_barrier).paths
    random = np.random.default_rng(0)
    x, since, durations = np.full(4000, -1.0), np.zeros(4000), []
    for _ in range(6000):
        kick, slope = np.sqrt(2 * D * dt) * random.standard_normal(len(x)), x - x * x * x
        guess = x + dt * slope + kick
        x = x + dt / 2 * (slope + guess - guess * guess * guess) + kick
        since = np.where(x < -0.8, 0, since + dt)
        durations += list(since[x > 0])
        x[x > 0] = -1
    staged = last_exit(paths, -0.8)
    assert stats.ks_2samp(staged, durations).pvalue > 0.002
    assert stats.ks_2samp(staged, 1.25 * np.array(durations)).pvalue < 1e-5


@pytest.mark.slow
def test_maier_stein_escapes_by_two_paths_off_the_axis():
    grid = fmc.Grid([(-1.6, 0.5, 84), (-0.9, 0.9, 72)])
    paths = simulate(fmc.models.maier_stein(10), grid, 0.008, phi_max=0.02, effort=1e6, paths=256).paths
    x = np.asarray(paths.x)
    y = x[np.arange(len(x)), np.argmax(x[..., 0] > -0.5, axis=1), 1]
    assert np.all(np.nanmax(x[..., 0], axis=1) > 0.45)
    assert np.mean(np.abs(y) < 0.1) < 0.05
    assert 0.25 < np.sum(paths.weights * (y > 0)) < 0.75


@pytest.mark.slow
@pytest.mark.in_ci
def test_driven_paths_keep_the_drive_s_time_and_change_no_result():
    model, grid = fmc.models.driven_duffing(), fmc.Grid([(-1.8, 0.6, 120)], phases=32)
    result = simulate(model, grid, 0.02, effort=2e6, paths=64)
    np.testing.assert_array_equal(result.log_density, simulate(model, grid, 0.02, effort=2e6).log_density)
    paths = result.paths
    x, t = np.asarray(paths.x[..., 0]), np.asarray(paths.t)
    assert np.all((paths.arrival > -2 * np.pi) & (paths.arrival <= 0))
    drift = x - x**3 + 0.1 * np.cos(t)
    miss = np.diff(x) / (t[1] - t[0]) - (drift[:, 1:] + drift[:, :-1]) / 2 - paths.noise[:, 1:, 0]
    assert np.nanquantile(np.abs(miss), 0.9) < 0.04  # With the phase wrong it would be 0.1.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths_to": to_the_barrier}, "how many"),
        ({"paths": 8, "paths_to": lambda x, t: x > 0}, "one truth value"),
        ({"paths": 8, "paths_to": lambda x, t: x[0] < 0}, "already true"),
        ({"paths": 10**6}, "at most"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(WELL, WELL_GRID, 0.02, **options)


@pytest.mark.slow
def test_a_target_that_cannot_be_reached_is_reported():
    with pytest.warns(fmc.TrustWarning, match="No paths were found"):
        result = simulate(WELL, WELL_GRID, 0.05, effort=1e6, paths=8, paths_to=lambda x, t: x[0] > 3)
    assert not result.converged
    assert result.paths is None
