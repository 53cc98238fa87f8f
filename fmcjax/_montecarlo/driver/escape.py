"""How most walkers escaped, and whether a way out of the grid is also a way out of the basin."""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from fmcjax._montecarlo.climbing.climb import Climb, Sampler
from fmcjax._montecarlo.climbing.next_level import borders
from fmcjax._montecarlo.driver.estimate import Combined
from fmcjax._montecarlo.driver.rounds import Rounds
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.settling import returning, typical_rows
from fmcjax._problem.evaluation import binned


def _exit_points(sampler: Sampler, climb: Climb, count: int = 16) -> tuple[np.ndarray, float]:
    """Where walkers leave through the edge, in the grid's variables, at the time when most do."""
    fine = sampler.plan.fine
    flux = binning.padded(fine, np.where(sampler.plan.exits == 0, -climb.depth, -np.inf))
    phase = 0 if fine.phases is None else int(np.argmax(softmax(flux).reshape(-1, fine.phases).sum(axis=0)))
    flux = flux if fine.phases is None else flux[..., phase]
    chosen = typical_rows(flux, count)
    ghosts = np.array([axis not in fine.periodic for axis in range(flux.ndim)])
    low, high, _ = np.transpose(fine.axes)
    points = low + (np.transpose(np.unravel_index(chosen, flux.shape)) + 0.5 - ghosts) * fine.widths
    return np.clip(points, low, high), (phase + 0.5) / (fine.phases or 1) * (sampler.well.system.period or 0.0)


def _edge_is_in_basin(sampler: Sampler, climb: Climb) -> bool:
    """Whether most of the flux through the edge would come back if the grid were wider."""
    points, t = _exit_points(sampler, climb)
    grid, system = sampler.plan.grid, sampler.well.system
    if grid.coordinates is not None:
        # The grid does not say which states those are, so take the nearest that were seen.
        pool = sampler.layout.fetch(climb.replicas)[0].pool
        x, times = pool.states.on_host(np.arange(max(int(pool.size), 1)), sampler.plan.dt)
        gaps = np.abs((binned(grid, x)[:, None] - points) / grid.widths).max(axis=-1)
        nearest = np.argmin(np.nan_to_num(gaps, nan=np.inf).min(axis=1) + np.abs(times - t) / (system.period or 1) * 32)
        points, t = x[[nearest]], float(times[nearest])
    return bool(np.mean(returning(system, grid, sampler.well.attractor, sampler.settings.D, points, t)) > 0.5)


def way_out(rounds: Rounds, combined: Combined) -> tuple[str | None, tuple[str, ...], tuple[str, ...]]:
    """How most walkers escaped, then what to note and what to warn of."""
    named = len(rounds.basins)
    losses = [
        basin.log_fluxes[-1] + weight
        for basin, weight in zip(combined.basins, combined.log_populations[-1], strict=True)
    ]
    ways = {
        (own, way): flux for own, loss in enumerate(losses) for way, flux in enumerate(loss) if not 0 < way <= named
    }
    own, way = max(ways, key=lambda pair: ways[pair])
    share = math.exp(ways[own, way] - logsumexp(list(ways.values())))
    if way:
        note = (
            f"The grid holds {rounds.basins[own].names[way - 1]}, which start does not name, so reaching it counts "
            f"as escape ({share:.0%} of it). For the density across both, add it to start as a row."
        )
        return "attractor", (note,), ()
    sampler, climb = rounds.samplers[own], rounds.climbs[own]
    if np.isfinite(climb.depth[sampler.absorbing]).any() and _edge_is_in_basin(sampler, climb):
        if borders(sampler.plan, climb.depth)[0] > rounds.depths()[own] + 2 and rounds.rule.staged:
            return None, ("A few walkers reached the grid's edge, beyond phi_max, but not the basin's.",), ()
        caution = (
            "Most walkers leave through an edge that lies inside the basin, so log_rate measures the grid's edge and "
            "not the basin's, and the density is lowered next to it. Widen the grid, or give a lower phi_max."
        )
        return "edge", (), (caution,)
    return "edge", (), ()
