"""A few of the random models. `benchmarks/random_models.py` runs hundreds."""

import jax
import numpy as np
import pytest
import random_models
import random_passages
from random_models import FAMILIES, family_of, random_case
from sampling import ESCAPE_TIMES, simulate

import fmcjax as fmc

QUICK = ("stiff", "odd units")


def test_both_references_give_the_double_well_its_known_rate():
    y, right = np.linspace(-2, 0.5, 25_001), pytest.approx(-np.log(ESCAPE_TIMES[0.02]), abs=2e-3)
    assert random_models.log_rate_by_quadrature(y, (y**2 - 1) ** 2 / 4, 0.02) == right

    def shaken(x, t):  # The same well, at 0, in a frame that moves to and fro.
        y = x - 1 - 0.1 * np.sin(t)
        return y - y**3 + 0.1 * np.cos(t)

    assert random_models.log_rate_by_periods(shaken, -1, 1.8, 0.02, 2 * np.pi) == right


def test_a_seed_gives_one_case_of_each_family_with_a_rare_escape():
    cases = [random_case(seed) for seed in range(len(FAMILIES))]
    assert [case.family for case in cases] == list(FAMILIES)
    assert all(-21 < case.log_rate + np.log(case.model.params.get("time", 1)) < -4 for case in cases)
    assert random_case(0)[2:] == cases[0][2:] != random_case(len(FAMILIES))[2:]


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(s, id=family_of(s), marks=[] if family_of(s) in QUICK else pytest.mark.slow)
        for s in range(len(FAMILIES))
    ],
)
def test_the_solvers_find_the_rate(seed):
    _, model, grid, D, log_rate = random_case(seed)
    result = simulate(model, grid, D, seed)
    assert result.converged
    assert result.log_rate == pytest.approx(log_rate, abs=5 * result.log_rate_stderr)
    if grid.coordinates is None:
        assert fmc.solve_fokker_planck(model, grid, D=D, progress=False).log_rate == pytest.approx(log_rate, abs=0.04)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("seed", [*range(len(random_passages.FAMILIES)), 46], ids=random_passages.family_of)
def test_the_samplers_with_no_grid_find_the_value(seed):
    case = random_passages.random_passage(seed)
    result, value, stderr = case.solve(seed)
    assert result.converged
    assert value == pytest.approx(case.right, abs=4 * stderr)


@pytest.mark.slow
def test_a_walker_that_runs_off_before_phase_zero_is_no_probe():
    case = random_case(16)
    result = fmc.escape_rate(case.model, D=case.D, key=jax.random.key(16), progress=False)
    assert result.log_rate == pytest.approx(case.log_rate, abs=4 * result.log_rate_stderr)
