import dataclasses
import io
import pathlib
import types

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import fmcjax as fmc
from fmcjax import plot

WELL = fmc.load(pathlib.Path(__file__).parent / "data" / "format_1.npz")


def bowl(grid, **fields):
    """Φ = x² + 2 y² + 3 z², whatever the phase, and unknown in the first row of cells."""
    variables = np.meshgrid(*grid.centres, *[np.zeros(grid.phases or 0)] * bool(grid.phases), indexing="ij")
    log_density = -sum((index + 1) * x**2 for index, x in enumerate(variables)) / 0.1
    log_density[0] = np.nan
    return fmc.Landscape(
        grid=grid,
        D=0.1,
        log_density=log_density,
        log_density_stderr=np.full(grid.shape, 0.2),
        solver="theory",
        **fields,
    )


AXIS = (-1.1, 1.1, 11)
PLANE, CUBE = bowl(fmc.Grid([AXIS] * 2), unreliable=np.tri(11) > 0), bowl(fmc.Grid([AXIS] * 3))
DRIVEN = bowl(fmc.Grid([AXIS], phases=4), period=2.0, log_rate_by_phase=np.array([-9, -8, -np.inf, -7]))
X = np.linspace(-1, 1, 11)
LINES = (np.array([[0, 0], [3.0, 1]]), np.array([[0, 1], [0.5, 0.5]]))
THEORY = types.SimpleNamespace(grid=DRIVEN.grid, rays=LINES, caustics=(), switching_lines=lambda D: (LINES[1] + D,))
STATES = X[:, None] + 0.05 * np.random.default_rng(0).standard_normal((32, 11, 2))
PATHS = fmc.PathEnsemble(
    t=np.arange(-10.0, 1), x=STATES, noise=STATES, weights=np.full(32, 1 / 32), arrival=X, replica=np.arange(32) % 4
)
OPTIMAL = types.SimpleNamespace(t=np.array([1.6, 1.8, 2.2]), x=np.array([[0.0], [0.1], [0.3]]), control=None)

PICTURES = {
    "curve": lambda ax: WELL.plot(ax),
    "map": lambda ax: PLANE.plot(ax),
    "surface": lambda ax: plot.surface(DRIVEN, ax),
    "level lines": lambda ax: plot.level_lines(PLANE, ax),
    "section": lambda ax: plot.section(PLANE, ax, line=[(-1, -1), (1, 1)]),
    "pieces": lambda ax: plot.pieces(WELL, ax),
    "residual curve": lambda ax: plot.residuals(fmc.compare(WELL, WELL), ax),
    "residual map": lambda ax: plot.residuals(fmc.compare(CUBE, CUBE), ax),
    "rays": lambda ax: plot.rays(THEORY, ax),
    "no caustics": lambda ax: plot.caustics(THEORY, ax),
    "switching lines": lambda ax: plot.switching_lines(THEORY, ax, lw=2),
    "paths": lambda ax: plot.paths(PATHS, ax, on=PLANE),
    "prehistory": lambda ax: plot.prehistory(PATHS, PLANE.grid, ax, axis=1),
    "mean noise": lambda ax: plot.mean_noise(PATHS, ax),
    "rate by phase": lambda ax: plot.rate_by_phase(DRIVEN, ax),
}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def mapped(ax):
    return ax.collections[0].get_array().filled(np.nan).T


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PICTURES)
def test_each_picture_is_labelled_renders_and_changes_no_setting(name):
    before = dict(dict.items(matplotlib.rcParams))
    ax = Figure().add_subplot(projection="3d" if name == "surface" else None)
    assert PICTURES[name](ax) is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_a_map_puts_the_first_axis_across_and_leaves_unknown_and_deep_cells_blank(ax):
    expected = np.where(PLANE.phi > 1.01, np.nan, PLANE.phi)
    np.testing.assert_allclose(mapped(PLANE.plot(ax, phi_max=1.01)), expected, atol=1e-12)
    assert (ax.get_xlim(), ax.get_ylabel()) == ((-1.1, 1.1), "$y$")


def test_a_slice_keeps_its_height(ax):
    np.testing.assert_allclose(mapped(CUBE.plot(ax, at={1: 0.4}, axes=(2, 0))), CUBE.phi[:, 7].T, atol=1e-12)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$z$", "$x$")


def test_a_projection_sums_the_density(ax):
    sheared = dataclasses.replace(PLANE, log_density=np.log(np.tri(11) + 1e-300))
    np.testing.assert_allclose(sheared.plot(ax, axes=0).lines[0].get_ydata(), 0.1 * np.log(11 / np.arange(1, 12)))


def test_the_band_is_two_standard_errors_and_curves_differ_without_colour(ax):
    plot.section(DRIVEN, plot.section(DRIVEN, ax, t=0.3), t=1)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(-2 * 0.1 * 0.2)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_shifted_pieces_lie_on_the_landscape(ax):
    bold = np.array([line.get_ydata() for line in plot.pieces(WELL, ax).lines[1::2]])
    assert np.nanmax(np.abs(bold - WELL.phi)[:, WELL.phi < 0.25]) < 0.01


def test_level_lines_lie_at_their_level(ax):
    x, y = plot.level_lines(PLANE, PLANE.plot(ax), levels=0.5).collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(x**2 + 2 * y**2, 0.5, atol=0.03)


def test_residuals_show_the_worst_cell_behind_each(ax):
    other = dataclasses.replace(CUBE, log_density=CUBE.log_density + np.r_[0.1, -0.5, np.zeros(9)])
    np.testing.assert_allclose(mapped(plot.residuals(fmc.compare(other, CUBE), ax))[1:], -0.5)


def test_overlays_keep_the_limits_and_labels_of_a_map(ax):
    DRIVEN.plot(ax).set_xlabel("position")
    plot.switching_lines(THEORY, plot.rays(THEORY, ax), D=0.25)
    assert (ax.get_xlim(), ax.get_xlabel()) == ((-1.1, 1.1), "position")
    assert np.nanmax(ax.lines[1].get_xdata()) == 0.75


def test_a_path_wraps_in_time_without_crossing_the_picture(ax):
    expected = [(0, 1.6), (0.1, 1.8), (0.3, 2.2), (np.nan, np.nan), (0.1, -0.2), (0.3, 0.2)]
    np.testing.assert_allclose(plot.paths(OPTIMAL, ax, on=DRIVEN).lines[0].get_xydata()[1:-1], expected)


def test_the_prehistory_of_one_component_integrates_to_one(ax):
    grid = fmc.Grid([(-2, 2, 10), (-3, 3, 12)])
    np.testing.assert_allclose(np.nansum(mapped(plot.prehistory(PATHS, grid, ax, axis=1)), axis=1) * 0.5, 1)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda ax: plot.landscape(THEORY, ax), "must be a Landscape"),
        (lambda ax: plot.landscape(PLANE, [ax]), "one matplotlib Axes"),
        (lambda ax: plot.landscape(PLANE, ax, t=1), "no phases"),
        (lambda ax: plot.landscape(CUBE, ax, at={2: 9}), "not in Grid"),
        (lambda ax: plot.landscape(CUBE, ax, at={2: 0}, axes=(0, 2)), "leave free"),
        (lambda ax: plot.surface(PLANE, ax), "projection='3d'"),
        (lambda ax: plot.level_lines(WELL, ax), "needs two axes"),
        (lambda ax: plot.pieces(PLANE, ax), "no pieces"),
        (lambda ax: plot.pieces(WELL, ax, stages=[99]), "stages must be"),
        (lambda ax: plot.rays(PLANE, ax), "solve_hamiltonian"),
        (lambda ax: plot.paths(None, ax), "OptimalPath or a PathEnsemble"),
        (lambda ax: plot.prehistory(PATHS, fmc.Grid([(8, 9, 2)] * 2), ax), "No path"),
        (lambda ax: plot.rate_by_phase(PLANE, ax), "no rate by phase"),
    ],
)
def test_what_cannot_be_drawn_is_named(ax, draw, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        draw(ax)
