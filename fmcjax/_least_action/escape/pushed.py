"""The routes from any attractor to any exit, by random forces that are made cheaper."""

import dataclasses

import numpy as np

from fmcjax._least_action import limits, scheme
from fmcjax._least_action.basin import Edge
from fmcjax._least_action.escape.sketch import NEAR, Sketch, along, coincide, run_together
from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.scheme import BATCH, Path
from fmcjax._least_action.search import Pushed, escapes

_MOST = 12
_PHASES = 4


def pushed_sketches(origin: Origin, margin: float, tie: float = np.inf) -> list[Sketch]:
    """The unlike pushes within a factor `margin` of the cheapest, cheapest first.

    Pushes are slow to find the best phase of a drive. Those that cost a factor `tie` more than another through the
    same states are left out.
    """

    def hides(a: Sketch, b: Sketch) -> bool:
        return run_together(origin, a, b, NEAR) if tie * a.action < b.action else coincide(origin, a, b, NEAR)

    def unlike(_: Origin, pushed: Pushed) -> Pushed:
        chosen: list[tuple[Sketch, Path, Edge]] = []
        for path, edge in pushed:
            sketch = Sketch.of(Extremal(path, *edge))
            if path.action <= margin * pushed[0][0].action and not any(hides(other, sketch) for other, *_ in chosen):
                chosen.append((sketch, path, edge))
        # Each way through the states gets a place before any gets a second, at another phase.
        repeats = [
            sum(run_together(origin, a, b, NEAR) for b, *_ in chosen[:row]) for row, (a, *_) in enumerate(chosen)
        ]
        return [chosen[row][1:] for row in sorted(np.argsort(repeats, kind="stable")[:_MOST])]

    return [Sketch.of(_with_momentum(origin, guess)) for guess in escapes(origin, 0.0, unlike)]


def traced_sketches(origin: Origin, guess: np.ndarray) -> list[Sketch]:
    """A user's path, taken at several phases of any drive and continued along the boundary, if it ends near that."""
    h, relaxation, found = origin.time_step(), origin.relaxation_time, []
    rise = len(guess) - 1 if origin.is_map else 4 * relaxation
    for phase in np.arange(_PHASES if origin.period else 1) / _PHASES * origin.lap:
        t = h * (round(phase / h) + np.arange(-np.ceil((8 * relaxation + rise) / h), 1))
        shares = np.clip((t - t[-1]) / rise + 1, 0, 1)
        x = guess[np.rint(shares * rise).astype(int)] if origin.is_map else along(origin, guess, shares)
        x = x + (1 - shares[:, None]) * (origin.at(t) - guess[0])
        path = Path.guess(t, x, np.zeros((len(t) - 1, origin.width)), 0.0)
        if continued := limits.continued(origin, path, Edge(x[-1], x[-1] - origin.at(t[-1])), 0.0):
            found.append(Sketch.of(continued))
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
