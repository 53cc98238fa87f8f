"""Roots of the noise that spoil a result: those that are no end of the domain, gather walkers, or would move."""

import functools

import numpy as np

from fmcjax._fokker_planck.domain import End, product
from fmcjax._fokker_planck.feller import LEAST_EXPONENT, power_laws
from fmcjax._fokker_planck.problem import Problem, extent
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.smoothness import refuse_if, slopes
from fmcjax._problem.variation import Variation

_SCAN = 1024
_NEGLIGIBLE = 6.0  # How far below the log of the rate the flux towards a root has to be, or a mass below the whole.


def uncounted_root(problem: Problem, log_density: np.ndarray, log_rate: float) -> tuple[int, float] | None:
    """The axis and the position of a root inside a plane, from which `a` rises as a line, if many walkers reach one."""
    if problem.columns is not None or problem.model.dim == 1:
        return None
    grid, domain = problem.grid, problem.domain
    for axis, (low, _, _) in enumerate(grid.axes):
        density, other = np.moveaxis(log_density.max(axis=-1), axis, 0), 1 - axis
        across = np.clip(grid.centres[other], domain.low[other], domain.high[other])
        for first, last in ((domain.low, domain.high), (domain.high, domain.low)):
            x = np.linspace(first[axis], last[axis], _SCAN)
            points = product([x, across])[:, :: 1 - 2 * axis]
            a = linearise(problem.model, points).diffusion[:, axis, axis].reshape(_SCAN, -1)
            before, here, after, near, far = a[:-9], a[1:-8], a[2:-7], a[5:-4], a[9:]
            root = (here <= np.minimum(before, after)) & (2.5 * here < near) & (far < 3.4 * near)
            beside = density[((x[5:-4] - low) / grid.widths[axis]).astype(int)]
            log_flux = beside + np.log(problem.D * near / abs(x[4] - x[0]) * extent(grid)[other])
            reached = np.any(root & (log_flux > log_rate - _NEGLIGIBLE), axis=1)
            if reached.any():
                return axis, float(x[1 + np.flatnonzero(reached)[-1]])
    return None


def gathering_end(problem: Problem, log_density: np.ndarray) -> End | None:
    """A singular end that absorbs nothing, and beside which the density has no finite integral."""
    grid, domain = problem.grid, problem.domain
    times = np.arange(8) / 8 * problem.model.period if problem.model.period else [0.0]
    for end in (end for end in domain.ends if end.singular):
        axes = [[end.inner] if axis == end.axis else centres for axis, centres in enumerate(grid.centres)]
        points = np.clip(product([np.array(values) for values in axes]), domain.low, domain.high)
        exponent = np.mean([power_laws(problem.model, problem.D, end, points, t).mass_exponent for t in times], axis=0)
        row = int((end.inner - grid.axes[end.axis][0]) / grid.widths[end.axis])
        masses = np.exp(log_density.max(axis=-1).take(row, end.axis)).ravel() * grid.widths.prod()
        # On a line they gather in the end however few arrive, since none comes back.
        if masses @ np.minimum(exponent - LEAST_EXPONENT, 1) < 0 and (
            len(masses) == 1 or masses.sum() > np.exp(-_NEGLIGIBLE)
        ):
            return end
    return None


def check_roots_stay(solver: str, variation: Variation, problem: Problem) -> None:
    """Raise `NoDerivative` for a leaf that moves a root, since the mesh ends there."""
    for end in (end for end in problem.domain.ends if end.singular):
        moves = functools.partial(_moves, variation, problem, end)
        refuse_if(solver, variation, moves, "it moves a root of the noise, where the mesh ends")


def _moves(variation: Variation, problem: Problem, end: End, change: np.ndarray) -> bool:
    """The relative change of the noise then grows as one over the distance."""
    dim, x = problem.model.dim, problem.domain.along(end, 4)
    x = np.concatenate([x, x - 1000 * end.outward * end.gap * np.eye(dim)[end.axis]])
    changes = slopes(variation, change, x, np.zeros(len(x)))[:, dim + end.axis * (dim + 1)]
    relative = np.nan_to_num(changes / linearise(problem.model, x).diffusion[:, end.axis, end.axis])
    near, far = np.abs(relative).reshape(2, -1).max(axis=1)
    return bool(near > 30 * far + 1)
