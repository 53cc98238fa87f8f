"""A dependence on time that the model does not declare is refused, and a sound one never is."""

import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._problem.consistency import check_problem

GRID, TURN = fmc.Grid([(-2, 0.6, 52)]), 2 * np.pi


def pulse(t, height=0.6):
    return height * jnp.maximum(0, 1 - jnp.abs(t - 51))


def driven(drive, period=None, params=None):
    return fmc.Model(lambda x, t, p: x - x**3 + drive(t, *p), [-1.0], params or (), period=period)


@pytest.mark.parametrize(
    "solve",
    [
        lambda model: fmc.simulate(model, GRID, D=0.04, key=np.zeros(2, np.uint32)),
        lambda model: fmc.solve_fokker_planck(model, GRID, D=0.04),
        lambda model: fmc.solve_hamiltonian(model, GRID),
        fmc.optimal_path,
        fmc.control.from_theory,
    ],
)
def test_every_stationary_solver_refuses_a_pulse(solve):
    model = driven(pulse)
    with pytest.raises(ValueError, match="depends on time, as at t = 50"):
        solve(model)


@pytest.mark.parametrize(
    ("drive", "period", "params"),
    [
        (lambda t, at, width: (t > at) & (t < at + width), None, (1e6, 1e-3)),
        (lambda t: jnp.exp(-((1e3 * t - 7e7) ** 2)), None, ()),
        (lambda t: jnp.interp(t, np.array([0, 4321.0, 4321.001, 4321.002]), np.array([0, 0, 1.0, 0])), None, ()),
        (pulse, TURN, ()),
        (lambda t: jnp.cos(t) + pulse(t, 0.1), TURN, ()),
        (lambda t: jnp.cos(t) + pulse(t, 0.1), 10 * TURN, ()),
        (lambda t: jnp.cos(t) + 1e-6 * t, TURN, ()),
        (lambda t: jnp.cos(t) * (t < 1000), TURN, ()),
    ],
)
def test_short_late_and_slow_changes_are_found(drive, period, params):
    with pytest.raises(ValueError, match="depends on time" if period is None else "does not repeat"):
        check_problem("simulate", driven(drive, period, params), GRID)


@pytest.mark.parametrize(
    ("drive", "period", "params"),
    [
        (pulse, None, (0.0,)),
        (lambda t, height: height * jnp.exp(t), None, (0.0,)),
        (lambda t: jnp.sin(t) ** 2 + jnp.cos(t) ** 2 - 1, None, ()),
        (lambda t: jnp.sign(jnp.sin(t)), 6.283, ()),
        (lambda t: pulse(t % 100), 100, ()),
        (lambda t: t % 0.3 < 1e-7, 0.3, ()),
    ],
)
def test_what_vanishes_or_repeats_is_accepted(drive, period, params):
    check_problem("simulate", driven(drive, period, params), GRID)
