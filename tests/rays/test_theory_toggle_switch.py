"""`solve_hamiltonian` on the toggle switch, whose saddle attracts far faster than it repels."""

import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._fokker_planck.schemes import splitting

SWITCH = fmc.models.toggle_switch()
GRID = fmc.Grid([(-0.5, 4.5, 25), (-0.5, 2.5, 15)])


@pytest.fixture(scope="module")
def theory():
    return fmc.solve_hamiltonian(SWITCH, GRID)


def errors(theory, model, D):
    """In `log_rate`, and in `log_density`: NaN in the cells that are marked or far up the slopes."""
    result, exact = theory.landscape(D), fmc.solve_fokker_planck(model, theory.grid, D=D)
    compared = ~result.unreliable & (theory.action < 1)
    return abs(result.log_rate - exact.log_rate), np.where(
        compared, abs(result.log_density - exact.log_density), np.nan
    )


@pytest.mark.slow
def test_the_density_holds_on_both_sides_of_a_slow_saddle(theory):
    assert theory.converged
    assert theory.barrier == pytest.approx(0.0883794, abs=1e-6)  # From optimal_path.
    # From solve_fokker_planck. The last three cells lie beyond the saddle.
    cells = np.array([15, 12, 20, 14, 3, 5, 7]), np.array([4, 6, 5, 9, 12, 12, 12])
    exact = [1.945, -2.049, -36.064, -49.305, -19.415, -8.631, -14.280]
    result = theory.landscape(0.01)
    np.testing.assert_allclose(result.log_density[cells], exact, atol=0.1)
    assert not result.unreliable[cells].any()
    assert result.log_rate == pytest.approx(-12.179, abs=0.05)


@pytest.mark.slow
def test_the_action_on_both_sides_is_that_of_the_optimal_path(theory):
    assert theory.barrier == pytest.approx(float(fmc.optimal_path(SWITCH).action), abs=1e-6)
    for end in ([2.0, 1.5], [1.0, 2.2]):
        assert theory.action_at(end) == pytest.approx(float(fmc.optimal_path(SWITCH, end).action), abs=1e-5)


@pytest.mark.slow
def test_the_density_converges_as_the_noise_falls(theory, monkeypatch):
    """The cells go 200 deep, where the split steps are more precise than the finite volumes that stiffness chooses."""
    monkeypatch.setattr("fmcjax._fokker_planck.refine.schemes", lambda _: [splitting.levels])
    coarse, fine = (errors(theory, SWITCH, D)[1] for D in (0.02, 0.005))
    assert np.nanmax(fine) < 0.15
    assert np.nanmedian(fine + 0 * coarse) < np.nanmedian(coarse + 0 * fine) / 2


@pytest.mark.slow
def test_cells_that_are_cheaper_to_reach_through_the_other_attractor_are_marked():
    grid = fmc.Grid([(-0.5, 4.5, 25)] * 2)
    result = fmc.solve_hamiltonian(SWITCH, grid).landscape(0.04)
    exact = fmc.solve_fokker_planck(SWITCH, grid, D=0.04)
    assert fmc.compare(result, exact).max > 10
    assert fmc.compare(result, exact, where=np.asarray(~result.unreliable)).max < 1.5


def _birth_and_death(x, t, params):
    return jnp.diag(jnp.sqrt(SWITCH.drift(x, t, params) + 2 * x))


@pytest.mark.slow
def test_noise_that_vanishes_near_the_grid():
    model = fmc.Model(SWITCH.drift, SWITCH.start, SWITCH.params, noise=_birth_and_death, calculus="ito")
    theory = fmc.solve_hamiltonian(model, fmc.Grid([(0.0, 4.5, 30), (0.0, 2.4, 16)]))
    assert theory.converged
    assert theory.barrier == pytest.approx(float(fmc.optimal_path(model).action), abs=1e-6)
    rate, density = errors(theory, model, 0.005)
    assert rate < 0.1
    assert np.nanmedian(density) < 0.05
