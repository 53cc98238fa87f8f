"""Run the solvers on random models with known answers. Errors are set against the solvers' own error bars alone.

Each result is appended to a file. The same command carries on after a stop, and `--seeds 0 0` only summarises.
"""

import argparse
import collections
import json
import multiprocessing
import pathlib
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np
from measure import describe_machine, header, row

# isort: split
import random_models as cases  # That of the tests, which `measure` has put first on the path.
import random_passages as passages

import fmcjax as fmc


def rate_of(solve):
    """From a seed to the result, the error of its logarithm, and the standard error."""

    def run(seed):
        case = cases.random_case(seed)
        result = solve(case, key=jax.random.key(seed), progress=False)
        return result, result.log_rate - case.log_rate, result.log_rate_stderr or np.nan

    return run


def passage(seed):
    case = passages.random_passage(seed)
    result, value, stderr = case.solve(seed)
    return result, value - case.right, stderr


SOLVERS = {
    "simulate": rate_of(lambda case, **options: fmc.simulate(case.model, case.grid, D=case.D, **options)),
    "escape_rate": rate_of(lambda case, **options: fmc.escape_rate(case.model, D=case.D, **options)),
    "passage": passage,
    "grid": rate_of(lambda case, **_: fmc.solve_fokker_planck(case.model, case.grid, D=case.D, progress=False)),
    "theory": rate_of(lambda case, **_: fmc.solve_hamiltonian(case.model, case.grid).landscape(case.D)),
}
SAMPLERS = ("simulate", "escape_rate", "passage")
# A converged rate beyond these is listed: in standard errors, and in log_rate. The theory is only asymptotic.
MOST_Z, MOST_ERROR = 3, {"grid": 0.03, "theory": 1.0}


def family_of(seed, solver):
    return (passages if solver == "passage" else cases).family_of(seed)


class Outcome(NamedTuple):
    seed: int
    solver: str
    error: float  # In log_rate; NaN where the solver gave none.
    stderr: float
    converged: bool
    messages: list[str]  # The warnings, or the exception.
    seconds: float

    @property
    def family(self):
        return family_of(self.seed, self.solver)

    @property
    def z(self):
        return self.error / self.stderr

    @property
    def suspect(self):
        close = abs(self.z) <= MOST_Z if self.solver in SAMPLERS else abs(self.error) <= MOST_ERROR[self.solver]
        return not (close and self.converged) or bool(self.messages)

    def __str__(self):
        bar = f" +- {self.stderr:.3f}, z {self.z:+.1f}" * (self.solver in SAMPLERS)
        result = f"{self.error:+.3f}{bar}{'' if self.converged else ' NOT CONVERGED'} ({self.seconds:.1f} s)"
        return "\n       ".join([f"{self.seed:4} {self.family:20} {self.solver:11} {result}", *self.messages])


def solve(seed, solver):
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, error, stderr = SOLVERS[solver](seed)
        except Exception as error:  # A refusal or a crash is a finding too.
            found = np.nan, np.nan, False, [f"{type(error).__name__}: {error}"]
        else:
            found = float(error), float(stderr), bool(result.converged), [str(warning.message) for warning in caught]
    return Outcome(seed, solver, *found, time.process_time() - began)


def read(path):
    return [Outcome(**json.loads(line)) for line in path.read_text().splitlines()] if path.exists() else []


def work(runs, path):
    done = {(outcome.seed, outcome.solver) for outcome in read(path)}
    for seed, solver in runs:
        needs_a_plain_grid = solver not in SAMPLERS
        if (seed, solver) in done or (needs_a_plain_grid and cases.random_case(seed).grid.coordinates is not None):
            continue
        outcome = solve(seed, solver)
        with path.open("a") as file:  # In one write, so that the lines of two processes do not mix.
            file.write(json.dumps(outcome._asdict()) + "\n")
        print(outcome, flush=True)


def summarise(solver, everything):
    """A converged run without a rate counts as infinitely wrong."""
    families = collections.defaultdict(list)
    for outcome in everything:
        families[outcome.family].append(outcome)
    sampled = ["within 2 standard errors", "rms z", "worst z"] if solver in SAMPLERS else []
    print(f"\n{solver}\n")
    header("family", "cases", "converged", *sampled, "mean error", "worst error", "converged but warned", "CPU s each")
    for family, outcomes in (families | {"all": everything}).items():
        sound = [outcome for outcome in outcomes if outcome.converged]
        z, errors = np.nan_to_num(np.abs([(o.z, o.error) for o in sound]), nan=np.inf, posinf=np.inf).reshape(-1, 2).T
        figures = ["-"] * (len(sampled) + 2)
        if sound:
            figures = [f"{np.mean(z <= 2):.0%}", np.sqrt(np.mean(z**2)), z.max()] if sampled else []
            figures += [np.mean([o.error for o in sound]), errors.max()]
        warned, seconds = sum(bool(o.messages) for o in sound), np.mean([o.seconds for o in outcomes])
        row(family, len(outcomes), f"{len(sound) / len(outcomes):.0%}", *figures, warned, seconds)
    print(f"\nSeeds to look into: {[outcome.seed for outcome in everything if outcome.suspect]}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add, families = parser.add_argument, [*cases.FAMILIES, *passages.FAMILIES]
    add("file", type=pathlib.Path, help="of results, one line of JSON each")
    add("--seeds", type=int, nargs=2, default=(0, 208), metavar=("FIRST", "END"), help="END is left out")
    add("--families", nargs="+", choices=families, default=families, metavar="NAME")
    add("--solvers", nargs="+", choices=SOLVERS, default=["simulate", "grid"], help="passage has families of its own")
    add("--processes", type=int, default=1)
    arguments = parser.parse_args()
    describe_machine()
    # Each family stays in one process, which compiles its programs once.
    shares = [arguments.families[first :: arguments.processes] for first in range(arguments.processes)]
    runs = [(seed, solver) for seed in range(*arguments.seeds) for solver in arguments.solvers]
    by_process = [[run for run in runs if family_of(*run) in share] for share in shares]
    jobs = [(some, arguments.file) for some in by_process if some]
    if len(jobs) > 1:
        with multiprocessing.get_context("spawn").Pool(len(jobs)) as pool:
            pool.starmap(work, jobs)
    elif jobs:
        work(*jobs[0])
    for solver in arguments.solvers:
        if outcomes := sorted(outcome for outcome in read(arguments.file) if outcome.solver == solver):
            summarise(solver, outcomes)


if __name__ == "__main__":
    main()
