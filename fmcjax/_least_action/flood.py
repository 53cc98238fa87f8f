"""Guesses for a map, from the cheapest known way to each cell of the region that a given action reaches.

Chaos, on the attractor or as a transient around it, carries a path a long way for nothing, and gives the action a local
minimum for every itinerary. Descent finds one of them, whereas this is dynamic programming over all. Every state in it
is the exact end of a forced trajectory, so the noise may have any rank.
"""

from typing import NamedTuple

import numpy as np

from fmcjax._least_action import scheme
from fmcjax._least_action.basin import Basin
from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.limits import along_boundary
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import BATCH, Path

_CELLS = 2048
_KICKS = 6  # Tried on each state in each generation. The first is zero.
_GENERATIONS = 200
_MARGIN = 1.5  # Random kicks are dearer than the best ones, so the flood rises this far above the action to beat.
_GUESSES = 16
_TAIL = 8  # Iterates along the boundary: enough to rank the guesses.


class Flood(NamedTuple):
    """Every state that was ever the cheapest in its cell, with the kick that led to it from its parent."""

    x: np.ndarray
    action: np.ndarray
    kick: np.ndarray
    parent: np.ndarray  # −1 on the attractor.

    def lineage(self, node: int) -> list[int]:
        nodes = [node]
        while self.parent[nodes[-1]] >= 0:
            nodes.append(self.parent[nodes[-1]])
        return nodes[::-1]

    def distinct_paths(self, ends: np.ndarray) -> list[Path]:
        """The paths to the first few of the nodes `ends` that do not share their strongest kick."""
        paths: dict[int, Path] = {}
        for nodes in map(self.lineage, ends):
            strongest = nodes[1 + np.argmax(np.diff(self.action[nodes]))]
            t = np.arange(1.0 - len(nodes), 1)
            paths.setdefault(strongest, Path.guess(t, self.x[nodes], self.kick[nodes[1:]], nodes[0] - t[0]))
            if len(paths) == _GUESSES:
                break
        return list(paths.values())


def rivals(origin: Origin, found: Extremal, random: np.random.Generator) -> list[Extremal]:
    """Guesses for the same task as `found`, by the cheapest itineraries."""
    reach = origin.distance(found.path.x[:, None], found.path.t).max()
    flood, ends = _flooded(origin, _MARGIN * found.action, 2 * reach, random)
    ends = ends[flood.action[ends] > 0]
    if found.across is None:
        ends = ends[np.argsort(flood.action[ends] + 10 * origin.norm(flood.x[ends] - found.end) ** 2)]
        return [Extremal(path, found.end) for path in flood.distinct_paths(ends)]
    basin = Basin(origin, 1.0)
    gone = ends[~basin.holds(np.resize(flood.x[ends], (_CELLS, origin.system.dim)), 0.0, reach)[: len(ends)]]
    paths = flood.distinct_paths(gone[np.argsort(flood.action[gone])])
    return list(filter(None, (_to_boundary(basin, path, reach) for path in paths)))


def _to_boundary(basin: Basin, path: Path, reach: float) -> Extremal | None:
    """The path up to the kick that first takes it out of the basin, continued along the boundary."""
    rows = np.append(0, np.flatnonzero(path.u.any(axis=1)) + 1)[-BATCH:]
    inside = basin.holds(np.resize(path.x[rows], (BATCH, path.x.shape[1])), 0.0, reach)[: len(rows)]
    row = max(rows[np.argmin(inside)], rows[1])
    kick = path.x[row] - basin.coast(np.tile(path.x[row - 1], (BATCH, 1)), 0.0, 1)[1, 0]
    across = kick * max(reach / basin.origin.norm(kick), 2)
    return along_boundary(basin.origin, Extremal(path.until(row), path.x[row], across), _TAIL)


def _flooded(origin: Origin, ceiling: float, reach: float, random: np.random.Generator) -> tuple[Flood, np.ndarray]:
    """The flood up to the action `ceiling` and the distance `reach`, and the nodes that hold its cells at the end."""
    x = origin.attractor.x
    centre, width = x.mean(axis=0), np.sqrt(ceiling) / 256
    reach += origin.norm(x - centre).max()
    live = Flood(x, np.zeros(len(x)), np.zeros((len(x), origin.channels)), np.full(len(x), -1))
    history, nodes, count = [live], np.arange(len(x)), len(x)
    for generation in range(_GENERATIONS):
        # Rising slowly lets the cheap ways fill the cells first, while these are still small.
        level = ceiling * min(2 * (generation + 1) / _GENERATIONS, 1) ** 4
        rows = np.arange(_CELLS * _KICKS) % len(nodes)
        sizes = np.sqrt(4 * level / origin.channels) * random.random(len(rows)) ** 2
        kicks = random.standard_normal((len(rows), origin.channels)) * sizes[:, None]
        kicks[: len(nodes)] = 0
        images = scheme.images(origin.system, live.x[rows], kicks)
        young = Flood(images, live.action[rows] + np.sum(kicks**2, axis=1) / 4, kicks, nodes[rows])
        allowed = (young.action <= level) & (origin.norm(images - centre) < reach)
        both = Flood(*(np.concatenate([new[allowed], old]) for new, old in zip(young, live, strict=True)))
        kept, width = _cheapest_in_cells((both.x - centre) / origin.unit, both.action, width)
        born = kept < allowed.sum()
        live, nodes = Flood(*(field[kept] for field in both)), np.append(np.full(allowed.sum(), -1), nodes)[kept]
        nodes[born], count = count + np.arange(born.sum()), count + born.sum()
        history.append(Flood(*(field[born] for field in live)))
    return Flood(*map(np.concatenate, zip(*history, strict=True))), nodes


def _cheapest_in_cells(x: np.ndarray, action: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """The rows, the earlier of equals, and the width of the cells: grown until there are at most `_CELLS`."""
    order = np.argsort(action, kind="stable")
    labels = np.random.default_rng(0).integers(2**40, size=x.shape[1])
    while len(first := np.unique(np.floor(x[order] / width + 0.5).astype(int) @ labels, return_index=True)[1]) > _CELLS:
        width *= 1.1
    return order[first], width
