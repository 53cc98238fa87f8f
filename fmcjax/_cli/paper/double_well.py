"""Figure 1: the double well by the paper's own procedure."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fmcjax as fmc
from fmcjax._cli.paper.common import BLUE, VERMILION, Simulate, column, inset, plain_run, symbols

D = 0.005
# The barrier is 50 D high, so a step of 4 D takes the paper's 13 pieces.
LEVELS = (4 * D, 6 * D)
# The cells resolve the artefact, which is one kick wide. The kicks are shorter than the way between the two levels.
GRID, DT = fmc.Grid([(-1.5, 0.5, 1600)]), 0.005


def compute(simulate: Simulate) -> tuple[fmc.Landscape, fmc.Landscape]:
    model = fmc.models.double_well()
    staged = simulate(model, GRID, D=D, levels=LEVELS, reinjection="analytic", phi_max=0.25, dt=DT, effort=2e7)
    return staged, plain_run(simulate, model, staged)


def draw(staged: fmc.Landscape, plain: fmc.Landscape) -> Figure:
    figure = column()
    ax, x = figure.add_subplot(), staged.grid.centres[0]
    pieces: Any = staged.pieces
    first, second = np.asarray(pieces.phi[:2] + pieces.shift[:2, None])
    right = x > -1
    known = right & np.isfinite(staged.phi) & (x < -0.5)
    x_i, x_f = np.interp(pieces.levels[1], staged.phi[known], x[known])
    # The second piece is drawn higher than it belongs, so that the artefact at its foot can be seen.
    low, high = right & (first < 8 * D), right & (second < 11 * D)
    ax.plot(x[low][::3], first[low][::3], **symbols(BLUE, "o", 2.6))
    ax.plot(x[high], second[high] + 2 * D, color=VERMILION, linewidth=1.2)
    merged = pieces.levels[1, 1]
    ax.annotate("", (x_f, merged), (x_f, merged + 2 * D), arrowprops={"arrowstyle": "->", "linewidth": 0.6})
    for name, place, level in zip("if", (x_i, x_f), pieces.levels[1], strict=True):
        ax.plot([-1, place, place], [level, level, 0], color="0.4", linewidth=0.5, linestyle=":")
        ax.annotate(rf"$\Phi_{name}$", (-1, level), (4, 3), textcoords="offset points")
        ax.annotate(f"$x_{name}$", (place, 0), (2, 8), textcoords="offset points")
    ax.text(-0.89, 0.005, r"$\Phi_1$", color=BLUE)
    ax.text(-0.74, 0.054, r"$\Phi_2$", color=VERMILION)
    ax.set(xlim=(-1, -0.71), ylim=(0, 0.09), xlabel="$x$", ylabel=r"$\Phi$")

    whole = inset(ax, (0.15, 0.57, 0.5, 0.4))
    whole.plot(x[::30], staged.phi[::30], **symbols(BLUE, "o", 2.4), label=f"{len(pieces.shift)} pieces")
    whole.plot(x, plain.phi, color=VERMILION, linewidth=2.2, label="plain")
    whole.plot(x, (x**2 - 1) ** 2 / 4, color="black", linewidth=0.6, label="$U(x)$")
    whole.set(xlim=(-1, 0), ylim=(0, 0.27), xlabel="$x$", ylabel=r"$\Phi$")
    whole.legend(fontsize=7, loc="lower right", handlelength=1.2, borderaxespad=0.2)
    return figure
