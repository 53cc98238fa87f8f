"""The probability of switching under a pulse, against pyREVS's trajectory splitting (TAMS) and plain Monte Carlo.

The cost is the variance of `ln P` times CPU seconds, without compilation. pyREVS gets every advantage that can be
given. Its score is the exact committor, from the backward equation. Its model is plain Python numbers, with four steps
for each that it records, and it keeps no database on disk. Its variance is taken as `|ln P| / trajectories`, the least
that any score allows, and few trajectories keep its bookkeeping cheap. fmcjax's is measured over keys, and its time
includes the planning and the rest of the curve.
"""

import contextlib
import math
import os
import pathlib
import random
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from measure import best_time, describe_machine, header, row, timed
from pyrevs.core import ForwardModelBaseClass
from pyrevs.sampler import build_sampler
from scipy.linalg import solve_banded

# isort: split
from hard_models import PULSED_WELL

import fmcjax as fmc

KNOWN, UNTIL, TARGET = {0.02: -4.517, 0.004: -19.671}, 20.0, 0.5
DT, SUBSTEPS, TRAJECTORIES, KEYS = 0.025, 4, 20, 5
X = np.linspace(-2, TARGET, 1001)
SETTINGS = """
[sampler]
strategy = "ams"
[runtime]
loglevel = "ERROR"
[ams]
ntrajectories = {trajectories}
nsplititer = 100000
variant = "tams"
end_time = {until}
[trajectory]
step_size = {step}
end_time = {until}
targetscore = 0.999
[database]
archive_discarded = false
[model]
D = {D}
"""


def drift(x, t):
    return x - x * x * x + 0.3 * max(0.0, 1 - abs(t - 6) / 4)


def log_committor(D):
    """At each recorded time and each of `X`, by implicit steps of the backward equation."""
    h, q, rows, fine = X[1] - X[0], np.eye(len(X))[-1], [], 40
    for count in range(round(UNTIL / (DT * SUBSTEPS)) * fine, -1, -1):
        rows += [np.log(q + 1e-300)] * (count % fine == 0)
        push = drift(X, count * DT * SUBSTEPS / fine) * h / (2 * D)
        up, down = (D / h**2 * DT * SUBSTEPS / fine * np.exp(sign * push) for sign in (1, -1))
        up[-1] = down[-1] = down[0] = 0
        q = solve_banded((1, 1), [np.roll(-up, 1), 1 + up + down, np.roll(-down, -1)], q)
    return np.array(rows[::-1])


SCORES = {D: (1 + log_committor(D) / 700).tolist() for D in KNOWN}


class PulsedWell(ForwardModelBaseClass):
    def _init_model(self, m_id, params):
        self._D, self._x = params.get("model", params)["D"], -1.0

    def _advance(self, step, time, dt, noise, need_end_state):
        for count, normal in enumerate(noise):
            t, kick = time + count * DT, math.sqrt(2 * self._D * DT) * normal
            slope = drift(self._x, t)
            self._x += DT / 2 * (slope + drift(self._x + DT * slope + kick, t + DT)) + kick
        return dt

    def get_current_state(self):
        return self._x

    def set_current_state(self, state):
        self._x = state

    def score(self):
        if self._x >= TARGET:
            return 1 + self._x - TARGET  # pyREVS does not end if all the scores tie.
        scores = SCORES[self._D][min(self._step, len(SCORES[self._D]) - 1)]
        cell, share = divmod(max(self._x + 2, 0) * 400, 1)
        return 0.99 * ((1 - share) * scores[int(cell)] + share * scores[int(cell) + 1])

    def make_noise(self):
        return [random.gauss(0, 1) for _ in range(SUBSTEPS)]


def trajectory_splitting(D):
    """`ln P`, and the CPU seconds of this process and of its workers."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # pyREVS leaves a database there.
        path = pathlib.Path(folder) / "input.toml"
        path.write_text(SETTINGS.format(trajectories=TRAJECTORIES, until=UNTIL, step=DT * SUBSTEPS, D=D))
        before, sampler = sum(os.times()[:4]), build_sampler(PulsedWell, ["-i", str(path)])
        sampler.run()
        return math.log(sampler.database.get_event_probability()), sum(os.times()[:4]) - before


def plain_walker(D, walkers=4096):
    """The CPU seconds of one, by Heun's steps under `jit`."""

    def step(x, row):
        (t, normals), flow = row, jax.vmap(PULSED_WELL.drift, (0, None, None))
        kick, slope = math.sqrt(2 * D * DT) * normals, flow(x, t, 0.3)
        return x + DT / 2 * (slope + flow(x + DT * slope + kick, t + DT, 0.3)) + kick, None

    @jax.jit
    def run(key):
        times = jnp.arange(0, UNTIL, DT)
        return jax.lax.scan(step, -jnp.ones(walkers), (times, jax.random.normal(key, (len(times), walkers))))[0]

    return best_time(lambda: run(jax.random.key(0))) / walkers


def staged(D, seed):
    options = {"D": D, "key": jax.random.key(seed), "until": UNTIL, "progress": False}
    return fmc.first_passage(PULSED_WELL, lambda x, t: x[0] - TARGET, **options).log_probability[-1]


def main():
    peers = {D: trajectory_splitting(D) for D in KNOWN}  # Its workers fork, so they go before JAX has threads.
    describe_machine()
    header("D", "Sampler", "ln P", "Variance", "CPU seconds", "Cost", "Ratio")
    for D, known in KNOWN.items():
        staged(D, KEYS)  # Compiles.
        values, _, cpu = np.array([timed(lambda D=D, seed=seed: staged(D, seed)) for seed in range(KEYS)], float).T
        rows = {
            "first_passage": (values.mean(), np.mean((values - known) ** 2), cpu.mean()),
            "pyREVS": (peers[D][0], -known / TRAJECTORIES, peers[D][1]),
            "Plain Monte Carlo, one walker": (known, math.expm1(-known), plain_walker(D)),
        }
        for name, (value, variance, seconds) in rows.items():
            row(
                D,
                name,
                value,
                variance,
                seconds,
                variance * seconds,
                variance * seconds / math.prod(rows["first_passage"][1:]),
            )


if __name__ == "__main__":
    main()
