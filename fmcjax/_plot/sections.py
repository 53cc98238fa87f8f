"""Φ along one line, whole or piece by piece."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fmcjax._plot.style import COLOURS, PHI, axes_or_new, axis_labels, draw_curve, label_axes, line_style
from fmcjax._results.landscape import Landscape
from fmcjax._results.section import field_axes, interpolate, section_points
from fmcjax._support.checks import require
from fmcjax._support.types import Numbers


def section(
    result: Landscape, ax: Axes | None = None, *, t: float | None = None, line: Numbers | None = None, **style: Any
) -> Axes:
    """`result.section(t=t, line=line)` in a band of two standard errors, against the first variable that changes.

    >>> import numpy as np, fmcjax as fmc
    >>> slope = fmc.Landscape(grid=fmc.Grid([(0, 1, 4)] * 2), D=0.1, log_density=np.tri(4), solver="theory")
    >>> fmc.plot.section(slope, line=[(0.5, 0), (0.5, 1)]).get_xlabel()
    '$y$'
    """
    require("result", result, Landscape)
    points, phi, stderr = result.section(t=t, line=line)
    position, label = _abscissa(result, points)
    ax = axes_or_new(ax)
    draw_curve(ax, position, phi, stderr, {"label": result.solver} | style)
    label_axes(ax, label, PHI)
    return ax


def pieces(
    result: Landscape,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    line: Numbers | None = None,
    stages: Iterable[int] | None = None,
    shifted: bool = True,
    **style: Any,
) -> Axes:
    """A section of what each stage of a simulation saw: bold from its own level to the next stage's, faint elsewhere.

    Args:
        result: A landscape from `simulate`.
        ax: Where to draw.
        t: As for `section`.
        line: As for `section`.
        stages: Which stages to draw, counted from 0. The default is all.
        shifted: Whether each piece is moved to its place on the landscape, or starts from 0 as it was measured.
        style: For `plot`.

    >>> import jax, fmcjax as fmc
    >>> grid = fmc.Grid([(-1.8, 0.5, 115)])
    >>> result = fmc.simulate(fmc.models.double_well(), grid, D=0.05, key=jax.random.key(0), progress=False)
    >>> ax = fmc.plot.pieces(result, stages=[0, 1])
    """
    require("result", result, Landscape)
    if result.pieces is None:
        raise ValueError(f"This landscape is from {result.solver}, and has no pieces. They come from simulate.")
    own, shifts, levels = (np.asarray(part) for part in (result.pieces.phi, result.pieces.shift, result.pieces.levels))
    stages = range(len(own)) if stages is None else list(stages)
    if any(stage not in range(-len(own), len(own)) for stage in stages):
        raise ValueError(f"stages must be from 0 to {len(own) - 1}, got {stages}.")
    points = section_points(result.grid, result.period, t, line)
    position, label = _abscissa(result, points)
    ax = axes_or_new(ax)
    for stage in stages:
        phi = interpolate(own[stage], field_axes(result.grid, result.period), points)
        low = levels[stage, 1]
        high = levels[levels[:, 1] > low, 1].min(initial=np.inf)
        bold = (low <= phi + shifts[stage]) & (phi + shifts[stage] <= high)
        phi += shifts[stage] * shifted
        look = line_style({"color": COLOURS[stage % len(COLOURS)], "linewidth": 2.0, "label": f"stage {stage}"}, style)
        ax.plot(position, phi, **line_style(look, {"linewidth": 0.7, "alpha": 0.6, "label": None}))
        ax.plot(position, np.where(bold, phi, np.nan), **look)
    label_axes(ax, label, PHI)
    return ax


def _abscissa(result: Landscape, points: np.ndarray) -> tuple[np.ndarray, str]:
    if points.ndim != 2:
        raise ValueError(f"At one time, {result.grid} is not a line. Give line too, or use plot.landscape for a map.")
    index = int(np.argmax(points[0] != points[-1]))
    return points[:, index], axis_labels(result.grid)[index]
