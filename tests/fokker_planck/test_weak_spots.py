"""The grid solver says where it errs by more than its levels show."""

import jax
import numpy as np
import pytest
from random_models import random_case

import fmcjax as fmc
from fmcjax._fokker_planck import refine, schemes

ROTATING = random_case(30)


def test_split_steps_say_when_the_flow_runs_along_the_edges(monkeypatch):
    monkeypatch.setattr(refine, "schemes", lambda _: [schemes.splitting.levels])
    with pytest.warns(fmc.TrustWarning, match="up to 0.1 too low"):
        result = fmc.solve_fokker_planck(ROTATING.model, ROTATING.grid, D=ROTATING.D)
    assert -0.1 < result.log_rate - ROTATING.log_rate < -0.02


@pytest.mark.slow
def test_finite_volumes_then_take_over(monkeypatch):
    monkeypatch.setattr(refine, "schemes", lambda _: [schemes.splitting.levels, schemes.volumes.steady_levels])
    result = fmc.solve_fokker_planck(ROTATING.model, ROTATING.grid, D=ROTATING.D)
    assert result.log_rate == pytest.approx(ROTATING.log_rate, abs=0.02)


@pytest.mark.slow
def test_the_far_tails_of_a_stiff_plane_are_right_or_marked(monkeypatch):
    problem = fmc.models.toggle_switch(), fmc.Grid([(-0.5, 4.5, 25), (-0.5, 2.5, 15)])
    result = fmc.solve_fokker_planck(*problem, D=0.005, progress=False)
    monkeypatch.setattr(refine, "schemes", lambda _: [schemes.splitting.levels])
    other = fmc.solve_fokker_planck(*problem, D=0.005, progress=False)
    depth = np.nanmax(other.log_density) - other.log_density
    errors = np.abs(result.log_density - other.log_density) / np.maximum(depth / 50, 1)
    assert np.nanmax(errors[~result.unreliable & ~other.unreliable]) < 0.1


@pytest.mark.slow
@pytest.mark.in_ci
def test_derivatives_beside_a_core_are_marked_and_warned_of():
    grid = fmc.Grid([(-1.8, 1.8, 18)])

    def cell(A, index):
        result = fmc.solve_fokker_planck(fmc.models.driven_duffing(A), grid, D=0.04)
        return result.log_density[index], result.unreliable

    marked = jax.grad(cell, has_aux=True)(0.1, 4)[1]
    assert marked[9:12].all()
    assert not marked[:9].any()
    with pytest.warns(fmc.TrustWarning, match="on the side of an attractor that absorbs"):
        jax.grad(cell, has_aux=True)(0.1, 10)


@pytest.mark.slow
def test_derivatives_beside_an_edge_with_no_noise_are_marked():
    def solve(damping):
        model = fmc.Model(lambda x, t, g: jax.numpy.array([x[1], -x[0] - g * x[1]]), [0.0, 0.0], damping, [0, 1])
        result = fmc.solve_fokker_planck(model, fmc.Grid([(-1, 1, 12)] * 2), D=0.03)
        return result.log_density[6, 6], result.unreliable | np.isnan(jax.lax.stop_gradient(result.log_density))

    marked = jax.grad(solve, has_aux=True)(1.0)[1]
    assert marked[:2, 6:].all()
    assert not marked[3:9, 3:9].any()
