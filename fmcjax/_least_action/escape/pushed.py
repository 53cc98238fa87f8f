"""The routes from any attractor to any exit, by random forces that are made cheaper."""

import dataclasses

import numpy as np

from fmcjax._least_action import scheme
from fmcjax._least_action.basin import Edge
from fmcjax._least_action.escape import symmetry
from fmcjax._least_action.escape.sketch import NEAR, Sketch, coincide, run_together
from fmcjax._least_action.escape.symmetry import Symmetry
from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import BATCH, Path
from fmcjax._least_action.search import Pushed, escapes

_MOST = 12


def pushed_sketches(origin: Origin, margin: float, tie: float = np.inf) -> list[Sketch]:
    """The unlike pushes within a factor `margin` of the cheapest, cheapest first, with their symmetric copies.

    Pushes are slow to find the best phase of a drive. Those that cost a factor `tie` more than another through the
    same states are left out.
    """

    def same(a: Sketch, b: Sketch) -> bool:
        return coincide(origin, a, b, NEAR)

    def hides(a: Sketch, b: Sketch) -> bool:
        return same(a, b) or (tie * a.action < b.action and run_together(origin, a, b, NEAR))

    def unlike(_: Origin, pushed: Pushed) -> Pushed:
        chosen: list[tuple[Sketch, Path, Edge]] = []
        for path, edge in pushed:
            sketch = Sketch.of(Extremal(path, *edge))
            if path.action <= margin * pushed[0][0].action and not any(hides(other, sketch) for other, *_ in chosen):
                chosen.append((sketch, path, edge))
        return [(path, edge) for _, path, edge in chosen[:_MOST]]

    sketches = [Sketch.of(_with_momentum(origin, guess)) for guess in escapes(origin, 0.0, unlike)]
    generators, found = symmetry.symmetries(origin, sketches[0].x[-1]), list[Sketch]()
    for sketch in sketches:
        if not any(same(sketch, other) for other in found):
            found += symmetry.copies(sketch, generators, Symmetry.sketch, same)
    return found


def _with_momentum(origin: Origin, guess: Extremal) -> Extremal:
    """The momentum is the gradient of how far beyond the boundary the path ends, scaled to give its force."""
    assert guess.across is not None
    path = guess.path
    weights = np.zeros_like(path.x)
    weights[-1] = guess.across / origin.unit**2
    x, u, weights = (np.broadcast_to(a[:, None], (len(a), BATCH, a.shape[1])) for a in (path.x, path.u, weights))
    # A long stay on the boundary magnifies the gradient, so it starts small.
    by_state, by_force = (a[:, 0] for a in scheme.pull_back(origin.system, x, path.t, u, 1e-150 * weights))
    size = np.abs(by_force).max()
    scale = path.h / 2 * np.sum(path.u * by_force / size) / np.sum((by_force / size) ** 2)
    p = np.nan_to_num(scale * np.vstack([by_state, 1e-150 * weights[-1:, 0]]) / size)
    return dataclasses.replace(guess, path=dataclasses.replace(path, p=p))
