"""The rate of escape from the drift alone."""

from collections.abc import Sequence
from typing import Any

import jax

from fmcjax._guided.theory import guidance
from fmcjax._montecarlo.passage.solvers import RateSolver
from fmcjax._problem.model import Map, Model
from fmcjax._results.archive import PathLike
from fmcjax._results.rates import EscapeRate
from fmcjax._support.host import transforms
from fmcjax._support.interrupts import heeding_ctrl_c
from fmcjax._support.types import Numbers, UserFunction


@heeding_ctrl_c
def escape_rate(
    model: Model | Map,
    *,
    D: Numbers,
    key: jax.Array,
    to: UserFunction | None = None,
    guide: Any = None,
    tolerance: float | None = None,
    dt: float | None = None,
    max_steps: float | None = None,
    paths: int | None = None,
    checkpoint: PathLike | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> EscapeRate:
    """The rate of escape from an attractor, by Monte Carlo in stages, in any dimension and with no grid.

    A walker has escaped when it does not come home: it reaches another attractor, or runs on or off to infinity. Home
    may be a family of states, such as a molecule in any orientation, or be chaotic. The reaction coordinate is chosen
    by trial, and affects only the error, so agreement with `escape_routes` is evidence for both.

    Outside `jit`, `jax.grad` and `jax.jvp` go through `log_rate` and `log_rates`, with respect to `params`.

    Args:
        model: The system. The first row of its `start` names the attractor.
        D: The noise intensity, or a sequence of them.
        key: A JAX random key. One key gives one result, whatever the cores or devices.
        to: A JAX function `(x, t)` that is zero or more inside a set, or a vector for several sets. The rate is then
            one over the mean time from the attractor to any of them, through other basins too.
        guide: The result of `escape_routes`, which saves finding them again, or a JAX function `(x, t)` that grows
            along the way out. One that misses a way out is completed, or set aside, as is one that proves slow.
        tolerance: The standard error of each `log_rate` to reach; 0.05 by default.
        dt: The time step. The default keeps its bias in `log_rate` near 0.02, or below half the `tolerance`,
            and walkers divide it beside a pole, a spike or a small set. A given step is never divided or replaced.
        max_steps: A budget of walker-steps for each `D`. The planning and one round are finished in any case.
        paths: Also return about this many whole trajectories, as `result.paths`.
        checkpoint: A file that keeps the finished rounds. The same call resumes from it exactly, and a lower
            `tolerance` carries on from it.
        devices: Spread the replicas over these, such as `jax.devices()`.
        progress: Show a progress bar.

    Returns:
        An `EscapeRate`. A row of NaN in its `destinations` stands for infinity, or for a state that runs on.
        If it cannot be trusted, `converged` is false and a `TrustWarning` says why. Ctrl-C raises
        `KeyboardInterrupt` as usual, with the value so far in its attribute `result`.

    >>> import jax, fmcjax as fmc
    >>> rate = fmc.escape_rate(fmc.models.double_well(), D=0.02, key=jax.random.key(0), progress=False)
    >>> round(float(rate.log_rate)), rate.destinations.round(3).tolist()
    (-14, [[1.0]])
    """
    solver = RateSolver(to, *guidance(guide, model, to, None), paths, checkpoint, devices, progress)
    options = {"D": D, "key": key, "tolerance": tolerance, "dt": dt, "max_steps": max_steps}
    return transforms.solve(solver, solver.request(model, **options))
