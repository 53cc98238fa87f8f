"""This checkout against another, such as an earlier release: `python benchmarks/side_by_side.py FOLDER`.

The two take turns, each in fresh processes, and use only public names.
"""

import json
import os
import pathlib
import subprocess
import sys
import tempfile

import jax
import numpy as np
from measure import best_time, describe_machine, header, row, timed

import fmcjax as fmc

import known  # isort: skip  `measure` puts it on the path.

KEYS = 4
FIRST_RUN = "-m fmcjax run driven-duffing --D 0.005 --axis -1.8 0.6 240 --phases 64 --out a.npz --plot a.png --quiet"


def stage(name):
    table = known.table(name)
    state = fmc.stages.start(table.model, table.grid, D=table.D, dt=0.01, key=jax.random.key(0))
    for seed in range(5):
        state, _ = fmc.stages.stitch(state, fmc.stages.run_stage(state, jax.random.key(seed), 512))

    def run():
        return fmc.stages.run_stage(state, jax.random.key(5)).steps.sum()

    return 1e9 * best_time(run) / int(run())


def cost(name):
    """From the standard errors, which vary less from key to key than the errors do. The first run compiles."""
    table, costs = known.table(name), []
    for seed in range(KEYS + 1):
        options = {"D": table.D, "key": jax.random.key(seed), "phi_max": table.depth * table.D, "progress": False}
        result, _, cpu = timed(lambda options=options: fmc.simulate(table.model, table.grid, **options))
        costs.append(cpu * np.nanmean(np.asarray(result.log_density_stderr, float)[table.compared] ** 2))
    return np.mean(costs[1:])


def weak_friction():
    """With compilation, and scaled to an error of 6%."""
    model, grid = fmc.models.inertial_duffing(0.02), fmc.Grid([(-1.7, 1.7, 68), (-1.1, 1.1, 44)])
    result, _, cpu = timed(lambda: fmc.simulate(model, grid, D=0.02 / 60, key=jax.random.key(0), progress=False))
    return cpu * max(result.log_rate_stderr / 0.06, 1) ** 2


def first_run():
    with tempfile.TemporaryDirectory() as folder:
        runs = [timed(lambda: subprocess.check_call([sys.executable, *FIRST_RUN.split()], cwd=folder)) for _ in "123"]
    return np.median([seconds for _, seconds, _ in runs])


CASES = {
    "The README's first run, seconds": first_run,
    "A stage of driven Duffing, ns a step": lambda: stage("driven_duffing_D0.005"),
    "A stage of Van der Pol, ns a step": lambda: stage("van_der_pol_eta0.25"),
    "Error² × CPU seconds: driven Duffing": lambda: cost("driven_duffing_D0.005"),
    "Error² × CPU seconds: Van der Pol, η = 0.25": lambda: cost("van_der_pol_eta0.25"),
    "Error² × CPU seconds: Van der Pol, η = 0.5": lambda: cost("van_der_pol_eta0.5"),
    "Friction 0.02, CPU seconds for the rate to 6%": weak_friction,
}


def measured(name, checkout):
    environment = os.environ | {"PYTHONPATH": str(pathlib.Path(checkout).resolve())}
    return json.loads(subprocess.check_output([sys.executable, __file__, name], env=environment))


if __name__ == "__main__":
    if sys.argv[1] in CASES:
        print(float(CASES[sys.argv[1]]()))
    else:
        describe_machine()
        header("Case", "This", "The other", "Ratio")
        for name in CASES:
            if any(part in name for part in sys.argv[2:] or [""]):
                ours, theirs = (measured(name, folder) for folder in (pathlib.Path(__file__).parents[1], sys.argv[1]))
                row(name, ours, theirs, ours / theirs)
