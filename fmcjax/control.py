"""Energy-optimal control: the weakest force that does without noise what a rare fluctuation does with it.

The force `u` acts where the noise does, in `ẋ = b + σ u`. The least energy `½ ∫ u² dt` is twice the action.
"""

import dataclasses

import numpy as np

from fmcjax._control import measured, open_loop
from fmcjax._control.open_loop import Control
from fmcjax._least_action.choice import best_path
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import State, checked_request, prepared
from fmcjax._least_action.scheme import BATCH
from fmcjax._least_action.search import best_of
from fmcjax._problem.model import System
from fmcjax._results.paths import PathEnsemble
from fmcjax._support.checks import is_traced
from fmcjax._support.precision import float64_on_host

__all__ = ["Control", "Response", "apply", "from_paths", "from_theory"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """What a force does to the noiseless system.

    Attributes:
        t: The times of the force, shape `(n,)`.
        x: The states, shape `(n, dim)`; not finite once the system has run away.
        escaped: Whether the system, left alone afterwards, fails to return to its attractor.

    >>> import fmcjax as fmc
    >>> model = fmc.models.double_well()
    >>> response = apply(model, from_theory(model, end=[-0.5]))
    >>> print(f"{response.x[-1, 0]:.4f}", response.escaped)
    -0.5000 False
    """

    t: np.ndarray
    x: np.ndarray
    escaped: bool


def from_theory(
    model: System, end: State | None = None, *, t_end: float | None = None, progress: bool = True
) -> Control:
    """The least-energy force that takes the system from its attractor to `end`, or out of its basin.

    It is the force along `optimal_path`, whose arguments it shares, made to work without feedback: trimmed with optax
    until it hits `end`, or made 0.2% stronger so that it crosses the boundary instead of stopping on it.

    >>> import fmcjax as fmc
    >>> print(f"{from_theory(fmc.models.double_well()).energy:.3f}")
    0.502
    """
    with float64_on_host(), np.errstate(all="ignore"):
        origin, end, t_end = _prepared(model, end, t_end, progress)
        with origin.progress:
            return open_loop.proved(origin, open_loop.in_even_steps(origin, best_path(origin, end, t_end)), t_end)


def from_paths(
    model: System, paths: PathEnsemble, end: State | None = None, *, t_end: float | None = None, progress: bool = True
) -> Control:
    """The least-energy force next to the mean noise that simulated paths felt.

    Escaping paths are lined up by their noise, and the burst in its mean is made cheaper with optax. Newton's method
    then finds the nearest minimum. No other guess is tried, so this checks the search in `from_theory` independently.

    Args:
        model: The model that was simulated.
        paths: The `paths` of `simulate(model, ..., paths=256)`. They need no aligning first.
        end: The state to reach, if the paths were sent to a target around it. By default they must escape.
        t_end: For a driven model, the time of arrival; by default the best phase.
        progress: Whether to show progress once the search has taken five seconds.

    >>> import numpy as np, fmcjax as fmc
    >>> t = np.linspace(-8, 0, 81)
    >>> burst = np.exp(-((t + 4) ** 2))[None, :, None]  # One path, with a rough idea of the noise.
    >>> paths = fmc.PathEnsemble(t=t, x=burst - 1, noise=burst, weights=np.ones(1), arrival=t[-1:], replica=np.zeros(1))
    >>> print(f"{from_paths(fmc.models.double_well(), paths).energy:.3f}")
    0.502
    """
    with float64_on_host(), np.errstate(all="ignore"):
        origin, end, t_end = _prepared(model, end, t_end, progress)
        _check_paths(origin, paths)
        with origin.progress:
            if end is None:
                guesses = measured.escape_guesses(origin, paths, t_end or 0.0)
            else:
                guesses = measured.target_guesses(origin, paths, end, t_end)
            return open_loop.proved(origin, best_of(origin, guesses, t_end), t_end)


def apply(model: System, control: Control, amplitude: float = 1.0) -> Response:
    """Integrate `ẋ = b + amplitude σ u` from `control.start`, with one Runge–Kutta step between times of the force.

    >>> import fmcjax as fmc
    >>> model = fmc.models.double_well()
    >>> force = from_theory(model)
    >>> apply(model, force).escaped, apply(model, force, amplitude=0.9).escaped
    (True, False)
    """
    if not isinstance(control, Control):
        raise TypeError(f"control must come from from_theory or from_paths, got {control!r}.")
    if np.ndim(amplitude) != 0 or not np.isfinite(amplitude):
        raise ValueError(f"amplitude must be one finite number, got {amplitude!r}.")
    with float64_on_host(), np.errstate(all="ignore"):
        origin, _, _ = _prepared(model, None, None, progress=False)
        _check_sizes(origin, "control", len(control.start), control.u.shape[1])
        x = open_loop.motions(origin, control, np.full(BATCH, float(amplitude)))
        return Response(t=control.t, x=x[:, 0], escaped=bool(open_loop.escaped(origin, control.t, x)[0]))


def _prepared(
    model: System, end: State | None, t_end: float | None, progress: bool
) -> tuple[Origin, np.ndarray | None, float | None]:
    request = checked_request(model, end, t_end)
    if is_traced(request):
        raise TypeError(
            "fmcjax.control cannot run under jit, vmap or grad. The least energy is 2 * optimal_path.action."
        )
    origin, goal, arrival = prepared(request, progress)
    origin.require_explicit_steps()
    return origin, goal, arrival


def _check_paths(origin: Origin, paths: object) -> None:
    if not isinstance(paths, PathEnsemble):
        raise TypeError(f"paths must be the .paths of simulate(model, ..., paths=256), got {paths!r}.")
    if len(paths.weights) == 0 or len(paths.t) < 2:
        raise ValueError("paths is empty. Simulate on a grid that holds the target, or the boundary of the basin.")
    _check_sizes(origin, "paths", paths.x.shape[-1], paths.noise.shape[-1])


def _check_sizes(origin: Origin, name: str, dim: int, channels: int) -> None:
    if (dim, channels) != (origin.system.dim, origin.channels):
        raise ValueError(
            f"{name} has {dim} component(s) and {channels} force(s), but the model has {origin.system.dim} and "
            f"{origin.channels}. Give the model that it was made for."
        )


def __dir__() -> list[str]:
    return __all__
