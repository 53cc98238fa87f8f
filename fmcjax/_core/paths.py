"""An ensemble of fluctuational paths."""

import dataclasses

from jax import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PathEnsemble:
    """Weighted trajectories from the attractor to a target, on one axis of time.

    Attributes:
        t: The times, shape `(times,)`, evenly spaced. Without a drive every path arrives at the last, `t = 0`. With
            one, `t` is the drive's own time, and every path arrives during the last period, `−period < t ≤ 0`.
        x: The states, shape `(paths, times, dim)`; NaN before a path begins and after it arrives.
        noise: The force `u` in `ẋ = b + σ u` that the noise exerted, averaged over the interval that ends at each
            time; shape `(paths, times, m)`, NaN like `x`.
        weights: The probability of each path, summing to 1.
        arrival: The time at which each path arrives.
        replica: The replica that gave each path. Paths of one replica can share their early parts; those of
            different replicas are independent.
    """

    t: Array
    x: Array
    noise: Array
    weights: Array
    arrival: Array
    replica: Array
    period: float | None = None
    converged: bool = True
