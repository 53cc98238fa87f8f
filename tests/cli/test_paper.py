"""The paper's figures."""

import jax
import numpy as np
import pytest
from matplotlib import image
from scipy.integrate import solve_ivp

import fmcjax as fmc
from fmcjax._cli.paper import double_well, draw_figures, duffing


@pytest.mark.slow
def test_figure_1_has_13_pieces_that_follow_the_potential_far_beyond_plain_monte_carlo(tmp_path):
    def cheaply(*problem, effort, **options):
        return fmc.simulate(*problem, key=jax.random.key(0), progress=False, effort=min(effort, 1e7), **options)

    staged, plain = double_well.compute(cheaply)
    x = staged.grid.centres[0]
    slope = (x > -1) & (x < -0.2)
    assert len(staged.pieces.shift) == 13
    np.testing.assert_allclose(staged.phi[slope], (x[slope] ** 2 - 1) ** 2 / 4, atol=0.005)
    assert np.nanmax(plain.phi) < 0.1
    double_well.draw(staged, plain).savefig(tmp_path / "figure1.png")
    assert image.imread(tmp_path / "figure1.png").std() > 0


def test_the_boundary_parts_the_two_basins():
    t = np.linspace(0, 2 * np.pi, 9)
    orbit = duffing.boundary(t)
    assert orbit[0] == pytest.approx(orbit[-1], abs=1e-4)
    ends = solve_ivp(lambda t, x: x - x**3 + 0.1 * np.cos(t), (t[3], 40), orbit[3] + np.array([-1e-3, 1e-3]), rtol=1e-8)
    np.testing.assert_allclose(ends.y[:, -1], [-1, 1], atol=0.1)


@pytest.mark.slow
def test_every_figure_is_drawn_without_a_warning_and_within_the_budget(tmp_path, monkeypatch):
    results, simulate = [], fmc.simulate

    def recorded(*problem, **options):
        results.append(simulate(*problem, **options))
        return results[-1]

    monkeypatch.setattr(fmc, "simulate", recorded)
    draw_figures(tmp_path, progress=False)
    names = ("figure1", "figure2", "figure3", "figure4", "overview")
    assert {path.name for path in tmp_path.iterdir()} == {name + end for name in names for end in (".pdf", ".png")}
    assert all(result.converged for result in results)
    assert [len(result.pieces.shift) for result in results[:3]] == [13, 1, 12]
    assert sum(result.steps for result in results) < 6e9
