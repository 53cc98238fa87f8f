"""The paper's own reinjection: from points on a smooth level line, by a rule in place of a measurement."""

from typing import Any

import jax
import numpy as np
from scipy import ndimage

from fmcjax._montecarlo.planning.plan import Plan
from fmcjax._montecarlo.settings import LINE_RULES, Settings
from fmcjax._montecarlo.stage import bins as binning
from fmcjax._montecarlo.stage.levels import FLAG_BITS
from fmcjax._montecarlo.stage.pool import Pool, Walkers
from fmcjax._montecarlo.stage.scheme import split
from fmcjax._montecarlo.stage.stitching import SIDES
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import linearise
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System

# Points are drawn from a shell this thin in ln ρ, just outside the line.
_SHELL, _DRAWS = 0.1, 2**16


def check_rule(system: System, grid: Grid | None, attractor: Attractor, settings: Settings) -> None:
    rule = settings.reinjection
    if rule not in LINE_RULES:
        return
    if settings.scored:
        raise ValueError(f"sensitivities needs each walker's history, which reinjection={rule!r} forgets.")
    if (grid is not None and grid.coordinates is not None) or callable(system.noise):
        raise ValueError(
            f"reinjection={rule!r} places walkers on a level line, which needs constant noise and a grid over the "
            "whole state, without coordinates. Use reinjection='measured'."
        )
    if rule != "reflect":
        return
    scatter = np.random.default_rng(0).standard_normal(attractor.x.shape) * attractor.spread * np.sqrt(settings.D)
    local = linearise(system, attractor.x + 5 * scatter)
    # a⁻¹ b is a gradient exactly where J a is symmetric.
    product = np.nan_to_num(local.jacobian @ local.diffusion / np.outer(attractor.spread, attractor.spread))
    if system.period is not None or np.abs(product - product.mT).max() > 1e-6 * np.abs(product).max():
        raise ValueError(
            "reinjection='reflect' needs detailed balance, b = −a ∇U with no drive, and this model lacks it. "
            "Use reinjection='measured'."
        )


def sides(grid: Grid, depth: np.ndarray, level: float) -> np.ndarray:
    """For each bin, the nearest of the few largest connected parts of the outside."""
    labels = ndimage.label(binning.field(grid, depth) > level)[0]
    sizes = np.bincount(labels[binning.field(grid, depth) < level + 8], minlength=labels.max() + 1)[1:]
    parts = np.full(len(depth), -1, np.int32)
    for side, label in enumerate(np.argsort(-sizes)[:SIDES]):
        if sizes[label] > 0.02 * sizes.max():  # Smaller ones are specks of noise.
            binning.field(grid, parts)[labels == label + 1] = side
    whole = binning.padded(grid, parts)
    whole[...] = whole[tuple(ndimage.distance_transform_edt(whole < 0, return_distances=False, return_indices=True))]
    return np.maximum(parts, 0)


def level_line_points(
    system: System, grid: Grid, depth: np.ndarray, level: float, draws: int, random: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Points on a level line of a field, in cells from the low edges, and their weights under each rule.

    Uniform points in a thin shell are spread along the line as `1 / |∇Φ|`, so `|∇Φ|` makes them even and `|σᵀ ∇Φ|`
    makes them follow the normal's projection on the noise.
    """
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
    diffusion = linearise(system, np.atleast_2d(system.start)[:1]).diffusion[0]
    analytic = np.sqrt(np.maximum(np.sum(slope @ diffusion * slope, axis=1), 0))
    return points, {"uniform": np.linalg.norm(slope, axis=1), "analytic": analytic, "reflect": analytic}


def level_line_pool(
    system: System, plan: Plan, depth: np.ndarray, level: float, rule: str, like: Pool, random: np.random.Generator
) -> Pool:
    grid, capacity = plan.fine, like.states.number
    points, weights = level_line_points(system, grid, binning.field(grid, depth), level, _DRAWS, random)
    if not weights[rule].any():
        return like._replace(seen=np.int32(0))
    x = np.array(grid.axes)[:, 0] + points[:, : system.dim] * grid.widths
    tick = None if grid.phases is None else np.floor(points[:, -1] / grid.phases * system.period / plan.dt) + 0.5
    index = binning.field(grid, np.arange(len(depth)))[tuple(points.astype(int).T)]
    states: Any = Walkers(split(x.T), tick, index << FLAG_BITS)
    rows = np.repeat(np.arange(len(points)), random.multinomial(capacity, weights[rule] / weights[rule].sum()))
    rows = random.permutation(rows)
    states = jax.tree.map(lambda new, old: new.astype(old.dtype)[..., rows], states, like.states)
    return Pool(states, np.int32(capacity))


def lines_too_close(plan: Plan, depth: np.ndarray, level: float, settings: Settings) -> tuple[str, ...]:
    """A remark, if the two level lines come within one cell or `sqrt(D dt)` of each other."""
    grid = plan.fine
    depth = binning.field(grid, depth)
    space = range(len(grid.axes))
    slopes = np.array([np.gradient(np.minimum(depth, level + 4 * settings.margin), axis=axis) for axis in space])
    # Each axis is measured in the longer of its cell and its step.
    lengths = np.maximum(1, np.sqrt(plan.diffusion)).reshape(-1, *[1] * depth.ndim)
    between = (depth > level) & (depth <= level + settings.margin + 1)
    steepness = np.where(between, np.linalg.norm(slopes * lengths, axis=0), 0)
    if steepness.max() <= settings.margin:
        return ()
    cell = np.unravel_index(steepness.argmax(), depth.shape)
    place = ", ".join(f"{centres[index]:.3g}" for centres, index in zip(grid.centres, cell, strict=False))
    return (
        f"From Φ = {level * settings.D:.4g} on, the two level lines come closer than one cell or sqrt(D dt), first "
        f"near ({place}). The artefact of reinjection can leak into the result there: part the levels further, or "
        "refine the grid and dt.",
    )
