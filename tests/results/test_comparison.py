import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc

GRID = fmc.Grid([(0, 1, 50)])
EXACT = fmc.Landscape(grid=GRID, D=0.1, log_density=-np.arange(50.0), solver="fokker-planck")


def changed(by=0.0, **fields):
    return dataclasses.replace(EXACT, log_density=EXACT.log_density + by, **fields)


def simulated(random, correlation, bias=0.0):
    """The mean of 16 replicas, whose errors grow into the tail and are shared between cells."""
    shared, own = random.standard_normal((16, 1)), random.standard_normal((16, 50))
    errors = (correlation**0.5 * shared + (1 - correlation) ** 0.5 * own) * np.linspace(0.1, 0.2, 50)
    return changed(errors.mean(axis=0) + bias, log_density_stderr=errors.std(axis=0, ddof=1) / 4)


def test_the_figures_are_over_the_cells_that_both_know():
    result = fmc.compare(changed(np.r_[np.full(30, 0.1), np.full(10, -0.3), np.full(10, np.nan)]), EXACT)
    assert (result.rms, result.max, result.median, result.coverage) == pytest.approx((0.03**0.5, 0.3, 0.1, 0.8))
    np.testing.assert_allclose(result.difference[[0, 35, 45]], [0.1, -0.3, np.nan])
    assert result.significant is None


def test_marked_cells_are_compared_and_pointed_out():
    result = fmc.compare(changed(unreliable=np.arange(50) < 5), EXACT, where=np.arange(50) < 20)
    assert result.unreliable == 0.25
    assert "25.0% of these cells are marked" in repr(result)


def test_where_and_phi_max_choose_the_cells_and_set_the_coverage():
    shallow = changed(np.where(np.arange(50) < 20, 0, np.nan))
    assert fmc.compare(shallow, shallow).coverage == 1
    assert fmc.compare(shallow, EXACT, phi_max=1.95).coverage == 1
    assert fmc.compare(EXACT, shallow, phi_max=3.95).coverage == 0.5
    assert fmc.compare(shallow, shallow, where=np.arange(50) >= 10).coverage == 0.25


@pytest.mark.parametrize("correlation", [0, 0.5, 1])
def test_false_alarms_are_rare_however_the_errors_are_correlated(correlation):
    random = np.random.default_rng(0)
    alarms = [fmc.compare(simulated(random, correlation), EXACT).significant for _ in range(500)]
    assert np.mean(alarms) <= 0.02


def test_a_shift_of_five_standard_errors_is_found():
    random = np.random.default_rng(0)
    assert np.mean([fmc.compare(simulated(random, 0.5, 0.2), EXACT).significant for _ in range(100)]) > 0.95


def test_a_tiny_error_bar_at_the_peak_decides_nothing():
    stderr = np.r_[0, 1e-5, np.full(48, 0.03)]
    assert not fmc.compare(changed(0.01, log_density_stderr=stderr), EXACT).significant


def test_both_error_bars_count_and_few_replicas_count_for_less():
    a, b = changed(2.0, log_density_stderr=np.full(50, 0.3)), changed(log_density_stderr=np.full(50, 0.4))
    assert (fmc.compare(a, b).z, fmc.compare(a, b).significant) == (pytest.approx(4), True)
    assert not fmc.compare(dataclasses.replace(a, settings={"replicas": 3}), b).significant


def test_a_grid_that_went_through_float32_is_the_same_grid():
    a, b = changed(grid=fmc.Grid([(-1.8, 0.6, 50)])), changed(grid=fmc.Grid(np.float32([(-1.8, 0.6, 50)])))
    assert fmc.compare(a, dataclasses.replace(b, D=float(np.float32(0.1)))).max == 0


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        (changed(grid=fmc.Grid([(0, 1.1, 50)])), {}, "differ in axis 0"),
        (changed(grid=fmc.Grid([(0, 1, 50)] * 2)), {}, "number of axes"),
        (changed(grid=fmc.Grid([(0, 1, 50)], phases=1)), {}, "differ in phases"),
        (changed(grid=fmc.Grid([(0, 1, 50)], periodic=0)), {}, "differ in periodic"),
        (changed(grid=fmc.Grid([(0, 1, 50)], coordinates=jnp.mean)), {}, "differ in coordinates"),
        (changed(D=0.2), {}, "differ in D: 0.1 against 0.2"),
        (changed(np.nan), {}, "No cell"),
        (EXACT, {"where": np.ones(49, bool)}, "where must be"),
        (EXACT, {"where": np.ones(50)}, "where must be"),
        (EXACT, {"phi_max": -1}, "phi_max must be positive"),
        (EXACT.log_density, {}, "b is a ndarray"),
    ],
)
def test_what_cannot_be_compared_is_named(other, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fmc.compare(EXACT, other, **options)
