"""The argument `bounds`: how it may be written, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._problem.consistency import check_problem

INF = np.inf


def decay(x, t, params):
    return -x


@pytest.mark.parametrize(
    ("start", "given", "stored"),
    [
        ([0.0], (0, None), [[0, INF]]),
        ([0.0], [(None, 0.1)], [[-INF, 0.1]]),
        ([0.0, 1.0], [None, (0, 2)], [[-INF, INF], [0, 2]]),
        ([[0.0, 1.0], [1.0, 1.0]], np.array([[0, INF], [-INF, INF]]), [[0, INF], [-INF, INF]]),
    ],
)
def test_bounds_become_one_array(start, given, stored):
    model = fmc.Model(decay, start, bounds=given)
    assert (model.bounds.dtype, model.bounds.tolist()) == (np.float64, stored)
    assert jax.tree.leaves(model)[-1] is model.bounds
    assert f"bounds={model.bounds.tolist()}" in repr(model)


@pytest.mark.parametrize("given", [None, [None], (None, None), [(-INF, INF)]])
def test_without_a_wall_they_are_none(given):
    assert fmc.Model(decay, [0.0], bounds=given).bounds is None


def test_a_wall_may_be_traced():
    def bounds(low):
        return fmc.Model(decay, [1.0, 1.0], noise=[1, 0], bounds=[(low, None), None]).bounds

    assert jax.jit(bounds)(0.5).tolist() == [[0.5, INF], [-INF, INF]]
    assert jax.grad(lambda low: bounds(low)[0, 0])(0.5) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (0, None)}, "one .low, high. for each of the 2"),
        ({"bounds": [(0, None)]}, "one .low, high. for each of the 2"),
        ({"bounds": 0.0}, "bounds must be"),
        ({"bounds": [("0", None), None]}, "bounds must be"),
        ({"bounds": [(0, 1, 2), None]}, "bounds must be"),
        ({"bounds": [([0, 0], 1), None]}, "bounds must be"),
        ({"bounds": [None, (1, 1)]}, r"bounds\[1\].*low < high"),
        ({"bounds": [None, (np.nan, 1)]}, "low < high"),
        ({"bounds": [(None, 0.5), None]}, "beyond a wall"),
        ({"bounds": [(0, None), None], "noise": [0, 1]}, "component 0, which has no noise"),
        ({"bounds": [None, (0, None)], "noise": [[1], [0]]}, "component 1, which has no noise"),
    ],
)
def test_walls_that_cannot_work_are_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fmc.Model(decay, [1.0, 1.0], **options)


def test_a_solver_refuses_a_wall_on_a_periodic_axis_or_without_noise():
    with pytest.raises(ValueError, match="periodic lists axis 0, but bounds"):
        check_problem("solve", fmc.Model(decay, [1.0], bounds=(0, None)), fmc.Grid([(0, 2, 9)], periodic=[0]))
    silent = fmc.Model(decay, [1.0], noise=lambda x, t, _: 0 * x, calculus="ito", bounds=(0, None))
    with pytest.raises(ValueError, match="no noise"):
        check_problem("solve", silent, None)


@pytest.mark.parametrize("grid", [None, fmc.Grid([(-1, 1, 9)])])
def test_what_lies_beyond_a_wall_is_not_checked(grid):
    def drift(x, t, params):
        return jnp.where(x < 0, jnp.cos(t), -x)

    check_problem("solve", fmc.Model(drift, [0.0], None, lambda x, t, _: jnp.sqrt(x), None, "ito", (0, None)), grid)
