"""Which parts of a level lead on to the goal, from the lines of descent of a rough climb.

The best levels are those of the committor. Its ratio to the mean over a level says how much sooner than the density
alone would have it a cell can go inside.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fmcjax._montecarlo.climbing.climb import Climb
from fmcjax._montecarlo.passage.climber import Climber
from fmcjax._montecarlo.paths.genealogy import descent
from fmcjax._montecarlo.stage import bins as binning

_BLUR = 1.5  # In cells.
# A way that the rough climb missed is still sampled, at the exponential of minus the first of these.
_MOST_PENALTY, _FORGIVEN = 3.0, 0.5
_KEPT = 64
_COALESCED = 0.3


class Crossings(NamedTuple):
    """The pools of all running replicas after one stage."""

    bin: np.ndarray
    parent: np.ndarray  # Its row in the crossings before.
    excursion: np.ndarray  # The same number for those of one walker's excursion.
    sizes: list[int]
    kept: np.ndarray  # A few rows, and their states and ticks.
    x: np.ndarray
    tick: np.ndarray

    @classmethod
    def of(cls, climber: Climber, climb: Climb, before: "Crossings | None") -> "Crossings":
        pools = [replica.pool for replica in climber.layout.fetch(climb.replicas)]
        keys, sizes = climber.keys(climb, -1), [int(pool.size) for pool in pools]
        earlier, parents, excursions, kept, states = before.sizes if before else [1] * len(pools), [], [], [], []
        for own, (pool, size) in enumerate(zip(pools, sizes, strict=True)):
            parent, walker, born, end = (
                descent(pool, keys[own], earlier[own]) if pool.address else np.zeros((4, size), int)
            )
            if before is None and climber.course.steady:  # A plain walker forgets as it relaxes.
                born = end // max(int(2 * climber.plan.relaxation_time / climber.plan.dt), 1)
            parents.append(parent + sum(earlier[:own]))
            excursions.append((born.astype(np.int64) * climber.plan.walkers + walker) * len(pools) + own)
            rows = np.linspace(0, size - 1, min(size, _KEPT)).astype(int)
            kept.append(rows + sum(sizes[:own]))
            states.append(pool.states.on_host(rows, 1.0))
        bins = np.concatenate([pool.states.bin[:size] for pool, size in zip(pools, sizes, strict=True)])
        x, tick = map(np.concatenate, zip(*states, strict=True))
        return cls(bins, np.concatenate(parents), np.concatenate(excursions), sizes, np.concatenate(kept), x, tick)


def shares(climber: Climber, history: list[Crossings], passing: np.ndarray | None = None) -> list[np.ndarray]:
    """Each crossing's share of the arrivals. Neighbours pool their luck, so that no line of descent dies out.

    Those are the last stage's, in the goal. Or they are every stage's in the bins `passing`, and each counts alike.
    """
    if not climber.settings.traced:
        return [np.full(len(each.bin), 1 / max(len(each.bin), 1)) for each in history]
    goal = climber.goal if passing is None else passing
    assert goal is not None
    weights = [_normalised(goal[history[-1].bin])]
    for later, crossings in zip(history[:0:-1], history[-2::-1], strict=True):
        own = np.bincount(later.parent, weights[0], len(crossings.bin))
        lumped = _ratio(climber, _by_bin(climber, crossings, own), _by_bin(climber, crossings, None))
        weights.insert(0, lumped[crossings.bin] + (0 if passing is None else _normalised(passing[crossings.bin])))
    return [_normalised(each) for each in weights]


def penalties(climber: Climber, history: list[Crossings], weights: list[np.ndarray]) -> np.ndarray:
    """For each bin, minus the log of its committor over that of the typical useful state on its level."""
    useful, crossed = np.zeros((2, climber.plan.size))
    for crossings, each in zip(history[:-1], weights, strict=False):
        useful += _by_bin(climber, crossings, each / (each @ each or 1))
        crossed += _by_bin(climber, crossings, None)
    with np.errstate(divide="ignore"):
        penalty = np.clip(-np.log(_ratio(climber, useful, crossed, unknown=1.0)) - _FORGIVEN, 0, _MOST_PENALTY)
    return np.where(climber.absorbing, 0, penalty)


def variances(history: list[Crossings], weights: list[np.ndarray]) -> np.ndarray:
    """What each stage adds to the variance of the log of the result."""
    groups = [np.unique(crossings.excursion, return_inverse=True)[1] for crossings in history]
    return np.array([np.sum(np.bincount(group, each) ** 2) for group, each in zip(groups, weights, strict=True)])


def hidden_variance(climber: Climber, history: list[Crossings], parts: np.ndarray) -> float:
    """The variance that the lines of descent show, over the sum of its `parts`, which know only the cells.

    It is the chance that two arrivals have one ancestor, taken as far back as that is still small.
    """
    assert climber.goal is not None
    weights, ratio = _normalised(climber.goal[history[-1].bin]), 1.0
    for stage in reversed(range(1, len(history))):
        weights = np.bincount(history[stage].parent, weights, len(history[stage - 1].bin))
        (shared,) = variances([history[stage - 1]], [weights])
        ratio = -np.log1p(-min(shared, 0.99)) / parts[stage - 1 :].sum()
        if shared > _COALESCED:
            break
    return max(float(ratio), 1.0)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum() or 1)


def _by_bin(climber: Climber, crossings: Crossings, weights: np.ndarray | None) -> np.ndarray:
    return np.bincount(crossings.bin, weights, climber.plan.size).astype(float)


def _ratio(climber: Climber, above: np.ndarray, below: np.ndarray, unknown: float = 0.0) -> np.ndarray:
    grid, mesh = climber.plan.fine, climber.mesh
    blur = [0.0 if axis == 1 and mesh.guidance.routes else _BLUR for axis in range(len(grid.shape))]
    modes = ["constant"] * len(grid.axes) + ["wrap" if mesh.edges is None else "constant"] * (grid.phases is not None)
    for values in (above, below):
        field = binning.field(grid, values)
        field[...] = ndimage.gaussian_filter(field, blur, mode=modes, truncate=3)
    return np.divide(above, below, out=np.full_like(above, unknown), where=below > 0)
