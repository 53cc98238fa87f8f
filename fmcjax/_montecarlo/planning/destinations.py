"""Where a walker has reached another attractor. Only its whole state can say so."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from fmcjax._montecarlo.planning.well import Well
from fmcjax._montecarlo.stage.arrival import Cores
from fmcjax._montecarlo.stage.ends import DestinationCloud
from fmcjax._noiseless.attractor import Attractor
from fmcjax._noiseless.basins import binned_spread, core_cells
from fmcjax._noiseless.settling import returning
from fmcjax._problem.evaluation import binned, linearise
from fmcjax._problem.grid import Grid, separation, turns
from fmcjax._support.precision import cast, working_dtype

_SAMPLES = 64  # Of an attractor that is not a point.
_FEWEST_CORES = 8  # Their number is rounded up, so that finding more seldom compiles anything.
_FARTHEST = 30.0  # In the units of the metric, so that float32 keeps the digits of a squared distance.
# A core reaches so many standard deviations back towards home, within these shares of the way.
_BACK, _WIDTH = 1.25, 2.5  # The second is its squared radius over that of a typical state.
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.25
_COVERED = 0.2  # The share of an attractor's states that its cores should hold.
_SHALLOW = 3.0  # A basin that ends within this many standard deviations does not hold a walker.


def sink_cells(well: Well, fine: Grid, others: Sequence[Attractor], labels: Sequence[int]) -> np.ndarray:
    """On a grid over the whole state: 0, or the label of the attractor within a standard deviation of each cell."""
    sinks = np.zeros(fine.shape, np.int16)
    for other, label in zip(others, labels, strict=True) if fine.coordinates is None else ():
        for D in well.D * 0.5 ** np.arange(40):  # In strong noise, cores shrink until they stand apart.
            theirs, ours = (core_cells(well.system, fine, each, 2 * D) for each in (other, well.attractor))
            if not np.any(theirs & ours):
                break
        else:
            raise ValueError(f"The grid cannot tell {well.attractor} from {other}: they share a cell. Use more cells.")
        sinks[core_cells(well.system, fine, other, D)] = label
    return sinks


def make_cores(well: Well, others: Sequence[Attractor], bins: Sequence[int], phases: int, dt: float) -> Cores:
    """Balls around `others` that hold their typical states, cut off on the side of home. Each is counted in its bin."""
    home, period = well.attractor, well.system.period
    rows = [slice(0, 1) if each.kind == "point" else slice(None, None, len(each.x) // _SAMPLES) for each in others]
    x = home.across(np.concatenate([each.x[part] for each, part in zip(others, rows, strict=True)]))
    t = np.concatenate([each.t[part] for each, part in zip(others, rows, strict=True)])
    owner = np.repeat(np.arange(len(others)), [len(each.t[part]) for each, part in zip(others, rows, strict=True)])
    widths, origin = np.sqrt(well.D) * np.array([each.spread for each in others])[owner], home.centre
    units = np.max([well.width, widths.max(axis=0), np.abs(x - origin).max(axis=0) / _FARTHEST], axis=0)
    units = np.where(units > 0, units, np.inf)
    free = home.free_basis(units)
    centres, widths = (x - origin) / units, widths / units
    centres -= centres @ free.T @ free
    far = np.linalg.norm(centres, axis=1)
    back = np.clip(_BACK * np.linalg.norm(centres * widths, axis=1), _LEAST_SHARE * far**2, _MOST_SHARE * far**2)
    radii = np.maximum(_WIDTH * np.sum(widths**2, axis=1), (back / (far + 1e-300)) ** 2)
    windows = np.full(len(x), np.inf)
    if period is not None:  # A sample stands for its orbit for as long as that stays in the core.
        speeds = np.linalg.norm(linearise(well.system, x, t).drift / units, axis=1)
        t, windows = t % period, np.maximum(np.sqrt(radii) / (speeds + 1e-300), dt).clip(max=period)
    size = _FEWEST_CORES * 4 ** int(np.ceil(np.log(max(len(x) / _FEWEST_CORES, 1)) / np.log(4)))
    columns = (centres, far**2 - radii, far**2 - back, t, windows, np.array(bins, float)[owner])
    padded = (column[np.arange(size) % len(x)] for column in columns)
    return cast(Cores(origin, 1 / units, free, phases / (period or np.inf), *padded), working_dtype())


def make_region(well: Well, other: Attractor, place: int) -> DestinationCloud | None:
    """In place of cores, for a chaotic attractor whose states seldom come near any of its samples.

    It is `None` where cores serve, and where no such region leaves out the states around home.
    """
    home = well.attractor
    if other.kind != "irregular":
        return None
    theirs = home.across(other.x) - home.centre
    units = np.max([well.width, np.sqrt(well.D) * other.spread, np.abs(theirs).max(axis=0) / _FARTHEST], axis=0)
    metric = home.projector / np.where(units > 0, units, np.inf)[:, None]
    theirs, ours = theirs @ metric.T, (home.across(well.scattered(_SHALLOW)) - home.centre) @ metric.T
    stride = len(theirs) // _SAMPLES
    gaps = cdist(theirs[stride // 2 :: stride], theirs[::stride]).min(axis=1)
    if np.mean(gaps**2 < _WIDTH * well.D * np.sum((metric @ other.spread) ** 2)) > _COVERED:
        return None
    scatter = np.cov(theirs.T) + np.cov(ours.T) + np.eye(len(units))
    normal = np.linalg.solve(scatter, theirs.mean(axis=0) - ours.mean(axis=0))  # Fisher's discriminant.
    squared_radius, plane = np.quantile(np.sum(theirs**2, axis=1), 0.25), np.quantile(theirs @ normal, 0.25)
    if np.any((np.sum(ours**2, axis=1) >= squared_radius) & (ours @ normal >= plane)):
        return None
    return cast(DestinationCloud(home.centre, metric, squared_radius, normal, plane, float(place)), working_dtype())


def nearest(well: Well, others: Sequence[Attractor]) -> Attractor:
    units = np.where(well.width > 0, well.width, well.width.max())
    return min(others, key=lambda other: np.linalg.norm((other.x[0] - well.attractor.x[0]) / units))


def is_shallow(well: Well, grid: Grid | None, other: Attractor) -> bool:
    """Whether walkers so often come straight back from `other` that the rate depends on where they are counted."""
    way = separation(well.attractor.x[0], other.across(other.x[:1])[0], turns(well.system.dim, grid))
    widths = np.linalg.norm(np.divide(way, other.spread, out=np.zeros_like(way), where=other.spread > 0))
    if other.kind != "point" or len(other.conserved) or not widths:
        return False
    probe = other.x[:1] + way * min(_SHALLOW * np.sqrt(well.D) / widths, 1)
    return bool(returning(well.system, grid, well.attractor, well.D / 100, probe, 0.0)[0])


def check_told_apart(well: Well, grid: Grid, others: Sequence[Attractor]) -> None:
    """Levels on coordinates that no other attractor changes would lead to none."""
    home, spread = binned(grid, well.attractor.x), binned_spread(grid, well.attractor, well.D)
    shifts = [np.abs(binned(grid, each.x[::16]) - home[::16]).max(axis=0) for each in others if grid.coordinates]
    if shifts and np.all(np.array(shifts) <= 0.05 * spread):
        raise ValueError(
            f"The grid cannot tell {well.attractor} from {others[0]}: its coordinates are the same on both, so no "
            "level leads from one to the other. Bin coordinates that separate them."
        )
