"""The cores of other attractors, as regions that absorb.

A sharp wall of cells would put a cliff in `ln ρ`, and spoil the count of what falls over it. The wall is blurred by a
fraction of the attractor's width instead. Whatever comes that close is absorbed either way, so the rate is the same.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.splitting.mesh import Mesh
from fmcjax._noiseless.basins import core_cells
from fmcjax._problem.grid import separation, turns

_BLUR = 0.4  # In units of the problem's `length`.
_ABSORPTION = 12.0  # In units of its `rate`. Walkers then get as far into the blur as the wall it replaces.


class Sinks(NamedTuple):
    """What each core takes from each node in one step: `exp(−losses.sum(axis=0))` of the density is left."""

    losses: np.ndarray

    @property
    def log_taken(self) -> np.ndarray:
        """The log of the share of each node's density that each core takes."""
        total = self.losses.sum(axis=0)
        return np.log(self.losses * -np.expm1(-total) / (total + 1e-300))

    def log_rates(self, log_density: np.ndarray, dt: float) -> np.ndarray:
        """The log of the rate at which each core absorbs a density given at the nodes."""
        log_fraction = np.logaddexp.reduce(log_density + self.log_taken, axis=1) - np.logaddexp.reduce(log_density)
        fraction = max(np.exp(log_fraction).sum(), 1e-300)
        return log_fraction + np.log(-np.log1p(-fraction) / fraction / dt)


def blurred_cores(problem: Problem, mesh: Mesh, dt: float) -> list[Sinks]:
    """The sinks in each of the grid's phases."""
    grid = problem.grid
    cores = np.array([core_cells(problem.model, grid, other, problem.D) for other in problem.others], float)
    cores = cores.reshape(len(cores), *grid.shape[: len(grid.axes)], grid.phases or 1)
    for axis, turn in enumerate(turns(problem.model.dim, grid)):
        offset = np.abs(separation(mesh.axes[axis][:, None], grid.centres[axis], turn))
        half, blur = grid.widths[axis] / 2, _BLUR * problem.length[axis]
        # Cut off, since even a Gaussian's tail would outweigh the true flux where the density is e¹⁰⁰⁰ times higher.
        overlap = np.where(offset < half + 4 * blur, ndtr((half - offset) / blur) - ndtr(-(half + offset) / blur), 0)
        cores = np.moveaxis(np.tensordot(overlap, cores, (1, 1 + axis)), 0, 1 + axis)
    losses = _ABSORPTION * problem.rate * dt * np.moveaxis(cores, -1, 0)
    return [Sinks(phase.reshape(len(cores), mesh.size)) for phase in losses]
