"""The calls whose results and checkpoints `data/<commit>/` holds. Run this with a new release to add its folder."""

import json
import pathlib
import sys

import jax
import jax.numpy as jnp

import fmcjax as fmc

WELL = fmc.models.double_well()
DRIVEN = fmc.models.driven_duffing()
DRIFTING = fmc.Model(lambda x, t, speed: 0 * x + speed, [0.0], -1.0)
GRID = fmc.Grid([(-1.8, 0.5, 46)])
QUIET = {"key": jax.random.key(0), "progress": False}


def either_side(x, t):
    return jnp.array([x[0] - 1, -1 - x[0]])


def landscape(**options):
    return fmc.simulate(WELL, GRID, D=0.02, effort=2e5, walkers=512, sensitivities=True, **QUIET, **options)


def rate(**options):
    return fmc.escape_rate(WELL, D=[0.05, 0.02], **QUIET, **options)


def deadline(**options):
    return fmc.first_passage(DRIFTING, lambda x, t: x[0] - 1, D=0.2, until=2.0, **QUIET, **options)


def mean_time(**options):
    return fmc.first_passage(DRIFTING, either_side, D=0.5, **QUIET, **options)


def write(folder):
    results = {
        "landscape": landscape(phi_max=0.05, checkpoint=folder / "checkpoint_landscape.npz"),
        "escape_rate": rate(checkpoint=folder / "checkpoint_escape_rate.npz"),
        "deadline": deadline(checkpoint=folder / "checkpoint_deadline.npz", paths=16),
        "mean_time": mean_time(checkpoint=folder / "checkpoint_mean_time.npz"),
        "landscape_with_paths": fmc.simulate(WELL, GRID, D=0.05, paths=16, **QUIET),
        "grid_solver": fmc.solve_fokker_planck(DRIVEN, fmc.Grid([(-1.8, 0.6, 24)], phases=4), D=0.05),
        "rays": fmc.solve_hamiltonian(WELL, GRID).landscape(D=0.02),
        "optimal_path": fmc.optimal_path(WELL),
        "escape_routes": fmc.escape_routes(WELL),
        "control": fmc.control.from_theory(WELL),
    }
    results["path_ensemble"] = results["deadline"].paths
    for name, result in results.items():
        result.save(folder / f"{name}.npz")
    (folder / "shown.json").write_text(json.dumps({name: repr(each) for name, each in results.items()}, indent=0))


if __name__ == "__main__":
    write(pathlib.Path(sys.argv[1]))
