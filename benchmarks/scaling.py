"""Compilation, time and memory: as the problem grows, and for each solver. Each case runs in a process of its own."""

import signal
import subprocess
import sys
import time
from subprocess import DEVNULL

import jax
import jax.numpy as jnp
import numpy as np
from measure import describe_machine, header, peak_megabytes, row, timed

import fmcjax as fmc

import known  # isort: skip  `measure` puts it on the path.


def duffing(cells=240, phases=64, D=0.005, **options):
    grid = fmc.Grid([(-1.8, 0.6, cells)], phases=phases)
    return simulate(fmc.models.driven_duffing(), grid, D, **{"phi_max": 0.25, "effort": 4e6} | options)


def simulate(model, grid, D, **options):
    return lambda: fmc.simulate(model, grid, D=D, key=jax.random.key(0), progress=False, **options)


def polynomial_well(x, t, c):
    return c[0] + c[1] * x + c[2] * x**2 + c[3] * x**3


def well(**options):
    model = fmc.Model(polynomial_well, [-1.0], (0.0, 1.0, 0.0, -1.0))
    return simulate(model, fmc.Grid([(-1.8, 0.6, 240)]), 0.01, **options)


def chain(units):
    model = fmc.Model(lambda x, t, _: -x + 0.5 * (jnp.roll(x, 1) - x), np.zeros(units))
    grid = fmc.Grid([(-(units**-0.5), units**-0.5, 60)], coordinates=jnp.mean)
    return simulate(model, grid, 0.01, phi_max=0.04, effort=4e6)


def other_solver(solve, name):
    table = known.table(name)
    if solve is fmc.solve_hamiltonian:
        return lambda: solve(table.model, table.grid).landscape(table.D)
    return lambda: solve(table.model, table.grid, D=table.D)


CASES = {
    "driven Duffing, D = 0.005": duffing,
    "10 × the steps": lambda: duffing(effort=4e7),
    "10 × the cells": lambda: duffing(cells=1200, phases=128),
    "10 × the walkers": lambda: duffing(walkers=81920),
    "10 × the stages": lambda: duffing(level_gap=0.001),
    "double well, D = 0.01": lambda: well(effort=1e7),
    "with 4 sensitivities": lambda: well(effort=1e7, sensitivities=True),
    "chain of 32": lambda: chain(32),
    "chain of 128": lambda: chain(128),
}
for name in ("driven_duffing_D0.005", "van_der_pol_eta0.25", "van_der_pol_eta0.5"):
    for solve in (fmc.solve_hamiltonian, fmc.solve_fokker_planck):
        CASES[f"{solve.__name__}, {name}"] = lambda solve=solve, name=name: other_solver(solve, name)


def measure_case(name):
    compiling = []

    def note(event, seconds, **_):
        if "/compile/" in event:
            compiling.append((time.perf_counter() - seconds, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(note)
    result, seconds, _ = timed(CASES[name]())
    # Tracing nests and threads overlap, so count the time covered and not the sum.
    covered, reached = 0.0, 0.0
    for start, end in sorted(compiling):
        covered, reached = covered + max(end - max(start, reached), 0), max(reached, end)
    steps = (float(result.steps), 1e9 * (seconds - covered) / result.steps) if result.steps else ("", "")
    row(name, seconds, covered, *steps, peak_megabytes())


def longest_wait_after_ctrl_c():
    """Interrupt the README's run while it compiles, surveys and climbs, and wait for the process to end."""
    command = [sys.executable, "-m", "fmcjax", "run", "driven-duffing", "--D", "0.005", "--quiet"]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job would pass on that it ignores this.
    waits = []
    for moment in np.arange(2.0, 9.0, 0.5):
        with subprocess.Popen([*command, "--axis", "-1.8", "0.6", "240", "--phases", "64"], stderr=DEVNULL) as run:
            time.sleep(moment)
            run.send_signal(signal.SIGINT)
            waits.append(timed(run.wait)[1])
    return max(waits)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure_case(sys.argv[1])
    else:
        describe_machine()
        header("Case", "Seconds", "Of which compiling", "Walker-steps", "ns a step", "Peak MB")
        for name in CASES:
            subprocess.run([sys.executable, __file__, name], check=True)
        print(f"\nCtrl-C took at most {longest_wait_after_ctrl_c():.2g} s.")
