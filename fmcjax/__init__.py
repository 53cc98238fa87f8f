"""Rare fluctuations in noisy systems: fast Monte Carlo and the Hamiltonian theory, in JAX."""

import importlib as _importlib
import typing as _typing

from fmcjax import control, models, stages
from fmcjax._fokker_planck.solve import solve_fokker_planck
from fmcjax._guided.escape_rate import escape_rate
from fmcjax._guided.first_passage import first_passage
from fmcjax._least_action.escape.escape_routes import escape_routes
from fmcjax._least_action.optimal_path import optimal_path
from fmcjax._montecarlo.reinjection_probability import ReinjectionProbability, reinjection_probability
from fmcjax._montecarlo.simulate import simulate
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Map, Model
from fmcjax._rays.solve import HamiltonianSolution, solve_hamiltonian
from fmcjax._results.comparison import Comparison, compare
from fmcjax._results.escape_routes import EscapeRoutes
from fmcjax._results.landscape import Landscape
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._results.paths import PathEnsemble
from fmcjax._results.rates import EscapeRate, FirstPassage
from fmcjax._results.storage import load
from fmcjax._support.checks import TrustWarning

__all__ = [
    "Comparison",
    "EscapeRate",
    "EscapeRoutes",
    "FirstPassage",
    "Grid",
    "HamiltonianSolution",
    "Landscape",
    "Map",
    "Model",
    "OptimalPath",
    "PathEnsemble",
    "ReinjectionProbability",
    "TrustWarning",
    "compare",
    "control",
    "escape_rate",
    "escape_routes",
    "first_passage",
    "load",
    "models",
    "optimal_path",
    "plot",
    "reinjection_probability",
    "simulate",
    "solve_fokker_planck",
    "solve_hamiltonian",
    "stages",
]

if _typing.TYPE_CHECKING:
    from fmcjax import plot


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":  # matplotlib is slow to import, so it waits until it is wanted.
        return _importlib.import_module("fmcjax.plot")
    raise AttributeError(f"module 'fmcjax' has no attribute {name!r}")
