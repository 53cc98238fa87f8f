"""Rates, the ways out, and several attractors."""

import jax.numpy as jnp
import known
import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, simpson
from scipy.linalg import eig, eigh_tridiagonal, expm
from scipy.special import exprel

import fmcjax as fmc
from fmcjax._fokker_planck import refine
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


def test_wells_that_the_noise_merges_are_not_trusted():
    with pytest.warns(fmc.TrustWarning, match="not separate states"):
        assert not fmc.solve_fokker_planck(both_wells(0.0), fmc.Grid([(-3.0, 3.0, 30)]), D=0.3).converged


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


def turnover(x):
    return x * (1.5 - x)


def epidemic(guard=jnp.asarray, power=0.5):
    return fmc.Model(
        lambda x, t, _: x - 2 * x**2, [0.5], noise=lambda x, t, _: guard(turnover(x)) ** power, calculus="ito"
    )


def floored(a):
    return jnp.maximum(a, 0)


@pytest.mark.filterwarnings("ignore:Most of the flux")
@pytest.mark.parametrize(("guard", "edge"), [(jnp.asarray, 0.0), (floored, 0.0), (jnp.abs, 0.0), (jnp.asarray, 3e-4)])
def test_extinction_where_the_noise_vanishes_as_a_square_root(guard, edge):
    D, x = 0.01, np.linspace(1.2, edge + 1e-9, 100_001)
    potential = -(2 * x + 2 * np.log(1.5 - x)) / D  # −∫ b / (D a)
    behind = cumulative_simpson(np.exp(-potential) / (D * turnover(x)), x=-x, initial=0)
    time = simpson((np.exp(potential) * behind)[x < 0.5], x=-x[x < 0.5])
    result = fmc.solve_fokker_planck(epidemic(guard), fmc.Grid([(edge, 1.2, 120)]), D=D)
    assert result.converged
    assert result.log_rate == pytest.approx(-np.log(time), abs=0.015)


@pytest.mark.filterwarnings("ignore::fmcjax.TrustWarning")
@pytest.mark.parametrize(
    ("model", "edge"), [(epidemic(floored), -0.1), (epidemic(jnp.abs), -1e-6), (epidemic(power=0.25), 0.0)]
)
def test_a_root_of_the_noise_that_no_edge_counts_is_not_trusted(monkeypatch, model, edge):
    monkeypatch.setattr(refine, "_MOST_WORK", 1e8)
    result = fmc.solve_fokker_planck(model, fmc.Grid([(edge, 1.2, 30)]), D=0.02)
    assert not result.converged
    assert any("noise vanishes near" in message for message in result.messages)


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
