"""Least actions between reflecting walls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc

slow = pytest.mark.slow


def washboard(x, t, tilt):
    return tilt - jnp.sin(x)


def maier_stein(*walls):
    model = fmc.models.maier_stein(10.0)
    return fmc.Model(model.drift, model.start, model.params, bounds=[None, walls])


def test_a_wall_that_hides_the_lower_saddle_leaves_the_higher():
    def barrier(tilt, wall):
        path = fmc.optimal_path(fmc.Model(washboard, [0.0], tilt, bounds=[(None, wall)]))
        return path.action, path.converged

    (action, converged), slopes = jax.value_and_grad(barrier, (0, 1), has_aux=True)(0.5, 1.5)
    assert converged
    assert (action, *slopes) == pytest.approx((np.sqrt(3) + 2 * np.pi / 3, 4 * np.pi / 3, 0), rel=1e-4)


def test_an_end_may_lie_on_a_wall_but_not_beyond():
    model = fmc.Model(washboard, [0.0], 0.0, bounds=[(None, 1.5)])
    assert fmc.optimal_path(model, 1.5).action == pytest.approx(1 - np.cos(1.5), rel=1e-5)
    with pytest.raises(ValueError, match="beyond a wall"):
        fmc.optimal_path(model, 1.6)


def test_an_attractor_on_a_wall_is_refused():
    with pytest.raises(ValueError, match=r"lies on one\. Use simulate"):
        fmc.optimal_path(fmc.Model(washboard, [0.0], 0.5, bounds=[(None, 0.2)]), -1.0)


@slow
@pytest.mark.parametrize("side", [-1, 1])
def test_a_wall_across_one_of_two_routes_leaves_the_other(side):
    path = fmc.optimal_path(maier_stein(*sorted([-0.1 * side, np.inf * side])))
    assert path.converged
    assert path.action == pytest.approx(0.17002, abs=1e-5)
    assert np.max(side * path.x[:, 1]) > 0.25


@slow
@pytest.mark.parametrize("end", [None, (-0.1, 0.0)])
def test_a_path_that_meets_a_wall_says_so(end):
    with pytest.warns(fmc.TrustWarning, match="meets a wall"):
        assert not fmc.optimal_path(maier_stein(-0.15, 0.15), end).converged
