"""An ensemble of fluctuational paths."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fmcjax._problem.consistency import check_variables
from fmcjax._problem.evaluation import at_each, binned
from fmcjax._problem.functions import checked_snapshot
from fmcjax._problem.grid import Grid
from fmcjax._results.record import Record
from fmcjax._results.ridge import follow_mode
from fmcjax._support.precision import on_device
from fmcjax._support.types import AnyArray, UserFunction

# A time at which less of the weight is present says more about a few odd paths than about the ensemble.
_LEAST_PRESENT = 0.1


class MeanNoise(NamedTuple):
    """The mean force of the noise and its standard error, each of shape `(times, m)`."""

    mean: np.ndarray
    stderr: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PathEnsemble(Record, kind="path ensemble"):
    """Weighted trajectories from the attractor to a target, on one axis of time.

    Attributes:
        t: The times, shape `(times,)`, evenly spaced. Without a drive every path arrives at the last, `t = 0`. With
            one, `t` is the drive's own time, and every path arrives during the last period, `−period < t ≤ 0`.
            Under a deadline, `t` runs from 0 to it.
        x: The states, shape `(paths, times, dim)`; NaN before a path begins and after it arrives.
        noise: The force `u` in `ẋ = b + σ u` that the noise exerted, averaged over the interval that ends at each
            time; shape `(paths, times, m)`, NaN like `x`.
        weights: The probability of each path, summing to 1.
        arrival: The time at which each path arrives.
        replica: The replica that gave each path. Paths of one replica can share their early parts; those of
            different replicas are independent.
        period: The period of the drive.
        converged: Whether the simulation that gave the paths can be trusted.

    The statistics at each time are over the paths present then, and NaN where those hold under a tenth of the weight.

    >>> import numpy as np, fmcjax as fmc
    >>> x = np.array([[0.0, 0.0, 1.0, 2.0], [0.0, 1.0, 1.0, 2.0]])[..., None]
    >>> t, weights = np.arange(-3.0, 1), np.array([0.75, 0.25])
    >>> paths = fmc.PathEnsemble(t=t, x=x, noise=x, weights=weights, arrival=np.zeros(2), replica=np.arange(2))
    >>> paths
    PathEnsemble(2 paths, worth 1.6 of equal weight, from 2 replicas; dim=1; 4 times from -3 to 0)
    >>> paths.mean_noise().mean[:, 0]
    array([0.  , 0.25, 1.  , 2.  ])
    >>> paths.prehistory(fmc.Grid([(-0.5, 2.5, 3)]))[1]
    array([0.75, 0.25, 0.  ])
    >>> paths.aligned(lambda x: x[0] > 0.5).ridge()[:, 0].round()
    array([0., 0., 1., 2., 2.])
    """

    t: AnyArray
    x: AnyArray
    noise: AnyArray
    weights: AnyArray
    arrival: AnyArray
    replica: AnyArray
    period: float | None = None
    converged: bool = True

    def aligned(self, region: UserFunction) -> "PathEnsemble":
        """The paths shifted in time so that each one's last entry into a region is at `t = 0`.

        Paths linger near the boundary of a basin for a random time, which blurs whatever is timed from their arrival.
        Timed from halfway up, they are sharp. With a drive they move by whole periods, until each entry is within half
        a period of the typical one, which falls in `−period < t ≤ 0`. Paths that never enter from outside are dropped,
        and the weights sum to 1 again. Timing paths by a crossing selects the kick that made it, so `mean_noise` has a
        narrow spike there.

        Args:
            region: A JAX function of one state that is true inside, such as `lambda x: x[0] > -0.5`.
        """
        entering = self._entries(region)
        kept = entering.any(axis=1) & (np.asarray(self.weights) > 0)
        if not kept.any():
            raise ValueError("No path enters region from outside. Put its border between the attractor and the target.")
        t = np.asarray(self.t, float)
        spacing = (t[-1] - t[0]) / (len(t) - 1)
        entry = t[len(t) - 1 - entering[kept, ::-1].argmax(axis=1)]
        delay = entry
        if self.period is not None:
            # A fixed window would cut a bunch of entries in two wherever it straddled the window's end.
            turn = np.angle(np.asarray(self.weights)[kept] @ np.exp(2j * np.pi * entry / self.period)) / (2 * np.pi)
            delay = self.period * np.round(entry / self.period - turn + np.ceil(turn - 1e-9))
        offsets = np.round((delay.max() - delay) / spacing).astype(int)
        x, noise = (_shifted(np.asarray(field)[kept], offsets) for field in (self.x, self.noise))
        used = np.flatnonzero(np.isfinite(x[..., 0]).any(axis=0))
        columns = np.arange(used[0], used[-1] + 1)
        times = t[0] - delay.max() + spacing * columns
        times[np.abs(times) < 0.01 * spacing] = 0.0
        weights = np.asarray(self.weights)[kept]
        return dataclasses.replace(
            self,
            t=on_device(times.astype(self.t.dtype)),
            x=on_device(x[:, columns]),
            noise=on_device(noise[:, columns]),
            weights=on_device(weights / weights.sum()),
            arrival=on_device((np.asarray(self.arrival)[kept] - delay).astype(self.arrival.dtype)),
            replica=on_device(np.asarray(self.replica)[kept]),
        )

    def prehistory(self, grid: Grid) -> np.ndarray:
        """The density of states at each time, of shape `(times, *cells)`. Any `phases` of the grid play no part.

        It integrates to 1, less the weight that lies outside the grid.
        """
        check_variables(grid, self.x.shape[-1])
        weights = self._weights_by_time(self.x)
        path, time = np.nonzero(weights)
        samples = np.column_stack([time, binned(grid, np.asarray(self.x)[path, time])])
        edges = [np.arange(len(self.t) + 1), *(np.linspace(low, high, n + 1) for low, high, n in grid.axes)]
        density = np.histogramdd(samples, edges, weights=weights[path, time])[0] / grid.widths.prod()
        density[~weights.any(axis=0)] = np.nan
        return density

    def ridge(self) -> np.ndarray:
        """The most probable state at each time, of shape `(times, dim)`: the peak of a kernel density estimate.

        Where the paths split between routes of about equal weight, it keeps to one of them.
        """
        return follow_mode(np.asarray(self.x), self._weights_by_time(self.x))

    def mean_noise(self) -> MeanNoise:
        """The weighted `mean` of `noise` at each time, and its `stderr`, which is NaN without two replicas present."""
        weights, noise = self._weights_by_time(self.noise), np.nan_to_num(np.asarray(self.noise, float))
        mean = np.einsum("pt,ptm->tm", weights, noise)
        # Paths of one replica share ancestors, so it is the replicas' total deviations that are independent.
        members = np.unique(self.replica)[:, None] == np.asarray(self.replica)
        deviations = np.tensordot(members, weights[..., None] * (noise - mean), axes=1)
        replicas = np.count_nonzero(members @ weights, axis=0)[:, None]
        variance = np.sum(deviations**2, axis=0) * replicas / np.where(replicas > 1, replicas - 1, np.nan)
        return MeanNoise(np.where(replicas > 0, mean, np.nan), np.sqrt(variance))

    def __repr__(self) -> str:
        paths, times, dim = self.x.shape
        if paths == 0 or times == 0:
            return "PathEnsemble(no paths)"
        effective = 1 / np.sum(np.asarray(self.weights, float) ** 2)
        return (
            f"PathEnsemble({paths} paths, worth {effective:.1f} of equal weight, from {len(np.unique(self.replica))} "
            f"replicas; dim={dim}; {times} times from {self.t[0]:.4g} to {self.t[-1]:.4g}"
            f"{'' if self.converged else '; NOT CONVERGED'})"
        )

    def _entries(self, region: UserFunction) -> np.ndarray:
        """True where a path is inside `region` and was outside at the time before."""
        x = np.asarray(self.x)
        holds = checked_snapshot("region", "(x)", region, np.zeros(x.shape[-1]))
        if holds.shape not in ((), (1,)):
            raise ValueError("region must give one truth value for a state, such as lambda x: x[0] > -0.5.")
        inside = at_each(holds, x.reshape(-1, x.shape[-1])).reshape(x.shape[:2])
        if inside.dtype != bool:
            raise TypeError("region must give true or false, not a number. Compare it: lambda x: x[0] > -0.5.")
        present = np.isfinite(x).all(axis=-1)
        return np.pad((present & inside)[:, 1:] & (present & ~inside)[:, :-1], [(0, 0), (1, 0)])

    def _weights_by_time(self, field: AnyArray) -> np.ndarray:
        """Of shape `(paths, times)`. Each column sums to 1, or is zero if too little of `field` is known then."""
        weights = np.asarray(self.weights, float)[:, None] * np.isfinite(np.asarray(field)).all(axis=-1)
        present = weights.sum(axis=0)
        return weights / np.where(present >= _LEAST_PRESENT, present, np.inf)


def _shifted(rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each row moved to the right by its offset, among NaNs."""
    count, times, components = rows.shape
    result = np.full((count, times + offsets.max(), components), np.nan, rows.dtype)
    result[np.arange(count)[:, None], offsets[:, None] + np.arange(times)] = rows
    return result
