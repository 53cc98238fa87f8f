"""Whole fields: Φ as a curve, a map, a surface or level lines, and the residuals of a comparison."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

from fmcjax._plot.style import BLACK, PHI, axes_or_new, draw_curve, draw_map, has_map, label_axes
from fmcjax._plot.view import Cuts, Shown, View
from fmcjax._results.comparison import Comparison
from fmcjax._results.landscape import Landscape
from fmcjax._results.section import interpolate
from fmcjax._support.checks import positive_number, require

_RESIDUAL = r"$\Delta \ln \rho$"


def landscape(
    result: Landscape,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    axes: Shown = None,
    at: Cuts = None,
    phi_max: float | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Φ as a curve, in a band of two standard errors, or as a map, hatched where the theory is unreliable.

    Args:
        result: A landscape from any solver.
        ax: Where to draw.
        t: Cut a grid with phases at this time.
        axes: The one or two axes to show, counted from 0 with the phases last; by default the first that are not cut.
            The density is summed over the known cells of any that are neither shown nor cut.
        at: Cut other axes at these values, such as `{2: 0.0}` for the plane z = 0.
        phi_max: Leave out the cells above this.
        colorbar: Whether a map gets a colour bar.
        style: For `plot` or `pcolormesh`.

    >>> import numpy as np, fmcjax as fmc
    >>> cube = fmc.Landscape(grid=fmc.Grid([(0, 1, 4)] * 3), D=0.1, log_density=np.zeros((4, 4, 4)), solver="theory")
    >>> fmc.plot.landscape(cube, at={1: 0.5}).get_ylabel()
    '$z$'
    """
    view, phi, stderr = _seen(result, axes, at, t, phi_max)
    ax = axes_or_new(ax)
    if phi.ndim == 1:
        draw_curve(ax, view.axes[0].centres, phi, stderr, {"label": result.solver} | style)
        label_axes(ax, view.labels[0], PHI)
        return ax
    draw_map(ax, view.axes, phi, PHI if colorbar else None, style)
    if result.unreliable is not None:
        marked = (view.cut(result.unreliable, extend=False).mean(axis=-1) >= 0.5) & np.isfinite(phi)
        if marked.any() and min(marked.shape) > 1:
            centres = (axis.centres for axis in view.axes)
            hatching = ax.contourf(*centres, marked.T * 1.0, [0.5, 1.5], colors="none", hatches=["///"])
            hatching.set(edgecolor=(1, 1, 1, 0.45), linewidth=0)
            if hasattr(hatching, "set_hatchcolor"):  # Before matplotlib 3.11, hatches take the colour of the edge.
                hatching.set_hatchcolor((1, 1, 1, 0.45))
    label_axes(ax, *view.labels)
    return ax


def surface(
    result: Landscape,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    axes: Shown = None,
    at: Cuts = None,
    phi_max: float | None = None,
    **style: Any,
) -> Axes:
    """Φ as a surface over two axes, on an `ax` made with `projection="3d"`. The options are those of `landscape`.

    >>> import numpy as np, fmcjax as fmc
    >>> slope = fmc.Landscape(grid=fmc.Grid([(0, 1, 4)] * 2), D=0.1, log_density=np.tri(4), solver="theory")
    >>> fmc.plot.surface(slope).name
    '3d'
    """
    view, phi, _ = _seen(result, axes, at, t, phi_max)
    _require_plane("A surface", view)
    space: Axes3D = axes_or_new(ax, "3d")
    if space.name != "3d":
        raise ValueError("A surface needs three-dimensional axes: figure.add_subplot(projection='3d').")
    x, y = np.meshgrid(*(axis.centres for axis in view.axes), indexing="ij")
    defaults = {"cmap": "viridis", "rcount": 256, "ccount": 256, "linewidth": 0, "antialiased": False}
    space.plot_surface(x, y, phi, **defaults | {"rasterized": True} | style)
    label_axes(space, *view.labels)
    space.set_zlabel(PHI)
    space.set_box_aspect(None, zoom=0.88)  # Layout engines leave no room for the label of the third axis.
    space.locator_params(nbins=5)
    return space


def level_lines(
    result: Landscape,
    ax: Axes | None = None,
    *,
    levels: Sequence[float] | float | None = None,
    t: float | None = None,
    axes: Shown = None,
    at: Cuts = None,
    **style: Any,
) -> Axes:
    """Lines of constant Φ, alone or over a map. `levels` are values of Φ; the rest is as for `landscape`.

    >>> import numpy as np, fmcjax as fmc
    >>> slope = fmc.Landscape(grid=fmc.Grid([(0, 1, 4)] * 2), D=0.1, log_density=6 * np.tri(4), solver="theory")
    >>> ax = fmc.plot.level_lines(slope, slope.plot(), levels=[3 * slope.D, 5 * slope.D])
    """
    view, phi, _ = _seen(result, axes, at, t, None)
    _require_plane("A level line", view)
    ax = axes_or_new(ax)
    over_a_map = has_map(ax)
    colours = {} if "cmap" in style else {"colors": "white" if over_a_map else BLACK}
    style = {"linewidths": 0.8} | colours | style
    # The lowest round value is left out, since it would be a dot at the minimum.
    heights = MaxNLocator(8).tick_values(np.nanmin(phi), np.nanmax(phi))[1:] if levels is None else np.unique(levels)
    lines = ax.contour(*(axis.centres for axis in view.axes), np.ma.masked_invalid(phi.T), heights, **style)
    if not over_a_map:  # With no colour bar to read, the lines carry their values.
        ax.clabel(lines, fmt="%.3g", fontsize="small", manual=_roomiest_places(view, phi, lines.get_paths()))
    label_axes(ax, *view.labels)
    return ax


def residuals(
    comparison: Comparison,
    ax: Axes | None = None,
    *,
    t: float | None = None,
    axes: Shown = None,
    at: Cuts = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """The difference in `log_density` from `compare`, as a curve in a band of two standard errors or as a map.

    The options are those of `landscape`. Along an axis that is neither shown nor cut, the largest difference is shown.

    >>> import numpy as np, fmcjax as fmc
    >>> flat = fmc.Landscape(grid=fmc.Grid([(0, 1, 4)]), D=0.1, log_density=np.zeros(4), solver="theory")
    >>> ax = fmc.plot.residuals(fmc.compare(flat, flat))
    """
    require("comparison", comparison, Comparison)
    view = View(comparison.grid, comparison.period, axes, at, t)
    behind = view.cut(comparison.difference)
    largest = np.nan_to_num(np.abs(behind), nan=-1).argmax(axis=-1, keepdims=True)
    difference = np.take_along_axis(behind, largest, -1)[..., 0]
    ax = axes_or_new(ax)
    if difference.ndim == 1:
        stderr = None
        if comparison.stderr is not None:
            stderr = np.take_along_axis(view.cut(comparison.stderr, extend=False), largest, -1)[..., 0]
        draw_curve(ax, view.axes[0].centres, difference, stderr, style)
        ax.hlines(0, view.axes[0].low, view.axes[0].high, colors="0.5", linewidths=0.6, zorder=1)
        label_axes(ax, view.labels[0], _RESIDUAL)
        return ax
    limit = np.nan_to_num(np.abs(difference)).max() or 1.0
    limits = {} if "norm" in style else {"vmin": -limit, "vmax": limit}
    # The middle of this map is grey, so that agreement does not look like a blank.
    draw_map(ax, view.axes, difference, _RESIDUAL if colorbar else None, {"cmap": "coolwarm"} | limits | style)
    label_axes(ax, *view.labels)
    return ax


def _seen(
    result: Landscape, axes: Shown, at: Cuts, t: float | None, phi_max: float | None
) -> tuple[View, np.ndarray, np.ndarray | None]:
    require("result", result, Landscape)
    view = View(result.grid, result.period, axes, at, t)
    phi, stderr = view.phi(result)
    if phi_max is not None:
        phi[phi > positive_number("phi_max", phi_max)] = np.nan
    return view, phi, stderr


def _roomiest_places(view: View, phi: np.ndarray, lines: Sequence[Path]) -> list[np.ndarray]:
    """A gentle place on each line. Left to itself, matplotlib piles labels on top of one another on steep walls."""
    slope = np.hypot(*(rise * cells for rise, cells in zip(np.gradient(phi), phi.shape, strict=True)))
    margin = np.maximum(np.array(phi.shape) // 12, 1)
    inner = np.pad(slope[margin[0] : -margin[0], margin[1] : -margin[1]], margin[:, None], constant_values=np.nan)
    points = [np.asarray(line.vertices) for line in lines]
    slopes = [interpolate(inner, view.axes, vertices, extend=False) for vertices in points]
    return [p[np.nanargmin(s)] for p, s in zip(points, slopes, strict=True) if np.isfinite(s).any()]


def _require_plane(what: str, view: View) -> None:
    if len(view.axes) != 2:
        raise ValueError(f"{what} needs two axes, and there is one. Use plot.landscape for a curve.")
