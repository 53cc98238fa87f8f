"""Where to draw the next level set, given the depth of each bin so far.

Any nested sets give the right answer, so these choices affect only the error.
"""

import dataclasses

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.levels import CellLevels, Levels, SmoothLevels
from fmcjax._montecarlo.stage.stitching import SIDES, ByFlux, ByMatching, Ladder, Placement
from fmcjax._support.precision import cast
from fmcjax._support.types import AnyArray

GAP = 2.0
VISITS_FOR_A_LEVEL = 3.0  # A level is drawn only where a bin expects this many visits.
UNSEEN = 1e30  # The depth of a bin without visits, where it must be finite.
_STEEPEST = 20.0  # The mean square change of ln ρ in one kick, beyond which a wall lags no further.


@dataclasses.dataclass(frozen=True)
class Contours:
    """The level sets of the estimate so far. Subclasses draw others, or place their pieces otherwise."""

    gap: float = GAP

    def lag(self, plan: Plan, ladder: Ladder) -> np.ndarray | float:
        """How far beyond its depth the level must be for each bin to go inside.

        Excursions on a steep wall are short and seldom succeed, so a true level set would starve it of steps. There
        the set lags behind the gentler parts of the same level, by up to 3 D.
        """
        grid, level = plan.fine, float(ladder.level)
        depth = binning.field(grid, np.minimum(np.asarray(ladder.depth), float(ladder.resolved)))
        axes = [axis for axis, (_, _, cells) in enumerate(grid.axes) if cells > 1]
        change = sum((2 * plan.diffusion[axis] * np.gradient(depth, axis=axis) ** 2 for axis in axes), 0 * depth)
        lag = np.log1p(ndimage.uniform_filter(change, 3, mode="nearest").clip(0, _STEEPEST))
        near = np.abs(depth - level - self.gap / 2) < self.gap
        return plan.flat(np.maximum(lag - (np.quantile(lag[near], 0.25) if near.any() else np.inf), 0), 0)

    def levels(self, ladder: Ladder, table: AnyArray, first: bool) -> Levels:
        return CellLevels(table)

    def placement(self, plan: Plan, ladder: Ladder) -> Placement:
        return ByFlux()

    def cautions(self, plan: Plan, ladder: Ladder, D: float) -> tuple[str, ...]:
        return ()


@dataclasses.dataclass(frozen=True)
class PaperContours(Contours):
    """The paper's pair of lines: a piece is kept from `margin` above the line at which it reinjects."""

    margin: float = 0.0
    smooth: bool = False  # The paper's reinjection rules need a line, and not a mask of cells.

    def lag(self, plan: Plan, ladder: Ladder) -> float:
        return 0.0

    def levels(self, ladder: Ladder, table: AnyArray, first: bool) -> Levels:
        if first or not self.smooth:
            return CellLevels(table)
        return SmoothLevels(table, *cast((ladder.capped_depth(), ladder.level, np.inf), ladder.depth.dtype))

    def placement(self, plan: Plan, ladder: Ladder) -> Placement:
        """Each bin belongs to the nearest of the few largest connected parts of the outside."""
        depth, level = binning.field(plan.fine, np.asarray(ladder.depth)), float(ladder.level)
        labels = ndimage.label(depth > level)[0]
        sizes = np.bincount(labels[depth < level + 8], minlength=labels.max() + 1)[1:]
        parts = np.full(len(ladder.depth), -1, np.int32)
        for side, label in enumerate(np.argsort(-sizes)[:SIDES]):
            if sizes[label] > 0.02 * sizes.max():  # Smaller ones are specks of noise.
                binning.field(plan.fine, parts)[labels == label + 1] = side
        whole = binning.padded(plan.fine, parts)
        nearest = ndimage.distance_transform_edt(whole < 0, return_distances=False, return_indices=True)
        whole[...] = whole[tuple(nearest)]
        return ByMatching(ladder.depth.dtype.type(self.margin), np.maximum(parts, 0))

    def cautions(self, plan: Plan, ladder: Ladder, D: float) -> tuple[str, ...]:
        grid, level = plan.fine, float(ladder.level)
        depth = binning.field(grid, np.asarray(ladder.depth))
        slopes = [np.gradient(np.minimum(depth, level + 4 * self.margin), axis=axis) for axis in range(len(grid.axes))]
        # Each axis is measured in the longer of its cell and its step.
        lengths = np.maximum(1, np.sqrt(plan.diffusion)).reshape(-1, *[1] * depth.ndim)
        between = (depth > level) & (depth <= level + self.margin + 1)
        steepness = np.where(between, np.linalg.norm(slopes * lengths, axis=0), 0)
        if steepness.max() <= self.margin:
            return ()
        cell = np.unravel_index(steepness.argmax(), depth.shape)
        place = ", ".join(f"{centres[index]:.3g}" for centres, index in zip(grid.centres, cell, strict=False))
        return (
            f"From Φ = {level * D:.4g} on, the two level lines come closer than one cell or sqrt(D dt), first near "
            f"({place}). The artefact of reinjection can leak into the result there: part the levels further, or "
            "refine the grid and dt.",
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class GivenContours(Contours):
    """The smooth level lines of a landscape that is already known."""

    depth: np.ndarray  # (bins,)

    def levels(self, ladder: Ladder, table: AnyArray, first: bool) -> Levels:
        lines = (self.depth, -np.inf if first else ladder.level, ladder.next_level)
        return SmoothLevels(table, *cast(lines, ladder.depth.dtype))


def borders(plan: Plan, depth: np.ndarray) -> dict[int, float]:
    """The least depth next to each way out: 0 for the grid's edge, or the label of another attractor."""
    grid, sinks, first = plan.fine, plan.sinks, plan.arrival_bin(1)
    arrivals = [-logsumexp(-depth[first:][plan.exits[first:] == label]) for label in range(1, plan.named + 2)]
    ghosts, depth = binning.padded(grid, depth), np.where(sinks > 0, np.inf, binning.field(grid, depth))
    edges = [(end, axis) for axis in range(len(grid.axes)) if axis not in grid.periodic for end in (0, -1)]
    # An edge that nothing crosses, such as zero amplitude, is no way out.
    crossed = [edge for edge in edges if np.isfinite(ghosts.take(*edge)).any()]
    found = {0: min((float(depth.take(*edge).min()) for edge in crossed), default=np.inf)}
    for label in {*plan.labels, *np.unique(sinks[sinks > 0]).tolist()}:
        found[label] = float(depth[ndimage.binary_dilation(sinks == label)].min(initial=np.inf))
    for label, arrival in enumerate(arrivals, start=1):
        if arrival < found.get(label, np.inf):
            found[label] = float(arrival)
    return found | {0: min(found[0], plan.cliff - 1)}


def screened(plan: Plan, depth: np.ndarray) -> set[int]:
    """The labels of attractors that lie behind others, as on a line, so that no walker can reach them."""
    parts = ndimage.label(plan.sinks == 0)[0]
    home = np.isin(parts, parts[(parts > 0) & np.isfinite(binning.field(plan.fine, depth))])
    return set(np.unique(plan.sinks).tolist()) - set(np.unique(plan.sinks[ndimage.binary_dilation(home)]).tolist())
