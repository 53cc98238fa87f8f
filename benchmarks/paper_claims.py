"""Test the claims that the paper states without showing. Give names to run only some: robustness, crossings, rules."""

import sys
import warnings

import jax
import numpy as np
from measure import header, row

# isort: split
import known

import fmcjax as fmc

DUFFING, VAN_DER_POL = known.table("driven_duffing_D0.01"), known.table("van_der_pol_eta0.25")
SYSTEMS = {"Duffing": DUFFING, "Van der Pol": VAN_DER_POL}
ERRORS = ("rms error", "rms error bar", "largest error", "coverage", "converged")


def rms(values, weights=None):
    return float(np.sqrt(np.average(np.square(values), weights=weights)))


def simulate(table, seed, **options):
    key, phi_max = jax.random.key(seed), table.depth * table.D
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmc.TrustWarning)  # Some settings are bad on purpose.
        return fmc.simulate(table.model, table.grid, D=table.D, key=key, phi_max=phi_max, progress=False, **options)


def errors(table, result):
    """How `log_density` differs from the Fokker–Planck table."""
    miss = (np.asarray(result.log_density) - table.log_density)[table.compared]
    seen = np.isfinite(miss)
    bars = np.asarray(result.log_density_stderr)[table.compared][seen]
    return rms(miss[seen]), rms(bars), float(np.abs(miss[seen]).max()), f"{seen.mean():.0%}", result.converged


def robustness():
    """Driven Duffing at D = 0.01, one setting changed at a time."""
    D = DUFFING.D
    changes = {"defaults": {}}
    changes |= {f"level gap {gap} D": {"level_gap": gap * D} for gap in (1, 4, 6)}
    changes |= {f"{walkers} walkers": {"walkers": walkers} for walkers in (1024, 65536)}
    changes |= {f"dt about {dt}": {"dt": dt} for dt in (0.005, 0.05, 0.1)}
    header("setting", "dt", *ERRORS, "error of ln rate")
    for seed, (name, options) in enumerate(changes.items()):
        result = simulate(DUFFING, seed, effort=1e7, **options)
        rate = f"{result.log_rate - DUFFING.log_rate:+.2f} ± {result.log_rate_stderr:.2f}"
        row(name, result.settings["dt"], *errors(DUFFING, result), rate)


def crossings():
    """The reinjection probability on the line Φ = 3 D, as rms departures from curves whose mean is 1."""
    header("system", "dt", "from a constant", "from the analytic rule", "rms error bar")
    for name, table in SYSTEMS.items():
        exact = fmc.Landscape(
            grid=table.grid, D=table.D, period=table.model.period, log_density=table.log_density, solver="fokker-planck"
        )
        for dt in (0.05, 0.0125, 0.003, 0.0008):
            effort = 1e7 * np.sqrt(0.05 / dt)  # Shorter steps need more of them to go round the line.
            line = fmc.reinjection_probability(
                table.model, exact, 3 * table.D, key=jax.random.key(0), dt=dt, stretches=32, effort=round(effort)
            )
            departures = (line.measured - 1, line.measured - line.analytic, line.measured_stderr)
            row(name, line.dt, *(rms(values, line.length) for values in departures))


def rules():
    """The paper's levels 3 D and 5 D under each rule of reinjection."""
    header("system", "reinjection", "dt", *ERRORS)
    for name, table in SYSTEMS.items():
        levels = (3 * table.D, 5 * table.D)
        for dt in (None, 0.004):
            for rule in ("measured", "analytic", "uniform"):
                result = simulate(table, 0, reinjection=rule, levels=levels, dt=dt, effort=1e7 if dt is None else 2e7)
                row(name, rule, result.settings["dt"], *errors(table, result))


if __name__ == "__main__":
    claims = {claim.__name__: claim for claim in (robustness, crossings, rules)}
    if unknown := set(sys.argv[1:]) - set(claims):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(claims)}.")
    for name in sys.argv[1:] or claims:
        print(f"\n{claims[name].__doc__}\n")
        claims[name]()
