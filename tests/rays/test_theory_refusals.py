"""What `solve_hamiltonian` refuses, and when it doubts its own result."""

import jax.numpy as jnp
import numpy as np
import pytest
import random_models

import fmcjax as fmc
from fmcjax._rays import front

LINE, SQUARE = fmc.Grid([(-2, 2, 20)]), fmc.Grid([(-2, 2, 20)] * 2)


def _decay(x, t, params):
    return -x


@pytest.mark.parametrize(
    ("model", "grid", "error", "remedy"),
    [
        (fmc.Map(lambda x, _: x / 2, [0.0]), LINE, TypeError, "optimal_path or simulate"),
        (fmc.Model(_decay, np.zeros(3)), fmc.Grid([(-2, 2, 4)] * 3), ValueError, "has 3. Use optimal_path"),
        (fmc.Model(_decay, np.zeros(2), period=1.0), SQUARE, ValueError, "2 and a drive"),
        (fmc.Model(_decay, [0.0]), None, TypeError, "needs a grid"),
        (fmc.Model(_decay, [[0.0], [1.0]]), LINE, ValueError, "each row in turn"),
        (fmc.Model(_decay, [0.0]), fmc.Grid([(-2, 2, 4)], coordinates=jnp.tanh), ValueError, "use simulate"),
        (fmc.Model(lambda x, t, _: -(x**3), [0.0]), LINE, ValueError, "degenerate.*solve_fokker_planck"),
        (fmc.Model(_decay, np.zeros(2), noise=[0, 1]), SQUARE, ValueError, "no width"),
    ],
)
def test_a_model_out_of_reach_is_told_what_to_use(model, grid, error, remedy):
    with pytest.raises(error, match=remedy):
        fmc.solve_hamiltonian(model, grid)


def test_a_solve_that_is_cut_short_says_so_and_fills_nothing_in(monkeypatch):
    monkeypatch.setattr(front, "MOST_VERTICES", 15_000)
    with pytest.warns(fmc.TrustWarning, match="stopped before"):
        theory = fmc.solve_hamiltonian(fmc.models.maier_stein(), fmc.Grid([(-2, 0, 21), (-1, 1, 21)]))
    result = theory.landscape(0.01)
    assert not theory.converged
    assert not result.converged
    assert np.isnan(theory.action[0]).all()
    assert np.isnan(result.log_density[0]).all()
    for D in (0, -1.0, np.nan):
        with pytest.raises(ValueError, match="D must be positive"):
            theory.landscape(D)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\)"):
        theory.action_at([1.0, 2.0, 3.0])


@pytest.mark.slow
def test_a_grid_that_cuts_the_basin_still_gives_the_barrier():
    theory = fmc.solve_hamiltonian(fmc.models.double_well(), fmc.Grid([(-1.6, -0.3, 20)]))
    assert theory.barrier == pytest.approx(0.25, abs=1e-6)
    assert "cuts the basin" in theory.landscape(0.01).messages[0]


@pytest.mark.slow
def test_a_flat_barrier_is_a_doubt_that_says_by_how_much():
    case = random_models.random_case(14)
    theory = fmc.solve_hamiltonian(case.model, case.grid)
    with pytest.warns(fmc.TrustWarning, match="roughly 0.9 too low"):
        result = theory.landscape(case.D)
    assert not result.converged
    assert result.log_rate - case.log_rate == pytest.approx(-0.9, abs=0.05)
    assert theory.landscape(case.D / 1000).converged
