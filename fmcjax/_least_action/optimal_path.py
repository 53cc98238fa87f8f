"""The least-action path, in any dimension and for noise of any rank."""

from jax.typing import ArrayLike

from fmcjax._least_action import bridge
from fmcjax._least_action.request import State, checked_request
from fmcjax._problem.model import System
from fmcjax._results.optimal_path import OptimalPath


def optimal_path(
    model: System, end: State | None = None, *, t_end: ArrayLike | None = None, progress: bool = True
) -> OptimalPath:
    """The path of least action from the attractor to `end`, or out of its basin.

    It minimises `S = ¼ ∫ u² dt` over the forces `u` in `ẋ = b + σ u`, and over the time they are given. For a `Map`,
    the integral is a sum. `S` is Φ at `end` for D → 0, or the barrier. The search starts from many guesses and keeps
    the least minimum, so the action of a converged path is always an upper bound on Φ.

    `jax.grad`, `jvp`, `jit` and `vmap` go through `action`, with respect to `end`, `t_end` and whatever built the
    model. The gradient of any other attribute is a `TypeError`, and its tangent NaN. Under `jit` and `vmap` the path is
    resampled to 2048 times, and a model with no answer gives NaN and a warning.

    Args:
        model: A `Model` or a `Map`, whose `start` names one attractor.
        end: The state to reach, of shape `(dim,)`. By default, the boundary of the basin: the path ends on the saddle,
            unstable orbit or unstable cycle that is cheapest to reach.
        t_end: For a driven model, the time of arrival; by default the best phase. The boundary is approached over
            many periods, so the barrier does not depend on it.
        progress: Whether to show progress once the search has taken ten seconds.

    >>> import jax, fmcjax as fmc
    >>> fmc.optimal_path(fmc.models.double_well())  # doctest: +ELLIPSIS
    OptimalPath(action=0.25, x of shape (..., 1), converged=True)
    >>> slope = jax.grad(lambda tilt: fmc.optimal_path(fmc.models.double_well(tilt)).action)(0.0)
    >>> print(f"{slope:.3f}")
    -1.000
    """
    return bridge.solve(checked_request(model, end, t_end), progress)
