"""What all the pictures share: axes, labels, colours, and curves with error bands."""

from typing import Any

import numpy as np
from matplotlib import cbook, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.lines import Line2D

from fmcjax._problem.grid import Grid
from fmcjax._results.section import Axis

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
VERMILION, BLACK, PURPLE = "#D55E00", "#000000", "#CC79A7"
COLOURS = "#0072B2", VERMILION, "#009E73", BLACK, PURPLE, "#E69F00"
_DASHES = ("-", "--", "-.", ":")
Style = dict[str, Any]  # Keywords for matplotlib.
PHI = r"$\Phi$"
TIME = "$t$"


def axes_or_new(ax: Axes | None, projection: str | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # Whoever brings their own axes needs no back end.

        return pyplot.figure(figsize=(5.0, 3.75), layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {ax!r}. Give the other options by keyword.")
    return ax


def has_map(ax: Axes | None) -> bool:
    return any(isinstance(artist, QuadMesh) for artist in getattr(ax, "collections", ()))


def symbols(letter: str, count: int) -> list[str]:
    """Labels for the components of a vector, numbered from 0 like its array."""
    if letter == "x" and count <= 3:
        return ["$x$", "$y$", "$z$"][:count]
    return [f"${letter}$"] if count == 1 else [f"${letter}_{{{index}}}$" for index in range(count)]


def axis_labels(grid: Grid) -> list[str]:
    """One for each entry of `grid.shape`."""
    return symbols("x" if grid.coordinates is None else "q", len(grid.axes)) + [TIME] * (grid.phases is not None)


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Labels that are already there stay."""
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)


def line_style(defaults: Style, given: Style) -> Style:
    """The caller's keywords over ours, whichever of matplotlib's abbreviations they use."""
    return defaults | cbook.normalize_kwargs(given, Line2D)


def casing(width: float) -> list[patheffects.AbstractPathEffect]:
    """A white edge, so that a line shows on any colour of a map."""
    return [patheffects.withStroke(linewidth=width + 1.4, foreground="white")]


def draw_curve(ax: Axes, x: np.ndarray, y: np.ndarray, stderr: np.ndarray | None, style: Style) -> None:
    """A line unlike those before it, in a band of two standard errors."""
    count = len(ax.lines)
    defaults = {"color": COLOURS[count % len(COLOURS)], "linestyle": _DASHES[count % len(_DASHES)], "linewidth": 1.4}
    (line,) = ax.plot(x, y, **line_style(defaults, style))
    if stderr is not None:
        ax.fill_between(x, y - 2 * stderr, y + 2 * stderr, color=line.get_color(), alpha=0.25, linewidth=0)


def draw_map(ax: Axes, axes: list[Axis], values: np.ndarray, label: str | None, style: Style) -> None:
    """Coloured cells, with a colour bar if there is a `label` for it."""
    # As vectors, thousands of cells make a large file with seams between them.
    defaults: Style = {"cmap": "viridis", "rasterized": True}
    mesh = ax.pcolormesh(axes[0].edges, axes[1].edges, np.ma.masked_invalid(values.T), **defaults | style)
    if label is not None:
        ax.figure.colorbar(mesh, ax=ax, label=label)
