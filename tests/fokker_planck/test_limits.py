"""What the solver refuses, how it reports a failure, and the order of its scheme."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmcjax as fmc
from fmcjax._fokker_planck import refine
from fmcjax._fokker_planck.problem import pose
from fmcjax._noiseless.basins import named_attractors
from fmcjax._support.precision import x64

WELL, LINE, PLANE = fmc.models.double_well(), fmc.Grid([(-1.8, 0.5, 23)]), fmc.Grid([(-1.0, 1.0, 10)] * 2)


def decay(x, t, params):
    return -x


def kicked(x, t, params):
    return -x + 1e3 * ((t - 1.03) % 5 < 1e-4)


def rattled(x, t, params):
    return -x + 0.1 * (t % 0.001 < 0.0005)


def flickering(x, t, params):
    return jnp.array([2 + jnp.cos(t)])


@pytest.mark.parametrize(
    ("model", "grid", "D", "error", "message"),
    [
        (fmc.models.logistic_map(), LINE, 0.01, TypeError, "Map.*simulate"),
        (fmc.Model(decay, [0.0] * 3), fmc.Grid([(-1, 1, 4)] * 3), 0.01, ValueError, "dimensions.*simulate"),
        (WELL, fmc.Grid(LINE.axes, coordinates=jnp.sum), 0.01, ValueError, "coordinates.*simulate"),
        (WELL, None, 0.01, TypeError, "grid must be a Grid"),
        (WELL, LINE, -1.0, ValueError, "D must be positive"),
        (WELL, LINE, 1e-14, ValueError, "too fine.*simulate"),
        (fmc.Model(kicked, [0.0], period=5.0), LINE, 0.01, ValueError, "too fine.*pulse"),
        (fmc.Model(rattled, [0.0], period=5.0), LINE, 0.01, ValueError, "too many jumps.*simulate"),
        (fmc.Model(lambda x, t, _: -(x**3), [0.0]), LINE, 0.01, ValueError, "degenerate.*simulate"),
        (fmc.Model(decay, [0.0, 0.0], noise=[0.0, 1.0]), PLANE, 0.01, ValueError, "does not reach component 0"),
        (fmc.Model(decay, [0.0], None, flickering, 2 * np.pi, "ito"), LINE, 0.01, ValueError, "on time.*simulate"),
        (fmc.Model(lambda x, t, _: -jnp.log(1 + x), [0.0]), LINE, 0.01, ValueError, "drift is not finite"),
        (fmc.Model(lambda x, t, _: 1 - jnp.sqrt(x + 1.799999), [-0.8]), LINE, 0.01, ValueError, "drift is not finite"),
    ],
)
def test_refusals(model, grid, D, error, message):
    with pytest.raises(error, match=message):
        fmc.solve_fokker_planck(model, grid, D=D)


@pytest.mark.parametrize(("budget", "message"), [(1.0, "still changing"), (3e7, "estimated errors")])
def test_running_out_of_work_is_reported(monkeypatch, budget, message):
    monkeypatch.setattr(refine, "_MOST_WORK", budget)
    with pytest.warns(fmc.TrustWarning, match=message) as caught:
        result = fmc.solve_fokker_planck(WELL, LINE, D=0.005)
    assert not result.converged
    assert result.messages[0] == str(caught[0].message)


def test_the_scheme_is_of_second_order():
    problem = pose(WELL, LINE, 0.02, named_attractors(WELL, LINE)[0], [])
    with np.errstate(all="ignore"):
        rates = [level.measurement.log_fluxes.item() for level in itertools.islice(refine._levels(problem), 3)]
    errors = np.abs(np.array(rates) + np.log(1.23137e6))
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.25)


def test_new_numbers_compile_nothing():
    traces = []

    def drift(x, t, tilt):
        traces.append(isinstance(x, jax.core.Tracer))
        return x - x**3 + tilt

    first, second = fmc.Model(drift, [-1.0], 0.0), fmc.Model(drift, [-1.0], 0.02)
    fmc.solve_fokker_planck(first, LINE, D=0.03)
    traces.clear()
    fmc.solve_fokker_planck(second, LINE, D=0.02)
    assert not any(traces)


def test_the_result_has_the_callers_precision_and_survives_a_file(tmp_path):
    with x64(True):
        assert fmc.solve_fokker_planck(WELL, LINE, D=0.03).log_density.dtype == np.float64
    result = fmc.solve_fokker_planck(WELL, LINE, D=0.03)
    assert isinstance(result.log_density, jax.Array)
    assert result.log_density.dtype == np.float32
    result.save(tmp_path / "well.npz")
    assert fmc.compare(fmc.load(tmp_path / "well.npz"), result).max == 0
