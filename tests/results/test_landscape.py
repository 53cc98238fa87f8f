import dataclasses

import numpy as np
import pytest

import fmcjax as fmc

D, PERIOD = 0.05, 2 * np.pi


def landscape(phi, grid, **fields):
    times = [] if grid.phases is None else [(np.arange(grid.phases) + 0.5) * PERIOD / grid.phases]
    values = phi(*np.meshgrid(*grid.centres, *times, indexing="ij"))
    period = None if grid.phases is None else PERIOD
    return fmc.Landscape(grid=grid, D=D, log_density=3 - values / D, solver="theory", period=period, **fields)


PLANE = landscape(lambda x, y: x + 2 * y, fmc.Grid([(0, 1, 10), (0, 2, 10)]), log_density_stderr=np.full((10, 10), 0.1))
DRIVEN = landscape(lambda x, t: x * (2 + np.sin(t)), fmc.Grid([(-0.05, 0.95, 10)], phases=64))


def test_phi_keeps_float64():
    assert PLANE.phi.dtype == np.float64
    assert (PLANE.phi[0, 0], PLANE.phi[1, 0]) == pytest.approx((0, 0.1), abs=1e-14)


def test_a_line_is_exact_for_a_plane_right_to_the_corners():
    points, phi, stderr = PLANE.section(line=[(0, 2), (1, 0)])
    np.testing.assert_allclose(points[[0, -1]], [(0, 2), (1, 0)])
    np.testing.assert_allclose(phi, points @ [1, 2] - 0.25, atol=1e-12)
    np.testing.assert_allclose(stderr, 0.1 * D)


@pytest.mark.parametrize("t", [0, 0.01, 4.1, 4.1 - 3 * PERIOD, PERIOD])
def test_time_wraps_and_phases_are_read_at_their_centres(t):
    points, phi, stderr = DRIVEN.section(t=t)
    assert (points.shape, stderr) == ((10, 1), None)
    np.testing.assert_allclose(phi, points[:, 0] * (2 + np.sin(t)), atol=1.5e-3)


def test_a_line_can_run_through_time():
    points, phi, _ = DRIVEN.section(line=[(0.5, 0), (0.5, PERIOD)])
    np.testing.assert_allclose(phi, 0.5 * (2 + np.sin(points[:, 1])), atol=1e-3)


def test_a_line_crosses_a_periodic_edge():
    ring = landscape(lambda x: 1 - np.cos(x), fmc.Grid([(0, PERIOD, 200)], periodic=0))
    points, phi, _ = ring.section(line=(-1, 1))
    np.testing.assert_allclose(phi, 1 - np.cos(points[:, 0]), atol=3e-4)


def test_time_alone_on_two_axes_gives_the_plane():
    result = landscape(lambda x, y, t: x + 0 * t, fmc.Grid([(0, 1, 3), (0, 1, 4)], phases=5))
    points, phi, _ = result.section(t=1)
    np.testing.assert_allclose(phi, points[..., 0] - 1 / 6, atol=1e-12)


def test_an_unknown_cell_spoils_only_the_points_that_need_it():
    result = landscape(lambda x: np.where(x > 0.7, np.nan, x), fmc.Grid([(0, 1, 10)]))
    np.testing.assert_array_equal(np.isnan(result.section().phi), np.arange(10) >= 7)
    points, phi, _ = result.section(line=(0, 1))
    np.testing.assert_array_equal(np.isnan(phi), points[:, 0] > 0.66)


@pytest.mark.parametrize(
    ("result", "options", "cause"),
    [
        (PLANE, {}, "needs line"),
        (DRIVEN, {}, "needs the time"),
        (PLANE, {"t": 1}, "no phases"),
        (DRIVEN, {"t": np.nan}, "one finite number"),
        (DRIVEN, {"line": (0, 0.5)}, "last is the time"),
        (PLANE, {"line": (0, 1)}, "two different points of 2"),
        (PLANE, {"line": [(0, 0), (0, 0)]}, "two different points"),
        (PLANE, {"line": [(0, 0), (1, 3)]}, "leaves the grid, whose axis 1"),
    ],
)
def test_bad_sections_are_named(result, options, cause):
    with pytest.raises(ValueError, match=cause):
        result.section(**options)


def test_repr_tells_what_a_user_must_know():
    fields = {"log_rate": -43.5, "log_rate_stderr": 0.04, "escape": "attractor", "steps": 3 * 10**9}
    text = repr(dataclasses.replace(PLANE, converged=False, messages=("Lower dt.",), **fields))
    for fact in ("D = 0.05", "(0, 2, 10)", "Φ = 4.5", "0.1 in", "-43.500 ± 0.04", "another attractor", "NOT", "Lower"):
        assert fact in text


def test_repr_survives_a_result_with_nothing_known():
    assert "0% of the cells" in repr(dataclasses.replace(PLANE, log_density=np.full((10, 10), np.nan)))
