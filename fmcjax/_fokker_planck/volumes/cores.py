"""Where other attractors absorb.

On an undriven line it is the attractor's own node, which no walker can go round. Otherwise a core absorbs more and
more from one standard deviation inwards, and wholly at a half.
"""

import numpy as np

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes.mesh import Mesh
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.grid import separation, turns

_ABSORPTION = 1e3  # In units of the attractor's rate. Walkers then get a tenth of the way in.
_CENTRE = 0.5


class Cores:
    """`coarsest` is the mesh that must still see each of them, so that they are the same at every level."""

    def __init__(self, problem: Problem, coarsest: Mesh) -> None:
        self._problem, self._turns = problem, turns(problem.model.dim, problem.grid)
        self._radii = [self._radius(other, coarsest) for other in problem.others]

    def __call__(self, mesh: Mesh, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The rate of absorption at each node, which may be infinite, and its core, counted from 1."""
        problem, rates, cores = self._problem, np.zeros(mesh.shape), np.zeros(mesh.shape, int)
        for number, (other, radius) in enumerate(zip(problem.others, self._radii, strict=True), start=1):
            if problem.model.dim == 1 and problem.model.period is None:
                node = np.argmin(np.abs(separation(mesh.nodes, other.x[0], self._turns)))
                rates[node], cores[node] = np.inf, number
                continue
            scale = _ABSORPTION * max(other.fastest_rate, 1 / other.relaxation_time)
            for point in problem.states(other, t):
                squares = [(separation(mesh.axes[i], x, self._turns[i]) / radius[i]) ** 2 for i, x in enumerate(point)]
                box = np.ix_(*(each < 1 for each in squares))
                square = sum(each[rows] for each, rows in zip(squares, box, strict=True))
                rate = np.where(square < _CENTRE**2, np.inf, scale * np.maximum(1 / square - 1, 0) ** 2)
                cores[box] = np.where(rate > rates[box], number, cores[box])
                rates[box] = np.maximum(rates[box], rate)
        return rates.ravel(), cores.ravel()

    def _radius(self, other: Attractor, mesh: Mesh) -> np.ndarray:
        problem = self._problem
        spacing = []
        for axis, ticks in enumerate(mesh.ticks):
            spacing.append(np.diff(ticks)[np.searchsorted(ticks[1:-1], other.x[:, axis])].max())
        radius = np.maximum(np.sqrt(problem.D) * other.spread, 1.5 * np.array(spacing))
        # Strong noise would spread a core over the attractor that walkers start from.
        apart = separation(problem.states(other, 0.0)[::16, None], problem.states(problem.attractor, 0.0), self._turns)
        return radius * min(1.0, np.linalg.norm(apart / radius, axis=-1).min() / 2)
