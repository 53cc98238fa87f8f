"""Follow a front of rays across the plane, adding rays where neighbours part and dropping those that cannot be least.

A new ray starts between two others, on the cubic that their tangents give. Shooting it from the attractor instead
would run out of digits, since neighbours part exponentially.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fmcjax._rays import hamilton
from fmcjax._rays.hamilton import ACTION, DEPARTURE, STEPS, TIME, WEIGHT, P, Q
from fmcjax._rays.invariant_sets import REACH, Landmarks, Saddle
from fmcjax._rays.mesh import Mesh, Vertices, join, take
from fmcjax._rays.plane import Plane, cross, norm, normal
from fmcjax._rays.rings import Ring
from fmcjax._rays.survey import Survey
from fmcjax._support.late_progress import LateProgress

COASTING = 1e-4  # A ray with less than this fraction of its momentum left has come to the top of a barrier.
MOST_VERTICES = 4_000_000
_MOST_ROUNDS = 10_000
_ROUNDS_PER_SURVEY = 10
_CROWDED = 0.5  # A ray is dropped if the gap that it leaves is this far from needing another.
_ABSORBING = 0.01  # A ray ends this close to another attractor.


class _Front(NamedTuple):
    y: np.ndarray
    tangent: np.ndarray
    log_length: np.ndarray  # `tangent · exp(log_length)` is the derivative of `y` by the ray's label.
    log_gap: np.ndarray  # In label, to the next ray; NaN where the front is torn.
    peak_momentum: np.ndarray
    coasted: np.ndarray
    strayed: np.ndarray
    crossed: np.ndarray
    folded: np.ndarray
    spent: np.ndarray  # A spent ray is followed only as the neighbour of one that is not.
    parents: np.ndarray


class Round(NamedTuple):
    """What derivatives need of the `STEPS` steps that a front took at once, beyond their vertices."""

    first: int  # Its first vertex.
    log_length: np.ndarray
    tangent: np.ndarray  # Of q, p and the time, with shape (STEPS + 1, rays, 5).

    @property
    def vertices(self) -> slice:
        return slice(self.first, self.first + self.tangent.size // 5)


def sweep(
    plane: Plane,
    rings: Sequence[Ring],
    saddles: Sequence[Saddle],
    sinks: Landmarks,
    survey: Survey,
    progress: LateProgress,
    recorded: bool,
) -> tuple[Mesh, bool, list[Round]]:
    """The mesh that the rays from `rings` cover, whether they finished before the limit on its size, and any record."""
    front, first = _launch(plane, rings)
    pieces, count = [first], len(first.parents)
    surveyed, improved, finished, rounds = 0, 0, False, []
    # The momentum is zero all the way down from a saddle, and resolving each decade of it would take hundreds of rays.
    # There the saddle's action, per length of the grid, sets the scale.
    saddle, least_momentum = rings[0].saddle, rings[0].centre_action
    coarseness = functools.partial(_coarseness, plane, saddles, least_momentum)
    for round_ in range(1, _MOST_ROUNDS + 1):
        left = np.flatnonzero(np.isfinite(front.log_gap))
        front, added = _refine(front, left[coarseness(front, left, left + 1, front.log_gap[left]) > 1])
        y, tangent, motion = hamilton.advance(plane, front.y, front.tangent)
        if recorded:
            rounds.append(Round(count, front.log_length, np.dstack([tangent[..., :ACTION], tangent[..., TIME]])))
        front, piece = _step(plane, front, added, count, y, tangent, motion)
        front, piece = _thinned(front, piece, coarseness)
        pieces.append(piece)
        progress.update()
        count += len(piece.parents)
        front = _prune(front._replace(spent=front.spent | _is_over(plane, front, saddles, sinks, survey)))
        if round_ % _ROUNDS_PER_SURVEY == 0 or len(front.y) == 0:
            improved = round_ if survey.improve(_stack(pieces[surveyed:])) else improved
            surveyed = len(pieces)
            # Rays that linger on an unstable cycle shed sheets for ever, each closer to the one before. So do those
            # that run down from a saddle to an attractor, but they are slow to start and must be given time.
            lingering = front.coasted if saddle is None else front.y[:, TIME] > -np.log(saddle.radius) / saddle.growth
            finished = len(front.y) == 0 or bool(np.all(lingering | front.spent) and round_ > 1.15 * improved)
        if finished or count > MOST_VERTICES:
            break
    return _stack(pieces), finished, rounds


def _stack(pieces: Sequence[Mesh]) -> Mesh:
    """Pieces number their triangles' corners from zero, and their parents by the place in the whole mesh."""
    shifts = np.cumsum([0] + [len(piece.parents) for piece in pieces[:-1]])
    triangles = np.concatenate([piece.triangles + shift for piece, shift in zip(pieces, shifts, strict=True)])
    parents = np.concatenate([piece.parents for piece in pieces])
    return Mesh(pieces[0].plane, join([piece.vertices for piece in pieces]), parents, triangles)


def _launch(plane: Plane, rings: Sequence[Ring]) -> tuple[_Front, Mesh]:
    """The first front, and the triangles that fill the inside of the rings."""
    y, tangent = np.concatenate([r.y for r in rings]), np.concatenate([r.tangent for r in rings])
    log_gap = np.concatenate([np.append(np.log(np.diff(r.label)), np.nan) for r in rings])
    count, no = len(y), np.zeros(len(y), bool)
    peak = np.concatenate([np.full(len(r.y), np.median(norm(r.y[:, P]))) for r in rings])
    front = _Front(y, tangent, np.zeros(count), log_gap, peak, no, no, no, no, no, np.full((count, 2), -1))
    rim = take(_observe(plane, front, *hamilton.advance(plane, y, tangent))[0], 0)
    action = np.concatenate([np.full(len(r.y), r.centre_action) for r in rings])
    centre = rim._replace(q=np.concatenate([r.centre for r in rings]), p=np.zeros((count, 2)), action=action)
    return front, Mesh(plane, join([centre, rim]), np.full((2 * count, 2), -1), _strips(log_gap, 1))


def _strips(log_gap: np.ndarray, steps: int) -> np.ndarray:
    """Two triangles for each step of each pair of neighbours, with vertices numbered front by front."""
    count = len(log_gap)
    first = (np.flatnonzero(np.isfinite(log_gap)) + count * np.arange(steps)[:, None]).reshape(-1, 1)
    return np.concatenate([first + np.array([0, count, 1]), first + np.array([count, count + 1, 1])])


def _step(
    plane: Plane,
    front: _Front,
    added: np.ndarray,
    first_vertex: int,
    y: np.ndarray,
    tangent: np.ndarray,
    motion: np.ndarray,
) -> tuple[_Front, Mesh]:
    rows, peak = _observe(plane, front, y, tangent, motion)
    count = len(front.y)
    vertices = Vertices(*(column.reshape(-1, *column.shape[2:]) for column in rows))
    # A new ray starts off the straight edge between its neighbours, and a sliver closes the crack.
    triangles = np.concatenate([_strips(front.log_gap, STEPS), added[:, None] + np.array([-1, 0, 1])])
    sound = np.isfinite(y.sum(axis=-1) + tangent.sum(axis=-1))
    triangles = triangles[sound.ravel()[triangles].all(axis=1) & (vertices.spreading[triangles] > 0).any(axis=1)]
    vertices.q[~sound.ravel()] = 0
    earlier = np.repeat(first_vertex + np.arange(STEPS * count)[:, None], 2, axis=1)
    length = norm(tangent[-1, :, Q]) + norm(tangent[-1, :, P]) / peak
    folded = rows.spreading[-1] <= 0
    mesh = Mesh(plane, vertices, np.concatenate([front.parents, earlier]), triangles)
    front = _Front(
        y=np.where(sound[-1, :, None], y[-1], front.y),
        tangent=tangent[-1] / length[:, None],
        log_length=front.log_length + np.log(length),
        log_gap=np.where(sound[-1] & np.roll(sound[-1], -1), front.log_gap, np.nan),
        peak_momentum=peak,
        coasted=front.coasted | (rows.momentum_left.min(axis=0) < COASTING),
        strayed=rows.strayed[-1] > 0,
        crossed=rows.crossed[-1] > 0,
        folded=folded,
        spent=front.spent | folded,
        parents=earlier[-count:],
    )
    return front, mesh


def _observe(
    plane: Plane, front: _Front, y: np.ndarray, tangent: np.ndarray, motion: np.ndarray
) -> tuple[Vertices, np.ndarray]:
    """The vertices along the rays, with leading shape `(steps, rays)`, and each ray's greatest momentum."""
    velocity, force, dq, dp = motion[..., Q], motion[..., P], tangent[..., Q], tangent[..., P]
    area = cross(velocity, dq)
    hessian = dp[..., None] * normal(velocity)[..., None, :] - force[..., None] * normal(dq)[..., None, :]
    momentum = norm(y[..., P])
    peak = np.maximum(np.maximum.accumulate(momentum), front.peak_momentum)
    folded = np.logical_or.accumulate(area <= 0) | front.folded
    spreading = np.abs(area) / (norm(velocity) * (norm(dq) + norm(dp) / peak))
    vertices = Vertices(
        q=y[..., Q].copy(),
        p=y[..., P],
        action=y[..., ACTION],
        time=y[..., TIME],
        log_prefactor=y[..., WEIGHT] - (np.log(np.abs(area)) + front.log_length) / 2,
        hessian=hessian / area[..., None, None],
        spreading=np.where(folded, -spreading, spreading),
        momentum_left=momentum / peak,
        strayed=np.logical_or.accumulate(plane.overshoot(y[..., Q]).any(axis=-1)) | front.strayed,
        crossed=np.logical_or.accumulate(plane.beyond_walls(y[..., Q])) | front.crossed,
        source=np.zeros(area.shape, np.int8),
        departure=y[..., DEPARTURE],
    )
    return vertices, peak[-1]


def _end_tangents(front: _Front, left: np.ndarray, right: np.ndarray, log_gap: np.ndarray) -> list[np.ndarray]:
    """The derivatives at both ends of gaps, taking each gap as one unit."""
    return [front.tangent[i] * np.exp(front.log_length[i] + log_gap)[:, None] for i in (left, right)]


def _coarseness(
    plane: Plane,
    saddles: Sequence[Saddle],
    least_momentum: float,
    front: _Front,
    left: np.ndarray,
    right: np.ndarray,
    log_gap: np.ndarray,
) -> np.ndarray:
    """Above 1 for pairs of rays that are too far apart, or between which the front bends too much."""
    chord, middle = front.y[right] - front.y[left], (front.y[right] + front.y[left]) / 2
    bend = np.maximum(*(np.abs(end - chord) for end in _end_tangents(front, left, right, log_gap)))
    length = hamilton.spacing(plane, middle[:, Q])
    tolerance = np.clip(8 * length, 0.15, 0.5)  # In momentum. Like the length, it is slacker outside the grid.
    for saddle in saddles:
        length = np.minimum(length, 0.15 * np.maximum(norm(plane.offset(middle[:, Q], saddle.q)), saddle.radius))
    floor = np.maximum(10 * COASTING * front.peak_momentum[left], least_momentum)
    momentum = tolerance * np.maximum(norm(middle[:, P]), floor)
    width, curvature = (np.maximum(norm(v[:, Q]) / length, norm(v[:, P]) / momentum) for v in (chord, bend))
    # At a kink of the drift the bend never eases, so it splits only gaps that are not already tiny.
    return np.maximum(width, np.minimum(curvature / 0.06, width / 0.01))


def _refine(front: _Front, left: np.ndarray) -> tuple[_Front, np.ndarray]:
    """The front with a ray added after each of `left`, and the places of the new rays."""
    a, b = take(front, left), take(front, left + 1)
    start, end = _end_tangents(front, left, left + 1, a.log_gap)
    log_gap = front.log_gap.copy()
    log_gap[left] -= np.log(2)
    new = _Front(
        y=(a.y + b.y) / 2 + (start - end) / 8,
        tangent=1.5 * (b.y - a.y) - (start + end) / 4,
        log_length=-a.log_gap,
        log_gap=log_gap[left],
        peak_momentum=(a.peak_momentum + b.peak_momentum) / 2,
        coasted=a.coasted | b.coasted,
        strayed=a.strayed & b.strayed,
        crossed=a.crossed | b.crossed,
        folded=a.folded & b.folded,
        spent=a.spent & b.spent,
        parents=np.column_stack([a.parents[:, 0], b.parents[:, 0]]),
    )
    order = np.insert(np.arange(len(log_gap)), left + 1, len(log_gap) + np.arange(len(left)))
    return take(join([front._replace(log_gap=log_gap), new]), order), left + 1 + np.arange(len(left))


def _thinned(front: _Front, piece: Mesh, coarseness: Callable[..., np.ndarray]) -> tuple[_Front, Mesh]:
    """Drop rays that have crowded together, as they do along the fast direction of a stiff model."""
    middle = np.arange(1, len(front.y) - 1, 2)
    middle = middle[~(front.spent[middle - 1] | front.spent[middle] | front.spent[middle + 1])]
    merged = np.logaddexp(front.log_gap[middle - 1], front.log_gap[middle])
    crowded = coarseness(front, middle - 1, middle + 1, merged) < _CROWDED
    log_gap, dropped = front.log_gap.copy(), middle[crowded]
    log_gap[dropped - 1] = merged[crowded]
    slivers = STEPS * len(front.y) + dropped[:, None] + np.array([-1, 1, 0])
    piece = Mesh(piece.plane, piece.vertices, piece.parents, np.concatenate([piece.triangles, slivers]))
    return take(front._replace(log_gap=log_gap), np.delete(np.arange(len(log_gap)), dropped)), piece


def _is_over(plane: Plane, front: _Front, saddles: Sequence[Saddle], sinks: Landmarks, survey: Survey) -> np.ndarray:
    q, action = front.y[:, Q], front.y[:, ACTION]
    over = np.any(plane.overshoot(q) > REACH, axis=1) | survey.rules_out(q, action)
    over |= np.isfinite(sinks.nearest(q, _ABSORBING)[0])
    # The momentum diverges where the noise vanishes.
    over |= norm(front.y[:, P]) > action * np.where(plane.overshoot(q).any(axis=1), 300, 1e9)
    if plane.kind == "line":
        over |= np.abs(q[:, 1] - 0.5) > 0.05
    # A ray that coasts away outside the grid has escaped, unless it is still on its way to a saddle there.
    escaped = front.coasted & np.any(plane.overshoot(q) > 0.02, axis=1)
    for saddle in saddles:
        distance = norm(plane.offset(q, saddle.q)) / saddle.radius
        over |= distance < 1 / 8
        escaped &= (distance > 300) | ~plane.overshoot(saddle.q).any()
    return over | escaped


def _prune(front: _Front) -> _Front:
    """Tear the front between spent rays, and drop the rays that are left with no neighbour."""
    linked = np.isfinite(front.log_gap) & ~(front.spent & np.roll(front.spent, -1))
    return take(front._replace(log_gap=np.where(linked, front.log_gap, np.nan)), linked | np.roll(linked, 1))
