"""Rates, the ways out, and several attractors."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import cumulative_simpson, simpson
from scipy.linalg import eig, eigh_tridiagonal, expm
from scipy.sparse.linalg import spsolve
from scipy.special import exprel

import fmcjax as fmc
from fmcjax._results.populations import log_populations

ONE_WELL = fmc.Grid([(-2.0, 0.5, 50)])


def log_passage_rate(potential, start, end, D):
    """Minus the log of the mean time from `start` up to `end`, by quadrature."""
    x = np.linspace(start - 2, end, 20_001)
    behind = cumulative_simpson(np.exp(-potential(x) / D), x=x, initial=0)
    x, behind = x[x >= start], behind[x >= start]
    return -np.log(simpson(np.exp(potential(x) / D) * behind, x=x) / D)


@pytest.mark.parametrize(("D", "time"), [(0.05, 709.48), (0.02, 1.23137e6), (0.01, 3.24957e11), (0.005, 2.32121e22)])
def test_the_double_well(D, time):
    result = fmc.solve_fokker_planck(fmc.models.double_well(), ONE_WELL, D=D)
    assert result.log_rate == pytest.approx(-np.log(time), abs=0.01)
    assert (result.escape, result.converged, result.messages) == ("edge", True, ())


@pytest.mark.parametrize(
    ("D", "edge", "rate"),
    [
        (0.015, 0.5, 4.18e-8),
        pytest.param(0.02, 0.5, 2.57e-6, marks=pytest.mark.slow),
        pytest.param(0.025, 0.5, 2.99e-5, marks=pytest.mark.slow),
        pytest.param(0.02, 0.0, 2 * 2.57e-6, marks=pytest.mark.slow),
    ],
)
def test_maier_stein(D, edge, rate):
    result = fmc.solve_fokker_planck(fmc.models.maier_stein(3.0), fmc.Grid([(-1.6, edge, 42), (-1.0, 1.0, 28)]), D=D)
    assert result.log_rate == pytest.approx(np.log(rate), abs=0.02)


def rescaled(x, t, units):
    y = (x - units["origin"]) / units["length"]
    return (y - y**3) * units["length"] / units["time"]


@pytest.mark.parametrize(("length", "time", "origin"), [(1e-6, 1e3, 0.0), (1e4, 1e-3, 0.0), (1.0, 1.0, 1e6)])
def test_units_change_nothing(length, time, origin):
    plain = fmc.solve_fokker_planck(fmc.models.double_well(), ONE_WELL, D=0.02)
    model = fmc.Model(rescaled, [origin - length], {"length": length, "time": time, "origin": origin})
    grid = fmc.Grid([(origin - 2 * length, origin + 0.5 * length, 50)])
    result = fmc.solve_fokker_planck(model, grid, D=0.02 * length**2 / time)
    np.testing.assert_allclose(result.log_density + np.log(length), plain.log_density, atol=2e-3)
    assert result.log_rate + np.log(time) == pytest.approx(plain.log_rate, abs=2e-3)


@pytest.mark.slow
def test_each_axis_may_have_its_own_units():
    def drift(x, t, scales):
        y = x / scales
        return scales * jnp.array([y[1], y[0] - y[0] ** 3 - y[1]])

    plain, scaled = (
        fmc.solve_fokker_planck(
            fmc.Model(drift, [-x, 0.0], np.array([x, v]), [0.0, v]),
            fmc.Grid([(-1.7 * x, 0.6 * x, 23), (-1.1 * v, 1.1 * v, 22)]),
            D=0.025,
        )
        for x, v in [(1.0, 1.0), (1e-6, 1e4)]
    )
    assert scaled.log_rate == pytest.approx(plain.log_rate, abs=2e-3)
    np.testing.assert_allclose(scaled.phi[plain.phi < 0.25], plain.phi[plain.phi < 0.25], atol=1e-4)


def test_an_edge_inside_the_basin_is_warned_of_and_its_rate_is_right():
    with pytest.warns(fmc.TrustWarning, match="grid's edge, not the basin's"):
        result = fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(-1.8, -0.4, 28)]), D=0.01)
    assert result.log_rate == pytest.approx(log_passage_rate(lambda x: (x**2 - 1) ** 2 / 4, -1, -0.4, 0.01), abs=0.01)


def decay(x, t, params):
    return -x


def test_a_basin_with_no_boundary_gets_only_a_note():
    result = fmc.solve_fokker_planck(fmc.Model(decay, [0.0]), fmc.Grid([(-1.0, 1.0, 20)]), D=0.02)
    assert result.converged
    assert "grid's edge" in result.messages[0]


@pytest.mark.parametrize("D", [0.2, 50.0])
def test_edges_that_shape_the_density_give_the_lowest_eigenvalue(D):
    with pytest.warns(fmc.TrustWarning, match="distort"):
        result = fmc.solve_fokker_planck(fmc.Model(decay, [0.0]), fmc.Grid([(-1.0, 1.0, 20)]), D=D)
    x, h = np.linspace(-1, 1, 2001, retstep=True)
    diagonal = 2 * D / h**2 + x[1:-1] ** 2 / (4 * D) - 0.5  # The equation in Schrödinger's form.
    lowest = eigh_tridiagonal(diagonal, np.full(1998, -D / h**2), eigvals_only=True, select="i", select_range=(0, 0))
    assert result.log_rate == pytest.approx(np.log(lowest[0]), abs=0.01)


def test_an_attractor_that_is_not_named_absorbs():
    grid = fmc.Grid([(-1.8, 1.8, 90)])
    result = fmc.solve_fokker_planck(fmc.models.double_well(), grid, D=0.02)
    assert (result.escape, result.converged) == ("attractor", True)
    assert result.log_rate == pytest.approx(-np.log(1.23137e6), abs=0.01)
    x = grid.centres[0]
    assert np.isnan(result.log_density[np.abs(x - 1) < 0.08]).all()
    # On the way down the flux is constant, and so is b ρ − D ρ'.
    density, way_down = np.exp(np.asarray(result.log_density, float)), (x > 0.1) & (x < 0.7)
    flux = (x - x**3) * density - 0.02 * np.gradient(density, x)
    np.testing.assert_allclose(np.log(flux[way_down]), result.log_rate, atol=0.02)


@pytest.mark.slow
def test_a_driven_attractor_that_is_not_named_absorbs():
    result = fmc.solve_fokker_planck(fmc.models.driven_duffing(), fmc.Grid([(-1.8, 1.8, 90)], phases=8), D=0.02)
    assert result.escape == "attractor"
    assert result.log_rate == pytest.approx(-12.832, abs=0.02)


@pytest.mark.slow
def test_the_flux_at_each_phase_follows_a_slow_drive():
    D, phases, period = 0.02, 8, 200.0
    model = fmc.Model(lambda x, t, _: x - x**3 + 0.01 * jnp.cos(2 * np.pi * t / period), [-1.0], period=period)
    result = fmc.solve_fokker_planck(model, fmc.Grid([(-1.6, 0.4, 10)], phases=phases), D=D)
    forces = 0.01 * np.cos(2 * np.pi * (np.arange(phases * 8) + 0.5) / (phases * 8))
    frozen = [log_passage_rate(lambda x, f=f: (x**2 - 1) ** 2 / 4 - f * x, -1, 0.4, D) for f in forces]
    # The flux lags the force by a few relaxation times, which at this period is worth up to 0.04.
    np.testing.assert_allclose(result.log_rate_by_phase, np.log(np.exp(frozen).reshape(phases, 8).mean(1)), atol=0.06)


def both_wells(tilt):
    return fmc.Model(fmc.models.double_well().drift, [[-1.0], [1.0]], {"tilt": tilt})


def test_two_wells_have_boltzmanns_density_and_the_rates_of_quadrature():
    D, grid = 0.01, fmc.Grid([(-1.8, 1.8, 90)])

    def potential(x):
        return (x**2 - 1) ** 2 / 4 - 0.05 * x

    result = fmc.solve_fokker_planck(both_wells(0.05), grid, D=D)
    expected = known.cell_average(lambda x: -potential(x) / D, grid)
    np.testing.assert_allclose(result.log_density[3:-3], expected[3:-3], atol=0.01)
    rates = [log_passage_rate(potential, -1, 0.9, D), log_passage_rate(lambda x: potential(-x), -1, 0.9, D)]
    np.testing.assert_allclose([result.log_rates[0, 1], result.log_rates[1, 0]], rates, atol=0.01)
    halves = np.logaddexp.reduce(expected.reshape(2, -1), axis=1) + np.log(grid.widths[0])
    np.testing.assert_allclose(result.log_populations, halves, atol=0.01)


@pytest.mark.parametrize("D", [0.1, 0.3, 3.0])
def test_wells_that_the_noise_merges_have_the_right_density_and_a_caution(D):
    grid = fmc.Grid([(-4.5, 4.5, 45)])
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        result = fmc.solve_fokker_planck(both_wells(0.1), grid, D=D)
    expected = known.cell_average(lambda x: -((x**2 - 1) ** 2 / 4 - 0.1 * x) / D, grid, order=32)
    assert result.converged
    np.testing.assert_allclose(result.log_density[expected > -15], expected[expected > -15], atol=0.005)
    assert "grid's edge" in result.messages[1]


def test_a_rate_into_an_attractor_that_is_no_separate_state_has_a_caution():
    with pytest.warns(fmc.TrustWarning, match="log_rate depends on where arrival is counted"):
        fmc.solve_fokker_planck(fmc.models.double_well(), fmc.Grid([(-3.0, 3.0, 30)]), D=0.3)


def fitzhugh_nagumo(x, t, speed):
    return jnp.array([speed * (x[0] - x[0] ** 3 - x[1]), x[0] - 3 * x[1]])


@pytest.mark.slow
def test_merged_attractors_in_a_plane_without_detailed_balance():
    D, cells, grid = 0.72, 240, fmc.Grid([(-3.0, 3.0, 30)] * 2)
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        result = fmc.solve_fokker_planck(fmc.Model(fitzhugh_nagumo, [[-0.8, -0.3], [0.8, 0.3]], 1.0), grid, D=D)
    # The stationary state in the closed box, by central differences.
    h, index = 6 / cells, np.arange(cells**2).reshape(cells, cells)
    x = np.array(np.meshgrid(*[-3 + h * (np.arange(cells) + 0.5)] * 2, indexing="ij")).reshape(2, -1)
    flows = sparse.coo_array((cells**2,) * 2)
    for axis, first, second in ((0, index[:-1], index[1:]), (1, index[:, :-1], index[:, 1:])):
        i, j = first.ravel(), second.ravel()
        push = np.asarray(fitzhugh_nagumo((x[:, i] + x[:, j]) / 2, 0.0, 1.0)[axis], float) * h / 2
        flows += sparse.coo_array((np.r_[D + push, D - push], (np.r_[j, i], np.r_[i, j])), flows.shape)
    source = 1.0 * (index.ravel() == index[cells // 2, cells // 2])
    density = spsolve((sparse.diags_array(flows.sum(axis=0) + source) - flows).tocsc(), source)
    expected = np.log(density.reshape(30, 8, 30, 8).mean(axis=(1, 3)) / (density.sum() * h**2))
    assert result.converged
    near = expected > -5  # Further down, the differences themselves are off by more.
    np.testing.assert_allclose(result.log_density[near], expected[near], atol=0.01)


def test_a_shallow_well_against_a_stiff_wall():
    friction, traps = 7.54e-10, np.array([-150e-9, 150e-9])

    def drift(x, t, params):
        force = 2e-14 - 3.6e-20 * jnp.sum((x - traps) / 60e-9**2 * jnp.exp(-(((x - traps) / 60e-9) ** 2)))
        return (force - 3e-4 * (x - jnp.clip(x, -300e-9, 300e-9))) / friction

    model, grid = fmc.Model(drift, [[-150e-9], [150e-9], [300e-9]]), fmc.Grid([(-340e-9, 340e-9, 68)])
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        result = fmc.solve_fokker_planck(model, grid, D=4.142e-21 / friction)
    assert result.converged
    assert result.log_rates[1, 2] == pytest.approx(3.40, abs=0.015)


def hastening(x, t, params):
    return -x * (1 - x) * (1 + x**4 / 2)


@pytest.mark.parametrize("period", [None, 5.0])
def test_a_fast_outflow_at_an_edge(period):
    D = 0.006
    result = fmc.solve_fokker_planck(fmc.Model(hastening, [0.0], period=period), fmc.Grid([(-1.1, 2.0, 54)]), D=D)
    # Past 1.5 no walker turns back, and the exponentials would overflow.
    expected = log_passage_rate(lambda x: x**2 / 2 - x**3 / 3 + x**6 / 12 - x**7 / 14, 0, 1.5, D)
    assert abs(result.log_rate - expected) < 2 * result.settings["rate_error"] < 0.01


def neuron(v, t, params):
    return (-58 - v + 2 * jnp.exp((v + 50) / 2)) / 10


@pytest.mark.parametrize("edge", [-40.0, -30.0, 0.0])
def test_a_drift_that_explodes_past_the_barrier(edge):
    result = fmc.solve_fokker_planck(fmc.Model(neuron, [-65.0]), fmc.Grid([(-80.0, edge, 60)]), D=0.5)
    assert (result.log_rate, result.messages) == (pytest.approx(-12.057, abs=0.002), ())


@pytest.mark.slow
def test_stiff_fitzhugh_nagumo_agrees_with_the_sampler():
    model, grid = fmc.Model(fitzhugh_nagumo, [-0.8, -0.3], 100.0), fmc.Grid([(-1.5, 1.5, 60), (-0.8, 0.8, 40)])
    result = fmc.solve_fokker_planck(model, grid, D=0.003)
    assert (result.log_rate, result.messages) == (pytest.approx(-12.98, abs=2 * 0.04), ())


@pytest.mark.slow
def test_weak_friction_agrees_with_the_sampler():
    model = fmc.Model(lambda x, t, _: jnp.array([x[1], x[0] - x[0] ** 3 - 0.02 * x[1]]), [-1.0, 0.0], noise=[0.0, 1.0])
    result = fmc.solve_fokker_planck(model, fmc.Grid([(-1.7, 1.7, 68), (-1.1, 1.1, 44)]), D=0.02 / 60)
    assert (result.log_rate, result.messages) == (pytest.approx(-17.44, abs=0.06), ())


def test_populations_are_the_leading_eigenvector():
    random = np.random.default_rng(0)
    rates, leaks = random.random((4, 4)) * (1 - np.eye(4)), random.random(4)
    values, vectors = eig(expm(rates - np.diag(rates.sum(axis=1) + leaks)).T)
    leading = vectors[:, np.argmax(values.real)].real
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(np.exp(log_populations(np.log(rates), np.log(leaks))), leading / leading.sum())


def test_populations_of_a_closed_chain_keep_detailed_balance_beyond_underflow():
    log_rates = np.array([[-np.inf, -2000, -np.inf], [-900, -np.inf, -10], [-np.inf, -1500, -np.inf]])
    np.testing.assert_allclose(log_populations(log_rates, np.full(3, -np.inf)), [-390, -1490, 0], atol=1e-9)


def pulsed(x, t, pulse):
    onset, width = pulse
    return x - x**3 + 0.15 / width * ((t - onset) % 2 < width)


@pytest.mark.parametrize(("onset", "width"), [(0.0, 0.07), (0.43, 0.07), (0.43, 1.0)])
def test_a_drive_with_jumps(onset, width):
    D = 0.03

    def log_rate(count):
        """From the leading eigenvalue of a period, by Scharfetter and Gummel's finite volumes."""
        x, h = np.linspace(-1.8, 0.5, count + 1, retstep=True)
        x, lap = x[1:] - h / 2, np.eye(count - 1)
        for force, time in ((0.15 / width, width), (0.0, 2 - width)):
            up, down = (D / h**2 / exprel(sign * (x - x**3 + force) * h / D) for sign in (-1, 1))
            lap = expm(time * (np.diag(up[1:-1], -1) + np.diag(down[1:-1], 1) - np.diag(up[1:] + down[:-1]))) @ lap
        return np.log(-np.log(np.linalg.eigvals(lap).real.max()) / 2)

    model = fmc.Model(pulsed, [-1.0], (onset, width), period=2.0)
    result = fmc.solve_fokker_planck(model, fmc.Grid([(-1.8, 0.5, 23)]), D=D)
    assert result.converged
    error = abs(result.log_rate - (4 * log_rate(400) - log_rate(200)) / 3)
    assert error < min(0.015, 2 * result.settings["rate_error"])
