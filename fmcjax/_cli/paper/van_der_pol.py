"""Figure 4: the inverted Van der Pol oscillator along x = y."""

import numpy as np
from matplotlib.figure import Figure

import fmcjax as fmc
from fmcjax._cli.paper.common import COLOURS, Simulate, column, key_line, symbols

D = 0.01
# For each η, a grid that holds the unstable cycle and a depth that lies beyond it.
CASES = {
    0.25: (fmc.Grid([(-2.6, 2.6, 130), (-3.2, 3.2, 160)]), 0.52),
    0.5: (fmc.Grid([(-2.6, 2.6, 130), (-3.6, 3.6, 180)]), 0.74),
}
Solutions = dict[float, tuple[fmc.Landscape, fmc.HamiltonianSolution]]


def compute(simulate: Simulate) -> Solutions:
    solutions = {}
    for eta, (grid, phi_max) in CASES.items():
        model = fmc.models.inverted_van_der_pol(eta)
        solutions[eta] = simulate(model, grid, D=D, phi_max=phi_max), fmc.solve_hamiltonian(model, grid)
    return solutions


def draw(solutions: Solutions) -> Figure:
    figure = column()
    ax = figure.add_subplot()
    for (eta, (result, theory)), colour, marker in zip(solutions.items(), COLOURS, "oD", strict=False):
        line = [(0, 0), (1.7, 1.7)]
        points, phi, _ = result.section(line=line)
        amplitude = np.hypot(*points.T)
        ax.plot(amplitude[::2], phi[::2], **symbols(colour, marker), label=rf"$\eta = {eta:g}$")
        ax.plot(amplitude, theory.landscape(result.D).section(line=line).phi, color=colour, linewidth=0.8)
        ax.plot(amplitude, theory.action_at(points), color=colour, linewidth=0.8, linestyle="--")
    theories = [key_line(f"theory, $D = {D:g}$"), key_line("theory, $D = 0$", "--")]
    ax.legend(handles=[*ax.get_legend_handles_labels()[0], *theories], loc="lower right")
    ax.set(xlim=(0, amplitude[-1]), ylim=(0, None), xlabel="amplitude $A$ along $x = y$", ylabel=r"$\Phi$")
    return figure
