"""The way from a model's parameters to JAX's derivatives, for a climb that the user runs under `jit`.

The climb itself is held constant. Beside it goes a vector of zeros whose tangent is that of the parameters, and which
multiplies the scores at the end. It comes from the host, which checks that the scores reach whatever is varied.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._montecarlo.driver.differentiable import Request, ScoredSolver
from fmcjax._montecarlo.planning.obstacles import Probes
from fmcjax._problem.model import Model
from fmcjax._support.host.linearisation import Jacobian, Varied
from fmcjax._support.precision import working_dtype
from fmcjax._support.types import AnyArray


class Variation(NamedTuple):
    """One entry for each number in the scored leaves."""

    shift: AnyArray
    varied: AnyArray  # The scores of the rest may be anything, NaN included.

    def along(self, slopes: Array) -> Array:
        """Zeros with these derivatives, of which the first axis is the parameters'."""
        return jnp.matmul(jnp.where(self.varied, slopes.T, 0), self.shift, precision="highest").T


@dataclasses.dataclass
class Varying(ScoredSolver[Variation]):
    name, forgets_start = "stages.log_density", True

    leaves: tuple[int, ...]  # The places in `params` of those that are scored.
    probes: Callable[[Model], Probes]

    def solve(self, request: Request, varied: Varied) -> tuple[Variation, Jacobian | None]:
        blank = self.blank(request)
        if not varied:
            return blank, None
        moving = self.scored(request, varied, self.probes(request["model"]))
        marks = np.repeat([index in moving for index in self.leaves], self._sizes(request))
        return blank._replace(varied=marks), self.jacobian(request, varied, self.leaves, {"shift": np.eye(len(marks))})

    def outputs(self, result: Variation) -> Variation:
        return result

    def assemble(self, outputs: Variation, result: Variation | None) -> Variation:
        return outputs

    def differentiable(self, output: str) -> bool:
        return True

    def blank(self, request: Request) -> Variation:
        size = sum(self._sizes(request))
        return Variation(np.zeros(size, working_dtype()), np.zeros(size, bool))

    def _sizes(self, request: Request) -> list[int]:
        leaves = jax.tree.leaves(request["model"].params)
        return [np.size(leaves[index]) for index in self.leaves]
