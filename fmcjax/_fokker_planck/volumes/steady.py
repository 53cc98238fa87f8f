"""The quasi-stationary state without a drive, by inverse iteration, whose cost no stiffness changes."""

import numpy as np
from scipy.special import logsumexp

from fmcjax._fokker_planck.level import Measurement
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes import elimination
from fmcjax._fokker_planck.volumes.chain import build
from fmcjax._fokker_planck.volumes.cores import Cores
from fmcjax._fokker_planck.volumes.measure import observe
from fmcjax._fokker_planck.volumes.mesh import Mesh


class Steady:
    """A lap takes a density to the time that its walkers will spend at each node before they escape.

    That time is huge, and the matrix singular to rounding. So one node on the attractor is given a loss, and what
    it takes is put back afterwards by Sherman and Morrison's formula, in a form that never subtracts.
    """

    dt = None

    def __init__(self, problem: Problem, mesh: Mesh, cores: Cores, guess: np.ndarray | None) -> None:
        self._problem, self._mesh = problem, mesh
        self._chain = chain = build(problem, mesh, cores, 0.0, guess)
        self._pin = pin = problem.nearest(mesh.nodes, chain.alive)
        self._log_catch = logsumexp(chain.log_flows[chain.nodes == pin])
        losses = chain.log_losses.copy()
        losses[pin] = np.logaddexp(losses[pin], self._log_catch)
        solver = elimination.Line if problem.model.dim == 1 else elimination.Plane
        self._solve = solver(chain._replace(log_losses=losses))
        self.floor, self.work_to_build, self.work = solver.floor, self._solve.work_to_build, self._solve.work
        self.duration, self.inside = problem.memory, chain.alive
        self.exits = chain.alive & np.isfinite(chain.log_losses)

        self._from_pin = self._solve(np.where(np.arange(mesh.size) == pin, 0.0, -np.inf))
        self._log_escape = np.logaddexp.reduce((self._from_pin + chain.log_losses)[self.exits])
        self.start = self._normalised(self._from_pin)

    def lap(self, field: np.ndarray) -> np.ndarray:
        if self._log_escape < self._from_pin.max() + self._log_catch + self.floor:
            return self.start
        source = np.where(self.inside & (field > field.max() + 0.95 * self.floor), field, -np.inf)
        direct = self._solve(source + np.log(self._chain.volumes))
        caught = direct[self._pin] + self._log_catch
        return self._normalised(np.logaddexp(direct, self._from_pin + caught - self._log_escape))

    def measure(self, field: np.ndarray) -> Measurement:
        return observe(self._problem, self._mesh, self._chain, field, self.floor)

    def _normalised(self, field: np.ndarray) -> np.ndarray:
        return np.maximum(field - field.max(), self.floor)
