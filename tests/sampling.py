"""What the tests of the sampler share."""

import contextlib
import logging

import jax
import known
import numpy as np

import fmcjax as fmc
from fmcjax._montecarlo.climbing.replicas import choose_layout
from fmcjax._montecarlo.climbing.sampler import Sampler
from fmcjax._montecarlo.planning.plan import make_plan
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import gaussian_terrain
from fmcjax._montecarlo.planning.well import Well
from fmcjax._noiseless.basins import named_attractors
from fmcjax._problem.consistency import as_they_are

WELL = fmc.models.double_well()
WELL_GRID = fmc.Grid([(-1.8, 0.5, 115)])
# Mean times from x = −1 to x = 0.5, by quadrature.
ESCAPE_TIMES = {0.05: 709.48, 0.02: 1.23137e6, 0.01: 3.24957e11, 0.005: 2.32121e22}
STEP_BIAS = 0.02  # What the manual allows the default time step, in a logarithm.


def simulate(model, grid, D, seed=0, **options):
    return fmc.simulate(model, grid, D=D, key=jax.random.key(seed), progress=False, **options)


def well_density(D, grid=WELL_GRID):
    return known.cell_average(known.double_well_with_escape(D, grid.axes[0][1]), grid)


def residuals(result, truth, depth, where=True):
    """The errors of `log_density`, and its standard errors, in the cells within `depth` of the peak."""
    compared = (truth >= np.nanmax(truth) - depth) & where
    return (np.asarray(result.log_density) - truth)[compared], np.asarray(result.log_density_stderr)[compared]


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def assert_matches(result, truth, depth, where=True, most=0.1):
    """The error is at most `most`, and within what the error bars allow.

    Errors run together from cell to cell, so their rms can be three standard errors by chance.
    """
    errors, bars = residuals(result, truth, depth, where)
    assert result.converged
    assert np.isfinite(errors).mean() >= 0.995
    assert rms(errors) <= min(most, 3 * rms(bars))


def assert_rate(result, log_rate):
    """Within three standard errors, and the bias that the time step is allowed."""
    assert result.converged
    assert abs(result.log_rate - log_rate) < 3 * result.log_rate_stderr + STEP_BIAS < 0.3


@contextlib.contextmanager
def compilations(caplog):
    caplog.clear()
    names = []
    jax.config.update("jax_log_compiles", True)  # The context manager would not reach the replicas' threads.
    try:
        with caplog.at_level(logging.WARNING):
            yield names
    finally:
        jax.config.update("jax_log_compiles", False)
    names += [record.message for record in caplog.records if "Finished XLA compilation" in record.message]


def sampler_for(model, grid, D, **options):
    """As `simulate` would make it, but with no survey."""
    (model, grid), settings = as_they_are(model, grid), Settings(D, (0, 0), **options)
    well = Well(model, *named_attractors(model, grid), D, grid)
    plan = make_plan(well, grid, [well.attractor], 1, gaussian_terrain(well, grid, None), settings)
    return Sampler.of(well, settings, plan, choose_layout(), (0,))


def assert_estimate(result, value, stderr, truth, known_to=0.0):
    """Of a sampler with no grid: to the default tolerance, and within three errors and the step's allowance."""
    assert result.converged
    assert np.all(stderr <= 0.05)
    assert np.all(np.abs(value - np.asarray(truth)) < 3 * np.hypot(stderr, known_to) + STEP_BIAS)
