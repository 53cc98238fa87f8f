"""The rate of Maier–Stein hidden in 16 dimensions, against two samplers on the line between its attractors.

The cost is the mean squared error of the log of the rate, against the exact one, times CPU seconds. fmcjax's includes
its scouts, routes and survey, but not compilation. A poor coordinate gives errors with a long tail, which a few runs
understate, so the ratios are lower bounds.
"""

import warnings

import jax
import numpy as np
from measure import describe_machine, header, row, timed

# isort: split
from hard_models import hidden

import fmcjax as fmc

D, EXACT, RUNS = 0.005, -34.212, 4
MODEL, _ = hidden(fmc.models.maier_stein())
ROUTES = fmc.escape_routes(MODEL)
DT, TRIALS = 0.04, 8192


def numpy_drift():
    """The same model, for all walkers at once. It reads the numbers that `hidden` drew."""
    cells = dict(zip(MODEL.drift.__code__.co_freevars, MODEL.drift.__closure__, strict=True))
    rotation, weights, phases, rates = (
        cells[n].cell_contents.astype(np.float32) for n in ("rotation", "weights", "phases", "rates")
    )

    def drift(states):
        own = states @ rotation
        x, y = own[:, 0], own[:, 1]
        following = rates * (0.4 * np.sin(own[:, :2] @ weights.T + phases) - own[:, 2:])
        return np.column_stack([x - x * x * x - 10 * x * y * y, -(1 + x * x) * y, following]) @ rotation.T

    return drift


def forward_flux(home, line, seed):
    """Direct forward flux with Heun's steps. Each interface is put where a seventh of a trial's walkers get."""
    random, drift = np.random.default_rng(seed), numpy_drift()

    def step(x):
        kick, slope = np.float32(np.sqrt(2 * D * DT)) * random.standard_normal(x.shape, np.float32), drift(x)
        return x + DT / 2 * (slope + drift(x + DT * slope + kick)) + kick

    def trials(starts, count, goal):
        x, arrived, heights = starts[random.integers(len(starts), size=count)], [], []
        highest = np.zeros(count, np.float32)
        while len(x):
            x = step(x)
            progress = (x - home) @ line
            highest, done = np.maximum(highest, progress), (progress < 0) | (progress >= goal)
            arrived.append(x[progress >= goal])
            heights.append(highest[done])
            x, highest = x[~done], highest[~done]
        return np.concatenate(arrived), np.concatenate(heights)

    x, fresh, crossed, steps = np.tile(home, (2048, 1)), np.ones(2048, bool), [], 400
    for _ in range(steps // 2):
        x = step(x)
    level, fresh = 2 * np.std((x - home) @ line), (x - home) @ line < 0
    for _ in range(steps):
        x = step(x)
        progress = (x - home) @ line
        crossed.append(x[fresh & (progress >= level)])
        fresh = (fresh | (progress < 0)) & (progress < level)
    states = np.concatenate(crossed)
    log_rate = np.log(len(states) / (len(x) * steps * DT))
    while level < 0.9:
        level = min(np.quantile(trials(states, TRIALS // 8, 0.9)[1], 6 / 7), 0.9)
        states = trials(states, TRIALS, level)[0]
        log_rate += np.log(len(states) / TRIALS)
    return log_rate


def staged(seed, **options):
    with warnings.catch_warnings(action="ignore", category=fmc.TrustWarning):
        return fmc.escape_rate(MODEL, D=D, key=jax.random.key(seed), progress=False, **options)


def main():
    describe_machine()
    home, other = (np.float32(x) for x in (ROUTES.paths[0].x[0], staged(RUNS).destinations[0]))
    line = (other - home) / np.sum((other - home) ** 2)

    def guide(x, t):
        return (x - home) @ line

    staged(RUNS, guide=guide, max_steps=1)  # Compiles.
    samplers = {
        "escape_rate": lambda seed: staged(seed).log_rate,
        "escape_rate on the line": lambda seed: staged(seed, guide=guide, max_steps=4e7).log_rate,
        "NumPy forward flux on the line": lambda seed: forward_flux(home, line, seed),
    }
    header("Sampler", "Mean error", "rms error", "CPU seconds", "Cost", "Ratio")
    costs = []
    for name, run in samplers.items():
        values, _, cpu = np.array([timed(lambda run=run, seed=seed: run(seed)) for seed in range(RUNS)], float).T
        costs.append(np.mean((values - EXACT) ** 2) * cpu.mean())
        row(
            name,
            np.mean(values - EXACT),
            np.mean((values - EXACT) ** 2) ** 0.5,
            cpu.mean(),
            costs[-1],
            costs[-1] / costs[0],
        )


if __name__ == "__main__":
    main()
