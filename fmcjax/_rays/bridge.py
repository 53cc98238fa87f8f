"""The rays, as JAX's transformations see them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from fmcjax._noiseless.basins import named_attractors
from fmcjax._problem.consistency import check_problem
from fmcjax._problem.grid import Grid
from fmcjax._problem.model import Model
from fmcjax._problem.smoothness import check_smoothness
from fmcjax._problem.variation import Variation
from fmcjax._rays import density
from fmcjax._rays.atlas import Atlas, chart
from fmcjax._rays.checks import check_attractor, residual_doubts
from fmcjax._rays.mesh import least
from fmcjax._rays.response import Places, Response, momenta
from fmcjax._support import linear
from fmcjax._support.checks import is_traced, warn
from fmcjax._support.host.linearisation import ByLeaf, ByOutput, Varied
from fmcjax._support.host.solver import HostSolver
from fmcjax._support.late_progress import LateProgress
from fmcjax._support.precision import cast

Fields = dict[str, Any]

_BYTES_PER_VERTEX = 400


class Request(NamedTuple):
    """The action is wanted at the states `x` and times `t`, or without them on the grid and at the barrier."""

    model: Model
    x: Any = None
    t: Any = None


class Rays(HostSolver[Request, Fields]):
    """It keeps its last atlas, so that asking for the action at more points solves nothing again."""

    name = "solve_hamiltonian"

    def __init__(self, model: Model, grid: Grid, progress: bool) -> None:
        self._grid, self._progress, self._recorded = grid, progress, is_traced(model)
        self._last: tuple[list[bytes], Atlas] | None = None

    def atlas(self, model: Model) -> Atlas:
        model = cast(model, np.float64)
        key, last = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(model)], self._last
        if last is None or last[0] != key:
            self._last = last = key, self._chart(model)
        return last[1]

    def solve(self, request: Request, varied: Varied) -> tuple[Fields, "_Slopes | None"]:
        atlas = self.atlas(request.model)
        with np.errstate(all="ignore"):
            points = density.points_on_grid(atlas) if request.x is None else _points(atlas, request)
            fields: Fields = {"action": density.action_at(atlas.mesh, points)}
            if request.x is None:
                fields |= {"barrier": atlas.barrier, "converged": not atlas.doubts}
            if not varied:
                return fields | {"messages": atlas.doubts}, None
            slopes = _Slopes(atlas, request, varied, points)
            check_smoothness(self.name, slopes.variation, self._grid)
        return fields | {"messages": atlas.doubts}, slopes

    def outputs(self, result: Fields) -> Fields:
        return {name: value for name, value in result.items() if name != "messages"}

    def assemble(self, outputs: Fields, result: Fields | None) -> Fields:
        return outputs | {"messages": () if result is None else result["messages"]}

    def differentiable(self, output: str) -> bool:
        return True

    def blank(self, request: Request) -> Fields:
        if request.x is not None:
            return {"action": np.full(np.shape(request.t), np.nan)}
        return {"action": np.full(self._grid.shape, np.nan), "barrier": np.nan, "converged": False}

    def _chart(self, model: Model) -> Atlas:
        check_problem(self.name, model, self._grid)
        (attractor,) = named_attractors(model, self._grid)
        check_attractor(attractor)
        with LateProgress(self._progress, "following rays") as bar, np.errstate(all="ignore"):
            atlas = chart(model, self._grid, attractor, bar, self._recorded)
            atlas = dataclasses.replace(atlas, doubts=atlas.doubts + residual_doubts(atlas))
        for message in atlas.doubts:
            warn(message)
        return atlas


def _points(atlas: Atlas, request: Request) -> np.ndarray:
    x, t = np.asarray(request.x, float), np.asarray(request.t, float)
    return atlas.plane.place(x.reshape(t.size, x.shape[-1]), t.ravel()).reshape(*t.shape, 2)


class _Slopes:
    """A `Linearisation`, in the model and in the states and times."""

    def __init__(self, atlas: Atlas, request: Request, varied: Varied, points: np.ndarray) -> None:
        self.variation = Variation(Request(request.model), {i: n for i, n in varied.items() if n not in ("x", "t")})
        self.nbytes, self._shape = _BYTES_PER_VERTEX * len(atlas.mesh.parents), points.shape[:-1]
        points, plane = points.reshape(-1, 2), atlas.plane
        sheets = density.sheets_at(atlas.mesh, points)
        rows = least(sheets.point, sheets.values.action, len(points))
        known = np.flatnonzero(rows >= 0)
        places = Places(points[known], sheets.triangle[rows[known]], sheets.weights[rows[known]])

        p = np.zeros_like(points)
        p[known] = momenta(atlas, places) / plane.lengths
        by_name = {"x": p[:, : plane.model.dim], "t": p[:, 1:] * (plane.kind == "driven")}
        self._local = {
            i: (by_name[name], np.shape(getattr(request, name))) for i, name in varied.items() if name in by_name
        }

        self._map: linear.Linear = linear.Matrix((len(points) + 1, 0))
        if self.variation.size:
            gates = [atlas.gates.index(gate) for gate in atlas.exits[:1]]
            spread = linear.picking(np.r_[known, [len(points)] * len(gates)].astype(int), len(points) + 1).T
            self._map = linear.chained(spread, Response(atlas, self.variation).at(places, gates))
            if request.t is not None:  # A longer period puts the same time at an earlier phase.
                earlier = linear.Matrix(np.r_[by_name["t"][:, 0] * np.ravel(request.t), 0.0][:, None])
                self._map -= linear.chained(earlier, linear.Matrix(self.variation.log_period[None]))

    def push(self, tangents: ByLeaf) -> ByOutput:
        changes = self._map @ self.variation.flat(tangents)
        for place, (slopes, _) in self._local.items():
            changes[:-1] += np.sum(slopes * tangents[place].reshape(slopes.shape), axis=1)
        return {"action": changes[:-1].reshape(self._shape), "barrier": changes[-1]}

    def pull(self, cotangents: ByOutput) -> ByLeaf:
        weights = np.append(np.broadcast_to(cotangents.get("action", 0.0), self._shape), cotangents.get("barrier", 0.0))
        local = {place: (weights[:-1, None] * slopes).reshape(shape) for place, (slopes, shape) in self._local.items()}
        return self.variation.by_leaf(self._map.T @ weights) | local
