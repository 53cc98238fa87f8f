"""Figures 2 and 3: the driven Duffing system."""

from collections.abc import Sequence

import contourpy
import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D
from scipy.integrate import solve_ivp

import fmcjax as fmc
from fmcjax._cli.paper.common import COLOURS, Simulate, column, inset, key_line, symbols

MODEL = fmc.models.driven_duffing(A=0.1, omega=1.0)
GRID = fmc.Grid([(-1.8, 0.6, 240)], phases=64)
TIME = 4.1
PHASE_TICKS = (0, np.pi, 2 * np.pi), ("0", r"$\pi$", r"$2\pi$")


def compute(simulate: Simulate) -> tuple[list[fmc.Landscape], fmc.HamiltonianSolution]:
    """The simulations, from the weakest noise up, and the theory."""
    results = [simulate(MODEL, GRID, D=0.005, phi_max=0.24, level_gap=0.021, effort=4e7)]  # The paper's 12 pieces.
    results += [simulate(MODEL, GRID, D=D, phi_max=phi_max, effort=2e7) for D, phi_max in ((0.01, 0.26), (0.02, 0.3))]
    return results, fmc.solve_hamiltonian(MODEL, GRID)


def boundary(t: np.ndarray) -> np.ndarray:
    """The unstable orbit that bounds the basin, at increasing times. It attracts when time runs backwards."""
    motion = solve_ivp(
        lambda t, x: MODEL.drift(x, t, MODEL.params), (t[-1] + 20, t[0]), [0.0], t_eval=t[::-1], rtol=1e-5, atol=1e-7
    )
    return motion.y[0, ::-1]


def draw_surface(result: fmc.Landscape) -> Figure:
    figure = column(2.6)
    ax: Axes3D = figure.add_subplot(projection="3d", computed_zorder=False)
    fmc.plot.surface(result, ax, rcount=120, ccount=32, edgecolor=(0, 0, 0, 0.3), linewidth=0.15, antialiased=True)
    t = _phases(result)
    lines = contourpy.contour_generator(result.grid.centres[0], t, np.asarray(result.phi).T)
    for multiple, linestyle in ((3, "-"), (5, "--")):
        level = multiple * result.D
        for index, line in enumerate(lines.lines(level)):
            label = None if index else rf"$\Phi = {multiple}D$"
            ax.plot(*np.asarray(line).T, level, color=COLOURS[1], linestyle=linestyle, linewidth=0.9, label=label)
    ax.view_init(elev=38, azim=-100)
    ax.set_box_aspect((1.5, 1.1, 0.8), zoom=1.05)
    ax.grid(False)
    ax.set_xticks([-1.5, -1, -0.5, 0, 0.5])
    ax.set_zticks([0, 0.1, 0.2])
    ax.set_yticks(*PHASE_TICKS)
    ax.tick_params(pad=-1)
    ax.xaxis.labelpad = ax.yaxis.labelpad = ax.zaxis.labelpad = -4
    ax.legend(loc="upper center", ncols=2)
    return figure


def draw_sections(results: Sequence[fmc.Landscape], theory: fmc.HamiltonianSolution) -> Figure:
    figure = column(3.2)
    ax = figure.add_subplot()
    small = inset(ax, (0.62, 0.12, 0.35, 0.4))
    x, t = theory.grid.centres[0], _phases(results[0])
    edge = boundary(t)
    for result, colour, marker in zip(results, COLOURS, "Do^", strict=True):
        predicted = theory.landscape(result.D)
        ax.plot(x[::3], result.section(t=TIME).phi[::3], **symbols(colour, marker), label=f"$D = {result.D:g}$")
        ax.plot(x, predicted.section(t=TIME).phi, color=colour, linewidth=0.8)
        small.plot(t[::2], _along(result, edge)[::2], **symbols(colour, marker, 2.2))
        small.plot(t, _along(predicted, edge), color=colour, linewidth=0.6)
    ax.plot(x, theory.action_at(x, t=TIME), color="black", linewidth=0.8, linestyle="--")
    entries = [*ax.get_legend_handles_labels()[0], key_line("theory"), key_line("theory, $D = 0$", "--")]
    ax.legend(handles=entries, loc="upper left")
    ax.set(xlim=(-1.2, 0.3), ylim=(0, 0.29), xlabel="$x$", ylabel=rf"$\Phi(x, t = {TIME})$")
    small.set(xlim=(0, results[0].period), xlabel="$t$", ylabel=r"$\Phi$ on the boundary")
    small.set_xticks(*PHASE_TICKS)
    return figure


def _along(result: fmc.Landscape, orbit: np.ndarray) -> list[float]:
    """Φ at one place for each phase."""
    x = result.grid.centres[0]
    return [np.interp(place, x, phi) for place, phi in zip(orbit, np.asarray(result.phi).T, strict=True)]


def _phases(result: fmc.Landscape) -> np.ndarray:
    count = result.grid.shape[-1]
    return (np.arange(count) + 0.5) / count * 2 * np.pi
