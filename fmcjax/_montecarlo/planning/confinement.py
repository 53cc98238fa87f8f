"""What walls and roots of the noise do to the steps, and to the edges of the grid that lie on them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from fmcjax._montecarlo.planning.roots import Root
from fmcjax._montecarlo.stage.boundaries import Boundary, Confinement, Planes, Roots, Walls
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._support.checks import is_traced
from fmcjax._support.types import AnyArray

# Feller's ν, below which a root absorbs: on an edge wherever it is reached, and elsewhere if nothing leads back.
_ON_AN_EDGE, _NO_WAY_BACK = 0.99, 0.02
# How many cells a walker may be beyond an edge without having left: for rounding, and where none can leave.
_ROUNDING, _CLOSED = 0.01, 1e6


def edge_planes(grid: Grid, normals: AnyArray) -> Planes:
    """The low edges and then the high ones, from the grid's `linear_part`."""
    low, high, _ = np.transpose(grid.axes)
    library, gradients, constants = normals.__array_namespace__(), normals[:, :-1], normals[:, -1]
    return Planes(library.concat([gradients, -gradients]), library.concat([low - constants, constants - high]))


def confine(system: System, grid: Grid, edges: Planes, roots: Sequence[Root] = ()) -> Confinement:
    """`system` may be traced, if there are no `roots`."""
    if system.bounds is None and not roots:
        return Confinement()
    library, cells = jnp if is_traced((system, edges)) else np, np.tile(grid.widths, 2)
    bounds, walls = _bounds(system), _walls(system, library)
    corner = library.where(edges.normals > 0, bounds[:, 0], library.where(edges.normals < 0, bounds[:, 1], 0))
    nearest = edges.normals * corner
    flat = library.any(edges.normals != 0, axis=1)
    give = _CLOSED * (flat & (nearest.sum(axis=1) >= edges.offsets - 1e-4 * cells))
    if library is jnp:
        return Confinement((Walls(walls),), give.reshape(2, -1))

    standing, bessel = np.isfinite(walls.offsets), []
    for root in _distinct(roots):
        (_, on_wall), (gap, on_edge) = _beside(walls, root), _beside(edges, root)
        give = np.where(gap >= 0, np.maximum(give, _CLOSED if root.pole else _ROUNDING), give)
        hidden = np.any(_beside(walls, root)[0] < 0) or np.any(gap < -cells)  # No walker comes near it.
        if root.is_square_root and not hidden:
            standing &= ~on_wall
            ends = np.isfinite(gap) & (give < _CLOSED)
            threshold = -np.inf if on_wall.any() or not ends.any() else _ON_AN_EDGE if on_edge.any() else _NO_WAY_BACK
            beyond = np.max(gap + cells / np.abs(edges.normals @ root.normal), where=ends, initial=0)
            bessel.append((root.normal, root.offset, root.slope, threshold, beyond))
    return Confinement(_boundaries(bessel, walls, standing), give.reshape(2, -1))


def confine_freely(
    system: System, roots: Sequence[Root], is_a_target: Callable[[np.ndarray, float], bool], width: np.ndarray
) -> tuple[Boundary, ...]:
    """With no grid. A walker ends at a root from which nothing leads back, and at any plane that `is_a_target`."""
    walls, bessel = _walls(system, np), []
    standing = np.array(
        [np.isfinite(offset) and not is_a_target(normal, offset) for normal, offset in zip(*walls, strict=True)]
    )
    for root in roots:
        gap, on_wall = _beside(walls, root)
        if not np.any(gap < 0):
            standing &= ~on_wall
            threshold = (
                _ON_AN_EDGE if is_a_target(root.normal, root.offset) else -np.inf if on_wall.any() else _NO_WAY_BACK
            )
            bessel.append((root.normal, root.offset, root.slope, threshold, _ROUNDING * np.abs(root.normal) @ width))
    return _boundaries(bessel, walls, standing)


def _walls(system: System, library: Any) -> Planes:
    """The low ones and then the high ones, with those that are missing at infinity."""
    bounds = _bounds(system)
    return Planes(np.vstack([np.eye(system.dim), -np.eye(system.dim)]), library.concat([bounds[:, 0], -bounds[:, 1]]))


def _bounds(system: System) -> AnyArray:
    return np.tile([-np.inf, np.inf], (system.dim, 1)) if system.bounds is None else system.bounds


def _boundaries(bessel: list[tuple], walls: Planes, standing: np.ndarray) -> tuple[Boundary, ...]:
    boundaries: list[Boundary] = []
    if bessel:
        normals, offsets, *rest = map(np.array, zip(*bessel, strict=True))
        boundaries.append(Roots(Planes(normals, offsets), *rest))
    if standing.any():
        boundaries.append(Walls(Planes(walls.normals[standing], walls.offsets[standing])))
    return tuple(boundaries)


def _beside(planes: Planes, root: Root) -> tuple[np.ndarray, np.ndarray]:
    """How far behind the root each plane lies, NaN unless it is parallel, and whether it is on it."""
    ratio = np.asarray(planes.normals) @ root.normal / (root.normal @ root.normal)
    parallel = (ratio > 0) & np.all(np.isclose(planes.normals, np.outer(ratio, root.normal), 1e-6, 0), axis=1)
    gap = root.offset - np.asarray(planes.offsets) / np.where(parallel, ratio, np.nan)
    gap = np.where(np.abs(gap) <= 1e-6 * abs(root.offset), 0, gap)
    return gap, gap == 0


def _distinct(roots: Sequence[Root]) -> list[Root]:
    """An edge may lie across a component, and so have given the same plane again."""
    kept: list[Root] = []
    for root in roots:
        if all(np.isnan(_beside(Planes(each.normal[None], np.zeros(1)), root)[0][0]) for each in kept):
            kept.append(root)
    return kept
