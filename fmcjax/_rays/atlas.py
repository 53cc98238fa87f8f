"""One complete solve: the attractor, the sheets of rays that leave it, and the gates of its basin."""

import dataclasses

import numpy as np

from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import other_attractors
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import System
from fmcjax._rays import rings
from fmcjax._rays.boundary import Gate, find_gates
from fmcjax._rays.front import Round, sweep
from fmcjax._rays.invariant_sets import Cycle, Landmarks, Saddle, close_cycle, find_saddles
from fmcjax._rays.mesh import Mesh
from fmcjax._rays.plane import Plane
from fmcjax._rays.survey import Survey
from fmcjax._rays.walls import open_gates, wall_doubts
from fmcjax._support.late_progress import LateProgress


@dataclasses.dataclass(frozen=True, eq=False)
class Atlas:
    """All that the theory knows of a model, for every D."""

    grid: Grid
    attractor: Attractor
    cycle: Cycle | None  # The attractor in the plane, unless it is a point.
    mesh: Mesh
    gates: list[Gate]
    sinks: np.ndarray  # Points of the other attractors in the grid.
    doubts: tuple[str, ...]
    rounds: list[Round]  # Recorded only for derivatives.

    @property
    def plane(self) -> Plane:
        return self.mesh.plane

    @property
    def exits(self) -> list[Gate]:
        """The gates that lead out of the basin, the cheapest first."""
        return [gate for gate in self.gates if gate.outcome != "return"]

    @property
    def barrier(self) -> float:
        return self.exits[0].action if self.exits else np.inf

    def log_normalisation(self, D: float) -> float:
        """What the prefactor of a ray from the attractor leaves out: `sqrt(2π D)` for each direction across it."""
        return -np.log(2 * np.pi * D) * (1 if self.cycle is None else 0.5)


def chart(model: System, grid: Grid, attractor: Attractor, progress: LateProgress, recorded: bool) -> Atlas:
    plane = Plane.of(model, grid, attractor)
    home = plane.place(attractor.x, attractor.t)
    cycle = None if attractor.kind == "point" else close_cycle(plane, attractor, 1)
    first_rings = rings.around_point(plane, home[0]) if cycle is None else rings.around_cycle(plane, cycle)
    others = [plane.place(other.x, other.t) for other in other_attractors(model, grid, [attractor])]
    sinks = np.unique(np.concatenate([np.zeros((0, 2)), *others]), axis=0)
    saddles = find_saddles(plane, home)
    survey, absorbers = Survey(plane, saddles), Landmarks(plane, sinks)

    mesh, finished, rounds = sweep(plane, first_rings, saddles, absorbers, survey, progress, recorded)
    gates, unexplained = find_gates(mesh, saddles, grid, attractor)
    gates = open_gates(mesh, gates)
    for source, gate in enumerate(gates, start=1):
        if isinstance(gate.place, Saddle) and gate.place.variances[1] > 0:
            ring = rings.around_saddle(plane, gate.place, gate.action, gate.passages.side[0])
            beyond, also_finished, more = sweep(plane, [ring], saddles, absorbers, survey, progress, recorded)
            rounds += [each._replace(first=each.first + len(mesh.parents)) for each in more]
            mesh, finished = mesh + _from_saddle(beyond, gate.place, source), finished and also_finished

    atlas = Atlas(grid, attractor, cycle, mesh, gates, sinks, (), rounds)
    doubts = _doubts(finished, unexplained, atlas.barrier) + wall_doubts(mesh, atlas.exits)
    return dataclasses.replace(atlas, doubts=doubts)


def _from_saddle(mesh: Mesh, saddle: Saddle, source: int) -> Mesh:
    """Let the departure grow as it does near the saddle, which leaves the prefactor divided by it unchanged."""
    vertices = mesh.vertices
    growth = np.minimum(saddle.growth * vertices.time, 200)
    vertices = vertices._replace(
        source=vertices.source + source,
        departure=vertices.departure * np.exp(growth),
        log_prefactor=vertices.log_prefactor + growth,
    )
    return Mesh(mesh.plane, vertices, mesh.parents, mesh.triangles)


def _doubts(finished: bool, unexplained: float, barrier: float) -> tuple[str, ...]:
    doubts = []
    if not finished:
        doubts.append(
            "The rays were stopped before they had finished, so cells may be missing, and an action or the barrier may "
            "be too high. This happens where time scales differ a thousandfold, the damping is very weak, or the "
            "boundary of the basin is degenerate. Use solve_fokker_planck or optimal_path."
        )
    if unexplained < barrier:
        doubts.append(
            f"Rays come to rest at the action {unexplained:.6g} on a set that is neither a saddle nor an unstable "
            "cycle, so the barrier may be that low. Use optimal_path."
        )
    return tuple(doubts)
