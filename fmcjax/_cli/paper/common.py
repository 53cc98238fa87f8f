"""What the figures share: their look, and plain Monte Carlo to compare with."""

from collections.abc import Callable
from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import fmcjax as fmc

Simulate = Callable[..., fmc.Landscape]

# Okabe and Ito's colours, each with a marker of its own so that the figures also read in grey.
COLOURS = BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
JOURNAL: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 1.8,
    "legend.labelspacing": 0.3,
    "axes.linewidth": 0.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # Journals refuse the default, Type 3.
}


def column(height: float = 2.9) -> Figure:
    """A figure as wide as one column of a journal."""
    return Figure(figsize=(3.4, height), layout="constrained")


def symbols(colour: str, marker: str, size: float = 3.2) -> dict[str, Any]:
    """The style of simulated points: open, so that a theory's curve shows through them."""
    return {"color": colour, "marker": marker, "ms": size, "mfc": "none", "mew": 0.6, "linestyle": "none"}


def inset(ax: Axes, bounds: tuple[float, float, float, float]) -> Axes:
    small = ax.inset_axes(bounds)
    small.tick_params(labelsize=7, length=2, pad=2)
    for axis in (small.xaxis, small.yaxis):
        axis.label.set_fontsize(8)
        axis.labelpad = 1
    return small


def key_line(label: str, linestyle: Literal["-", "--"] = "-") -> Line2D:
    """A legend's entry for curves of one kind and several colours."""
    return Line2D([], [], color="black", linewidth=0.8, linestyle=linestyle, label=label)


def plain_run(simulate: Simulate, model: fmc.Model, staged: fmc.Landscape) -> fmc.Landscape:
    """Plain Monte Carlo with the grid and the time step of a staged run, and no fewer walker-steps."""
    return simulate(model, staged.grid, D=staged.D, reinjection="none", dt=staged.settings["dt"], effort=staged.steps)
