"""A grid for a caller who gave none: surveys in a box that grows until it holds what was asked for."""

import numpy as np

from fmcjax._montecarlo.climbing.next_level import borders
from fmcjax._montecarlo.climbing.sampler import OnStage
from fmcjax._montecarlo.climbing.survey import Survey, survey
from fmcjax._montecarlo.planning.settings import Settings
from fmcjax._montecarlo.planning.terrain import USUAL_DEPTH
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import other_attractors
from fmcjax._noiseless.degenerate import at_noise
from fmcjax._noiseless.flow import mirrored
from fmcjax._noiseless.settling import returning
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System

_CELLS, _CELLS_WITH_A_DRIVE, _PHASES = (240, 120, 36), (240, 64, 20), 32
# An edge that walkers escape through lies this many standard deviations beyond the basin, so that few would return.
_CLEARANCE = 5.0
_GROWTH = 0.5
_MOST_SURVEYS = 16


def choose_grid(wells: list[Well], settings: Settings, on_stage: OnStage) -> tuple[Grid, float | None, int]:
    """The grid, the depth at which to stop if no escape will end the climb, and the walker-steps spent."""
    system, attractors = wells[0].system, [well.attractor for well in wells]
    depth = USUAL_DEPTH if settings.depth is None and len(wells) == 1 and not _has_boundary(wells[0]) else None
    grid, steps = first_guess(wells, settings.depth), 0
    for _ in range(_MOST_SURVEYS):
        known = attractors + [
            at_noise(system, each, settings.D, grid) for each in other_attractors(system, grid, attractors)
        ]
        surveys = [survey(well, grid, known, len(wells), settings.measured(), on_stage, depth) for well in wells]
        steps += sum(found.steps for found in surveys)
        tight = np.any([_tight_edges(found, attractors) for found in surveys], axis=0)
        if not tight.any():
            extents = np.array([_extent(found) for found in surveys])
            return _grid(system, np.array([extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)])), depth, steps
        box = np.transpose(grid.axes)[:2]
        grid = _grid(system, box + _GROWTH * (box[1] - box[0]) * tight * [[-1], [1]])
    raise ValueError(f"No grid that holds the basin was found, up to {grid}. Give phi_max, or a Grid.")


def first_guess(wells: list[Well], depth: float | None) -> Grid:
    """The grid that would do if the motion around each attractor were linear."""
    system, attractors = wells[0].system, [well.attractor for well in wells]
    if system.dim > len(_CELLS):
        raise ValueError(
            f"A grid can be chosen for up to {len(_CELLS)} dimensions, but the state has {system.dim}. Give a Grid, "
            "with coordinates=... to say which few variables to bin. For the rate alone, escape_rate needs no grid."
        )
    reach = (np.sqrt(2 * min(depth or USUAL_DEPTH, USUAL_DEPTH)) + 1) * np.sqrt(wells[0].D)
    spreads = [np.maximum(a.spread, 1e-3 * a.spread.max()) for a in attractors]
    low = np.min([a.x.min(axis=0) - reach * spread for a, spread in zip(attractors, spreads, strict=True)], axis=0)
    high = np.max([a.x.max(axis=0) + reach * spread for a, spread in zip(attractors, spreads, strict=True)], axis=0)
    return _grid(system, np.array([low, high]))


def _grid(system: System, box: np.ndarray) -> Grid:
    """Bounds are rounded outwards to a hundredth of the size, so that they read well."""
    driven = system.period is not None
    unit = 10.0 ** np.floor(np.log10(box[1] - box[0]) - 1.5)
    cells = (_CELLS_WITH_A_DRIVE if driven else _CELLS)[system.dim - 1]
    ends = np.array([np.floor(box[0] / unit), np.ceil(box[1] / unit)]) * unit
    bounds = (ends if system.bounds is None else np.clip(ends, *np.transpose(system.bounds))).T
    return Grid(
        [(float(f"{low:.14g}"), float(f"{high:.14g}"), cells) for low, high in bounds], _PHASES if driven else None
    )


def _has_boundary(well: Well) -> bool:
    system, attractor, D = well.system, well.attractor, well.D
    directions = np.random.default_rng(0).standard_normal((64, system.dim))
    directions *= attractor.spread * np.sqrt(D) / np.linalg.norm(directions, axis=1, keepdims=True)
    probes = (mirrored(system, attractor.x[0] + radius * directions) for radius in 2.0 ** np.arange(2, 9))
    held = (x[np.isfinite(linearise(system, x).diffusion).all(axis=(1, 2))] for x in probes)  # Not beyond a root.
    return not all(returning(system, None, attractor, D, x, float(attractor.t[0])).all() for x in held if len(x))


def _covered(found: Survey, beyond: float) -> np.ndarray:
    return binning.field(found.sampler.plan.fine, found.climb.depth) <= found.climb.level + beyond


def _tight_edges(found: Survey, attractors: list[Attractor]) -> np.ndarray:
    """For the low and the high edge of each axis: whether it cuts into, or stands too near, the part of a basin that
    was climbed."""
    sampler, covered = found.sampler, _covered(found, 3.0)
    system, fine, D = sampler.well.system, sampler.plan.fine, sampler.settings.D
    tight = np.zeros((2, system.dim), bool)
    for axis, side in np.ndindex(system.dim, 2):
        cells = np.argwhere(covered)
        cells = cells[cells[:, axis] == side * (fine.shape[axis] - 1)]
        if len(cells) == 0 or (system.bounds is not None and fine.axes[axis][side] == system.bounds[axis][side]):
            continue
        phase = 0 if fine.phases is None else np.bincount(cells[:, -1]).argmax()
        cells = cells if fine.phases is None else cells[cells[:, -1] == phase, :-1]
        x = np.array(fine.axes)[:, 0] + (cells[:: -(-len(cells) // 64)] + 0.5) * fine.widths
        inward = x.copy()
        inward[:, axis] += (1 - 2 * side) * min(_CLEARANCE * sampler.well.width[axis], np.ptp(fine.axes[axis][:2]) / 4)
        t = (phase + 0.5) / (fine.phases or 1) * (system.period or 0.0)
        probes = np.concatenate([x, inward])
        tight[side, axis] = any(returning(system, None, attractor, D, probes, t).any() for attractor in attractors)
    return tight


def _extent(found: Survey) -> np.ndarray:
    """The box around what was covered and any attractor reached, with a margin, within the box surveyed."""
    fine, dim = found.sampler.plan.fine, found.sampler.well.system.dim
    sinks = found.sampler.plan.sinks
    reached = [
        label for label, depth in borders(found.sampler.plan, found.climb.depth).items() if label and depth < np.inf
    ]
    cells = np.argwhere(_covered(found, 4.0) | np.isin(sinks, reached))[:, :dim]
    margin = 0.08 * np.ptp(cells, axis=0) + 2
    ends = np.clip([cells.min(axis=0) - margin, cells.max(axis=0) + 1 + margin], 0, fine.shape[:dim])
    return np.array(fine.axes)[:, 0] + ends * fine.widths
