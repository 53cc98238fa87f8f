"""Poles, small sets and spikes: substeps give the right value, and without them the check of the step objects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import step_models as models
from known import log_mean_time
from sampling import STEP_BIAS
from step_models import CASES

import fmcjax as fmc
from fmcjax._montecarlo.climbing import step_check
from fmcjax._montecarlo.passage import courses, stepper
from fmcjax._montecarlo.planning import time_step
from fmcjax._montecarlo.planning.poles import pole_cautions, with_poles
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.attractor import find_attractor

slow, in_ci = pytest.mark.slow, pytest.mark.in_ci
QUIET = {"key": jax.random.key(0), "progress": False}
IN_CI = ("pole with no wall", "pole, by simulate", "narrow window", "start beside a set", "neuron", "set that opens")


def assert_right(case, result, value, stderr):
    assert result.converged
    assert abs(value - case.right) < 3 * np.hypot(stderr, case.known_to) + STEP_BIAS < 0.45


def marks(name):
    return [] if name == "slab" else [slow, in_ci] if name in IN_CI else [slow]


@pytest.mark.filterwarnings("ignore:Most walkers leave through an edge")
@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in CASES])
def test_known_values(name):
    assert_right(CASES[name], *CASES[name].solve())


@pytest.fixture
def no_substeps(monkeypatch):
    monkeypatch.setattr(time_step, "_needs_substeps", lambda *_: False)
    monkeypatch.setattr(courses, "with_poles", lambda well: well)


@pytest.mark.usefixtures("no_substeps")
@pytest.mark.parametrize(
    "name", ["slab", pytest.param("pole", marks=[slow, in_ci]), pytest.param("narrow window", marks=slow)]
)
def test_the_check_alone_objects(name, monkeypatch):
    monkeypatch.setattr(step_check, "_MOST_HALVINGS", 1)
    with pytest.warns(fmc.TrustWarning):
        result, *_ = CASES[name].solve()
    assert not result.converged
    assert "halving it changes a logarithm" in result.messages[0]
    assert abs(result.settings["dt_change"]) > 3 * result.settings["dt_change_stderr"]


@slow
def test_a_failed_check_brings_in_substeps(monkeypatch):
    monkeypatch.setattr(stepper, "_CURVED", np.inf)
    result, *found = CASES["slab"].solve()
    assert result.settings["substeps"]
    assert_right(CASES["slab"], result, *found)


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_given_step_is_flagged_and_kept():
    with pytest.warns(fmc.TrustWarning) as caught:
        result, *_ = CASES["slab"].solve(dt=0.02)
    assert (result.converged, result.settings["dt"], result.settings["substeps"]) == (False, 0.02, False)
    assert "Lower dt, or leave it out" in str(caught[0].message)


def test_a_plain_model_takes_no_substeps_and_records_its_check():
    result = fmc.escape_rate(fmc.models.double_well(), D=0.02, **QUIET)
    settings = result.settings
    assert not settings["substeps"]
    assert abs(settings["dt_change"]) < 3 * settings["dt_change_stderr"] < settings["dt_detectable_bias"] < 1


@pytest.mark.parametrize("dt", [pytest.param(None, marks=slow), 0.02])
def test_a_start_on_a_zero_over_zero(dt):
    """`x² / x` is `x`, but for one point."""
    model = fmc.Model(lambda x, t, _: -(x**2) / x, [0.0])
    result = fmc.first_passage(model, models.past(1), D=0.5, dt=dt, **QUIET)
    exact = log_mean_time(lambda x: x**2 / 2, 0.5, -8, 0, 1)
    assert result.converged
    assert abs(result.log_mean_time - exact) < 3 * result.log_mean_time_stderr + STEP_BIAS


@slow
def test_a_neuron_with_a_given_step_passes_its_zero_over_zero():
    assert_right(CASES["neuron"], *CASES["neuron"].solve(dt=0.05))


@pytest.mark.parametrize("until", [None, 1.0])
def test_a_drift_that_is_nan_at_the_start_is_named(until):
    with pytest.raises(ValueError, match="drift is NaN at start"):
        fmc.first_passage(fmc.Model(lambda x, t, _: t / t + 0 * x, [0.0]), models.past(1), D=1.0, until=until, **QUIET)


@slow
def test_a_root_is_one_destination_at_every_intensity():
    result, *_ = CASES["extinction"].solve()
    assert result.log_rates.shape == (2, 1)
    assert np.all(np.abs(result.log_rates[:, 0] - np.array([-7.743, -21.407])) < 3 * result.log_rate_stderr + STEP_BIAS)


@slow
def test_a_share_that_is_nan_has_a_message():
    model = fmc.Model(lambda x, t, _: jnp.array([1.0, 0.0]), [0.0, 0.0], noise=[1, 0])
    result = fmc.first_passage(model, lambda x, t: x - 1, D=0.1, **QUIET)
    assert np.isnan(result.log_shares[1])
    assert any("log_shares is NaN at [[1]]" in message for message in result.messages)


@slow
@in_ci
def test_a_gradient_and_paths_beside_a_pole():
    def solve(k):
        model = fmc.Model(lambda r, t, k: 2 / r - k * r, [1.0], k)
        result = fmc.escape_rate(model, D=1.0, to=models.past(5), paths=128, **QUIET)
        return result.log_rate, (result.paths, result.settings["substeps"])

    def exact(k):
        return -log_mean_time(lambda r: k * r**2 / 2 - 2 * np.log(r), 1.0, 1e-6, np.sqrt(2 / k), 5)

    slope, (paths, divided) = jax.grad(solve, has_aux=True)(1.0)
    assert slope == pytest.approx((exact(1.001) - exact(0.999)) / 0.002, rel=0.05)
    assert divided
    assert paths.converged
    assert np.nanmin(paths.x) > 0
    assert np.all(paths.x[:, -1] > 4.4)


@slow
@in_ci
def test_paths_checkpoints_and_devices_beside_a_small_set(tmp_path):
    case, path = CASES["slab"], tmp_path / "run.npz"
    first, value, _ = case.solve(checkpoint=path, paths=256)
    assert case.solve(checkpoint=path)[1] == value
    assert case.solve(devices=jax.devices())[1] == pytest.approx(value, abs=3 * float(first.log_mean_time_stderr))

    paths = first.paths
    assert paths.converged
    assert np.quantile(np.abs(paths.x[:, -1, 0]), 0.9) < 0.011
    durations = np.isfinite(paths.x[..., 0]).sum(axis=1) * float(paths.t[1] - paths.t[0])
    assert np.mean(durations) == pytest.approx(np.exp(case.right), abs=4 * np.std(durations) / np.sqrt(len(durations)))


@slow
@pytest.mark.filterwarnings("ignore:Most walkers leave through an edge")
def test_a_density_beside_a_pole_resumes_exactly(tmp_path):
    grid = fmc.Grid([(0, 5, 25)])
    options = {"D": 1.0, "phi_max": 6.0, "checkpoint": tmp_path / "run.npz", "tolerance": 0.05, **QUIET}
    result, again = (fmc.simulate(models.radius(1.0, None), grid, **options) for _ in range(2))
    np.testing.assert_array_equal(again.log_density, result.log_density)
    assert (again.steps, again.settings) == (result.steps, result.settings)
    exact = np.log(-np.diff(np.exp(-(np.linspace(0, 5, 26) ** 2) / 2)) / 0.2)
    assert np.all(np.abs(result.log_density - exact)[:18] < 4 * result.log_density_stderr[:18] + STEP_BIAS)


def well_of(drift, start):
    system = fmc.Model(lambda x, t, _: drift(x), start)._now()
    return with_poles(Well(system, find_attractor(system, np.array(start)), 0.5))


def test_a_pole_becomes_a_wall_only_where_it_is_a_plane():
    np.testing.assert_allclose(well_of(lambda x: 1 / (x - 3) + 3 - x, [4.0]).system.bounds, [[3, np.inf]], atol=1e-4)
    (wall,) = well_of(lambda x: jnp.array([1, -2]) / (x[0] - 2 * x[1]) - x, [1.0, -1.0]).oblique_walls
    np.testing.assert_allclose(wall.planes.normals / wall.planes.normals[0, 0], [[1, -2]], rtol=1e-6)
    disc = well_of(lambda x: x / (x @ x - 1), [0.1, 0.0])
    assert (disc.system.bounds, disc.oblique_walls) == (None, ())
    assert "pole on a curved surface" in pole_cautions(disc, with_substeps=True)[0]
    assert "Leave out dt" in pole_cautions(disc, with_substeps=False)[0]
    assert not well_of(lambda x: -x / (1 + x**2) - x, [0.1]).has_poles


@slow
def test_a_set_with_no_gradient_gets_a_warning():
    with pytest.warns(fmc.TrustWarning) as caught:
        fmc.first_passage(models.relaxing([0.0]), lambda x, t: jnp.where(x[0] > 1, 1.0, -1.0), D=1.0, **QUIET)
    assert any("to has no gradient" in str(each.message) for each in caught)
