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
    """Over every sequence of cells. Each step comes out up to 3e-8 too dear, and a path has tens of them."""
    orbit = [0.4]
    for _ in range(3000):
        orbit.append(logistic(orbit[-1], r))
    costs = (CELLS - logistic(CELLS, r)[:, None]) ** 2 / 4 + 1.1e-8  # SciPy takes less for a missing edge.
    return dijkstra(costs, indices=np.unique(np.rint(2000 * np.array(orbit[1000:])).astype(int)), min_only=True)


@slow
def test_linear_map():
    assert fmc.optimal_path(fmc.Map(lambda x, k: k * x, [0.0], 0.5), [1.0]).action == pytest.approx(3 / 16, rel=1e-6)


@pytest.mark.parametrize("r", [2.8, 3.2, *(pytest.param(r, marks=slow) for r in (2.0, 3.5, 3.8, 3.95))])
def test_escape_from_fixed_points_orbits_and_chaos(r):
    path = fmc.optimal_path(fmc.Map(logistic, [0.4], r))
    assert path.converged
    assert path.action == pytest.approx(least_actions(r)[0], abs=1e-6)
    np.testing.assert_allclose(path.x[1:], logistic(path.x[:-1], r) + path.control[:-1], atol=1e-6)
    assert np.sum(path.control**2) / 4 == pytest.approx(float(path.action), rel=1e-5)


@pytest.mark.parametrize(
    ("r", "end"), [(3.2, 0.65), (3.8, 0.65), (3.8, 0.97), *(pytest.param(r, 0.05, marks=slow) for r in (3.2, 3.8))]
)
def test_paths_to_a_point(r, end):
    path = fmc.optimal_path(fmc.Map(logistic, [0.4], r), [end])
    assert path.converged
    assert path.action == pytest.approx(least_actions(r)[round(2000 * end)], abs=1e-6)
