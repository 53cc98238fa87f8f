import dataclasses
import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import LORENZ, PARAMETRIC, THREE_HOLES, TWISTED_VALLEY, hidden, ring
from known import log_mean_time
from sampling import ESCAPE_TIMES, WELL, assert_estimate
from scipy.special import log_ndtr, logsumexp

import fmcjax as fmc
from fmcjax import models
from fmcjax._montecarlo.passage.ascent import Ascent

slow = pytest.mark.slow


def escape_rate(model, D, seed=0, **options):
    return fmc.escape_rate(model, D=D, key=jax.random.key(seed), progress=False, **options)


def assert_rate(result, log_rate, known_to=0.0):
    assert_estimate(result, result.log_rate, result.log_rate_stderr, log_rate, known_to)


def quartic(x):
    return x**4 / 4 - x**2 / 2


def test_several_intensities_give_every_estimate_a_first_axis(tmp_path):
    result = escape_rate(WELL, [0.05, 0.02])
    assert_rate(result, [-log_mean_time(quartic, D, -3, -1, 0.8) for D in (0.05, 0.02)])
    assert result.log_rates.shape == result.log_rates_stderr.shape == (2, 1)
    np.testing.assert_allclose(result.destinations, [[1.0]], atol=1e-5)
    result.save(tmp_path / "rate.npz")
    loaded = fmc.load(tmp_path / "rate.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, result))
    assert (repr(loaded), loaded.settings, loaded.steps) == (repr(result), result.settings, result.steps)
    points = fmc.plot.arrhenius(loaded).containers[0].lines[0].get_xydata()
    np.testing.assert_allclose(points, np.column_stack([[20, 50], result.log_rate]), rtol=1e-6)


def test_a_checkpoint_resumes_exactly_and_carries_on(tmp_path, monkeypatch):
    path, real = tmp_path / "run.npz", Ascent.next_round
    whole = escape_rate(WELL, [0.05, 0.02])

    def dying(ascent, *arguments):
        if ascent.climber.well.D == 0.02:
            raise KeyboardInterrupt
        return real(ascent, *arguments)

    monkeypatch.setattr(Ascent, "next_round", dying)
    with pytest.raises(KeyboardInterrupt):
        escape_rate(WELL, [0.05, 0.02], checkpoint=path)
    run = []
    monkeypatch.setattr(Ascent, "next_round", lambda a, *rest: run.append(a.climber.well.D) or real(a, *rest))
    resumed = escape_rate(WELL, [0.05, 0.02], checkpoint=path)
    assert set(run) == {0.02}
    assert jax.tree.all(jax.tree.map(np.array_equal, resumed, whole))
    assert escape_rate(WELL, [0.05, 0.02], checkpoint=path, tolerance=0.015).log_rate_stderr.max() <= 0.015
    with pytest.raises(ValueError, match="another run: its key"):
        escape_rate(WELL, [0.05, 0.02], seed=1, checkpoint=path)
    with pytest.raises(ValueError, match="its function is escape_rate"):
        fmc.simulate(WELL, D=0.05, key=jax.random.key(0), checkpoint=path)


def test_a_budget_that_is_too_small_is_said_to_be():
    with pytest.warns(fmc.TrustWarning, match="Raise max_steps"):
        assert not escape_rate(WELL, 0.02, tolerance=0.005, max_steps=1e5).converged


@pytest.mark.parametrize(
    ("model", "options", "error", "match"),
    [
        (WELL.drift, {}, TypeError, "needs a Model"),
        (WELL, {"D": []}, ValueError, "at least one"),
        (WELL, {"D": [0.1, -1]}, ValueError, "D must be positive"),
        (WELL, {"guide": np.zeros(3)}, TypeError, "guide must be"),
        (WELL, {"guide": lambda x, t: x[0] > 0}, TypeError, "one real number"),
        (WELL, {"to": lambda x, t: -x[0]}, ValueError, "already zero or more"),
        (WELL, {"to": lambda x, t: x[0] + t}, ValueError, "Use first_passage"),
        (fmc.Model(lambda x, t, _: jnp.exp(-t) - x, [0.0]), {}, ValueError, "first_passage"),
    ],
)
def test_what_cannot_work_is_refused(model, options, error, match):
    with pytest.raises(error, match=match):
        escape_rate(model, **{"D": 0.05} | options)


def test_a_stored_checkpoint_carries_on(tmp_path):
    data = pathlib.Path(__file__).parents[1] / "data"
    path, before = shutil.copy(data / "rounds_format_2.npz", tmp_path), fmc.load(data / "rate_format_2.npz")
    after = escape_rate(WELL, 0.02, checkpoint=path, tolerance=0.8 * float(before.log_rate_stderr))
    assert after.steps > before.steps
    assert_rate(after, -np.log(ESCAPE_TIMES[0.02]))


@slow
def test_a_well_with_no_way_out_is_refused():
    with pytest.raises(ValueError, match="No way out"):
        escape_rate(fmc.Model(lambda x, t, _: -x - x**3, [0.0]), 0.1)


@slow
def test_escape_to_infinity_has_no_state():
    result = escape_rate(fmc.Model(lambda x, t, _: x**2 - 1, [-1.0]), 0.05)
    assert_rate(result, -log_mean_time(lambda x: x - x**3 / 3, 0.05, -3, -1, 3))
    assert np.isnan(result.destinations).all()


@slow
@pytest.mark.parametrize(
    ("model", "D", "log_rate", "known_to"),
    [
        (models.driven_duffing(), 0.005, -43.532, 0),
        (hidden(models.driven_duffing())[0], 0.005, -43.532, 0),
        (PARAMETRIC, 0.0012, -8.455, 0.015),
        (LORENZ, 0.4, -8.89, 0.04),
        (TWISTED_VALLEY, 0.0125, -21.18, 0.08),
        (models.inertial_duffing(0.02), 0.02 / 60, -17.35, 0.05),
    ],
)
def test_known_rates(model, D, log_rate, known_to):
    assert_rate(escape_rate(model, D), log_rate, known_to)


@slow
@pytest.mark.parametrize("given", [7, 1, "one unit"])
def test_routes_that_are_withheld_are_found_again(given):
    routes = fmc.escape_routes(ring())
    guide = dataclasses.replace(routes, paths=routes.paths[:given]) if isinstance(given, int) else None
    result = escape_rate(ring(), 0.01, guide=(lambda x, t: x[0]) if given == "one unit" else guide)
    assert_rate(result, -36.27, known_to=0.04)
    assert sorted(np.argmax(result.destinations, axis=1)) == list(range(8))
    assert np.all(np.abs(result.log_rates - result.log_rate + np.log(8)) < 4 * result.log_rates_stderr)
    assert any("set aside" in message for message in result.messages) == (given == "one unit")


@slow
def test_a_mirror_route_to_the_same_saddle_is_found_again():
    model = hidden(models.maier_stein())[0]
    routes = fmc.escape_routes(model)
    assert_rate(escape_rate(model, 0.005, guide=dataclasses.replace(routes, paths=routes.paths[:1])), -34.212)


@slow
def test_a_set_is_reached_through_a_shallow_basin():
    result = escape_rate(THREE_HOLES, 0.15, to=lambda x, t: 0.04 - (x[0] - 1.048) ** 2 - (x[1] + 0.042) ** 2)
    assert_rate(result, -15.52, known_to=0.01)
    assert result.destinations.tolist() == [0]


@slow
def test_a_set_is_reached_up_a_staircase_of_deep_basins():
    """From each, the way back is a hundred times likelier than the way on."""
    model = fmc.Model(lambda x, t, _: -1.2 * jnp.sin(4 * x) - 0.15, [0.0], bounds=[(-0.8, None)])
    exact = log_mean_time(lambda x: 0.15 * x - 0.3 * np.cos(4 * x), 0.05, -0.8, -0.031, 4.3)
    assert_rate(escape_rate(model, 0.05, to=lambda x, t: x[0] - 4.3), -exact)


@slow
def test_a_set_that_any_unit_of_a_ring_reaches():
    assert_rate(escape_rate(ring(), 0.04, to=lambda x, t: x.max() - 0.55), -8.51, known_to=0.04)


@slow
def test_a_map_jumps_into_a_set():
    """So far out, each iterate is a new trial."""
    result = escape_rate(fmc.Map(lambda x, _: x / 2, [0.0]), 0.01, to=lambda x, t: x[0] - 1)
    assert_rate(result, log_ndtr(-1 / np.sqrt(0.02 / 0.75)))


@slow
def test_a_population_dies_out_at_a_root_of_the_noise():
    def noise(x, t, _):
        return jnp.sqrt(jnp.abs(2 * x * (1 - x) + x))

    model = fmc.Model(lambda x, t, _: 2 * x * (1 - x) - x, [0.5], noise=noise, calculus="ito")
    x, step = np.linspace(1e-7, 1.2, 200_001, retstep=True)
    exponent = np.cumsum((1 - 2 * x) / (3 - 2 * x)) * step / 0.005
    beyond = np.logaddexp.accumulate((exponent - np.log(x * (3 - 2 * x)))[::-1])[::-1]
    result = escape_rate(model, 0.005)
    assert_rate(result, -logsumexp((beyond - exponent)[x < 0.5]) - np.log(step**2 / 0.005))
    np.testing.assert_allclose(result.destinations, [[0.0]], atol=1e-6)


@slow
def test_the_spin_turns_over_at_browns_rate():
    """Its polar angle moves on its own, with the potential `−m² / 2` and the diffusion `α D (1 − m²)`."""
    m, step = np.linspace(-1, 0.9, 200_001, retstep=True)
    behind = np.logaddexp.accumulate(m**2 / 0.08)
    exact = logsumexp((behind - m**2 / 0.08 - np.log(1 - m**2 + 1e-5))[1:]) + np.log(step**2 / (0.5 * 0.04))
    assert_rate(escape_rate(models.spin(), 0.04), -exact)


@slow
def test_paths_leave_the_well_against_the_drift():
    result = escape_rate(WELL, 0.02, paths=256)
    paths = result.paths.aligned(lambda x: x[0] > -0.5)
    mean, stderr = paths.mean_noise()
    before = np.flatnonzero(np.asarray(paths.t) < -0.3)[-1]
    x = np.nansum(np.asarray(paths.weights) * np.asarray(paths.x[:, before, 0]))
    assert abs(mean[before, 0] + 2 * (x - x**3)) < 4 * stderr[before, 0] + 0.1
    assert np.all(np.asarray(result.paths.x[:, -1, 0]) > 0.5)


@slow
def test_the_gradient_is_that_of_the_quadrature():
    def exact(tilt):
        return -log_mean_time(lambda x: quartic(x) - tilt * x, 0.02, -3, -1, 0.8)

    slope = jax.grad(lambda tilt: escape_rate(models.double_well(tilt), 0.02).log_rate)(0.0)
    np.testing.assert_allclose(slope, (exact(1e-4) - exact(-1e-4)) / 2e-4, rtol=0.03)
    with pytest.raises(TypeError, match="no derivative in D"):
        jax.grad(lambda D: escape_rate(WELL, D).log_rate)(0.02)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: escape_rate(WELL, 0.02).log_rate)()


@slow
def test_devices_change_nothing():
    assert escape_rate(WELL, 0.02, devices=jax.devices()).log_rate == pytest.approx(escape_rate(WELL, 0.02).log_rate)


@slow
@pytest.mark.filterwarnings("ignore:.*so shallow")
def test_a_free_phase_is_left_out():
    """The difference of two phases moves on a tilted washboard, with twice the noise."""
    model = fmc.Model(lambda x, t, _: jnp.array([0.15, -0.15]) + jnp.sin(x[::-1] - x) / 2, [0.3, 0.0])
    exact = log_mean_time(lambda x: -0.3 * x - np.cos(x), 0.1, -3, 0.3, 6)
    assert_rate(escape_rate(model, 0.05), -exact)


@slow
def test_a_drift_that_blows_up_past_the_barrier_does_not_set_the_step():
    model = fmc.Model(lambda v, t, _: (2 * jnp.exp((v + 50) / 2) - v - 55) / 10, [-55.0])
    result = fmc.escape_rate(model, D=0.1, key=jax.random.key(0), progress=False)
    exact = -log_mean_time(lambda v: ((v + 55) ** 2 / 2 - 4 * np.exp((v + 50) / 2)) / 10, 0.1, -70, -55, -35)
    assert_estimate(result, result.log_rate, result.log_rate_stderr, exact)
