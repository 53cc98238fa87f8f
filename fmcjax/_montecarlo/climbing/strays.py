"""Walkers that have strayed to an attractor that nobody knew of, found by where they settle without noise."""

from collections.abc import Sequence

import numpy as np

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.pool import Replica
from fmcjax._montecarlo.stage.walkers import ABSORBING
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import other_attractors
from fmcjax._noiseless.settling import at_phase_zero, probe_count
from fmcjax._problem.grid import Grid

_LOOKED_AT = 4096  # States of each pool.


def new_attractors(
    well: Well, plan: Plan, grid: Grid | None, found: Sequence[Attractor], replicas: Sequence[Replica]
) -> list[Attractor]:
    """Among walkers still under way and those that crossed the level: the farthest from home, and some of the rest."""
    groups = []
    for walkers, pool, _ in replicas:
        stored = np.linspace(0, int(pool.size) - 1, min(int(pool.size), _LOOKED_AT)).astype(int)
        groups.append(walkers.on_host(np.flatnonzero(walkers.code & ABSORBING == 0), plan.dt))
        groups.append(pool.states.on_host(stored[~plan.absorbing[pool.states.bin[stored]]], plan.dt))
    x, t = (np.concatenate(part) for part in zip(*groups, strict=True))
    if len(x) == 0:
        return []
    offsets = well.attractor.across(x) - well.attractor.centre
    order = np.argsort(-np.sum((offsets / np.where(well.width > 0, well.width, np.inf)) ** 2, axis=1))
    count = probe_count(well.system)
    rows = order[np.geomspace(1, len(x), count).astype(int).clip(np.arange(count) + 1).clip(max=len(x)) - 1]
    known = [well.attractor, *well.merged, *plan.others, *found]
    probes = at_phase_zero(well.system, x[rows], t[rows], well.attractor.fastest_rate)
    return other_attractors(well.system, grid, known, probes)
