"""`escape_rate` and `first_passage` with default settings: `python benchmarks/rates.py [times|bars|depths] [NAME ...]`.

`times` runs each case in a process of its own, with compilation. `bars` holds the error bars to the known answers over
many keys. `depths` gives the growth of the cost with the barrier.
"""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from measure import describe_machine, header, peak_megabytes, row, timed

# isort: split
import hard_models as hard
import literature_models
import step_models
from known import log_mean_time

import fmcjax as fmc
from fmcjax import models

KEYS = 20


def rate(model, D, **options):
    def run(key):
        result = fmc.escape_rate(model, D=D, key=key, progress=False, **options)
        return float(result.log_rate), float(result.log_rate_stderr), result

    return run


def landscape(model, D):
    def run(key):
        result = fmc.simulate(model, D=D, key=key, progress=False)
        return result.log_rate, result.log_rate_stderr, result

    return run


def passage(model, level, D, until=None, dim=1):
    model, own = hard.hidden(model, dim) if dim > 1 else (model, lambda x: x)

    def run(key):
        result = fmc.first_passage(model, lambda x, t: own(x)[0] - level, D=D, key=key, until=until, progress=False)
        if until is None:
            return float(result.log_mean_time), float(result.log_mean_time_stderr), result
        return float(result.log_probability[-1]), float(result.log_probability_stderr[-1]), result

    return run


def of_a_case(case):
    def run(key):
        result, value, stderr = case.solve(int(jax.random.key_data(key)[1]))
        return value, stderr, result

    return run


def right_well(x, t):
    return 0.04 - (x[0] - 1.048) ** 2 - (x[1] + 0.042) ** 2


WELL = -log_mean_time(lambda x: x**4 / 4 - x**2 / 2, 0.005, -3, -1, 0.8)
DRIFTING = fmc.Model(lambda x, t, _: -jnp.ones(1), [0.0])
# Each with its known logarithm. EK is Eyring and Kramers' limit, which a rate can miss by about 5 D / barrier.
CASES = {
    "Double well, D = 0.005": (rate(models.double_well(), 0.005), WELL),
    "The same by simulate: double well": (landscape(models.double_well(), 0.005), WELL),
    "Driven Duffing, D = 0.005": (rate(models.driven_duffing(), 0.005), -43.532),
    "The same by simulate: driven Duffing": (landscape(models.driven_duffing(), 0.005), -43.532),
    "Van der Pol, D = 0.01": (rate(models.inverted_van_der_pol(), 0.01), ""),
    "The same by simulate: Van der Pol": (landscape(models.inverted_van_der_pol(), 0.01), ""),
    "Maier–Stein, D = 0.005": (rate(models.maier_stein(), 0.005), -34.212),
    "Hidden Maier–Stein, D = 0.005": (rate(hard.hidden(models.maier_stein())[0], 0.005), -34.212),
    "Hidden driven Duffing, D = 0.005": (rate(hard.hidden(models.driven_duffing())[0], 0.005), -43.532),
    "Ring of 8, D = 0.01": (rate(hard.ring(), 0.01), "−36.27 (EK)"),
    "Ring of 8 to a set, D = 0.04": (rate(hard.ring(), 0.04, to=lambda x, t: x.max() - 0.55), -8.51),
    "Allen–Cahn, 64 sites, D = 0.03": (rate(models.allen_cahn(64), 0.03), "−31.76 (EK)"),
    "Twisted valley, D = 0.0125": (rate(hard.TWISTED_VALLEY, 0.0125), "−21.18 (EK)"),
    "Parametric oscillator, D = 0.0012": (rate(hard.PARAMETRIC, 0.0012), -8.455),
    "Lorenz, D = 0.4": (rate(hard.LORENZ, 0.4), -8.89),
    "Spin, D = 0.025": (rate(models.spin(), 0.025), ""),
    "Three holes to the right well, D = 0.15": (rate(hard.THREE_HOLES, 0.15, to=right_well), -15.52),
    "Passage against a drift by t = 2": (passage(DRIFTING, 1, 0.02, 2.0), -50.0),
    "Passage under a pulse, D = 0.004": (passage(hard.PULSED_WELL, 0.5, 0.004, 20.0), -19.671),
    "Passage under a ramp by t = 25": (passage(hard.RAMPED_JUNCTION, 4, 0.01, 25.0), -92.80),
    "Passage under a ramp by t = 35": (passage(hard.RAMPED_JUNCTION, 4, 0.01, 35.0), -52.68),
    "Passage under a hidden pulse": (passage(hard.PULSED_WELL, 0.5, 0.004, 20.0, 16), -19.671),
    "Passage under a hidden ramp": (passage(hard.RAMPED_JUNCTION, 4, 0.01, 35.0, 16), -52.68),
    "Passage of a neuron, mean time": (passage(hard.neuron(0.012), 0.02, 0.0025**2 / 0.02), 5.101),
}
CASES |= {f"Steps: {name}": (of_a_case(case), case.right) for name, case in step_models.CASES.items()}
CASES |= {f"Published: {name}": (of_a_case(case), case.right) for name, case in literature_models.CASES.items()}
CALIBRATED = ("Double well", "Driven Duffing", "Parametric", "Passage under a pulse", "Passage of a neuron")


def chosen(parts):
    return [name for name in CASES if any(name.startswith(part) for part in parts)]


def times(parts):
    header("Case", "Result", "Known", "Seconds", "CPU seconds", "Peak MB")
    for name in chosen(parts or [""]):
        subprocess.run([sys.executable, __file__, name], check=True)


def bars(parts):
    header("Case", "Keys", "Within 2 standard errors", "Mean error", "rms error", "rms, in standard errors")
    for name in chosen(parts or CALIBRATED):
        run, known = CASES[name]
        values, stderr = np.array([run(jax.random.key(seed))[:2] for seed in range(KEYS)]).T
        errors = values - known
        inside = f"{np.mean(np.abs(errors) < 2 * stderr):.0%}"
        row(name, KEYS, inside, errors.mean(), np.sqrt(np.mean(errors**2)), np.sqrt(np.mean((errors / stderr) ** 2)))


def depths(_):
    """The steps include the planning, and are scaled down where the error ends below 5%."""
    header("Model", "Barrier / D", "Walker-steps for 5%", "Power, from the first")
    for name, model, barrier in (
        ("Double well", models.double_well(), 0.25),
        ("Maier–Stein", models.maier_stein(), 0.17),
    ):
        costs = {}
        for depth in (15, 50, 150):
            _, stderr, result = rate(model, barrier / depth)(jax.random.key(0))
            costs[depth] = result.steps * (stderr / 0.05) ** 2
            row(name, depth, costs[depth], np.log(costs[depth] / costs[15]) / np.log(depth / 15) if depth > 15 else "")


if __name__ == "__main__":
    if sys.argv[1:2] and sys.argv[1] in CASES:
        run, known = CASES[sys.argv[1]]
        (value, stderr, result), seconds, cpu = timed(lambda: run(jax.random.key(0)))
        shown = f"{value:.3f} ± {stderr:.3f}" + ", not converged" * (not result.converged)
        row(sys.argv[1], shown, known if isinstance(known, str) else f"{known:.3f}", seconds, cpu, peak_megabytes())
    else:
        describe_machine()
        {"times": times, "bars": bars, "depths": depths}[(*sys.argv, "times")[1]](sys.argv[2:])
