"""The least-action path, in any dimension and for noise of any rank."""

from jax.typing import ArrayLike

from fmcjax._least_action import bridge
from fmcjax._least_action.arrival import bridge as arrival
from fmcjax._least_action.request import State, checked_request
from fmcjax._problem.model import System
from fmcjax._results.optimal_path import OptimalPath
from fmcjax._support.types import Scalar, UserFunction


def optimal_path(
    model: System,
    end: State | None = None,
    *,
    t_end: ArrayLike | None = None,
    progress: bool = True,
    to: UserFunction | None = None,
    until: Scalar | None = None,
) -> OptimalPath:
    """The path of least action from the attractor to `end`, to a set, or out of its basin; or by a deadline.

    It minimises `S = ¼ ∫ u² dt` over the forces `u` in `ẋ = b + σ u`, and over the time they are given. For a `Map`,
    the integral is a sum. `S` is Φ at `end` for D → 0, or the barrier. The search starts from many guesses and keeps
    the least minimum, so the action of a converged path is always an upper bound on Φ.

    `jax.grad`, `jvp`, `jit` and `vmap` go through `action`, with respect to `end`, `t_end`, `until` and whatever built
    the model or `to`. The gradient of any other attribute is a `TypeError`, and its tangent NaN. Under `jit` and `vmap`
    the path is resampled to 2048 times, and a model with no answer gives NaN and a warning.

    Args:
        model: A `Model` or a `Map`, whose `start` names one attractor.
        end: The state to reach, of shape `(dim,)`. By default, the boundary of the basin: the path ends on the saddle,
            unstable orbit or unstable cycle that is cheapest to reach.
        t_end: For a driven model, the time of arrival; by default the best phase. The boundary is approached over
            many periods, so the barrier does not depend on it.
        progress: Whether to show progress once the search has taken five seconds.
        to: In place of `end`, a JAX function `to(x, t)` that is zero or more inside the set to reach. A vector names
            several sets, and the path goes to the cheapest.
        until: A deadline. The path then leaves `model.start` itself at t = 0, and arrives at the best time up to this
            one. The model needs no attractor, and may depend on time in any way. `S / D` is the leading term of
            `−ln P` for having arrived.

    >>> import jax, fmcjax as fmc
    >>> fmc.optimal_path(fmc.models.double_well())  # doctest: +ELLIPSIS
    OptimalPath(action=0.25, x of shape (..., 1), converged=True)
    >>> slope = jax.grad(lambda tilt: fmc.optimal_path(fmc.models.double_well(tilt)).action)(0.0)
    >>> print(f"{slope:.3f}")
    -1.000

    Against a drift of −1, the best time to cover a distance of 1 is 1:

    >>> model = fmc.Model(lambda x, t, _: -1 + 0 * x, start=[0.0])
    >>> path = fmc.optimal_path(model, to=lambda x, t: x[0] - 1, until=2.0)
    >>> print(f"{path.action:.4f} {path.t[-1]:.2f}")
    1.0000 1.00
    """
    request = checked_request(model, end, t_end)
    return (
        bridge.solve(request, progress) if to is None and until is None else arrival.solve(request, to, until, progress)
    )
