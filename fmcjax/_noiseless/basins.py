"""Which attractors a grid holds, and the cells that count as having reached it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage, spatial

from fmcjax._noiseless.attractor import Attractor, UnsettledError, find_attractor, point_near
from fmcjax._noiseless.degenerate import is_seen
from fmcjax._noiseless.flow import mirrored
from fmcjax._noiseless.membership import are_typical
from fmcjax._noiseless.settling import PROBES, probe_count, settled, settles_in_full
from fmcjax._problem.evaluation import BATCH, at_each, binned, cells_of, contains, linearise
from fmcjax._problem.grid import Grid, coordinates_now, periods, separation, turns
from fmcjax._problem.model import System

_UNSETTLED = 100  # How much further off a stiff model's probe may stop, since it is not followed for long.
_STEADY = 0.2  # A running state gains the same distance from home in equal times, to within this share.
_MOST_FOLLOWED, _FOLLOWED_IF_STIFF = 24, 4  # To their attractors, step by step.


def named_attractors(system: System, grid: Grid | None = None) -> list[Attractor]:
    """One attractor for each row of `start`. They must differ, and lie in the grid."""
    found: list[Attractor] = []
    for row, start in enumerate(np.atleast_2d(np.asarray(system.start, float))):
        if grid is not None and not contains(grid, start[None])[0]:
            raise ValueError(f"start={start.tolist()} lies outside {grid}. Move start, or widen the grid.")
        attractor = find_attractor(system, start, turns(system.dim, grid))
        if grid is not None and not contains(grid, attractor.x).all():
            raise ValueError(
                f"start={start.tolist()} is in no basin inside the grid: without noise it goes to {attractor}, "
                f"which {grid} does not hold. Move start, or widen the grid."
            )
        for earlier, other in enumerate(found):
            if coincide(system, grid, attractor, other):
                raise ValueError(
                    f"Rows {earlier} and {row} of start lie in one basin, that of {other}. Give one row for each "
                    "attractor."
                )
        seen = any(is_seen(grid, attractor, direction) for direction in attractor.free) and grid is not None
        found.append(dataclasses.replace(attractor, relaxation_time=np.inf) if seen else attractor)
    return found


def other_attractors(
    system: System, grid: Grid | None, known: list[Attractor], probes: np.ndarray | None = None
) -> list[Attractor]:
    """The attractors in any grid that are not `known`, found by flowing `probes` from phase zero without noise.

    The probes default to points all over the grid. Where the grid bins `coordinates` they can only be scattered
    around the known attractors, and may miss one.
    """
    given = probes is not None
    if not given and len(known[0].conserved):  # They would conserve other values, and each find its own attractor.
        return []
    if probes is None:
        assert grid is not None
        probes = mirrored(system, _spread_out(system, grid, known))
    probes = probes[np.isfinite(probes).all(axis=1)]  # On its way to phase zero, a walker may have run off.
    if len(probes) == 0:
        return []
    ends = settled(system, probes, 0.0, known)
    # A probe that never moved lies where there is no force, which is not an attractor.
    ends = ends[np.isfinite(ends).all(axis=1) & (given | np.any(ends != probes, axis=1))]
    ends = known[0].across(ends[contains(grid, ends)] if len(ends) and grid is not None else ends)
    if grid is not None and grid.coordinates is None:
        ends = binned(grid, ends)  # This unwinds any angles.
    extent = np.ptp(known[0].across(np.concatenate([probes, *(a.x[:: len(a.x) // 64] for a in known)])), axis=0)
    wraps = turns(system.dim, grid) + known[0].turns
    scale = 0.02 * extent + 1e-9 * extent.max() + 1e-300
    found, followed = list(known), 0
    # The rim of a flat floor has half the wall's slope, and so passes for a stable point.
    slopes = linearise(system, np.array([each.x[0] for each in known[:BATCH]])).jacobian
    floors = [each for each, slope in zip(known, slopes, strict=False) if not slope.any()]
    for attractor in known:
        ends = ends[~_near(system, ends, attractor, wraps, scale)]
    if grid is None and len(ends):
        ends = ends[~_run_on(system, ends, known)]
    while len(ends) and followed < (_MOST_FOLLOWED if settles_in_full(known) else _FOLLOWED_IF_STIFF):
        end, ends = ends[0], ends[1:]
        ends = ends[np.any(np.abs(separation(ends, end, wraps)) > scale, axis=1)]
        try:
            quick = point_near(system, end, scale * (1 if settles_in_full(known) else _UNSETTLED))
            followed += quick is None
            attractor = dataclasses.replace(quick or find_attractor(system, end, wraps), turns=known[0].turns)
        except UnsettledError:  # The other probes would take as long, to as little purpose.
            break
        except ValueError:  # The probe sat on a boundary, or was on its way out.
            continue
        ends = ends[~_near(system, ends, attractor, wraps, scale)]
        if (grid is None or _lies_in(grid, attractor)) and not any(_on_one_floor(system, attractor, f) for f in floors):
            found += [] if any(coincide(system, grid, attractor, a) for a in found) else [attractor]
    return found[len(known) :]


def _run_on(system: System, x: np.ndarray, known: list[Attractor]) -> np.ndarray:
    """Which of the settled states `x` still move away from home, as phases do that have lost their lock."""
    home = known[0]
    units = np.where(home.spread > 0, home.spread, np.inf)
    later = settled(system, x, 0.0, known)
    latest = settled(system, later, 0.0, known)
    first, second, third = (np.linalg.norm((home.across(y) - home.centre) / units, axis=1) for y in (x, later, latest))
    steady = np.abs(third - 2 * second + first) < _STEADY * (second - first)
    return steady & (second - first > _STEADY * first / 8)


def _lies_in(grid: Grid, attractor: Attractor) -> bool:
    drifting = any(is_seen(grid, attractor, direction) for direction in attractor.free)
    return bool(contains(grid, attractor.x[:: 1 if attractor.period else 8]).all()) and not drifting


def core_cells(system: System, grid: Grid, attractor: Attractor, D: float) -> np.ndarray:
    """The cells within one standard deviation of an attractor. A walker that enters one has reached it."""
    index = list(cells_of(grid, attractor.x))
    radius = binned_spread(grid, attractor, D)
    sampling = list(grid.widths / np.maximum(radius, 1e-3 * grid.widths))
    if grid.phases is not None:
        index.append((attractor.t / system.period * grid.phases).astype(int) % grid.phases)
        sampling.append(max(2.0 * len(attractor.t) / grid.phases, 2.0) if grid.phases <= 256 else 256 / grid.phases)
    visited = np.zeros(grid.shape, bool)
    visited[tuple(index)] = True
    margins = [(n // 2,) * 2 if axis in grid.periodic else (0, 0) for axis, n in enumerate(grid.shape)]
    near = ndimage.distance_transform_edt(~np.pad(visited, margins, mode="wrap"), sampling) <= 1
    return near[tuple(slice(first, first + n) for (first, _), n in zip(margins, grid.shape, strict=True))]


def binned_spread(grid: Grid, attractor: Attractor, D: float) -> np.ndarray:
    """The typical standard deviation of each of the grid's variables around an attractor."""
    if grid.coordinates is None:
        return attractor.spread * np.sqrt(D)
    offsets = np.random.default_rng(0).standard_normal(attractor.x.shape) * attractor.spread * np.sqrt(D)
    return separation(binned(grid, attractor.x + offsets), binned(grid, attractor.x), periods(grid)).std(axis=0)


def coincide(system: System, grid: Grid | None, a: Attractor, b: Attractor) -> bool:
    if grid is not None and _wound_copies(grid, a, b):
        return True
    first, second = (each.x[: 1 if each.kind == "point" else None] for each in (a, b))
    both, size = np.concatenate([first, second]), np.maximum(np.ptp(first, axis=0), np.ptp(second, axis=0))
    if a.kind == b.kind == "irregular" and grid is None:
        return bool(np.mean(are_typical(system, b, 0 * size, a.x[::16], a.t[::16])) > 0.5)
    if a.kind == b.kind == "irregular":
        return bool(np.all(np.ptp(both, axis=0) <= 1.2 * size + 1e-6 * size.max()))
    if a.kind == b.kind == "point" and len(a.conserved) and len(b.conserved):
        size = size + 0.05 * np.abs(both).max()  # Steps conserve only to within their error.
    if np.isinf(a.relaxation_time) and _on_one_floor(system, a, b):
        return True
    if grid is not None and grid.coordinates is None:  # Its cells give each component a scale in its own units.
        rounding = 1e-3 * grid.widths
    else:
        rounding = 1e-6 * size.max() + 1e-9 * max(np.abs(both).max(), np.abs(np.asarray(system.start)).max()) + 1e-300
    return bool(_near(system, a.x[:1], b, turns(system.dim, grid) + b.turns, 0.02 * size + rounding)[0])


def _on_one_floor(system: System, a: Attractor, b: Attractor) -> bool:
    """Whether there is no drift at all between two fixed points."""
    between = np.linspace(a.x[0], b.x[0], BATCH)[1:-1]
    return a.kind == b.kind == "point" and not linearise(system, between).drift.any()


def _wound_copies(grid: Grid, a: Attractor, b: Attractor) -> bool:
    """Whether `coordinates` that wrap put two fixed points whole turns apart."""
    if grid.coordinates is None or not grid.periodic or not a.kind == b.kind == "point":
        return False
    first, second = at_each(coordinates_now(grid, a.x.shape[1]), np.array([a.x[0], b.x[0]])).reshape(2, -1)
    close = 1e-3 * grid.widths
    return bool(
        np.all(np.abs(separation(first, second, periods(grid))) <= close) and np.any(abs(first - second) > close)
    )


def _near(system: System, x: np.ndarray, attractor: Attractor, wraps: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Which of the states `x`, at phase zero of any drive, lie on an attractor to within `scale`."""
    if attractor.kind == "irregular" and np.all(wraps == attractor.turns):
        return are_typical(system, attractor, scale, x, np.zeros(len(x)))
    x, points = attractor.across(x), attractor.x
    if attractor.kind == "point":
        return np.all(np.abs(separation(x, points[0], wraps)) <= scale, axis=1)
    if system.period is not None and attractor.kind == "orbit":
        phase = attractor.t / system.period
        points = points[np.abs(phase - np.round(phase)) <= phase[1] / 2]
    # A periodic box far larger than the data is how the tree is told that an axis does not wrap.
    offset = np.where(wraps > 0, 0.0, points[0] - 1e9 * scale)
    box = np.where(wraps > 0, wraps / scale, 4e9)
    tree = spatial.KDTree((points - offset) / scale % box % box, boxsize=box)
    # The samples of a strange attractor leave gaps, which are no sign of being off it.
    reach = max(tree.query(tree.data, k=[2], p=np.inf)[0].max(), 1) if attractor.kind == "irregular" else 1
    return tree.query((x - offset) / scale % box % box, p=np.inf)[0] <= reach


def _spread_out(system: System, grid: Grid, known: Sequence[Attractor]) -> np.ndarray:
    random = np.random.default_rng(0)
    if grid.coordinates is None:
        low, high, _ = np.transpose(grid.axes)
        strata = np.array([random.permutation(PROBES) for _ in low]).T + random.random((PROBES, len(low)))
        return low + (high - low) * strata / PROBES
    attractor = known[0]
    low, high, _ = np.transpose(grid.axes)
    size = np.abs(attractor.x).max() + np.ptp(attractor.x, axis=0).max() or (high - low).max()
    # Half move every component alike, since coupled units tend to switch together.
    directions = random.standard_normal((PROBES, system.dim))
    directions[::2] = directions[::2, :1] + 0.1 * directions[::2]
    probes = attractor.x[:: len(attractor.x) // PROBES] + size * np.geomspace(0.1, 3, PROBES)[:, None] * directions
    return probes.reshape(-1, 2, system.dim)[:: PROBES // probe_count(system)].reshape(-1, system.dim)
