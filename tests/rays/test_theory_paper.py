"""`solve_hamiltonian` on systems without detailed balance, against ray shooting and Fokker–Planck tables."""

import known
import numpy as np
import pytest

import fmcjax as fmc

MAIER_STEIN_GRID = fmc.Grid([(-1.6, 0.5, 84), (-0.8, 0.8, 65)])


@pytest.fixture(scope="module")
def duffing():
    table = known.table("driven_duffing_D0.005")
    return fmc.solve_hamiltonian(table.model, table.grid)


def errors(theory, name, **options):
    table = known.table(name)
    result = theory.landscape(table.D, **options)
    return np.abs(np.asarray(result.log_density) - table.log_density), table.compared, np.asarray(result.unreliable)


def position_at(lines, t):
    """The leftmost point at which lines in (x, t) pass the time `t`."""
    points = np.concatenate(lines)
    return points[np.abs(points[:, 1] - t) < 0.05, 0].min()


def test_duffing_action_and_barrier(duffing):
    x = [-1.3, -1.2, -0.8, -0.6, -0.5, -0.4, -0.2]
    expected = [0.09758, 0.03445, 0.05001, 0.13674, 0.18338, 0.19636, 0.19833]
    np.testing.assert_allclose(duffing.action_at(x, t=4.1), expected, atol=1e-5)
    np.testing.assert_allclose(duffing.action_at(x, t=4.1 - 6 * np.pi), expected, atol=1e-5)
    assert duffing.barrier == pytest.approx(0.1999, abs=1e-4)
    assert np.isfinite(duffing.action).all()
    with pytest.raises(ValueError, match="Give t"):
        duffing.action_at(x)


def test_duffing_density_and_rate_converge_on_the_tables(duffing):
    medians, plateau = [], np.abs(duffing.grid.centres[0] + 0.1) < 0.2
    for name in ("driven_duffing_D0.02", "driven_duffing_D0.01", "driven_duffing_D0.005"):
        table = known.table(name)
        error, compared, _ = errors(duffing, name)
        assert np.median(error[compared]) < 0.12
        medians.append(np.median(error[plateau]))
        assert abs(duffing.landscape(table.D).log_rate - table.log_rate) < 3 * table.D
    assert medians[0] > 1.25 * medians[1] > 1.25**2 * medians[2]


def test_summing_the_sheets_rounds_the_bend_at_the_switching_line(duffing):
    (single, compared, marked), (summed, _, _) = (
        errors(duffing, "driven_duffing_D0.005", sum_sheets=option) for option in (False, True)
    )
    assert summed[compared & ~marked].max() < 0.5 < np.log(2) < single[compared & ~marked].max()
    assert marked[compared].mean() < 0.2


def test_duffing_is_normalised_at_each_phase(duffing):
    result = duffing.landscape(0.005)
    np.testing.assert_allclose(np.exp(result.log_density).sum(axis=0) * duffing.grid.widths, 1, rtol=1e-5)
    assert np.log(np.exp(result.log_rate_by_phase - result.log_rate).mean()) == pytest.approx(0, abs=1e-4)
    assert result.period == pytest.approx(2 * np.pi)


def test_the_switching_line_starts_at_the_cusp_and_shifts_with_noise(duffing):
    assert -0.5 < position_at(duffing.switching_lines(), 4.1) < -0.4
    # The tables bend most sharply where the line is.
    for name in ("driven_duffing_D0.005", "driven_duffing_D0.01"):
        table, x = known.table(name), duffing.grid.centres[0][1:-1]
        bend = np.where(np.abs(x + 0.4) < 0.2, np.diff(table.log_density[:, 41], 2), -np.inf)
        assert position_at(duffing.switching_lines(table.D), 4.1) == pytest.approx(x[np.argmax(bend)], abs=0.02)
    shifts = np.diff([position_at(duffing.switching_lines(D), 4.1) for D in (0, 0.005, 0.01)])
    assert np.all(shifts > 0.02)

    caustics, switching = (np.concatenate(lines) for lines in (duffing.caustics, duffing.switching_lines()))
    cusp, start = (
        points[np.argmin(np.where(points[:, 0] < -0.3, points[:, 1], 9))] for points in (caustics, switching)
    )
    assert np.all(np.abs(cusp - start) < [0.03, 0.3])
    cell = np.searchsorted(duffing.grid.centres[0], cusp[0]), int(cusp[1] / (2 * np.pi) * 64)
    assert duffing.landscape(0.005).unreliable[cell]


def test_lines_lie_in_the_grid_and_are_split_where_they_wrap(duffing):
    for line in (*duffing.rays, *duffing.caustics, *duffing.switching_lines(0.01)):
        assert line.shape[1] == 2
        assert np.all((line >= [-1.8, 0]) & (line <= [0.6, 2 * np.pi]))
        assert np.abs(np.diff(line, axis=0)).max() < 0.3


def test_the_escape_path_is_driven_by_its_control_and_arrives_earlier_with_noise(duffing):
    paths = [duffing.escape_path(D) for D in (0, 0.002, 0.01)]
    for path in paths:
        t, x, u = np.asarray(path.t), np.asarray(path.x[:, 0]), np.asarray(path.control[:, 0])
        np.testing.assert_allclose(np.gradient(x, t)[1:-1], (x - x**3 + 0.1 * np.cos(t) + u)[1:-1], atol=3e-3)
        assert np.trapezoid(u**2, t) / 4 == pytest.approx(float(path.action), abs=1e-4)
    assert np.all(np.diff([path.action for path in paths]) > 0)
    assert np.all(np.diff([np.interp(-0.3, path.x[-60:, 0], path.t[-60:]) for path in paths[1:]]) < -0.05)


@pytest.mark.slow
def test_a_weak_drive_joins_kramers_and_needs_no_phases():
    A, grid = 0.002, fmc.Grid([(-1.8, 0.6, 60)])
    theory = fmc.solve_hamiltonian(fmc.models.driven_duffing(A), grid)
    lowering = A * np.sqrt(np.pi / np.sinh(np.pi))
    assert theory.barrier == pytest.approx(0.25 - lowering, abs=1e-5)
    for D in (1e-2, 1e-3):
        exact = np.log(2**0.5 / (2 * np.pi) * np.i0(lowering / D)) - 0.25 / D
        assert theory.landscape(D).log_rate == pytest.approx(exact, abs=0.01)
    over_time = theory.action_at(grid.centres[0][:, None, None], t=np.linspace(0, 2 * np.pi, 200))
    np.testing.assert_allclose(theory.action, over_time.min(axis=1), atol=1e-6)
    assert theory.landscape(0.01).log_density.shape == (60,)


@pytest.mark.slow
def test_maier_stein_escapes_off_the_axis():
    theory = fmc.solve_hamiltonian(fmc.models.maier_stein(10.0), MAIER_STEIN_GRID)
    assert theory.barrier == pytest.approx(0.1700195, abs=1e-5)
    assert np.abs(theory.escape_path().x[:, 1]).max() > 0.2
    np.testing.assert_allclose(theory.action, theory.action[:, ::-1], atol=1e-5)
    line = np.concatenate(theory.switching_lines())
    assert np.abs(line[line[:, 0] < -0.05, 1]).max() < 1e-3


@pytest.mark.slow
def test_maier_stein_rate_sums_both_paths_above_the_bifurcation():
    model = fmc.models.maier_stein(10.0)
    theory = fmc.solve_hamiltonian(model, MAIER_STEIN_GRID)
    for D in (0.01, 0.005):  # One path alone would miss by ln 2.
        exact = fmc.solve_fokker_planck(model, MAIER_STEIN_GRID, D=D)
        assert theory.landscape(D).log_rate == pytest.approx(exact.log_rate, abs=0.05)


def test_maier_stein_rate_converges_below_the_bifurcation():
    theory = fmc.solve_hamiltonian(fmc.models.maier_stein(3.0), MAIER_STEIN_GRID)
    assert theory.barrier == pytest.approx(0.25, abs=1e-6)
    rates = {0.025: 2.99e-5, 0.02: 2.57e-6, 0.015: 4.18e-8}
    misses = [theory.landscape(D).log_rate - np.log(rate) for D, rate in rates.items()]
    assert abs(np.polyfit(list(rates), misses, 1)[1]) < 0.05  # What is left of the error at D = 0.


def test_a_caustic_at_the_saddle_leaves_the_exponent_alone():
    result = fmc.solve_hamiltonian(fmc.models.maier_stein(4.0), MAIER_STEIN_GRID).landscape(0.01)
    assert result.log_rate == pytest.approx(-25, abs=1e-3)
    assert "caustic" in result.messages[0]


@pytest.mark.slow
def test_maier_stein_barrier_just_above_the_bifurcation():
    theory = fmc.solve_hamiltonian(fmc.models.maier_stein(5.0), MAIER_STEIN_GRID)
    assert theory.barrier == pytest.approx(0.24154, abs=1e-5)


@pytest.mark.parametrize(("eta", "barrier"), [(0.25, 0.46425), (0.5, 0.66621)])
@pytest.mark.slow
def test_van_der_pol_keeps_its_plateau(eta, barrier):
    name = f"van_der_pol_eta{eta}"
    table = known.table(name)
    theory = fmc.solve_hamiltonian(table.model, table.grid)
    assert theory.barrier == pytest.approx(barrier, abs=1e-5)
    error, compared, marked = errors(theory, name)
    assert np.isfinite(error[compared]).all()
    assert np.median(error[compared]) < 0.5
    assert error[compared & ~marked].max() < 1.5
    result = theory.landscape(table.D)
    assert result.log_rate == pytest.approx(-theory.barrier / table.D)
    assert "unstable cycle" in result.messages[0]
    if eta == 0.25:
        with pytest.warns(fmc.TrustWarning, match="caustic"):
            assert not theory.escape_path(0.01).converged


@pytest.mark.slow
def test_the_rate_by_phase_agrees_with_the_grid_solver(duffing):
    exact = fmc.solve_fokker_planck(fmc.models.driven_duffing(), duffing.grid, D=0.005)
    np.testing.assert_allclose(duffing.landscape(0.005).log_rate_by_phase, exact.log_rate_by_phase, atol=0.25)
