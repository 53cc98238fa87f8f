"""A period of a driven line, in implicit steps that end at every jump of the drive."""

import numpy as np
from scipy.linalg.lapack import dgtsv
from scipy.special import logsumexp

from fmcjax._fokker_planck.level import Measurement, Outflow
from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes.chain import Chain, build
from fmcjax._fokker_planck.volumes.cores import Cores
from fmcjax._fokker_planck.volumes.measure import observe
from fmcjax._fokker_planck.volumes.mesh import Mesh

STAGE = 1 - np.sqrt(0.5)  # Of Alexander's rule, which is of second order and damps the stiffest motion at once.
LEAST_LEFT = 1e-3  # Of the first stage's mass, for the second to start from.
_HEADROOM = 500.0


def step_ends(problem: Problem, halvings: int) -> np.ndarray:
    """The times from 0 to the period that the steps run between. No step spans two of the grid's phases."""
    period = float(problem.model.period)
    breaks = np.union1d(np.linspace(0, period, (problem.grid.phases or 1) + 1), problem.drive.knots)
    breaks = breaks[np.r_[True, np.diff(breaks) > 1e-13 * period]]
    counts = np.ceil(np.diff(breaks) / min(period / 32, problem.drive.longest_step) - 1e-9) * 2**halvings
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], breaks)


class Driven:
    """It steps the mass at each node, with the peak near the top of float64's range."""

    floor = -1150.0

    def __init__(
        self, problem: Problem, mesh: Mesh, cores: Cores, ends: np.ndarray, kept: list[Chain] | None = None
    ) -> None:
        """The chain of every stage is added to `kept`, if that is given."""
        self._problem, self._mesh, spans = problem, mesh, np.diff(ends)
        self.times = ends[:-1, None] + spans[:, None] * [STAGE, 1 - 1e-6]
        self.shares = spans[:, None] * [1 - STAGE, STAGE] / ends[-1]  # Of the period, that each stage stands for.
        phases = problem.grid.phases or 1
        self.phases = (self.times[:, 0] / ends[-1] * phases).astype(int)
        self.matrices = np.empty((len(spans), 2, 3, mesh.size))
        self.losses = []  # At each stage: the nodes that lose mass, their rates, and where it goes.
        self._chains = {}  # One of each phase, for the shape of the density at the ends.
        self.inside, self.exits = np.ones(mesh.size, bool), np.zeros(mesh.size, bool)
        for (step, stage), t in np.ndenumerate(self.times):
            chain = self._chains[self.phases[step]] = build(problem, mesh, cores, t)
            if kept is not None:
                kept.append(chain)
            up, down = np.exp(chain.log_flows) / chain.volumes[chain.nodes]
            # A node that a moving core has just covered gives up its mass within the step.
            losses = np.where(chain.alive, np.exp(chain.log_losses) / chain.volumes, 1e6 / spans[step])
            rates = np.array([-np.r_[up, 0], np.r_[up, 0] + np.r_[0, down] + losses, -np.r_[0, down]])
            self.matrices[step, stage] = STAGE * spans[step] * rates + [[0], [1], [0]]
            leaving = np.flatnonzero(losses)
            self.losses.append((leaving, losses[leaving], chain.exits[leaving]))
            self.inside &= chain.alive
            self.exits[leaving] = True
        self.exits &= self.inside
        self.log_volumes = np.log(chain.volumes)
        self.dt, self.duration = float(spans.max()), float(ends[-1])
        self.work_to_build, self.work = len(spans) * (2e6 + 600.0 * mesh.size), len(spans) * (2e4 + 40.0 * mesh.size)
        self.start = np.where(np.arange(mesh.size) == problem.nearest(mesh.nodes, self.inside), 0.0, self.floor)

    def lap(self, field: np.ndarray) -> np.ndarray:
        mass = self.mass(field)
        for matrices in self.matrices:
            mass = _step(matrices, mass)[1]
        field = np.log(mass) - self.log_volumes
        return np.maximum(field - field.max(), self.floor)

    def measure(self, field: np.ndarray) -> Measurement:
        problem, mass, phases = self._problem, self.mass(field), len(self._chains)
        masses, fluxes = np.zeros((phases, len(mass))), np.zeros((phases, 1 + len(problem.others)))
        outflow, most = Outflow(np.empty((0, 1)), np.empty(0), 0.0), 0.0
        for step, (matrices, phase) in enumerate(zip(self.matrices, self.phases, strict=True)):
            for stage, mass in enumerate(_step(matrices, mass)):  # noqa: B020
                leaving, rates, exits = self.losses[2 * step + stage]
                flux, weight = rates * mass[leaving], phases * self.shares[step, stage]
                masses[phase] += weight * mass
                fluxes[phase] += weight * np.bincount(exits, flux, fluxes.shape[1])
                if (through := flux[exits == 0]).sum() > most:
                    points, most = self._mesh.nodes[leaving[exits == 0]], through.sum()
                    outflow = Outflow(points, np.log(through), self.times[step, stage])
        fields = np.log(masses) - self.log_volumes
        fields = np.maximum(fields - fields.max(axis=1, keepdims=True), self.floor)
        densities = [
            observe(problem, self._mesh, self._chains[i], each, self.floor)[0] for i, each in enumerate(fields)
        ]
        return Measurement(np.concatenate(densities, axis=-1), np.log(fluxes).T - _HEADROOM, outflow)

    def mass(self, field: np.ndarray) -> np.ndarray:
        log_mass = np.where(field > field.max() + 0.95 * self.floor, field, -np.inf) + self.log_volumes
        return np.exp(log_mass - logsumexp(log_mass) + _HEADROOM)


def stages(matrices: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The masses at the first stage of a step, those that the second starts from, and those at the second."""
    (below, middle, above), last = matrices
    first = dgtsv(below[:-1], middle, above[1:], mass)[3]
    # Only a tail that drains faster than the steps can follow would turn negative.
    source = np.maximum(mass + (1 / STAGE - 1) * (first - mass), LEAST_LEFT * first)
    return first, source, dgtsv(last[0, :-1], last[1], last[2, 1:], source)[3]


def rescaled(mass: np.ndarray) -> np.ndarray:
    return mass * (np.exp(_HEADROOM) / mass.sum())


def _step(matrices: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The masses at the two stages of a step, each scaled to the same total."""
    first, _, second = stages(matrices, mass)
    return rescaled(first), rescaled(second)
