import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import PULSED_WELL, RAMPED_JUNCTION, hidden, neuron
from known import log_arrived, log_arrived_by_map, log_mean_time, log_reached
from sampling import STEP_BIAS, assert_estimate
from scipy.special import log_ndtr

import fmcjax as fmc
from fmcjax._montecarlo.passage.ascent import Flux

slow = pytest.mark.slow


def first_passage(model, to, D, seed=0, **options):
    return fmc.first_passage(model, to, D=D, key=jax.random.key(seed), progress=False, **options)


def drifting(speed):
    return fmc.Model(lambda x, t, speed: 0 * x + speed, [0.0], speed)


def past(level):
    return lambda x, t: x[0] - level


def either_side(x, t):
    return jnp.array([x[0] - 1, -1 - x[0]])


def assert_last(result, log_probability, known_to=0.0):
    assert_estimate(result, result.log_probability[-1], result.log_probability_stderr[-1], log_probability, known_to)


def assert_mean_time(result, log_time, known_to=0.0):
    assert_estimate(result, result.log_mean_time, result.log_mean_time_stderr, log_time, known_to)


def assert_curve(result, exact, reach=19.5):
    given = np.isfinite(result.log_probability)
    errors = np.abs(result.log_probability - exact)[given]
    assert np.all(errors < 4 * result.log_probability_stderr[given] + 0.02)
    assert exact[given][0] < exact[-1] - reach


def test_the_whole_curve_against_a_drift(tmp_path):
    result = first_passage(drifting(-1.0), past(1), 0.2, until=2.0, paths=64)
    exact = log_reached(-1, 0.2, 1, np.asarray(result.t, float))
    assert result.t[-1] == 2
    assert_last(result, exact[-1])
    assert_curve(result, exact)

    paths, everyone = result.paths, np.arange(len(result.paths.x))
    assert np.all(paths.x[:, 0] == 0)
    assert np.all(paths.x[everyone, np.isfinite(paths.x[..., 0]).sum(axis=1) - 1] > 0.5)
    # Those that arrive move as if the drift were reversed, so the noise pushes with a force of 2 and a little more.
    assert 1.8 < np.mean(paths.mean_noise().mean[1 : len(paths.t) // 5]) < 2.9

    result.save(tmp_path / "passage.npz")
    loaded = fmc.load(tmp_path / "passage.npz")
    assert repr(loaded) == repr(result)
    np.testing.assert_array_equal(fmc.plot.first_passage(loaded).lines[0].get_ydata(), result.log_probability)


def test_a_stored_curve_is_read_at_the_times_of_another_plan():
    stored, wanted = np.linspace(0.2, 2, 400), np.linspace(0.1, 2, 77)
    arrivals = np.log(np.diff(np.exp(log_reached(-1, 0.1, 1, stored)), prepend=0))
    flux = Flux(arrivals[None], stored[None, :, None]).at_moments(stored, wanted)
    exact = np.where(wanted < 0.2, -np.inf, log_reached(-1, 0.1, 1, wanted))
    np.testing.assert_allclose(np.logaddexp.accumulate(flux.log[0]), exact, atol=2e-3)  # h² f″ / 8
    np.testing.assert_allclose(flux.slopes[0, :, 0], wanted.clip(0.2), atol=0.005)


@slow
def test_a_curve_carries_on_from_its_checkpoint(tmp_path):
    run = functools.partial(first_passage, drifting(-1.0), past(1), 0.2, until=2.0, checkpoint=tmp_path / "run.npz")
    first, again, finer = run(), run(), run(tolerance=0.008)
    np.testing.assert_array_equal(again.log_probability, first.log_probability)
    assert finer.log_probability_stderr[-1] <= 0.008 < first.log_probability_stderr[-1]
    assert_curve(finer, log_reached(-1, 0.2, 1, np.asarray(finer.t, float)))


def test_the_mean_time_and_the_shares_of_two_sets():
    result = first_passage(drifting(0.5), either_side, 0.5)
    assert_mean_time(result, np.log(0.92423))
    assert_estimate(result, result.log_shares, result.log_shares_stderr, np.log([0.73106, 0.26894]))
    assert result.t is None


@pytest.mark.parametrize(
    ("to", "options", "error", "match"),
    [
        (lambda x, t: x[0] > 1, {}, TypeError, "in place of x"),
        (lambda x, t: jnp.outer(x, x), {}, ValueError, "returns shape"),
        (lambda x: x[0], {}, TypeError, r"must take the arguments \(x, t\)"),
        (None, {}, TypeError, "to must be a function"),
        (past(-1), {}, ValueError, "already inside"),
        (past(1), {"until": 0}, ValueError, "until must be positive"),
        (past(1), {"until": 1e9}, ValueError, "escape_rate|infinite"),
        (past(1), {"D": [0.1, 0.2]}, TypeError, "D must be one real number"),
    ],
)
def test_what_cannot_work_is_refused(to, options, error, match):
    with pytest.raises(error, match=match):
        first_passage(fmc.Model(lambda x, t, _: -x, [0.0]), to, **{"D": 0.1} | options)


@pytest.mark.parametrize("speed", [-1.0, 0.0])
def test_an_infinite_mean_time_is_said_to_be(speed):
    with pytest.raises(ValueError, match="mean time is infinite"):
        first_passage(drifting(speed), past(1), 0.5)


@slow
def test_a_rare_runaway_makes_the_mean_time_infinite():
    with pytest.warns(fmc.TrustWarning, match="mean time is infinite"):
        result = first_passage(fmc.Model(lambda x, t, _: x**2 - 1, [-1.0]), lambda x, t: -1.8 - x[0], 0.3)
    assert result.log_mean_time == np.inf


@slow
def test_a_set_that_the_noise_cannot_reach():
    with pytest.raises(ValueError, match="No walker reaches"):
        first_passage(fmc.Model(lambda x, t, _: -x, [0.0, 0.0], noise=[1, 0]), lambda x, t: x[1] - 1, 0.1, until=1.0)


@slow
@pytest.mark.parametrize("until", [0.5, 2.0])
def test_a_deep_curve(until):
    result = first_passage(drifting(-1.0), past(1), 0.02, until=until)
    exact = log_reached(-1, 0.02, 1, np.asarray(result.t, float))
    assert_last(result, exact[-1])
    assert_curve(result, exact)


@slow
def test_a_set_that_moves_and_is_given_by_a_curved_function():
    result = first_passage(drifting(0.0), lambda x, t: jnp.exp(5 * (x[0] - 1 - t)) - 1, 0.05, until=2.0)
    assert_curve(result, log_reached(-1, 0.05, 1, np.asarray(result.t, float)))


@slow
@pytest.mark.parametrize(
    ("model", "level", "D", "until", "log_probability", "dim"),
    [
        (PULSED_WELL, 0.5, 0.02, 20.0, -4.517, 1),
        (PULSED_WELL, 0.5, 0.004, 20.0, -19.671, 1),
        (PULSED_WELL, 0.5, 0.004, 20.0, -19.671, 16),
        (RAMPED_JUNCTION, 4.0, 0.01, 25.0, -92.80, 1),
        (RAMPED_JUNCTION, 4.0, 0.01, 35.0, -52.68, 1),
        (RAMPED_JUNCTION, 4.0, 0.01, 35.0, -52.68, 16),
    ],
)
def test_pulses_and_ramps_against_finite_volumes(model, level, D, until, log_probability, dim):
    def drift(x, t):
        return x - x**3 + 0.3 * max(0, 1 - abs(t - 6) / 4) if start else 0.02 * t - np.sin(x)

    start = float(model.start[0])
    model, own = hidden(model, dim) if dim > 1 else (model, lambda x: x)
    result = first_passage(model, lambda x, t: own(x)[0] - level, D, until=until)
    assert_last(result, log_probability, 0.005)
    assert_curve(result, log_arrived(drift, D, -1.9, start, level, np.asarray(result.t, float)))


@slow
def test_a_spike_is_not_late():
    """At the threshold the drift is e¹⁰ times its usual size, and no step can follow it."""

    def drift(v, t, exp=np.exp):
        return (2 * exp((v + 50) / 2) - v - 55) / 10

    result = first_passage(fmc.Model(lambda v, t, _: drift(v, t, jnp.exp), [-55.0]), past(-30), 0.3, until=30.0)
    assert_curve(result, log_arrived(drift, 0.3, -70, -55, -30, np.asarray(result.t, float), 3000, 16_000))


@slow
def test_a_start_on_a_root_of_the_noise():
    """The squared length of an Ornstein–Uhlenbeck process in a plane."""
    model = fmc.Model(lambda y, t, _: 0.4 - 2 * y, [0.0], noise=lambda y, t, _: 2 * jnp.sqrt(y), calculus="ito")
    exact = log_arrived(lambda r, t: 0.1 / r - r, 0.1, 0, 1e-3, 1.5, np.array([2.0]))
    assert_last(first_passage(model, past(1.5**2), 0.1, until=2.0), exact[0], 0.005)


@slow
def test_a_laser_that_is_swept_through_its_threshold():
    """Its amplitude moves on a line. Nearly all of the curve lies in the last tenth of the time."""
    laser = fmc.Model(lambda E, t, sweep: (sweep * t - 1 - E @ E) * E, [0.0, 0.0], 0.5)
    result = first_passage(laser, lambda E, t: E @ E - 0.5, 1e-4, until=5.0)
    t = np.asarray(result.t, float)
    assert_curve(result, log_arrived(lambda r, t: (t / 2 - 1 - r**2) * r + 1e-4 / r, 1e-4, 0, 2e-4, 0.5**0.5, t, 6000))
    assert np.isfinite(result.log_probability).sum() > 10


@slow
@pytest.mark.parametrize(
    ("image", "D", "low", "reach"), [(lambda x: x - 0.1, 0.005, -4, 17), (lambda x: x / 2, 0.004, -1, 18)]
)
def test_a_map_reaches_its_earliest_times_in_huge_kicks(image, D, low, reach):
    result = first_passage(fmc.Map(lambda x, _: image(x), [0.0]), past(1), D, until=20)
    assert_curve(result, log_arrived_by_map(image, D, low, 0, 1, np.asarray(result.t)), reach)


@slow
def test_a_pulse_a_hundred_thousand_times_shorter_than_the_deadline():
    """It lifts a Gaussian by 0.3, after which its tail falls back. Whatever lies beyond 0.8 just then has arrived."""
    model = fmc.Model(lambda x, t, _: -x + jnp.where((t > 3) & (t < 3 + 4e-5), 0.3 / 4e-5, 0.0), [0.0])
    result = first_passage(model, past(0.8), 0.01, until=4.0)
    lifted = log_ndtr(-0.5 / np.sqrt(0.01 * (1 - np.exp(-6))))
    # Diffusion brings back some that lay just short, in the ratio of the two slopes of ln ρ: 80 outside, 50 inside.
    assert_last(result, lifted + np.log(80 / (80 - 50)), known_to=0.05)


@slow
@pytest.mark.parametrize(
    ("mean", "s", "log_time"), [(0.012, 0.0025, 5.101), (0.018, 0.004, -3.518), (0.025, 0.002, -4.54)]
)
def test_a_neurons_firing_interval(mean, s, log_time):
    assert_mean_time(first_passage(neuron(mean), past(0.02), s**2 / 0.02), log_time, 0.0005)


@slow
def test_a_start_beside_the_barrier_falls_to_either_side():
    model = fmc.Model(lambda x, t, _: x - x**3, [0.02])
    assert_mean_time(
        first_passage(model, past(0.8), 0.02), log_mean_time(lambda x: x**4 / 4 - x**2 / 2, 0.02, -3, 0.02, 0.8)
    )


@slow
def test_a_set_that_is_very_seldom_first_has_its_share():
    result = first_passage(drifting(0.5), either_side, 0.025)
    assert abs(result.log_shares[1] + 20) < 3 * result.log_shares_stderr[1] + STEP_BIAS < 0.5


@slow
def test_the_mean_time_under_a_drive_that_never_repeats():
    """In the frame that moves with the drive, the drift is 1, so the mean time is the distance."""
    model = fmc.Model(lambda x, t, _: 0 * x + 1 + 1 / (1 + t), [0.0])
    assert_mean_time(first_passage(model, lambda x, t: x[0] - jnp.log1p(t) - 2, 0.3), np.log(2))


@slow
def test_gradients_are_those_of_the_closed_forms():
    def curve(speed):
        return first_passage(drifting(speed), past(1), 0.1, until=2.0).log_probability

    t = np.asarray(first_passage(drifting(-1.0), past(1), 0.1, until=2.0).t, float)
    values, slopes = jax.jvp(curve, (-1.0,), (1.0,))
    exact = (log_reached(-0.999, 0.1, 1, t[-1]) - log_reached(-1.001, 0.1, 1, t[-1])) / 0.002
    np.testing.assert_allclose(
        [slopes[-1], jax.grad(lambda speed: jnp.nansum(curve(speed)[-1:]))(-1.0)], exact, rtol=0.05
    )
    assert np.isfinite(slopes[np.isfinite(values)]).all()
    slope = jax.grad(lambda speed: first_passage(drifting(speed), past(1), 0.1).log_mean_time)(2.0)
    np.testing.assert_allclose(slope, -1 / 2, rtol=0.05)
