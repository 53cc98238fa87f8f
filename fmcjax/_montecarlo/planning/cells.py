"""The internal cells on which levels are drawn: the user's, split where Φ is steep."""

from collections.abc import Sequence

import numpy as np

from fmcjax._montecarlo.planning.terrain import Terrain
from fmcjax._montecarlo.stage.bins import MOST_BINS, capacity
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System

_CELL_JUMP = 3.0  # What ln ρ should change by from one cell to the next.
_LEFT_WHOLE = 1.5  # A cell is split only where that is passed by this factor.
_COMPROMISES = (1, 1.3, 1.7, 2.2)  # Multiples of it to settle for, where the cells would be too many.
_MOST_REFINED_BINS = 2**20
_LEAST_PHASES = 32


def refined(grid: Grid, refinement: Sequence[int] | np.ndarray) -> Grid:
    axes = [(low, high, cells * factor) for (low, high, cells), factor in zip(grid.axes, refinement, strict=False)]
    phases = (grid.phases or 1) * refinement[-1] if len(refinement) > len(axes) else None
    return Grid(axes, phases, grid.coordinates, grid.periodic)


def check_size(system: System, grid: Grid) -> None:
    bins = capacity(refined(grid, _least_refinement(system, grid)))
    if bins > MOST_BINS:
        raise ValueError(
            f"The grid is too large for memory: it needs {bins:,} bins for each replica, and at most {MOST_BINS:,} "
            "fit. Use fewer cells, or bin fewer variables with Grid(coordinates=...)."
        )


def choose_refinement(system: System, grid: Grid, terrain: Terrain) -> tuple[int, ...]:
    least = _least_refinement(system, grid)

    def factors(jump: float) -> np.ndarray:
        needed = np.where(terrain.jumps > _LEFT_WHOLE * jump, np.ceil(terrain.jumps / jump), 1)
        return np.maximum(least, needed.astype(int))

    for jump in _CELL_JUMP * np.array([terrain.caution, *_COMPROMISES]):
        if capacity(refined(grid, factors(jump))) <= max(_MOST_REFINED_BINS, capacity(refined(grid, least))):
            return tuple(factors(jump).tolist())
    needed = refined(grid, factors(2 * _CELL_JUMP)).shape
    raise ValueError(
        f"Φ changes by up to {terrain.jumps.max():.0f} D from one cell to the next, and resolving that on this grid "
        f"needs {' × '.join(map(str, needed))} cells, too many to add unasked. Give that many, narrow the grid to the "
        "region of interest, or raise D."
    )


def _least_refinement(system: System, grid: Grid) -> np.ndarray:
    """Levels must follow a drive even where the user averages over it."""
    return np.array([1] * len(grid.axes) + [-(-_LEAST_PHASES // (grid.phases or 1))] * (system.period is not None))
