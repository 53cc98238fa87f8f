"""Where and when to aim: at the parts of the target that the Gaussian cloud around the free motion touches first."""

import numpy as np

from fmcjax._least_action.arrival.departure import Departure
from fmcjax._least_action.arrival.target import Aim, Point, Region, Target

_LADDER = 1.5 ** np.arange(-70, 70)  # Distances along a line, since nothing tells the scale.
_MOST_LINES = 128
_SIDES, _TIMES = 3, 3  # Of each set, the most that are aimed at.


def aims(departure: Departure, target: Target) -> list[Aim]:
    """The likeliest first. Each side of the target is also aimed at as late as can be."""
    t = departure.looks[1:]
    free, covariances = departure.free(t), _widened(departure, departure.covariances[1:])
    if isinstance(target, Point):
        offsets = (target.x - free)[..., None]
        sides = [(Aim(target.x, 0.0, 0), np.sum(offsets * np.linalg.solve(covariances, offsets), axis=(1, 2)))]
    else:
        sides = []
        for part, values in enumerate(target.values(free, t).T):
            # A set that has closed may give any negative constant.
            is_open = target.sets.gradients(free + 1e-6 * departure.unit, t)[:, part].any(axis=1)
            looks = np.flatnonzero(is_open | ~is_open.any())
            for aim in _sides(departure, target, part, np.unique(t[[looks[np.argmax(values[looks])], looks[-1]]])):
                normal = target.level(part, aim.x, aim.t).normal
                gaps = target.values(np.broadcast_to(aim.x, free.shape), t)[:, part] + (free - aim.x) @ normal
                exists = target.sets.gradients(np.broadcast_to(aim.x, free.shape), t)[:, part].any(axis=1)
                sides.append((aim, np.where(exists, gaps**2 / (covariances @ normal @ normal), np.inf)))
    found = []
    for aim, costs in sides:
        rows = _dips(np.nan_to_num(costs, nan=np.inf))
        if np.isfinite(departure.until) or not rows:
            rows.append(np.flatnonzero(costs != np.inf).max(initial=0) if rows else len(t) - 1)
        found += [(costs[row], aim._replace(t=t[row])) for row in dict.fromkeys(rows)]
    return [aim for _, aim in sorted(found, key=lambda pair: pair[0])]


def _dips(costs: np.ndarray) -> list[int]:
    """The deepest local minima, and the later of equals."""
    costs = costs * (1 - 1e-3 * np.linspace(0, 1, len(costs)))
    padded = np.pad(costs, 1, constant_values=np.inf)
    rows = np.flatnonzero((costs < padded[:-2]) & (costs <= padded[2:]))
    return sorted(rows.tolist(), key=lambda row: costs[row])[:_TIMES]


def _widened(departure: Departure, covariances: np.ndarray) -> np.ndarray:
    """The noise may reach by a nonlinear way where it does not by a linear one."""
    return np.nan_to_num(covariances).clip(-1e100, 1e100) + 1e-6 * np.diag(departure.unit**2)


def _sides(departure: Departure, target: Region, part: int, times: np.ndarray) -> list[Aim]:
    """The locally nearest states of a set, as the cloud measures distance. Of symmetric ones, only one."""
    unit, random = departure.unit, np.random.default_rng(0)
    covariance = _widened(
        departure, departure.covariances[np.argmin(np.abs(departure.looks - departure.relaxation_time)) or 1]
    )
    lines = np.vstack([np.eye(len(unit))[:_MOST_LINES], random.standard_normal((8, len(unit)))]) / unit @ covariance
    lines = np.vstack([lines, -lines]) / departure.norm(np.vstack([lines, lines]))[:, None]
    found: list[tuple[float, Aim]] = []
    for t in times:
        centre = departure.free(np.array([t]))[0]
        x = departure.inside(centre + _LADDER[:, None, None] * lines)
        inside = (target.values(x.reshape(-1, len(unit)), np.full(x[..., 0].size, t))[:, part] >= 0).reshape(len(x), -1)
        rows = np.argsort(np.where(inside.any(axis=0), inside.argmax(axis=0), len(x)), kind="stable")[
            : inside.any(axis=0).sum()
        ]
        nudged = centre + 1e-6 * departure.norm(centre) * lines[-1]
        for first in [*x[inside.argmax(axis=0)[rows], rows][:_MOST_LINES], nudged]:
            if (y := _nearest(departure, target, Aim(first, t, part), centre, covariance)) is not None:
                found.append(((y - centre) @ np.linalg.solve(covariance, y - centre), Aim(y, t, part)))
    unlike: list[tuple[float, np.ndarray, Aim]] = []
    for cost, aim in sorted(found, key=lambda pair: pair[0]):
        normal = target.level(part, aim.x, aim.t).normal * unit
        normal /= np.linalg.norm(normal)
        # Opposite sides are both kept, since the drift need not be as symmetric as its linear part.
        if not any(normal @ n > 0.95 or (abs(cost / c - 1) < 1e-6 and normal @ n > -0.95) for c, n, _ in unlike):
            unlike.append((cost, normal, aim))
    return [aim for *_, aim in unlike[:_SIDES]]


def _nearest(
    departure: Departure, target: Region, aim: Aim, centre: np.ndarray, covariance: np.ndarray
) -> np.ndarray | None:
    """A state on the edge, by Newton's steps. The first few also slide towards where the cloud touches it."""
    x, best = aim.x, None
    for slides in (True, False):
        y = x
        for step in range(60):
            level = target.level(aim.part, y, aim.t)
            way, base = covariance @ level.normal, centre if slides and step < 4 else y
            move = base - y - way * (level.value + level.normal @ (base - y)) / (level.normal @ way)
            y = departure.inside(y + move)
            if not departure.norm(move) > 1e-6 * departure.norm(y - centre):
                best = y if np.isfinite(move).all() else None
                break
        if best is not None:
            return best
    return None
