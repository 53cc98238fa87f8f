"""The kinds of model that people bring."""

import jax
import jax.numpy as jnp
import known
import numpy as np
import pytest
from sampling import ESCAPE_TIMES, STEP_BIAS, WELL, WELL_GRID, assert_matches, assert_rate, simulate, well_density
from scipy import linalg, special

import fmcjax as fmc


def linear(x, t, matrix):
    return matrix @ x


def gaussian(matrix, D, binned):
    covariance = D * binned @ linalg.solve_continuous_lyapunov(matrix, -2 * np.eye(len(matrix))) @ binned.T
    precision = np.linalg.inv(covariance)
    return lambda *x: -np.einsum("i...,ij,j...", np.array(x), precision, np.array(x)) / 2


def transfer_operator(step, D, grid, points=1600):
    """The quasi-stationary density of a one-dimensional map and its rate, by iterating in logarithms."""
    x = fmc.Grid([(*grid.axes[0][:2], points)]).centres[0]
    log_kernel = -((x[:, None] - step(x)) ** 2) / (4 * D) + np.log((x[1] - x[0]) / np.sqrt(4 * np.pi * D))
    kernel, density = np.exp(log_kernel), np.full(points, 1 / points)
    for _ in range(3000):
        density = 0.5 * (density + kernel @ density)  # Averaging damps the alternation of a periodic orbit.
        density /= density.sum()
    reach = np.sqrt(2 * D)
    loss = special.ndtr((grid.axes[0][0] - step(x)) / reach) + special.ndtr((step(x) - grid.axes[0][1]) / reach)
    return np.log(density.reshape(grid.shape[0], -1).sum(axis=1) / grid.widths[0]), np.log(density @ loss)


def contracting(x, k):
    return k * x


def logistic(x, r):
    return r * x * (1 - x)


@pytest.mark.parametrize("k", [0.5, 0.05])
def test_a_contracting_map_reaches_depths_that_take_one_huge_kick(k):
    grid = fmc.Grid([(-1.6, 1.6, 160)])
    result = simulate(fmc.Map(contracting, [0.3], k), grid, 0.01, phi_max=0.3, effort=1e6)
    assert_matches(result, known.cell_average(lambda x: -(1 - k**2) * x**2 / 0.04, grid), 30)


@pytest.mark.parametrize(
    ("r", "D"),
    [pytest.param(2.6, 1e-4, marks=pytest.mark.slow), (3.2, 2e-5), pytest.param(3.8, 5e-6, marks=pytest.mark.slow)],
    ids=["point", "period 2", "chaos"],
)
@pytest.mark.slow
def test_the_logistic_map_against_its_transfer_operator(r, D):
    grid = fmc.Grid([(0.0, 1.05, 200)])
    result = simulate(fmc.Map(logistic, [0.3], r), grid, D, phi_max=30 * D, effort=2e6)
    with np.errstate(divide="ignore"):
        truth, _ = transfer_operator(lambda x: logistic(x, r), D, grid)
    assert_matches(result, truth, 30)


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_map_s_jumps_out_of_the_grid_are_its_escape_rate():
    grid = fmc.Grid([(-0.9, 0.9, 80)])
    with pytest.warns(fmc.TrustWarning, match="measures the grid's edge"):
        result = simulate(fmc.Map(contracting, [0.0], 0.5), grid, 0.01, effort=1e6)
    truth, log_rate = transfer_operator(lambda x: x / 2, 0.01, grid)
    assert_matches(result, truth, 30)
    assert abs(result.log_rate - log_rate) < 3 * result.log_rate_stderr


@pytest.mark.slow
def test_cells_that_no_kick_can_reach_are_not_reported():
    model = fmc.Map(lambda x, _: jnp.array([0.5 * x[0], 0.3 * jnp.tanh(4 * x[0])]), [0.0, 0.0], noise=[1, 0])
    grid = fmc.Grid([(-1.5, 1.5, 50), (-0.6, 0.6, 24)])
    known_cells = np.isfinite(simulate(model, grid, 0.01, phi_max=0.15, effort=2e6).log_density)
    assert not known_cells[:, np.abs(grid.centres[1]) > 0.3].any()
    assert known_cells[25, np.abs(grid.centres[1]) < 0.3].all()


@pytest.mark.parametrize(("depth", "options"), [(8, {"effort": 8e6}), pytest.param(30, {}, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_full_grid_in_three_dimensions_without_detailed_balance(depth, options):
    matrix = np.array([[-1.0, 1.5, 0.0], [-1.0, -1.0, 0.5], [0.5, -1.0, -1.5]])
    reach = 0.13 * np.sqrt(2 * depth) + 0.15
    grid = fmc.Grid([(-reach, reach, 24)] * 3)
    result = simulate(fmc.Model(linear, np.zeros(3), matrix), grid, 0.01, phi_max=depth * 0.01, **options)
    assert_matches(result, known.cell_average(gaussian(matrix, 0.01, np.eye(3)), grid, order=5), depth)


def chain(x, t, forward):
    return -x + forward * (jnp.roll(x, 1) - x) + 0.2 * (jnp.roll(x, -1) - x)


@pytest.mark.parametrize(("depth", "options"), [(8, {"effort": 1e6}), pytest.param(30, {}, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_chain_of_32_units_binned_on_its_mean(depth, options):
    grid = fmc.Grid([(-0.18, 0.18, 60)], coordinates=jnp.mean)
    result = simulate(fmc.Model(chain, np.zeros(32), 0.5), grid, 0.01, phi_max=depth * 0.01, **options)
    assert_matches(result, known.cell_average(lambda mean: -32 * mean**2 / 0.02, grid), depth)


@pytest.mark.slow
def test_a_poor_coordinate_shows_in_the_error_bars():
    """The fast variable only follows the slow one, whose excursions the levels then fail to select."""
    matrix, grid = np.array([[-5.0, 5.0], [0.0, -0.2]]), fmc.Grid([(-2.5, 2.5, 100)], coordinates=lambda x: x[0])
    model = fmc.Model(linear, [0.0, 0.0], matrix)
    result = simulate(model, grid, 0.01, phi_max=0.12, effort=4e6)
    assert_matches(result, known.cell_average(gaussian(matrix, 0.01, np.eye(1, 2)), grid), 12, most=0.3)


def widening_noise(x, t, params):
    return jnp.sqrt(1 + 0.3 * x**2)


@pytest.mark.parametrize(("calculus", "power"), [("ito", 1.0), ("stratonovich", 0.5)])
def test_state_dependent_noise(calculus, power):
    def density(power):
        return known.cell_average(lambda x: -np.log(1 + 0.3 * x**2) * (1 / (0.6 * 0.05) + power), grid)

    model = fmc.Model(linear, [0.0], -np.eye(1), noise=widening_noise, calculus=calculus)
    grid = fmc.Grid([(-3.2, 3.2, 128)])
    result = simulate(model, grid, 0.05, phi_max=30 * 0.05)
    assert_matches(result, density(power), 30)
    with pytest.raises(AssertionError):
        assert_matches(result, density(1.5 - power), 30)


@pytest.mark.slow
def test_a_degenerate_attractor():
    grid = fmc.Grid([(-1.3, 1.3, 104)])
    result = simulate(fmc.Model(lambda x, t, _: -(x**3), [0.5]), grid, 0.01, phi_max=0.2, effort=4e6)
    assert_matches(result, known.cell_average(lambda x: -(x**4) / 0.04, grid), 20)


@pytest.mark.parametrize("floor", [-1.01, pytest.param(-0.8, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_coordinate_that_piles_the_density_into_one_cell_is_not_refined_for_ever(floor):
    grid = fmc.Grid(WELL_GRID.axes, coordinates=lambda x: jnp.maximum(x, floor))
    result, x = simulate(WELL, grid, 0.005), grid.centres[0]
    assert_matches(result, well_density(0.005), 51, where=(x > floor + 0.03) & (x < 0))
    assert result.steps < 1e9


@pytest.mark.slow
def test_a_well_that_is_stiff_only_at_its_bottom_is_given_time_to_fill():
    model, grid = fmc.Model(lambda x, t, _: -1 + 200 * jnp.maximum(-x, 0), [0.1]), fmc.Grid([(-0.2, 1, 120)])
    exact = known.cell_average(lambda x: -(x + 100 * np.minimum(x, 0) ** 2) / 0.05, grid)
    assert_matches(simulate(model, grid, 0.05, phi_max=0.4), exact, 8, most=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "potential"),
    [
        (lambda x, t, _: -jnp.sign(x), np.abs),
        (lambda x, t, _: -100 * (x - jnp.clip(x, -0.3, 0.3)), lambda x: 50 * (x - np.clip(x, -0.3, 0.3)) ** 2),
    ],
    ids=["a V", "a flat floor"],
)
def test_a_well_with_no_curvature_at_its_bottom(drift, potential):
    grid = fmc.Grid([(-1.2, 1.2, 120)])
    exact = known.cell_average(lambda x: -potential(x) / 0.05, grid)
    assert_matches(simulate(fmc.Model(drift, [0.25]), grid, 0.05, phi_max=0.5), exact, 10)


def births_and_deaths(x):
    return x * (1 - x) + x / 2


@pytest.mark.parametrize("guard", [lambda a: a, pytest.param(jax.nn.relu, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_extinction_under_square_root_noise(guard):
    """The mean time to reach zero is a double integral, since `∫ b / a` is known."""
    D, x = 0.01, np.linspace(1.3, 1e-9, 100_001)
    potential = -2 * (x + np.log(1.5 - x)) / D
    behind = np.logaddexp.accumulate(-potential - np.log(D * births_and_deaths(x)))
    log_time = special.logsumexp((potential + behind)[x < 0.5]) + 2 * np.log(x[0] - x[1])

    def noise(x, t, _):
        return jnp.sqrt(guard(births_and_deaths(x)))

    model = fmc.Model(lambda x, t, _: x * (1 - 2 * x), [0.5], noise=noise, calculus="ito")
    result = simulate(model, fmc.Grid([(0, 1.2, 120)]), D)
    assert result.converged
    assert abs(result.log_rate + log_time) < 3 * result.log_rate_stderr + STEP_BIAS < 0.1


@pytest.mark.slow
def test_a_short_pulse_in_the_drive_is_not_stepped_over():
    D, width, force = 0.02, 0.06, 3.0
    x, h = np.linspace(-1.8, 0.7, 801, retstep=True)
    faces = x[1:] - h / 2

    def generator(push):
        """Scharfetter and Gummel's scheme, with both ends absorbing."""
        z = (faces - faces**3 + push) * h / D
        up, down = D / h**2 / special.exprel(-z), D / h**2 / special.exprel(z)
        return np.diag(up[1:-1], -1) + np.diag(down[1:-1], 1) - np.diag(up[1:] + down[:-1])

    period = linalg.expm(generator(0) * (5 - width)) @ linalg.expm(generator(force) * width)
    log_rate = np.log(-np.log(np.linalg.eigvals(period).real.max()) / 5)
    model = fmc.Model(lambda x, t, _: x - x**3 + force * (t % 5 < width), [-1.0], period=5)
    result = simulate(model, fmc.Grid([(-1.8, 0.7, 100)], phases=20), D)
    assert abs(result.log_rate - log_rate) < 3 * result.log_rate_stderr + STEP_BIAS < 0.15
    with pytest.warns(fmc.TrustWarning, match="too long"):
        coarse = simulate(model, result.grid, D, dt=0.025, effort=4e6)
    assert abs(coarse.log_rate - log_rate) > 3 * coarse.log_rate_stderr


@pytest.mark.slow
@pytest.mark.in_ci
def test_weak_noise_on_a_coarse_grid_is_refined_internally():
    grid = fmc.Grid([(-1.8, 0.5, 23)])
    result = simulate(WELL, grid, 0.003, effort=2e6)
    assert result.settings["refinement"][0] > 4
    assert_matches(result, known.cell_average(known.double_well_with_escape(0.003, 0.5), grid, 64), 80, most=0.25)


@pytest.mark.slow
def test_a_density_that_spans_a_thousand_e_folds():
    grid, D = fmc.Grid([(-1.8, 0.6, 240)]), 2.5e-4
    result = simulate(WELL, grid, D)
    truth = known.cell_average(known.double_well_with_escape(D, 0.6), grid, 64)
    assert result.converged
    assert result.phi[180] == pytest.approx(D * (truth.max() - truth[180]), rel=0.002)


def rescaled_well(x, t, units):
    y = (x - units["origin"]) / units["length"]
    return (y - y**3) * units["length"] / units["time"]


def in_units(length=1.0, time=1.0, origin=0.0):
    model = fmc.Model(rescaled_well, [origin - length], {"length": length, "time": time, "origin": origin})
    grid = fmc.Grid([(origin - 1.8 * length, origin + 0.5 * length, 115)])
    result = simulate(model, grid, 0.02 * length**2 / time)
    assert_matches(result, well_density(0.02) - np.log(length), 15, WELL_GRID.centres[0] < 0.44)
    assert abs(result.log_rate + np.log(time * ESCAPE_TIMES[0.02])) < 3.5 * result.log_rate_stderr
    return result


@pytest.mark.parametrize("units", [(1e-6, 1e3), (1e4, 1e-3), (1.0, 1.0, 100.0)])
def test_any_units(units):
    assert in_units(*units).settings["precision"] == "float32"


@pytest.mark.slow
@pytest.mark.in_ci
def test_where_float32_cannot_resolve_the_step_it_says_so_and_uses_float64():
    with pytest.warns(fmc.TrustWarning, match="float32 cannot resolve"):
        result = in_units(origin=1e6)
    assert result.settings["precision"] == "float64"
    assert result.log_density.dtype == np.float32


def test_without_a_grid_one_is_chosen_that_holds_the_basin():
    result = simulate(WELL, None, 0.02, effort=4e6)
    low, high, _ = result.grid.axes[0]
    assert low < -1.42
    assert high > 0.4
    assert abs(result.log_rate + np.log(ESCAPE_TIMES[0.02])) < 3 * result.log_rate_stderr + 0.01


@pytest.mark.parametrize(("phi_max", "depth"), [(0.1, 10), (None, 30)])
@pytest.mark.slow
def test_without_a_grid_or_any_escape_it_stops_at_a_depth(phi_max, depth):
    matrix = np.array([[-1.0, 2.0], [-1.0, -1.0]])
    result = simulate(fmc.Model(linear, [0.0, 0.0], matrix), None, 0.01, phi_max=phi_max)
    truth = known.cell_average(gaussian(matrix, 0.01, np.eye(2)), result.grid, order=4)
    assert max(truth[[0, -1]].max(), truth[:, [0, -1]].max()) < truth.max() - depth
    assert_matches(result, truth, depth)
    assert np.isnan(result.log_rate)


def test_a_drive_without_phases_gives_the_average_over_the_period():
    table = known.table("driven_duffing_D0.02")
    result = simulate(table.model, fmc.Grid(table.grid.axes), 0.02, effort=4e6)
    assert_matches(result, special.logsumexp(table.log_density, axis=1) - np.log(64), 13, table.compared.all(axis=1))


def test_a_power_that_float32_cannot_hold_moves_the_walkers_in_float64():
    def hill(x, t, K):
        return K * (0.3 + 1.5 * x**4.2 / (x**4.2 + K**4.2)) - x

    with pytest.warns(fmc.TrustWarning, match="float64"):
        result = simulate(fmc.Model(hill, [1.7e-9], 1e-9), fmc.Grid([(0.5e-9, 2.5e-9, 50)]), 0.012e-18, effort=2e6)
    assert_rate(result, -7.299)
