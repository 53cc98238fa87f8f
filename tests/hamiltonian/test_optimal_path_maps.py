"""Least actions of maps, against a closed form and the shortest paths between the cells of a grid."""

import functools

import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

import fmcjax as fmc

CELLS = np.linspace(0, 1, 2001)
slow = pytest.mark.slow


def logistic(x, r):
    return r * x * (1 - x)


@functools.cache
def least_actions(r):
    """Over every sequence of cells. Rounding to a cell costs up to 2e-8 a step."""
    orbit = [0.4]
    for _ in range(3000):
        orbit.append(logistic(orbit[-1], r))
    costs = (CELLS - logistic(CELLS, r)[:, None]) ** 2 / 4 + 1e-8 * 1.1  # SciPy takes less for a missing edge.
    return dijkstra(costs, indices=np.unique(np.rint(2000 * np.array(orbit[1000:])).astype(int)), min_only=True)


def test_linear_map():
    assert fmc.optimal_path(fmc.Map(lambda x, k: k * x, [0.0], 0.5), [1.0]).action == pytest.approx(3 / 16, rel=1e-6)


@pytest.mark.parametrize("r", [2.0, 2.8, 3.2, 3.5, 3.8, pytest.param(3.95, marks=slow)])
def test_escape_from_fixed_points_orbits_and_chaos(r):
    path = fmc.optimal_path(fmc.Map(logistic, [0.4], r))
    assert path.converged
    assert path.action == pytest.approx(least_actions(r)[0], abs=3e-7)
    np.testing.assert_allclose(path.x[1:], logistic(path.x[:-1], r) + path.control[:-1], atol=1e-6)
    assert np.sum(path.control**2) / 4 == pytest.approx(path.action, rel=1e-5)


@pytest.mark.parametrize(("r", "end"), [(3.2, 0.05), (3.2, 0.65), (3.2, 0.97), (3.8, 0.05), (3.8, 0.65), (3.8, 0.97)])
def test_paths_to_a_point(r, end):
    path = fmc.optimal_path(fmc.Map(logistic, [0.4], r), [end])
    assert path.converged
    assert path.action == pytest.approx(least_actions(r)[round(2000 * end)], abs=3e-7)
