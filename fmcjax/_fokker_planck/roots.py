"""Places where the noise vanishes, that walkers can reach, and at which the solver does not count them.

It counts them at a root on an edge, from which `a` rises as a line. A root from which it rises as a parabola is never
reached by the noise.
"""

import numpy as np

from fmcjax._fokker_planck.mesh import product
from fmcjax._fokker_planck.motion import Motion
from fmcjax._fokker_planck.problem import INSET, Problem, extent

_SHARES = np.r_[INSET * np.array([1, 2, 4]), np.linspace(0, 1, 1024)]  # Of the way across the grid.
_NEGLIGIBLE = 6.0  # How far below the log of the rate the flux towards a root has to be.


def uncounted_root(problem: Problem, log_density: np.ndarray, log_rate: float) -> tuple[int, float] | None:
    """The axis and the position of such a root, if enough walkers reach one to change the rate."""
    if problem.columns is not None:
        return None
    grid, motion = problem.grid, Motion(problem)
    for axis, (low, high, cells) in enumerate(grid.axes):
        density = np.moveaxis(log_density.max(axis=-1), axis, 0).reshape(cells, -1)
        for first, last in ((low, high), (high, low)):
            x = first + _SHARES * (last - first)
            axes = [x if i == axis else np.asarray(grid.centres[i]) for i in range(len(grid.axes))]
            a = np.sum(motion.terms(product(axes), 0.0)[1][:, axis] ** 2, axis=-1)
            a = np.moveaxis(a.reshape([len(values) for values in axes]), axis, 0).reshape(len(x), -1)
            (lower, upper), x, a = np.diff(a[:3], axis=0), x[3:], a[3:]
            here, near, far = a[:-8], a[4:-4], a[8:]
            root = (here <= a[1:-7]) & (2.5 * here < near) & (far < 3.4 * near)
            root[1:] &= here[1:] <= here[:-1]
            root[0] &= np.abs(upper - 2 * lower) >= 0.02 * lower
            beside = density[((x[4:-4] - low) / grid.widths[axis]).astype(int)]
            log_flux = beside + np.log(problem.D * near / abs(x[4] - x[0]) * np.delete(extent(grid), axis).prod())
            reached = np.any(root & (log_flux > log_rate - _NEGLIGIBLE), axis=1)
            if reached.any():
                return axis, float(x[np.flatnonzero(reached)[-1]])
    return None
