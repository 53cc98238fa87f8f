"""Squared error times cost on the paper's systems, and the saving over plain Monte Carlo."""

import warnings

import jax
import numpy as np
from measure import describe_machine, header, row, timed
from scipy.special import logsumexp

import fmcjax as fmc

import known  # isort: skip  `measure` puts it on the path.

KEYS = {"double_well_D0.005": 24, "driven_duffing_D0.005": 12, "van_der_pol_eta0.25": 24, "van_der_pol_eta0.5": 6}
PLAIN_STEPS = {0.04: 5e7, 0.02: 5e8}


def simulate(table, seed, **options):
    return fmc.simulate(table.model, table.grid, D=table.D, key=jax.random.key(seed), progress=False, **options)


def double_well():
    """From the well to the barrier, against the closed form."""
    grid, D = fmc.Grid([(-1.8, 0.5, 115)]), 0.005
    exact, (x,) = known.cell_average(known.double_well_with_escape(D, 0.5), grid), grid.centres
    return known.Table(fmc.models.double_well(), grid, D, exact, 51, (x > -1) & (x < 0), None)


def default_runs():
    header("Table", "rms error", "Worst of the keys", "Walker-steps", "Error² × steps", "Within 2 s.e.", "Seconds")
    for name, keys in KEYS.items():
        table, runs = known.table(name) if name in known.TABLES else double_well(), []
        for seed in range(keys):
            result, seconds, _ = timed(lambda t=table, s=seed: simulate(t, s, phi_max=t.depth * t.D))
            errors = np.asarray(result.log_density - table.log_density)[table.compared]
            inside = np.mean(np.abs(errors) < 2 * np.asarray(result.log_density_stderr)[table.compared])
            runs.append((np.nanmean(errors**2), result.steps, inside, seconds))
        squares, steps, inside, seconds = np.array(runs, float).T
        cost = np.mean(squares * steps)
        row(name, squares.mean() ** 0.5, squares.max() ** 0.5, steps.mean(), cost, inside.mean(), np.median(seconds))


def saving(keys=40):
    """The probability of |x| < 0.05, around the boundary of attraction, averaged over the period.

    Plain Monte Carlo is run where it can be. At any D, it sees that region once in each of its rare visits, so its
    relative variance is at least one over their number; they come at about twice the escape rate, since half turn back.
    """
    header("D", "Staged: variance × CPU s", "Plain, measured", "Plain, lower bound", "Saving", "Paper's estimate")
    table = known.table("driven_duffing_D0.02")._replace(grid=fmc.Grid([(-1.8, 0.6, 120)]))
    near = np.abs(table.grid.centres[0]) < 0.05

    def cost(D, **options):
        runs = [timed(lambda s=seed: simulate(table._replace(D=D), s, **options)) for seed in range(keys)]
        logs = [logsumexp(np.asarray(result.log_density, float)[near]) for result, _, _ in runs]
        cpu = np.median([cpu for _, _, cpu in runs])
        return np.var(logs, ddof=1) * cpu, runs[0][0], cpu

    for D in (0.04, 0.02, 0.01, 0.005):
        staged, result, _ = cost(D, effort=8e6)
        measured = None
        if D in PLAIN_STEPS:
            with warnings.catch_warnings(action="ignore", category=fmc.TrustWarning):  # Its fringe is noisy.
                measured, plain, cpu = cost(D, reinjection="none", effort=PLAIN_STEPS[D], phi_max=0.2 + 10 * D)
        bound = cpu / plain.steps / (2 * np.exp(result.log_rate) * result.settings["dt"])
        stages = 0.2 / (3 * D)  # The paper's gap is 3 D, and the barrier is 0.2.
        row(D, staged, measured or "", bound, (measured or bound) / staged, np.exp(3 * (stages - 1)) / stages)


if __name__ == "__main__":
    describe_machine()
    default_runs()
    print()
    saving()
