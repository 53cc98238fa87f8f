"""The time that it takes to reach a set, under any drive."""

from collections.abc import Sequence
from typing import Any

import jax

from fmcjax._guided.theory import guidance
from fmcjax._montecarlo.passage.solvers import PassageSolver
from fmcjax._problem.model import Map, Model
from fmcjax._results.archive import PathLike
from fmcjax._results.rates import FirstPassage
from fmcjax._support.host import transforms
from fmcjax._support.interrupts import heeding_ctrl_c
from fmcjax._support.types import UserFunction


@heeding_ctrl_c
def first_passage(
    model: Model | Map,
    to: UserFunction,
    *,
    D: float,
    key: jax.Array,
    until: float | None = None,
    guide: Any = None,
    tolerance: float | None = None,
    dt: float | None = None,
    max_steps: float | None = None,
    paths: int | None = None,
    checkpoint: PathLike | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> FirstPassage:
    """The probability of having reached a set by each time, or the mean time that it takes, by Monte Carlo in stages.

    Walkers leave `model.start` at t = 0. The model may depend on time in any way, and needs no attractor. A path that
    touches a set between two steps has reached it.

    Outside `jit`, `jax.grad` and `jax.jvp` go through the estimates, with respect to `params`.

    Args:
        model: The system.
        to: A JAX function `(x, t)` that is zero or more inside the set and rises towards it, or a vector for several.
        D: The noise intensity.
        key: A JAX random key. One key gives one result, whatever the cores or devices.
        until: The deadline. With it, the result is the curve of `log_probability` against `t`, down to 20 below its
            last value, or as far as the same work again reaches. Without it, the result is `log_mean_time`.
        guide: A least-action path, the result of `escape_routes`, or a JAX function `(x, t)` that grows on the way to
            the set. It affects only the error.
        tolerance: The standard error to reach in the last `log_probability`, or in `log_mean_time`; 0.05 by default.
        dt: The longest time step. Steps are shorter at first, and through a pulse. Unless it is given, walkers also
            divide it beside a pole, a spike or a small set.
        max_steps: A budget of walker-steps. The planning and one round are finished in any case.
        paths: Also return about this many whole trajectories that arrive, as `result.paths`.
        checkpoint: A file that keeps the finished rounds. The same call resumes from it exactly, and a lower
            `tolerance` carries on from it.
        devices: Spread the replicas over these, such as `jax.devices()`.
        progress: Show a progress bar.

    Returns:
        A `FirstPassage`. If it cannot be trusted, `converged` is false and a `TrustWarning` says why. Ctrl-C raises
        `KeyboardInterrupt` as usual, with the value so far in its attribute `result`.

    >>> import jax, fmcjax as fmc
    >>> model = fmc.Model(lambda x, t, _: 0 * x + 2, start=[0.0])
    >>> result = fmc.first_passage(model, lambda x, t: x[0] - 6, D=0.5, key=jax.random.key(0), progress=False)
    >>> print(f"{jax.numpy.exp(result.log_mean_time):.1f}")
    3.0
    """
    solver = PassageSolver(to, *guidance(guide, model, to, until), paths, checkpoint, devices, progress)
    options = {"D": D, "key": key, "until": until, "tolerance": tolerance, "dt": dt, "max_steps": max_steps}
    return transforms.solve(solver, solver.request(model, **options))
