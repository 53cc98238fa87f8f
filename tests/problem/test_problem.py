import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmcjax as fmc
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.evaluation import binned
from fmcjax._support.checks import positive_number, warn, whole_number

WELL, DRIVEN, LINE = fmc.models.double_well(), fmc.models.driven_duffing(), fmc.Grid([(-2, 2, 8)])


@settings(derandomize=True, database=None, deadline=None)
@given(low=st.floats(-1e4, 1e4), length=st.floats(1e-3, 1e4), cells=st.integers(1, 50), laps=st.integers(-9, 9))
def test_cells_tile_an_axis_and_whole_turns_change_nothing(low, length, cells, laps):
    grid = fmc.Grid([(low, low + length, cells)], periodic=-1)
    (centres,), (width,) = grid.centres, grid.widths
    np.testing.assert_allclose(np.diff([low - width / 2, *centres, low + length + width / 2]), width, rtol=1e-5)
    np.testing.assert_allclose(binned(grid, centres[:, None] + laps * length)[:, 0], centres, atol=1e-4 * width)


def test_grids_are_values_however_they_were_typed():
    assert len({LINE, fmc.Grid(np.array([[-2, 2, 8]])), fmc.Grid(((-2.0, jnp.array(2), 8.0),))}) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"axes": []}, "axes is empty"),
        ({"axes": (0, 1, 5)}, "list of"),
        ({"axes": [(1, 0, 5)]}, "low < high"),
        ({"axes": [(1, 1, 5)]}, "low < high"),
        ({"axes": [(0, np.inf, 5)]}, "finite ends"),
        ({"axes": [(0, 1, 0)]}, "at least 1"),
        ({"axes": [(0, 1, 0.1)]}, "whole number"),
        ({"phases": 0}, "phases must be at least 1"),
        ({"periodic": [1]}, "numbered 0 to 0"),
        ({"periodic": [True]}, "whole number"),
        ({"coordinates": [0]}, "must be a function"),
    ],
)
def test_bad_grids_are_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fmc.Grid(**{"axes": [(0, 1, 5)]} | arguments)


@pytest.mark.parametrize("D", [0, -1, np.nan, np.inf, [0.1], "0.1", True, None])
def test_bad_noise_intensities_are_named(D):
    with pytest.raises((ValueError, TypeError), match="D must be"):
        positive_number("D", D)


def test_counts_may_be_written_as_floats():
    assert whole_number("steps", 1e9) == 10**9


def test_warnings_point_at_the_caller():
    with pytest.warns(fmc.TrustWarning, match="Careful") as caught:
        warn("Careful.")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("model", "grid", "cause"),
    [
        (WELL.drift, LINE, "Wrap a drift in Model"),
        (WELL, [(-2, 2, 8)], "must be a Grid"),
        (WELL, fmc.Grid([(-2, 2, 8)], phases=4), "no period"),
        (DRIVEN, fmc.Grid([(-2, 2, 8)] * 2), "Time is not an axis"),
        (WELL, fmc.Grid([(-2, 2, 8)] * 2, coordinates=jnp.sum), "coordinates returns shape"),
        (WELL, fmc.Grid([(-2, 2, 8)], coordinates=lambda x: x[1]), "coordinates reads past the end"),
        (fmc.Model(lambda x, t, p: jnp.array([x[1]]), [0]), LINE, "drift reads past the end"),
        (fmc.Model(DRIVEN.drift, [-1], DRIVEN.params), LINE, "depends on time"),
        (fmc.Model(DRIVEN.drift, [-1], DRIVEN.params, period=6.2), LINE, "does not repeat after period=6.2"),
        (fmc.Model(WELL.drift, [-1], WELL.params, lambda x, t, p: x * t, calculus="ito"), None, "noise depends on"),
        (WELL, fmc.Grid([(-2, 2, 8)], periodic=0), "does not repeat over its length"),
    ],
)
def test_bad_problems_are_named(model, grid, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        check_problem("simulate", model, grid)


def test_a_period_rounded_to_float32_or_doubled_is_accepted():
    for period in (np.float32(2 * np.pi), 4 * np.pi):
        assert check_problem("simulate", fmc.Model(DRIVEN.drift, [-1], DRIVEN.params, period=period), LINE) is None


def test_solvers_say_that_they_cannot_be_traced():
    with pytest.raises(TypeError, match="simulate decides on the host"):
        jax.jit(lambda model: check_problem("simulate", model, LINE))(WELL)
