"""The grid solver, as JAX's transformations see it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from fmcjax._fokker_planck.landscape import solve_landscape
from fmcjax._fokker_planck.problem import Request
from fmcjax._fokker_planck.response import ROUGH_DERIVATIVES, Response
from fmcjax._fokker_planck.roots import check_roots_stay
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.smoothness import check_smoothness
from fmcjax._problem.variation import Variation
from fmcjax._results.landscape import Landscape
from fmcjax._support.checks import positive_number
from fmcjax._support.host.linearisation import Varied
from fmcjax._support.host.solver import HostSolver

Fields = dict[str, Any]

_ESTIMATES = ("log_density", "log_rate", "log_rate_by_phase", "log_rates", "log_populations")


@dataclasses.dataclass
class GridSolver(HostSolver[Request, Landscape]):
    grid: Grid
    progress: bool
    name = "solve_fokker_planck"

    def solve(self, request: Request, varied: Varied) -> tuple[Landscape, Response | None]:
        request = Request(request.model, positive_number("D", request.D))
        check_problem(self.name, request.model, self.grid)
        landscape, alone, states = solve_landscape(request.model, self.grid, request.D, self.progress)
        if not varied:
            return landscape, None
        variation = Variation(request, varied)
        with np.errstate(all="ignore"):
            check_smoothness(self.name, variation, self.grid)
            check_roots_stay(self.name, variation, alone[0].problem)
            response = Response(variation, alone, states)
        rough = response.rough & np.isfinite(landscape.log_density)
        if rough.any():
            marked, messages = (
                jnp.asarray(rough | np.asarray(landscape.unreliable)),
                (*landscape.messages, ROUGH_DERIVATIVES),
            )
            landscape = dataclasses.replace(landscape, unreliable=marked, messages=messages)
        return landscape, response

    def outputs(self, result: Landscape) -> Fields:
        return {name: getattr(result, name) for name in (*_ESTIMATES, "unreliable", "converged")}

    def assemble(self, outputs: Fields, result: Landscape | None) -> Landscape:
        if result is None:
            return Landscape(grid=self.grid, D=np.nan, solver="fokker-planck", **outputs)
        return dataclasses.replace(result, **{name: outputs[name] for name in _ESTIMATES})

    def differentiable(self, output: str) -> bool:
        return output in _ESTIMATES

    def obstacle(self, leaf: str) -> str | None:
        return "the mesh ends at the walls, and does not move" if leaf == "model.bounds" else None

    def blank(self, request: Request) -> Fields:
        grid, count = self.grid, request.model.start.size // request.model.dim
        return {
            "log_density": np.full(grid.shape, np.nan),
            "log_rate": np.nan,
            "log_rate_by_phase": np.full(grid.phases, np.nan) if grid.phases else None,
            "log_rates": np.full((count, count), np.nan) if count > 1 else None,
            "log_populations": np.full(count, np.nan) if count > 1 else None,
            "unreliable": np.zeros(grid.shape, bool),
            "converged": False,
        }
