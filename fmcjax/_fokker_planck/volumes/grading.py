"""The coarsest mesh: fine where the equation or the density changes quickly, and geometric towards a singular end."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from fmcjax._fokker_planck.problem import Problem
from fmcjax._fokker_planck.volumes import links
from fmcjax._fokker_planck.volumes.mesh import Mesh

_GROWTH = 0.4  # Of the spacing, from one interval to the next.
_MOST_ON_A_LINE, _MOST_UNDER_A_DRIVE, _MOST_IN_A_PLANE = 100_000, 1500, 9000
_MOST_NARROWED = 16.0  # To suit a correlation.
_FEWEST = 24  # Intervals that a plane's axis has whatever the density does.


def first_mesh(problem: Problem, intervals: int) -> Mesh:
    """So many equal intervals along each axis, with more around the attractors and towards singular ends."""
    domain, ticks = problem.domain, []
    for axis, (low, high) in enumerate(zip(domain.low, domain.high, strict=True)):
        widest = (high - low) / intervals
        centres = [(each.x[0, axis], np.sqrt(problem.D) * each.spread[axis] / 2) for each in problem.nearby]
        centres = [(x, width) for x, width in centres if 0 < width < widest]
        places = [np.linspace(low, high, intervals + 1)]
        centres += [(end.inner, _GROWTH * end.gap) for end in domain.ends if end.singular and end.axis == axis]
        for x, width in centres:
            places.append(x + np.outer([-1, 1], np.r_[0, np.geomspace(width, high - low, 128)]).ravel())
        x = np.unique(np.clip(np.concatenate(places), low, high))
        spacing = np.full(len(x), widest)
        for centre, width in centres:
            spacing = np.minimum(spacing, width + _GROWTH / 2 * np.abs(x - centre))
        ticks.append(_spaced(x, (spacing[1:] + spacing[:-1]) / 2))
    return Mesh(ticks, problem.grid.periodic)


def line(problem: Problem) -> Mesh:
    """Halves every interval over which the equation is far from constant, at any time."""
    period = problem.model.period
    times = np.zeros(1) if period is None else np.r_[(np.arange(8) + 0.5) / 8 * period, problem.drive.knots[::8][:32]]
    (ticks,), (low, high) = first_mesh(problem, 512 if period is None else 96).ticks, _within_reach(problem)
    for other in problem.nearby[1:] if period is None else ():
        place = problem.states(other, 0.0)[0, 0]
        if 0 < (nearest := np.argmin(np.abs(ticks - place))) < len(ticks) - 1:
            ticks[nearest] = place
    shortest = 1e-9 * np.ptp(ticks) + 1e4 * np.spacing(np.abs(ticks).max())
    looseness, most = (1.0, _MOST_ON_A_LINE) if period is None else (4.0, _MOST_UNDER_A_DRIVE)
    while len(ticks) < most:
        mesh = Mesh([ticks], problem.grid.periodic)
        rise, _, _, slope, bend, fading = map(
            np.array, zip(*(links.along(problem, mesh, 0, t) for t in times), strict=True)
        )
        uneven = np.maximum(np.abs(slope) / 0.03, np.abs(bend) / 0.002) / np.maximum(np.abs(rise), 1) / looseness
        swing = np.ptp(rise, axis=0) / np.maximum(np.abs(rise).min(axis=0) / 8, 0.5)
        excess = np.maximum(np.maximum(uneven, np.abs(fading) / 0.1 / looseness).max(axis=0), swing)
        split = (excess > 1) & (np.diff(ticks) > shortest) & (ticks[1:] > low) & (ticks[:-1] < high)
        if not split.any():
            break
        ticks = np.union1d(ticks, (ticks[1:] + ticks[:-1])[split] / 2)
    return Mesh([ticks], problem.grid.periodic)


def plane(problem: Problem, mesh: Mesh, field: np.ndarray, depth: float) -> Mesh:
    """Shares a fixed number of nodes out anew, by what a rough `ln ρ` shows down to `depth`."""
    values = field.reshape(mesh.shape)
    straight = [links.along(problem, mesh, axis, 0.0) for axis in range(2)]
    wanted = [_wanted(mesh, axis, values, straight[axis], depth) for axis in range(2)]
    if problem.correlated:
        wanted = _matched(mesh, wanted, straight, values > -depth)
    for scale in np.geomspace(1, 1e6, 500):
        spacings = [_graded(problem, mesh, axis, scale * wanted[axis]) for axis in range(2)]
        counts = [np.sum(np.diff(x) / spacing) + 2 for x, spacing in zip(mesh.ticks, spacings, strict=True)]
        if np.prod(counts) <= _MOST_IN_A_PLANE:
            break
    ticks = [_smoothed(_spaced(x, spacing)) for x, spacing in zip(mesh.ticks, spacings, strict=True)]
    return Mesh(ticks, mesh.periodic)


def _within_reach(problem: Problem) -> tuple[float, float]:
    """On a line no walker gets past the next attractor."""
    own, others = problem.attractor.x, [] if problem.grid.periodic else [each.x for each in problem.others]
    low = max((x.min() for x in others if x[0] < own[0]), default=-np.inf)
    return low, min((x.max() for x in others if x[0] > own[0]), default=np.inf)


def _wanted(mesh: Mesh, axis: int, values: np.ndarray, each: links.Links, depth: float) -> np.ndarray:
    """The spacing that each interval of an axis should have."""
    lengths = np.diff(mesh.ticks[axis])
    rows = np.moveaxis(values.ravel()[mesh.index], axis, 0)[:, : mesh.shape[1 - axis]]
    rise, slope = np.moveaxis(each.rise, axis, 0), np.abs(np.moveaxis(each.slope, axis, 0))
    matters = np.maximum(rows[1:], rows[:-1]) > -depth
    change = np.where(np.minimum(rows[1:], rows[:-1]) > -4 * depth, np.diff(rows, axis=0), np.nan)
    curvature = np.abs(np.gradient(change / lengths[:, None], np.cumsum(lengths) - lengths / 2, axis=0))
    shape = np.nan_to_num(np.sqrt(curvature) * lengths[:, None] + np.abs(change) / 8)
    # A few nodes on a cliff must not draw the whole axis to them, but a few on a ridge carry all the walkers.
    areas = matters * np.moveaxis(mesh.widths(1 - axis).reshape(mesh.shape), axis, 0)[0]
    masses = areas * softmax((rows[1:] + rows[:-1]) / 2, axis=1)
    pieces = sum(np.sqrt(np.sum(each * shape**2, axis=1) / (each.sum(axis=1) + 1e-300)) for each in (areas, masses))
    # Where the drift turns round the noise decides the way, and only there is a strong drift no excuse.
    turning = np.max(matters * slope / (1e-300 + np.hypot(np.sqrt(slope), rise)) * (slope < 1e30), axis=1)
    return 1 / (np.maximum(pieces, turning) / lengths + _FEWEST / lengths.sum())


def _matched(
    mesh: Mesh, wanted: list[np.ndarray], straight: list[links.Links], matters: np.ndarray
) -> list[np.ndarray]:
    """Narrows the rectangles that are too oblong for the correlation, in which some flows would be negative."""
    rows, columns = len(wanted[0]), len(wanted[1])
    a = straight[0].diffusion[:, :columns]
    cross = (
        np.abs(a[..., 0, 1]) * straight[0].fitted[:, :columns] * np.where(matters[:rows, :columns], 1.0, 0.9) + 1e-300
    )
    across, along = wanted
    for _ in range(3):
        across = np.minimum(across, np.min(along * a[..., 0, 0] / cross, axis=1))
        along = np.minimum(along, np.min(across[:, None] * a[..., 1, 1] / cross, axis=0))
    return [np.maximum(across, wanted[0] / _MOST_NARROWED), np.maximum(along, wanted[1] / _MOST_NARROWED)]


def _graded(problem: Problem, mesh: Mesh, axis: int, spacing: np.ndarray) -> np.ndarray:
    """The largest spacings below those given that change gradually, and shrink towards a singular end."""
    x = (mesh.ticks[axis][1:] + mesh.ticks[axis][:-1]) / 2
    for end in problem.domain.ends:
        if end.singular and end.axis == axis:
            spacing = np.minimum(spacing, _GROWTH * np.abs(x - end.position))
    ramp = _GROWTH * (x - x[0])
    return np.minimum(
        np.minimum.accumulate(spacing - ramp) + ramp, np.minimum.accumulate((spacing + ramp)[::-1])[::-1] - ramp
    )


def _smoothed(ticks: np.ndarray) -> np.ndarray:
    """Without the jitter of the estimates, which would cost the fluxes their order."""
    smooth = gaussian_filter1d(np.pad(ticks, 8, "reflect", reflect_type="odd"), 1.5)[8:-8]
    return np.r_[ticks[0], smooth[1:-1], ticks[-1]]


def _spaced(x: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Ticks over the range of `x`, given their spacing in each of its intervals."""
    count = np.r_[0, np.cumsum(np.diff(x) / spacing)]
    return np.interp(np.linspace(0, count[-1], max(int(np.ceil(count[-1])), 8) + 1), count, x)
