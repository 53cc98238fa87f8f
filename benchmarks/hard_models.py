"""Stiff, weakly damped and many-dimensional models, with default settings. Each case runs in a process of its own.

Names on the command line choose the cases that hold them.
"""

import subprocess
import sys

import jax
import jax.numpy as jnp
from measure import describe_machine, header, peak_megabytes, row, timed

# isort: split
from fokker_planck.test_escape import fitzhugh_nagumo
from hard_models import LORENZ, TWISTED_VALLEY, ring
from rays.test_stiff import mueller_brown

import fmcjax as fmc

WEAK = fmc.models.inertial_duffing(0.02)
WEAK_GRID = fmc.Grid([(-1.7, 1.7, 68), (-1.1, 1.1, 44)])


def sampled(model, grid, D):
    result = fmc.simulate(model, grid, D=D, key=jax.random.key(0), progress=False)
    return f"{result.log_rate:.3f} ± {result.log_rate_stderr:.3f}, {result.settings['scheme']}", result.converged


def least_action(model):
    path = fmc.optimal_path(model, progress=False)
    return f"{path.action:.7g}", path.converged


def rays():
    model = fmc.Model(lambda x, t, _: -jax.grad(mueller_brown)(x), [-0.558, 1.442])
    theory = fmc.solve_hamiltonian(model, fmc.Grid([(-1.5, 1.2, 54), (-0.4, 2.0, 48)]), progress=False)
    return f"{theory.barrier:.7g}", theory.converged


def on_a_grid(model, grid, D):
    result = fmc.solve_fokker_planck(model, grid, D=D, progress=False)
    return f"{result.log_rate:.3f}", result.converged


# Each with what is known of it. EK is Eyring and Kramers' limit, which a rate can miss by about 5 D / barrier.
CASES = {
    "Rate: Allen–Cahn, 64 sites, on the mean, D = 0.06": (
        lambda: sampled(fmc.models.allen_cahn(64), fmc.Grid([(-1.5, 0.6, 84)], coordinates=jnp.mean), 0.06),
        "−16.21 (EK)",
    ),
    "Rate: twisted valley, on x₀, D = 0.0125": (
        lambda: sampled(TWISTED_VALLEY, fmc.Grid([(-1.7, 0.6, 92)], coordinates=lambda x: x[0]), 0.0125),
        "−21.18 (EK)",
    ),
    "Rate: ring of 8, on the mean, D = 0.04": (
        lambda: sampled(ring(), fmc.Grid([(-1.5, 0.85, 94)], coordinates=jnp.mean), 0.04),
        "−8.4 to −8.75",
    ),
    "Rate: friction 0.02, D = 0.02 / 60": (lambda: sampled(WEAK, WEAK_GRID, 0.02 / 60), "−17.35 (Mel'nikov)"),
    "Action: Allen–Cahn, 64 sites": (lambda: least_action(fmc.models.allen_cahn(64)), "0.932875"),
    "Action: Allen–Cahn, 256 sites": (lambda: least_action(fmc.models.allen_cahn(256)), "0.932974"),
    "Action: twisted valley": (lambda: least_action(TWISTED_VALLEY), "0.25"),
    "Action: friction 0.02": (lambda: least_action(WEAK), "0.005"),
    "Action: Lorenz, ρ = 20": (lambda: least_action(LORENZ), ""),
    "Rays: Müller–Brown": (rays, "106.035"),
    "Grid solver: stiff FitzHugh–Nagumo, D = 0.003": (
        lambda: on_a_grid(
            fmc.Model(fitzhugh_nagumo, [-0.8, -0.3], 100.0), fmc.Grid([(-1.5, 1.5, 60), (-0.8, 0.8, 40)]), 0.003
        ),
        "−12.98 ± 0.04 (sampled)",
    ),
    "Grid solver: friction 0.02": (lambda: on_a_grid(WEAK, WEAK_GRID, 0.02 / 60), "−17.35 (Mel'nikov)"),
}

if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1] in CASES:
        solve, known = CASES[sys.argv[1]]
        (value, converged), seconds, cpu = timed(solve)
        row(sys.argv[1], value + ", not converged" * (not converged), known, seconds, cpu, peak_megabytes())
    else:
        describe_machine()
        header("Case", "Result", "Known", "Seconds", "CPU seconds", "Peak MB")
        for name in CASES:
            if any(part in name for part in sys.argv[1:] or [""]):
                subprocess.run([sys.executable, __file__, name], check=True)
