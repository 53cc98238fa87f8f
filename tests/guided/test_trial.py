"""The choice among reaction coordinates, and what a user sees of a run."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from known import log_mean_time
from sampling import WELL

import fmcjax as fmc
from fmcjax._montecarlo.passage.ascent import Ascent, PilotEstimate
from fmcjax._montecarlo.passage.trial import COMPILING, CoordinateTrial, best_of, try_coordinates


def trial(name, work, log_flux=-9.0, eluding=0.0, trouble=None):
    """`work` is that for an error of 1."""
    climber = SimpleNamespace(plan=SimpleNamespace(work=1.0), remedy="Add a wall.")
    ascent = SimpleNamespace(forecast=PilotEstimate(log_flux, 0.01, work), trouble=trouble, planning=0, climber=climber)
    return CoordinateTrial(name, ascent, eluding)


def names_tried(trials, plain_work=math.inf):
    by_name = {each.guidance: each for each in trials}
    done = try_coordinates(by_name, lambda name, budget: by_name[name], 10.0, 1.0, lambda _: plain_work)
    return [each.guidance for each in done]


def test_trials_end_when_another_could_not_pay():
    dear, cheap, other = trial("dear", 100 * COMPILING), trial("cheap", COMPILING), trial("other", 1.0)
    assert names_tried([cheap, dear, other]) == ["cheap"]
    assert names_tried([dear, cheap, other]) == ["dear", "cheap"]
    assert names_tried([dear, cheap, other], plain_work=COMPILING) == ["dear"]
    assert names_tried([trial("lost", 1.0, trouble="None arrived."), cheap]) == ["lost", "cheap"]
    assert names_tried([trial("stuck", 1.0, trouble="Trapped. Add a wall."), cheap]) == ["stuck"]


def test_a_cheap_coordinate_that_finds_too_little_is_not_chosen():
    sound = trial("sound", 50.0)
    assert best_of([sound, trial("quick", 1.0, log_flux=-9.1)]).guidance == "quick"
    assert best_of([sound, trial("blind", 1.0, log_flux=-11.0)]) is sound
    assert best_of([sound, trial("leaky", 1.0, eluding=0.3)]) is sound


def test_progress_shows_the_value_so_far_and_ctrl_c_gives_it(monkeypatch, capsys):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Ascent, "next_check", interrupted)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        fmc.escape_rate(WELL, D=[0.05, 0.02], key=jax.random.key(0))
    result = interrupt.value.result
    assert not result.converged
    assert "interrupted" in result.messages[0]
    np.testing.assert_allclose(result.D, [0.05])
    exact = -log_mean_time(lambda x: x**4 / 4 - x**2 / 2, 0.05, -3, -1, 0.8)
    assert abs(result.log_rate[0] - exact) < 3 * result.log_rate_stderr[0] < 0.15
    assert f"log_rate = {result.log_rate[0]:.3f} +- {result.log_rate_stderr[0]:.3f}" in capsys.readouterr().err
