"""Whether a way out of the grid is also a way out of the basin."""

import numpy as np
from scipy.special import softmax

from fmcjax._montecarlo.climbing.climb import Climb, Sampler
from fmcjax._montecarlo.climbing.survey import sample_states
from fmcjax._montecarlo.driver.estimate import exits
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.settling import returning, typical_rows
from fmcjax._problem.evaluation import binned


def exit_points(sampler: Sampler, climb: Climb, count: int = 16) -> tuple[np.ndarray, float]:
    """Where walkers leave through the edge, in the grid's variables, at the time when most do."""
    fine = sampler.fine
    flux = binning.padded(fine, np.where(exits(sampler.plan) == 0, -climb.depth, -np.inf))
    phase = 0 if fine.phases is None else int(np.argmax(softmax(flux).reshape(-1, fine.phases).sum(axis=0)))
    flux = flux if fine.phases is None else flux[..., phase]
    chosen = typical_rows(flux, count)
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
        x, times = sample_states(sampler, pool.states, np.arange(max(int(pool.size), 1)))
        gaps = np.abs((binned(grid, x)[:, None] - points) / grid.widths).max(axis=-1)
        nearest = np.argmin(np.nan_to_num(gaps, nan=np.inf).min(axis=1) + np.abs(times - t) / (system.period or 1) * 32)
        points, t = x[[nearest]], float(times[nearest])
    return bool(np.mean(returning(system, grid, sampler.attractor, sampler.settings.D, points, t)) > 0.5)
