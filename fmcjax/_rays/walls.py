"""Reflecting walls. Rays pass through them, so this tells which of their results the walls leave standing."""

import dataclasses

import numpy as np

from fmcjax._rays.boundary import Gate
from fmcjax._rays.mesh import Mesh, Sheets, least, pick, take

_NODES = 256  # Along each wall.
_TIE = 1e-4  # Of the action.
_REMEDY = "The theory holds only while its paths keep off the walls: use solve_fokker_planck or simulate."


def open_gates(mesh: Mesh, gates: list[Gate]) -> list[Gate]:
    """The gates without the passages that a wall blocks. One that has no other is kept, for `wall_doubts` to report."""
    plane, kept = mesh.plane, []
    for gate in gates:
        if plane.model.dim == 1 and plane.beyond_walls(gate.place.q).all():  # On a line there is no way round.
            continue
        action, clear = gate.passages.action, ~_blocked(mesh, gate)
        as_cheap = np.any(action[clear] <= (1 + _TIE) * gate.action)
        kept.append(dataclasses.replace(gate, passages=take(gate.passages, clear)) if as_cheap else gate)
    return kept


def wall_doubts(mesh: Mesh, exits: list[Gate]) -> tuple[str, ...]:
    barrier = exits[0].action if exits else np.inf
    if exits and all(_blocked(mesh, gate)[0] for gate in exits if gate.action <= (1 + _TIE) * barrier):
        return (f"The escape path meets a wall, so the barrier is that of the model without walls. {_REMEDY}",)
    # Where the drift presses on a wall, reflection is a force that costs nothing.
    pressed = _least_action_where_pressed(mesh)
    if pressed < (1 - _TIE) * barrier < np.inf:
        return (
            f"Rays meet a wall that the drift presses on, at the action {pressed:.4g}. Sliding along it may be a way "
            f"out below the barrier {barrier:.4g}. {_REMEDY}",
        )
    return ()


def standing(mesh: Mesh, sheets: Sheets, points: np.ndarray) -> Sheets:
    """The sheets, but for those over points whose least ray has been through a wall."""
    if mesh.plane.model.bounds is None:
        return sheets
    crossed = pick(_has_crossed(sheets.values.crossed) * 1.0, least(sheets.point, sheets.values.action, len(points)))
    return take(sheets, ~((crossed > 0) | mesh.plane.beyond_walls(points))[sheets.point])


def _has_crossed(crossed: np.ndarray) -> np.ndarray:
    """A triangle in which rays first cross a wall also holds points that they reach before it."""
    return crossed > 1 - 1e-6


def _blocked(mesh: Mesh, gate: Gate) -> np.ndarray:
    crossed = _has_crossed(mesh.interpolate(gate.passages.triangle, gate.passages.weights).crossed)
    return crossed | mesh.plane.beyond_walls(gate.place.q).all()


def _least_action_where_pressed(mesh: Mesh) -> float:
    plane, actions = mesh.plane, [np.inf]
    along = (np.arange(_NODES) + 0.5) / _NODES if plane.kind != "line" else np.full(1, 0.5)
    for axis, side in np.argwhere(np.isfinite(plane.walls)):
        points = np.insert(along[:, None], axis, plane.walls[axis, side], axis=1)
        drift = plane.local(points).drift
        pressed = (2 * side - 1) * drift[:, axis] > 1e-9 * np.abs(drift).max(axis=1)
        if pressed.any():
            actions.append(np.nanmin(mesh.sheets(points[pressed]).values.action, initial=np.inf))
    return min(actions)
