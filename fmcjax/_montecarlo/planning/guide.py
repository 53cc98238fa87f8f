"""A hidden axis for the levels, where the user's coordinates may not lead to the other attractors.

A route can climb far while the coordinates hardly change, and levels drawn on them would never find it. So the levels
also follow the greatest progress towards any neighbouring attractor, or else towards where a survey's walkers went, if
hidden variables had to move with the binned one. The result sums over that axis.
"""

from collections.abc import Sequence

import numpy as np

from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.bins import Guided
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.grid import Grid
from fmcjax._support.snapshot import Snapshot

_MOST_AXES = 3  # With the phase, and the hidden one.
_SIZES = (4, 16, 64)  # The directions are padded to one of these, so that other attractors seldom compile anything.
_BEHIND = 0.9  # An attractor that is this far along the way to a nearer one is reached through it.
_MOVED, _SHARE = 3.0, 0.35  # Hidden variables matter if they move so many widths, and this share of the whole way.
_ALONG = 0.2  # The coordinates lead to an attractor if they leave out less than this of its direction.


def choose_guide(
    well: Well, grid: Grid, attractors: Sequence[Attractor], summits: Sequence[np.ndarray] = ()
) -> np.ndarray | None:
    """Rows that give the progress from `(x, 1)`: 0 at home, and 1 at a neighbour or at one of the `summits`."""
    home, axes = well.attractor, len(grid.axes)
    if grid.coordinates is None or well.system.dim <= axes or axes + (well.system.period is not None) >= _MOST_AXES:
        return None
    units, origin = np.where(well.width > 0, well.width, well.width.max()), home.x.mean(axis=0)
    free = home.free_basis(units)
    binned_rows = well.normals(grid)[:, :-1] * units
    seen = np.linalg.pinv(binned_rows) @ binned_rows
    ways = [(other.x.mean(axis=0) - origin) / units for other in attractors]
    size, near = np.linalg.norm(np.ptp(home.x, axis=0) / units), np.zeros((0, len(units)))
    for way in sorted((way - way @ free.T @ free for way in ways), key=np.linalg.norm):
        if np.linalg.norm(way) > max(float(size), 1) and np.all(near @ way < _BEHIND) and len(near) < _SIZES[-1]:
            near = np.vstack([near, way / (way @ way)])
    near = near[np.linalg.norm(near - near @ seen, axis=1) > _ALONG * np.linalg.norm(near, axis=1)] / units
    if len(near) == 0 and len(summits) and binned_rows.any() and home.kind == "point":
        tops = (np.array(summits) - origin) / units
        tops -= tops @ free.T @ free
        hidden = tops - tops @ seen
        far = np.linalg.norm(hidden, axis=1, keepdims=True)
        matters = np.any(far[:, 0] > np.maximum(_MOVED, _SHARE * np.linalg.norm(tops, axis=1)))
        near = hidden / np.maximum(far, _MOVED) ** 2 / units if matters else near
    if len(near) == 0:
        return None
    rows = np.column_stack([near, -near @ origin])
    return np.resize(rows, (min(count for count in _SIZES if count >= len(rows)), rows.shape[1]))


def guided(grid: Grid, guide: np.ndarray | None) -> Grid:
    """With one more axis, of one cell, which the plan splits as it does any that is too wide."""
    if guide is None or grid.coordinates is None:
        return grid
    coordinates = Snapshot(Guided(grid.coordinates, guide), np.zeros(guide.shape[1] - 1))
    return Grid([*grid.axes, (0.0, 1.0, 1)], grid.phases, coordinates, grid.periodic)
