"""Rare fluctuations in noisy systems: fast Monte Carlo and the Hamiltonian theory, in JAX."""

import importlib
from typing import Any

_HOMES = {
    "Comparison": "_core.comparison",
    "Grid": "_core.grid",
    "HamiltonianSolution": "_hamiltonian.solve",
    "Landscape": "_core.landscape",
    "Map": "_core.model",
    "Model": "_core.model",
    "OptimalPath": "_hamiltonian.path",
    "PathEnsemble": "_core.paths",
    "TrustWarning": "_core.checks",
    "compare": "_core.comparison",
    "load": "_core.storage",
    "optimal_path": "_hamiltonian.optimal_path",
    "reinjection_probability": "_montecarlo.reinjection_probability",
    "simulate": "_montecarlo.simulate",
    "solve_fokker_planck": "_fokker_planck.solve",
    "solve_hamiltonian": "_hamiltonian.solve",
}


def __getattr__(name: str) -> Any:
    if name in ("control", "models", "plot", "stages"):
        return importlib.import_module(f"fmcjax.{name}")
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"fmcjax.{_HOMES[name]}"), name)
