"""Where to draw the next level set, given the depth of each bin so far.

Any nested sets give the right answer, so these choices affect only the error.
"""

import numpy as np
from scipy import ndimage

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.stage import bins as binning

GAP = 2.0
# A level is drawn only where a bin expects this many visits.
VISITS_FOR_A_LEVEL = 3.0
# The depth of a bin without visits, where it must be finite.
UNSEEN = 1e30


def lag_on_walls(plan: Plan, depth: np.ndarray, level: float, gap: float) -> np.ndarray:
    """How far beyond its depth the level must be for each bin to go inside.

    Excursions on a steep wall are short and seldom succeed, so a true level set would starve it of steps. There the
    set lags behind the gentler parts of the same level, by up to 3 D.
    """
    grid = plan.fine
    depth = binning.field(grid, depth)
    axes = [axis for axis, (_, _, cells) in enumerate(grid.axes) if cells > 1]
    # The mean square change of ln ρ in one kick.
    change = sum((2 * plan.diffusion[axis] * np.gradient(depth, axis=axis) ** 2 for axis in axes), 0 * depth)
    lag = np.log1p(ndimage.uniform_filter(change, 3, mode="nearest").clip(0, 20))
    near = np.abs(depth - level - gap / 2) < gap
    return binning.flat(grid, np.maximum(lag - (np.quantile(lag[near], 0.25) if near.any() else np.inf), 0), 0)


def borders(plan: Plan, depth: np.ndarray) -> dict[int, float]:
    """The least depth next to each way out: 0 for the grid's edge, 1 + its index for another attractor."""
    grid, sinks = plan.fine, plan.sinks
    ghosts, depth = binning.padded(grid, depth), np.where(sinks > 0, np.inf, binning.field(grid, depth))
    edges = [(end, axis) for axis in range(len(grid.axes)) if axis not in grid.periodic for end in (0, -1)]
    # An edge that nothing crosses, such as zero amplitude, is no way out.
    crossed = [edge for edge in edges if np.isfinite(ghosts.take(*edge)).any()]
    found = {0: min((float(depth.take(*edge).min()) for edge in crossed), default=np.inf)}
    for label in np.unique(sinks[sinks > 0]).tolist():
        found[label] = float(depth[ndimage.binary_dilation(sinks == label)].min())
    return found
