import dataclasses
import pathlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._problem.consistency import check_problem
from fmcjax._results.archive import write_archive
from fmcjax._results.landscape import Pieces
from fmcjax._support.precision import x64

GRID = fmc.Grid([(0, 1, 3)], phases=2, periodic=0)
FIELD = jnp.array([[0, -1], [-2, jnp.nan], [-jnp.inf, -3]])
PLAIN = fmc.Landscape(grid=GRID, D=0.1, period=2.0, log_density=FIELD, solver="simulation")


@pytest.fixture
def round_trip(tmp_path):
    def save_and_load(**fields):
        dataclasses.replace(PLAIN, **fields).save(tmp_path / "result.npz")
        return fmc.load(tmp_path / "result.npz")

    return save_and_load


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert type(x) is type(y)
        np.testing.assert_array_equal(x, y, strict=True)


def test_every_field_round_trips(round_trip):
    x, row = jnp.ones((2, 3, 1)), jnp.ones(2)
    paths = fmc.PathEnsemble(
        t=jnp.arange(3.0), x=x, noise=x, weights=row, arrival=row, replica=jnp.arange(2), period=2.0
    )
    fields = {
        field.name: FIELD + index for index, field in enumerate(dataclasses.fields(PLAIN)) if field.default is None
    }
    fields |= {"period": 2.0, "escape": "edge", "steps": 10**12, "log_rate": -40.5, "unreliable": FIELD < -1}
    fields |= {"converged": False, "messages": ("Φ is odd.",), "settings": {"key": (0, 7), "dt": None, "v": np.ones(2)}}
    fields |= {"pieces": Pieces(FIELD[None], row, row, row), "dphi": {"A": FIELD, "k": [jnp.stack([FIELD] * 4), None]}}
    loaded = round_trip(**fields | {"paths": paths})
    assert loaded.grid == GRID
    assert_same(vars(loaded.paths), vars(paths))
    del fields["paths"]
    assert_same({name: getattr(loaded, name) for name in fields}, fields)


def test_float64_is_never_rounded(round_trip):
    exact = np.full(GRID.shape, 1 + 1e-12)
    np.testing.assert_array_equal(round_trip(log_density=exact).log_density, exact, strict=True)
    with x64(True):
        loaded = round_trip(log_density=exact).log_density
        assert isinstance(loaded, jax.Array)
        assert loaded.dtype == np.float64


def test_the_users_own_types_come_back_as_plain_data(round_trip):
    class Params(NamedTuple):
        A: jax.Array

    loaded = round_trip(dphi=Params(FIELD), settings={"key": jax.random.key(7), "region": abs})
    assert_same(loaded.dphi, {"A": FIELD})
    assert (loaded.settings["key"].tolist(), loaded.settings["region"]) == ([0, 7], "abs")


def test_a_grid_with_coordinates_loads_without_them(round_trip):
    grid = dataclasses.replace(GRID, coordinates=jnp.mean)
    loaded = round_trip(grid=grid)
    assert repr(loaded.grid) == repr(grid)
    assert fmc.compare(loaded, dataclasses.replace(PLAIN, grid=grid)).rms == 0
    assert loaded.section(t=0.5).phi[1] == pytest.approx(0.2)
    assert round_trip(grid=loaded.grid).grid == loaded.grid
    with pytest.raises(ValueError, match=r"came from a file.*mean"):
        check_problem("simulate", fmc.models.driven_duffing(), loaded.grid)


def test_a_file_that_lacks_fields_is_refused(tmp_path):
    write_archive(tmp_path / "part.npz", "landscape", {"D": 0.1})
    with pytest.raises(ValueError, match="does not hold a whole landscape"):
        fmc.load(tmp_path / "part.npz")


def test_format_1_stays_readable():
    """The file is the double well at D = 0.02. It must never be written again."""
    result = fmc.load(pathlib.Path(__file__).parents[1] / "data" / "format_1.npz")
    (x,) = result.grid.centres
    well = (x > -1.4) & (x < -0.3)
    assert (result.solver, result.D, result.converged, result.escape) == ("simulation", 0.02, True, "edge")
    np.testing.assert_allclose(result.phi[well], (x[well] ** 2 - 1) ** 2 / 4, atol=0.005)
    assert result.log_rate == pytest.approx(-14.0, abs=0.15)
    assert result.pieces.phi.shape == (len(result.pieces.shift), len(x))
    assert result.settings["replicas"] == 16
