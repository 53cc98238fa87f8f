"""The routes out of a basin and their rate, against closed forms, the planar rays and known rates."""

import hard_models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import hidden, ring

import fmcjax as fmc
from fmcjax._least_action.escape import over_saddles
from fmcjax._least_action.escape.rough import rough_routes
from fmcjax._least_action.scales import searches_limited_to
from fmcjax._support.precision import x64
from fmcjax.models import allen_cahn, double_well, driven_duffing, inertial_duffing, maier_stein

slow = pytest.mark.slow
KRAMERS = np.log(np.sqrt(2) / (2 * np.pi))


def solved(model, **options):
    routes = fmc.escape_routes(model, progress=False, **options)
    assert routes.converged
    assert all(path.converged for path in routes.paths)
    return routes


def log_prefactor(routes, D=0.01):
    assert not routes.messages
    return float(routes.log_rate(D) + routes.barrier / D)


def eyring_kramers(model, saddle, hessian):
    """For a density `exp(−Φ / D)`, given the Hessian of Φ."""
    with x64(True):
        well, top = np.asarray(model.start, float), np.asarray(saddle, float)
        growth = np.linalg.eigvals(jax.jacfwd(model.drift)(top, 0.0, model.params)).real.max()
        return (
            np.log(growth / (2 * np.pi))
            + (np.linalg.slogdet(hessian(well))[1] - np.linalg.slogdet(hessian(top))[1]) / 2
        )


def test_the_double_well_has_kramers_rate(tmp_path):
    routes = solved(double_well())
    assert len(routes.paths) == 1
    assert routes.barrier == pytest.approx(0.25, rel=1e-5)
    D = np.array([[0.02, 0.001]])
    np.testing.assert_allclose(routes.log_rate(D), KRAMERS - 0.25 / D, atol=1e-3)
    assert jax.jit(lambda routes, D: routes.log_rate(D))(routes, 0.02) == routes.log_rate(0.02)
    assert jax.grad(routes.log_rate)(0.02) == pytest.approx(0.25 / 0.02**2, rel=1e-4)
    routes.save(tmp_path / "routes.npz")
    loaded = fmc.load(tmp_path / "routes.npz")
    assert (repr(loaded), loaded.log_rate(0.02)) == (repr(routes), routes.log_rate(0.02))


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="model must be a Model"):
        fmc.escape_routes(lambda x, t, _: -x)
    with pytest.raises(ValueError, match=r"shape \(n, 1\).*write \[path\]"):
        fmc.escape_routes(double_well(), guesses=np.linspace([-1.0], [0.0], 5))
    with pytest.raises(ValueError, match="D must be positive"):
        solved(double_well()).log_rate([0.01, 0.0])


def test_a_guess_that_leads_nowhere_is_named_and_changes_nothing():
    routes = solved(double_well(), guesses=[[[-1.0], [0.1]], [[-1.0], [-1.5]]])
    assert routes.messages == ("guesses[1] led to no way out of the basin, and was left out.",)
    assert (len(routes.paths), routes.log_rate(0.01)) == (1, pytest.approx(KRAMERS - 25, abs=1e-3))


@pytest.mark.slow
def test_the_rate_has_a_gradient_under_every_transformation():
    def log_rate(tilt):
        return fmc.escape_routes(double_well(tilt)).log_rate(0.1)

    def kramers(tilt):
        well, top = np.sort(np.roots([-1, 0, 1, tilt]))[:2]
        rise = (top**4 - well**4) / 4 - (top**2 - well**2) / 2 - tilt * (top - well)
        return np.log((3 * well**2 - 1) * (1 - 3 * top**2)) / 2 - rise / 0.1

    slope = pytest.approx((kramers(0.0501) - kramers(0.0499)) / 2e-4, rel=2e-3)
    assert jax.grad(log_rate)(0.05) == slope
    assert jax.jvp(log_rate, (0.05,), (1.0,))[1] == slope
    assert jax.vmap(jax.grad(log_rate))(jnp.array([0.05]))[0] == slope


@slow
def test_maier_stein_splits_in_two_at_a_caustic():
    before, at, beyond = (solved(maier_stein(beta)) for beta in (3.0, 4.0, 10.0))
    assert (len(before.paths), len(beyond.paths)) == (1, 2)
    assert before.log_rate(0.015) == pytest.approx(
        np.log(4.18e-8), abs=0.2
    )  # It is only 17 D deep, and near the caustic.
    assert beyond.log_rate(0.005) == pytest.approx(-34.212, abs=0.01)
    assert np.prod([path.x[:, 1].sum() for path in beyond.paths]) < 0
    assert "caustic" in at.messages[0]
    assert at.log_rate(0.01) == pytest.approx(-25, abs=1e-3)


@slow
def test_under_jit_the_rate_still_sums_every_route():
    plain, routes = solved(maier_stein()), jax.jit(lambda beta: fmc.escape_routes(maier_stein(beta)))(10.0)
    assert (len(routes.paths), routes.paths[0].x.shape, routes.messages) == (1, (2048, 2), ())
    assert routes.log_rate(0.01) == pytest.approx(float(plain.log_rate(0.01)))
    slope = jax.jit(jax.grad(lambda beta: fmc.escape_routes(maier_stein(beta)).log_rate(0.05)))(10.0)
    low, high = (float(solved(maier_stein(beta)).log_rate(0.05)) for beta in (9.9, 10.1))
    assert float(slope) == pytest.approx((high - low) / 0.2, rel=3e-3)


@slow
@pytest.mark.parametrize(
    ("model", "count", "barrier", "expected"),
    [
        pytest.param(ring(), 8, 0.368455, 0.5755, id="ring"),
        pytest.param(hidden(ring(), 10)[0], 8, 0.368455, 0.5755, id="ring whose symmetry is hidden"),
        pytest.param(allen_cahn(16), 2, 0.931275, -0.6938, id="Allen-Cahn 16"),
        pytest.param(allen_cahn(64), 2, 0.932875, -0.6596, id="Allen-Cahn 64"),
        pytest.param(hard_models.TWISTED_VALLEY, 1, 0.25, -1.18, id="twisted valley"),
        pytest.param(hidden(maier_stein())[0], 2, 0.170021, -0.211, id="hidden Maier-Stein"),
        pytest.param(inertial_duffing(0.3), 1, 0.075, KRAMERS + np.log(np.hypot(1, 0.15) - 0.15), id="inertial"),
    ],
)
def test_every_route_is_found_with_its_prefactor(model, count, barrier, expected):
    routes = solved(model)
    np.testing.assert_allclose([path.action for path in routes.paths], np.full(count, barrier), rtol=1e-5)
    assert log_prefactor(routes) == pytest.approx(expected, abs=3e-3)
    rough = rough_routes(model)
    np.testing.assert_allclose([sketch.action for sketch in rough], np.full(count, barrier), rtol=1e-2)


@slow
@pytest.mark.parametrize("skew", [-2.0, 2.0])
def test_the_barrier_may_be_far_sharper_or_blunter_than_the_well(skew):
    model = fmc.Model(lambda x, t, skew: x * (x - 1) * jnp.exp(skew * jnp.tanh(2 * x - 1)), [0.0], skew)
    assert log_prefactor(solved(model)) == pytest.approx(-np.log(2 * np.pi), abs=3e-3)


@slow
def test_unlike_routes_add_up():
    model, hessian = hard_models.THREE_HOLES, jax.hessian(hard_models.three_holes_potential)
    routes = solved(model)
    np.testing.assert_allclose([path.action for path in routes.paths], [2.348173, 2.610274], rtol=1e-5)
    model = fmc.Model(model.drift, np.asarray(routes.paths[0].x[0]))
    terms = [eyring_kramers(model, path.x[-1], hessian) - path.action / 0.3 for path in routes.paths]
    assert routes.log_rate(0.3) == pytest.approx(np.logaddexp(*terms), abs=3e-3)


@slow
def test_a_guess_brings_a_route_that_the_search_leaves_out():
    model = fmc.Model(lambda x, t, _: x * (x + 1) * (x - 2), [0.0])
    assert len(solved(model).paths) == 1
    actions = [path.action for path in solved(model, guesses=[np.linspace([0.0], [1.9], 4)]).paths]
    np.testing.assert_allclose(actions, [5 / 12, 8 / 3], rtol=1e-5)


@slow
def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(over_saddles, "_MOST_SADDLES", 2)
    with pytest.warns(fmc.TrustWarning, match="the rate may be too low"):
        assert not fmc.escape_routes(hidden(ring(), 10)[0]).converged
    with searches_limited_to(1e3):
        assert rough_routes(maier_stein()) == []


@slow
@pytest.mark.parametrize(("calculus", "power"), [("ito", 1.0), ("stratonovich", 0.5)])
def test_noise_that_depends_on_the_state(calculus, power):
    def a(x):
        return 1 + 0.4 * (x - 0.3) ** 2

    routes = solved(fmc.Model(double_well().drift, [-1.0], {"tilt": 0}, lambda x, *_: a(x) ** 0.5, calculus=calculus))
    assert log_prefactor(routes) == pytest.approx(KRAMERS + (power - 0.5) * np.log(a(-1) / a(0)), abs=2e-3)


@slow
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (driven_duffing(), fmc.Grid([(-1.8, 0.6, 60)], phases=16)),
        (driven_duffing(0.01), fmc.Grid([(-1.8, 0.6, 60)], phases=16)),
        (driven_duffing(0.2, 0.4), fmc.Grid([(-1.8, 0.6, 60)], phases=16)),
        (maier_stein(6.0), fmc.Grid([(-1.6, 0.5, 60), (-0.8, 0.8, 60)])),
    ],
    ids=["driven", "weakly driven", "slowly driven", "Maier-Stein"],
)
def test_the_planar_rays_agree(model, grid):
    routes, rays = solved(model), fmc.solve_hamiltonian(model, grid)
    for D in (0.01, 0.002):
        assert routes.log_rate(D) == pytest.approx(rays.landscape(D).log_rate, abs=0.02)


@slow
def test_a_drive_may_vanish_be_hidden_or_repeat_within_its_period():
    assert log_prefactor(solved(driven_duffing(0.0))) == pytest.approx(KRAMERS, abs=3e-3)
    model = driven_duffing()
    expected = pytest.approx(float(solved(model).log_rate(0.005)), abs=3e-3)
    assert solved(hidden(model, 4)[0]).log_rate(0.005) == expected
    thrice = solved(fmc.Model(model.drift, model.start, model.params, period=3 * model.period))
    assert (len(thrice.paths), thrice.log_rate(0.005)) == (3, expected)


def cubic_map(step=0.3):
    return fmc.Map(lambda x, step: x + step * (x - x**3), [-1.0], step)


def log_rate_of_the_cubic_map(D):
    """From the mean number of iterates before x = 0.7, by quadrature."""
    x = np.linspace(-2.2, 0.7, 800)
    kernel = np.exp(-((x - cubic_map().step(x, 0.3)[:, None]) ** 2) / (4 * D)) * (x[1] - x[0]) / np.sqrt(4 * np.pi * D)
    return -np.log(np.linalg.solve(np.eye(len(x)) - kernel, np.ones(len(x)))[np.argmin(np.abs(x + 1))])


@slow
def test_a_map_has_a_rate_per_iterate():
    routes = solved(cubic_map())
    D = float(routes.barrier) / 20
    assert routes.log_rate(D) == pytest.approx(log_rate_of_the_cubic_map(D), abs=0.03)


def oscillator(gain):
    """A limit cycle in a cubic well, with a saddle beyond it."""

    def drift(state, t, gain):
        x, v = state
        return jnp.array([v, x**2 - x + (gain - 6 * (x**2 + v**2)) * (1 - x) * v])

    return fmc.Model(drift, [0.3, 0.0], gain)


@slow
def test_a_limit_cycle_has_a_rate_that_goes_as_the_root_of_D():
    routes = solved(oscillator(0.6))
    assert log_prefactor(routes, 0.01) - log_prefactor(routes, 0.0025) == pytest.approx(np.log(2), abs=1e-3)
    exact = fmc.solve_fokker_planck(oscillator(0.6), fmc.Grid([(-1.0, 1.6, 60), (-0.9, 1.0, 44)]), D=0.0025)
    assert routes.log_rate(0.0025) == pytest.approx(exact.log_rate, abs=0.05)  # It is 11 D deep.


@slow
def test_a_frequency_has_no_gradient_unless_the_period_follows_it():
    def barrier(omega):
        model = driven_duffing()
        return fmc.escape_routes(
            fmc.Model(model.drift, [-1.0], {"A": 0.1, "omega": omega}, period=model.period)
        ).barrier

    with pytest.raises(TypeError, match="it changes the period"):
        jax.grad(barrier)(1.0)


def tilted_ring(tilt, coupling):
    model = ring()
    return fmc.Model(lambda x, t, _: model.drift(x, t, coupling) + tilt * (np.arange(8) == 2), model.start)


@slow
@pytest.mark.parametrize(
    ("make", "values"),
    [
        (driven_duffing, (0.1, 1.0)),
        (inertial_duffing, (0.7,)),
        (lambda length: allen_cahn(16, length), (5.0,)),
        (cubic_map, (0.3,)),
        (tilted_ring, (0.0, 0.1)),
        (oscillator, (0.6,)),
    ],
    ids=["driven", "inertial", "field", "map", "broken symmetry", "limit cycle"],
)
def test_gradients_agree_with_differences(make, values):
    def log_rate(values):
        return fmc.escape_routes(make(*values), progress=False).log_rate(0.1)  # So that the prefactor counts.

    with x64(True):
        values = np.array(values)
        differences = [
            (log_rate(values + step) - log_rate(values - step)) / 8e-3 for step in 4e-3 * np.eye(len(values))
        ]
        np.testing.assert_allclose(jax.grad(log_rate)(values), differences, rtol=3e-3, atol=3e-3)


@slow
@pytest.mark.parametrize(
    ("model", "barrier", "reason"),
    [
        (fmc.models.inverted_van_der_pol(), 0.464248, "unstable cycle"),
        (hard_models.LORENZ, 2.97186, "unstable cycle"),
        (fmc.Model(lambda x, t, _: jnp.array([jnp.sign(x[0]) - x[0], -x[1]]), [-1.0, 0.0]), 0.5, "cusp"),
        (allen_cahn(64, 15.0), 0.94192, "too flat"),
        (fmc.Model(lambda x, t, _: jnp.abs(x - 0.5) - 0.5, [0.0]), 0.25, "kink"),
        (fmc.Model(lambda x, t, _: x**3 - x**5, [-1.0]), 1 / 12, "flat barrier"),
    ],
    ids=["Van der Pol", "Lorenz", "cusp", "long field", "kink", "flat"],
)
def test_without_a_prefactor_there_is_the_exponent_and_a_reason(model, barrier, reason):
    routes = solved(model)
    assert routes.log_rate(0.1) == pytest.approx(-barrier / 0.1, rel=1e-4)
    assert reason in routes.messages[0]
