"""The paper's own reinjection: from points on a smooth level line, by a rule in place of a measurement."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from scipy import ndimage

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.reinjection.rule import Rule
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.pool import Pool
from fmcjax._montecarlo.stage.refill import Refill
from fmcjax._montecarlo.stage.stitching import Ladder
from fmcjax._montecarlo.stage.walkers import FLAG_BITS, INJECTED, Walkers, choose, split
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid

# Points are drawn from a shell this thin in ln ρ, just outside the line.
_SHELL, _DRAWS = 0.1, 2**16


class Analytic(Rule):
    """In proportion to the projection of the line's normal on the noise."""

    exact, biased = False, True
    name = "analytic"

    @staticmethod
    def weights(slope: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
        """For uniform points in a thin shell, which are spread along the line as `1 / |∇Φ|`."""
        return np.sqrt(np.maximum(np.sum(slope @ diffusion * slope, axis=1), 0))

    def check(self, well: Well, grid: Grid | None, scored: tuple[int, ...]) -> None:
        if scored:
            raise ValueError(f"sensitivities needs each walker's history, which reinjection={self.name!r} forgets.")
        if (grid is not None and grid.coordinates is not None) or callable(well.system.noise):
            raise ValueError(
                f"reinjection={self.name!r} places walkers on a level line, which needs constant noise and a grid over "
                "the whole state, without coordinates. Use reinjection='measured'."
            )

    def pool(self, well: Well, plan: Plan, ladder: Ladder, measured: Pool, random: np.random.Generator) -> Pool:
        grid, capacity, depth = plan.fine, measured.states.number, ladder.capped_depth()
        points, slope = level_line_points(grid, binning.field(grid, depth), float(ladder.level), _DRAWS, random)
        weights = self.weights(slope, well.samples[1].diffusion[0])
        if not weights.any():
            return measured._replace(seen=0 * measured.seen)
        x = np.array(grid.axes)[:, 0] + points[:, : well.system.dim] * grid.widths
        tick = (
            None if grid.phases is None else np.floor(points[:, -1] / grid.phases * well.system.period / plan.dt) + 0.5
        )
        index = binning.field(grid, np.arange(len(depth)))[tuple(points.astype(int).T)]
        rows = random.permutation(np.repeat(np.arange(len(x)), random.multinomial(capacity, weights / weights.sum())))
        drawn = Walkers(split(x.T), tick, index << FLAG_BITS)
        states = jax.tree.map(lambda new, old: new.astype(old.dtype)[..., rows], drawn, measured.states)
        return Pool(states, 0 * measured.seen + capacity)


class Uniform(Analytic):
    """Evenly along the line."""

    name = "uniform"

    @staticmethod
    def weights(slope: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
        return np.linalg.norm(slope, axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Reflection(Refill):
    excursions: ClassVar[bool] = False

    @classmethod
    def towards(cls, ladder: Ladder) -> Refill:
        return cls() if np.any(ladder.inside) else Refill()  # The first stage has nothing to reflect from.

    def survivor(self, old: Walkers, new: Walkers, spare: Walkers, fell: Array, escaped: Array) -> Walkers:
        return choose(escaped, spare, choose(fell, old._replace(code=old.code & ~INJECTED), new))


class Reflect(Analytic):
    """A step that would end inside is undone, which keeps the density under detailed balance."""

    name, biased = "reflect", False

    def __init__(self) -> None:
        super().__init__(_Reflection)

    def check(self, well: Well, grid: Grid | None, scored: tuple[int, ...]) -> None:
        super().check(well, grid, scored)
        local = linearise(well.system, well.scattered(5))
        # a⁻¹ b is a gradient exactly where J a is symmetric.
        product = np.nan_to_num(local.jacobian @ local.diffusion / np.outer(well.width, well.width))
        if well.system.period is not None or np.abs(product - product.mT).max() > 1e-6 * np.abs(product).max():
            raise ValueError(
                "reinjection='reflect' needs detailed balance, b = −a ∇U with no drive, and this model lacks it. "
                "Use reinjection='measured'."
            )


def level_line_points(
    grid: Grid, depth: np.ndarray, level: float, draws: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points in a thin shell outside a level line of a field, in cells from the low edges, and its slope."""
    wraps = [axis in grid.periodic or axis >= len(grid.axes) for axis in range(depth.ndim)]
    modes = ["wrap" if wrap else "nearest" for wrap in wraps]
    crossed = (ndimage.minimum_filter(depth, 3, mode=modes) < level) & (
        ndimage.maximum_filter(depth, 3, mode=modes) > level
    )
    cells = np.argwhere(crossed if crossed.any() else depth == depth.max())
    extended = depth
    for axis, wrap in enumerate(wraps):
        extended = np.take(extended, np.arange(-1, depth.shape[axis] + 1), axis, mode="wrap" if wrap else "clip")

    def depth_at(points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(extended, points.T + 0.5, order=1, mode="nearest")

    points = cells[random.integers(len(cells), size=draws)] + random.random((draws, depth.ndim))
    points = points[np.abs(depth_at(points) - level - _SHELL / 2) < _SHELL / 2]
    nudges = 0.01 * np.eye(len(grid.axes), depth.ndim)
    slope = np.array([depth_at(points + nudge) - depth_at(points - nudge) for nudge in nudges]).T / grid.widths
    return points, slope
