"""The README's picture: the driven Duffing system, simulated and predicted."""

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

import fmcjax as fmc
from fmcjax._cli.paper.common import BLUE, VERMILION, symbols
from fmcjax._cli.paper.duffing import PHASE_TICKS, TIME

_SCREEN: dict = {"font.family": "DejaVu Sans", "mathtext.fontset": "dejavusans", "font.size": 11, "legend.fontsize": 10}
_RANGE = (-1.38, 0.3)


def draw(staged: fmc.Landscape, plain: fmc.Landscape, theory: fmc.HamiltonianSolution) -> Figure:
    with mpl.rc_context(_SCREEN):
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        left, right = figure.subplots(1, 2)
        D, predicted = staged.D, theory.landscape(staged.D)
        figure.suptitle(rf"$\dot x = x - x^3 + 0.1\,\cos t + \xi(t)$ at noise intensity $D = {D:g}$")

        fmc.plot.landscape(staged, left)
        fmc.plot.level_lines(predicted, left, levels=[0.01, 0.04, 0.08, 0.12, 0.16], linewidths=0.6)
        fmc.plot.switching_lines(theory, left, D=D, label="switching line")
        fmc.plot.paths(theory.escape_path(), left, on=staged, color=VERMILION, label="escape path")
        left.set(xlim=_RANGE, ylabel="phase of the drive")
        left.set_title(r"Simulated $\Phi = -D\,\ln\rho$, under the theory's lines", size=11)
        left.set_yticks(*PHASE_TICKS)
        left.legend(loc="lower left", frameon=True, framealpha=0.95)

        x = staged.grid.centres[0]
        fast, slow, exact = (np.exp(-np.asarray(r.section(t=TIME).phi, float) / D) for r in (staged, plain, predicted))
        right.semilogy(x, slow, color=VERMILION, linewidth=8, alpha=0.45, label="plain Monte Carlo")
        right.plot(x[::3], fast[::3], **symbols(BLUE, "o", 5) | {"mew": 1.1}, label="fast Monte Carlo")
        right.plot(x, exact, color="black", linewidth=1, label="theory, not fitted")
        right.set(xlim=_RANGE, ylim=(1e-21, 10), xlabel="$x$", ylabel=r"$\rho\,/\,\rho_{\max}$")
        right.set_title(f"The density at $t = {TIME}$", size=11)
        right.legend(loc="upper right")
    return figure
