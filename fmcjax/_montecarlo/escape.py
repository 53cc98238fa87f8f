"""Whether a way out of the grid is also a way out of the basin."""

import numpy as np
from scipy.special import softmax

from fmcjax._core import flow
from fmcjax._core.attractor import Attractor, separation
from fmcjax._core.basins import PROBES, turns
from fmcjax._core.grid import Grid
from fmcjax._core.model import Map, System
from fmcjax._montecarlo import bins as binning
from fmcjax._montecarlo.climb import Climb, Sampler
from fmcjax._montecarlo.estimate import exits
from fmcjax._montecarlo.survey import sample_states


def returning(system: System, grid: Grid | None, attractor: Attractor, D: float, x: np.ndarray, t: float) -> np.ndarray:
    """Which of the states `x` at time `t` flow back to the attractor without noise."""
    count, x, wraps = len(x), np.resize(x, (PROBES, system.dim)), turns(system, grid)
    spacing = np.abs(np.diff(attractor.x, axis=0)).max(axis=0) if attractor.kind != "irregular" else 0
    scale = attractor.spread * np.sqrt(D) + spacing * (not isinstance(system, Map))
    scale = np.maximum(scale + 0.05 * np.ptp(attractor.x, axis=0) * (attractor.kind == "irregular"), 1e-3 * scale.max())

    def distance(states: np.ndarray) -> np.ndarray:
        return np.array([np.abs(separation(attractor.x, y, wraps) / scale).max(axis=1).min() for y in states])

    far, lost, end = 100 * distance(x[:count]).max(), np.zeros(count, bool), t + 40 * attractor.relaxation_time
    for _ in range(40):
        rate = max(np.nan_to_num(flow.linearise(system, x[:count], t).rates, posinf=0).max(), attractor.fastest_rate)
        h = 1.0 if isinstance(system, Map) else min(0.5 / rate, (system.period or np.inf) / 16)
        steps = int(min(1024, (end - t) / h + 1))
        x, t = flow.trajectories(system, x, t, h, 1, steps)[0], t + steps * h
        with np.errstate(invalid="ignore", over="ignore"):
            away = distance(x[:count])
        lost |= ~(away < far)
        if t >= end or np.all(lost | (away < 2)):
            break
        x = np.resize(np.where(lost[:, None], attractor.x[0], x[:count]), x.shape)
    return ~lost & (away < 2)


def exit_points(sampler: Sampler, climb: Climb, count: int = 16) -> tuple[np.ndarray, float]:
    """Where walkers leave through the edge, in the grid's variables, at the time when most do."""
    fine = sampler.fine
    flux = binning.padded(fine, np.where(exits(sampler.plan) == 0, -climb.depth, -np.inf))
    phase = 0 if fine.phases is None else int(np.argmax(softmax(flux).reshape(-1, fine.phases).sum(axis=0)))
    flux = flux if fine.phases is None else flux[..., phase]
    chosen = np.searchsorted(np.cumsum(softmax(flux.astype(float))), (np.arange(count) + 0.5) / count)
    ghosts = np.array([axis not in fine.periodic for axis in range(flux.ndim)])
    low, high, _ = np.transpose(fine.axes)
    points = low + (np.transpose(np.unravel_index(chosen, flux.shape)) + 0.5 - ghosts) * fine.widths
    return np.clip(points, low, high), (phase + 0.5) / (fine.phases or 1) * (sampler.system.period or 0.0)


def edge_is_in_basin(sampler: Sampler, climb: Climb) -> bool:
    """Whether most of the flux through the edge would come back if the grid were wider."""
    points, t = exit_points(sampler, climb)
    grid, system = sampler.plan.grid, sampler.system
    if grid.coordinates is not None:
        # The grid does not say which states those are, so take the nearest that were seen.
        pool = sampler.layout.fetch(climb.replicas)[0].pool
        x, times = sample_states(sampler, pool.states, np.arange(max(min(int(pool.seen), pool.states.number), 1)))
        gaps = np.abs((flow.binned(grid, x)[:, None] - points) / grid.widths).max(axis=-1)
        nearest = np.argmin(np.nan_to_num(gaps, nan=np.inf).min(axis=1) + np.abs(times - t) / (system.period or 1) * 32)
        points, t = x[[nearest]], float(times[nearest])
    return bool(np.mean(returning(system, grid, sampler.attractor, sampler.settings.D, points, t)) > 0.5)
