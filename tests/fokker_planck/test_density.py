"""The density against closed forms and against tables from another code."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import logsumexp

import fmcjax as fmc


def errors(result, expected, depth):
    """The rms and the largest error, down to `depth` below the peak."""
    if callable(expected):
        expected = known.cell_average(expected, result.grid, order=32 if len(result.grid.axes) == 1 else 8)
    difference = (np.asarray(result.log_density, float) - expected)[expected > np.nanmax(expected) - depth]
    return np.sqrt(np.mean(difference**2)), np.abs(difference).max()


def quartic(D):
    return lambda x: (x**2 - 1) ** 2 / (4 * D)


def linear(x, t, matrix):
    return matrix @ x


def decay(x, t, params):
    return -x


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name.endswith("D0.02") else pytest.mark.slow) for name in known.TABLES]
)
def test_tables(name):
    table = known.table(name)
    result = fmc.solve_fokker_planck(table.model, table.grid, D=table.D)
    assert result.converged
    assert errors(result, np.where(table.compared, table.log_density, np.nan), np.inf)[0] < 0.02
    if table.log_rate is not None:
        assert result.log_rate == pytest.approx(table.log_rate, abs=0.02)
        # Away from the layer at the edge, the flux is the drift times the density.
        x, t = table.grid.centres[0][-1], (np.arange(64) + 0.5) * 2 * np.pi / 64
        carried = table.log_density[-12] + np.log(x - x**3 + 0.1 * np.cos(t))
        assert np.corrcoef(carried, result.log_rate_by_phase)[0, 1] > 0.9
        assert logsumexp(result.log_rate_by_phase) - np.log(64) == pytest.approx(result.log_rate, abs=1e-4)


def test_every_cell_of_the_double_well_up_to_both_edges():
    result = fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 115)]), D=0.005)
    assert errors(result, known.between_edges(quartic(0.005), -1.8, -1, 0.5), np.inf)[1] < 0.01
    assert (result.solver, result.log_density.dtype, result.log_density_stderr) == ("fokker-planck", np.float32, None)
    assert not result.unreliable.any()


def test_very_weak_noise_in_float32():
    D, grid = 2.5e-4, fmc.Grid([(-1.5, 0.2, 85)])
    result = fmc.solve_fokker_planck(fmc.models.double_well(), grid, D=D)
    assert errors(result, known.between_edges(quartic(D), -1.5, -1, 0.2), 1010)[0] < 0.05
    assert result.log_rate == pytest.approx(np.log(np.sqrt(2) / (2 * np.pi)) - 0.25 / D, abs=0.02)


def test_cells_much_wider_than_the_density_are_averaged_over():
    result = fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 4)]), D=0.01)
    assert errors(result, known.between_edges(quartic(0.01), -1.8, -1, 0.5), np.inf)[1] < 0.01


@pytest.mark.parametrize(
    ("name", "axes", "depth"),
    [
        ("rotating", [(-0.7, 0.7, 40), (-1.0, 1.0, 40)], 30),
        pytest.param("limit_cycle", [(-1.7, 1.7, 60)] * 2, 30, marks=pytest.mark.slow),
    ],
)
def test_flows_without_detailed_balance(name, axes, depth):
    model, phi = known.EXACT[name]
    result = fmc.solve_fokker_planck(model, fmc.Grid(axes), D=0.01)
    assert errors(result, lambda x, y: -phi(x, y) / 0.01, depth)[0] < 0.005


@pytest.mark.parametrize(
    "sigma",
    [
        [[1.0], [0.6]],
        pytest.param([[1.0, 0.3, 0.0], [-0.6, 1.0, 0.2]], marks=pytest.mark.slow),
        pytest.param([[0.02, 0.0], [0.0, 1.0]], marks=pytest.mark.slow),
    ],
    ids=["oblique rank one", "correlated", "nearly singular"],
)
def test_noise_in_any_direction(sigma):
    D, jacobian, sigma = 0.02, np.array([[-1.0, 2.0], [-1.0, -2.0]]), np.array(sigma)
    covariance = solve_continuous_lyapunov(jacobian, -2 * D * sigma @ sigma.T)
    (xx, xy), (_, yy) = np.linalg.inv(covariance)
    grid = fmc.Grid([(-width, width, 30) for width in 9 * np.sqrt(np.diag(covariance))])
    result = fmc.solve_fokker_planck(fmc.Model(linear, [0.0, 0.0], jacobian, sigma), grid, D=D)
    assert errors(result, lambda x, y: -(xx * x**2 + 2 * xy * x * y + yy * y**2) / 2, 30)[0] < 0.005


def growing_noise(x, t, params):
    return jnp.sqrt(1 + 0.3 * x @ x) * jnp.ones_like(x)


@pytest.mark.parametrize(("calculus", "power"), [("ito", 1.0), ("stratonovich", 0.5)])
@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_noise_that_depends_on_the_state(calculus, power, dim):
    model = fmc.Model(decay, [0.0] * dim, noise=growing_noise, calculus=calculus)
    result = fmc.solve_fokker_planck(model, fmc.Grid([(-2.5, 2.5, 30)] * dim), D=0.05)
    assert errors(result, lambda *x: -(1 / 0.03 + power) * np.log(1 + 0.3 * sum(np.square(x))), 20)[0] < 0.005


def test_noise_that_vanishes_at_the_edge_and_has_no_value_beyond():
    model = fmc.Model(lambda x, t, _: 1 - x, [1.0], noise=lambda x, t, _: jnp.sqrt(x), calculus="ito")
    result = fmc.solve_fokker_planck(model, fmc.Grid([(0.0, 4.5, 90)]), D=0.05)
    assert errors(result, lambda x: 19 * np.log(x) - 20 * x, 25)[0] < 0.005


@pytest.mark.parametrize("force", [0.5, 1.5], ids=["locked", "running"])
def test_a_tilted_washboard_on_a_circle(force):
    D, shifts = 0.05, (np.arange(4000) + 0.5) * 2 * np.pi / 4000
    model = fmc.Model(lambda x, t, force: force - jnp.sin(x), [0.0], force)
    result = fmc.solve_fokker_planck(model, fmc.Grid([(-np.pi, np.pi, 32)], periodic=[0]), D=D)

    def stratonovichs(x):
        return logsumexp((np.cos(x)[:, None] - np.cos(x[:, None] + shifts) - force * shifts) / D, axis=1)

    assert errors(result, stratonovichs, np.inf)[1] < 0.01
    assert result.escape is None
    assert np.isnan(result.log_rate)


def shaken(x, t, params):
    return -x + 0.4 * jnp.cos(2 * t)


def shaken_oscillator(x, t, params):
    return jnp.array([x[1], -x[0] - x[1] + 0.3 * jnp.cos(t)])


def swaying_gaussian(grid, period, mean, D):
    t = (np.arange((grid.phases or 1) * 200) + 0.5) / ((grid.phases or 1) * 200) * period
    space = fmc.Grid(grid.axes)
    densities = [
        known.cell_average(lambda *x, now=now: -sum((x[i] - m) ** 2 for i, m in enumerate(mean(now))) / (2 * D), space)
        for now in t
    ]
    grouped = np.moveaxis(densities, 0, -1).reshape(*grid.shape, 200)
    return logsumexp(grouped, axis=-1) - np.log(200)


@pytest.mark.parametrize("phases", [None, 5])
def test_a_driven_density_by_phase_or_over_the_period(phases):
    grid = fmc.Grid([(-1.2, 1.2, 40)], phases=phases)
    result = fmc.solve_fokker_planck(fmc.Model(shaken, [0.0], period=np.pi), grid, D=0.01)
    expected = swaying_gaussian(grid, np.pi, lambda t: [0.08 * (np.cos(2 * t) + 2 * np.sin(2 * t))], 0.01)
    assert errors(result, expected, 30)[0] < 0.005
    assert result.period == np.pi
    assert (result.log_rate_by_phase is None) == (phases is None)


def test_a_driven_plane_is_refused():
    grid = fmc.Grid([(-1.2, 1.2, 24)] * 2, phases=4)
    model = fmc.Model(shaken_oscillator, [0.0, 0.0], noise=[0.0, 1.0], period=2 * np.pi)
    with pytest.raises(ValueError, match="two dimensions and a drive"):
        fmc.solve_fokker_planck(model, grid, D=0.01)


def test_a_well_with_no_curvature():
    result = fmc.solve_fokker_planck(fmc.Model(lambda x, t, _: -(x**3), [0.0]), fmc.Grid([(-1.5, 1.5, 30)]), D=0.01)
    assert errors(result, lambda x: -(x**4) / 0.04, 30)[1] < 0.01


def test_a_well_with_a_kink_that_is_far_softer_than_its_bottom():
    D, grid = 0.05, fmc.Grid([(-0.2, 1.0, 120)])
    result = fmc.solve_fokker_planck(fmc.Model(lambda x, t, _: 200 * jnp.maximum(-x, 0) - 1, [0.1]), grid, D=D)
    expected = known.between_edges(lambda x: (x + 100 * np.maximum(-x, 0) ** 2) / D, -0.2, 0.0, 1.0)
    assert result.converged
    assert errors(result, expected, 30)[1] < 0.01
    mass = quad(lambda x: np.exp(-(x + 100 * x**2) / D), -0.2, 0)[0] + D
    assert result.log_rate == pytest.approx(-1 / D - np.log(mass), abs=0.01)
