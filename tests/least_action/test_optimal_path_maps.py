"""Least actions of maps, against a closed form and the shortest paths between the cells of a grid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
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


def henon(x, a):
    return jnp.array([a - x[0] ** 2 + 0.3 * x[1], x[0]])


def least_action_out_of_henon(a, cells=500, choices=71):
    """Over sequences of cells of the first component, each pair a state. Cells cost a few per cent too much."""
    x, width = np.linspace(-2.2, 2.2, cells, retstep=True)
    images = (a - x[:, None] ** 2 + 0.3 * x).reshape(-1, 1)
    landed = np.rint((images - x[0]) / width).astype(int) + np.arange(choices) - choices // 2
    costs, outside = (x[0] + width * landed - images) ** 2 / 4 + 1e-12, cells**2
    targets = np.where((landed >= 0) & (landed < cells), landed * cells + np.arange(outside)[:, None] // cells, outside)
    starts = choices * np.minimum(np.arange(outside + 2), outside)
    orbit = [0.0, 0.0]
    for _ in range(3000):
        orbit.append(a - orbit[-1] ** 2 + 0.3 * orbit[-2])
    index = np.rint((np.array(orbit[2000:]) - x[0]) / width).astype(int)
    graph = sparse.csr_array((costs.ravel(), targets.ravel(), starts), shape=(outside + 1,) * 2)
    return dijkstra(graph, indices=np.unique(index[1:] * cells + index[:-1]), min_only=True)[outside]


@pytest.mark.parametrize(
    ("a", "start"),
    [(1.3, 0.1), *(pytest.param(*case, marks=slow) for case in [(1.3, 0.0), (1.24, 0.0), (1.06, 0.0)])],
)
@pytest.mark.slow
def test_escape_through_chaos_takes_the_best_itinerary(a, start):
    """At 1.3 and 1.24 the attractor is an orbit of period 7, surrounded by transient chaos."""
    path = fmc.optimal_path(fmc.Map(henon, [start, start], a, noise=[1.0, 0.0]))
    assert path.converged
    assert 0.93 < path.action / least_action_out_of_henon(a) < 1.001


def test_a_path_that_rests_on_a_jump_says_so_and_has_no_derivative_in_its_place():
    def path(place, **options):
        model = fmc.Map(lambda x, place: x / 2 + jnp.where(x < place, 0, 1.5), [0.0], place)
        return fmc.optimal_path(model, **options)

    assert jax.grad(lambda place: path(place, end=[0.5]).action)(1.0) == 0
    with pytest.warns(fmc.TrustWarning, match="lies on a jump"), pytest.raises(TypeError, match="it moves a jump"):
        jax.grad(lambda place: path(place, to=lambda x, t: x[0] - 2.5).action)(1.0)
