"""What a scheme hands to the refinement: its answer at one resolution."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fmcjax._fokker_planck.effort import Effort
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.relax import Relaxed
from fmcjax._problem.variation import Variation
from fmcjax._support.linear import Linear


class Outflow(NamedTuple):
    """Points on the edges and the log of the flux at each, at the time `t` when it is greatest."""

    points: np.ndarray
    log_flux: np.ndarray
    t: float


class Measurement(NamedTuple):
    log_density: np.ndarray  # (*cells, phases), with one phase where the grid has none.
    log_fluxes: np.ndarray  # (1 + cores, phases): through the edges, and into each core.
    outflow: Outflow


class Level(NamedTuple):
    measurement: Measurement
    relaxed: Relaxed
    nodes: tuple[int, ...]
    dt: float | None  # None where the steady state is solved for directly.
    next_work: float  # The likely cost of the level after it.
    second_order: bool  # Whether its error is known to be a quarter of that of the level before.
    # From the varied numbers to the change of `log_density` and then of `log_fluxes`, both flat.
    linearised: Callable[[Variation], Linear]


# Gives finer and finer levels until memory would run out.
Scheme = Callable[[Problem, Effort], Iterator[Level]]
