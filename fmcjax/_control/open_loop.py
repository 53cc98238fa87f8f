"""Forces given at times, applied without feedback, and trimmed until they work that way."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.interpolate import CubicSpline

from fmcjax._least_action import scheme
from fmcjax._least_action.basin import Basin
from fmcjax._least_action.choice import Found
from fmcjax._least_action.collocation.routes import Route
from fmcjax._least_action.extremal import Extremal
from fmcjax._least_action.origin import Origin
from fmcjax._least_action.request import described
from fmcjax._least_action.scheme import BATCH, Path
from fmcjax._results.record import Record
from fmcjax._support.checks import warn
from fmcjax._support.types import AnyArray

# The optimal force only just reaches the boundary. The first of these amplitudes that crosses it is used.
_MARGINS = np.geomspace(1.002, 1.1, BATCH - 1)
_TOO_WEAK = 0.9
_MISS = 1e-7  # What trimming aims for, relative to the size of the path ...
_MOST_MISS = 1e-3  # ... and what it must reach.
_TRIMS = 40
_MOST_NUMBERS = 2**19  # Steps times components, which keeps the trial motions within a gigabyte.
_DENSER = 4  # Than the mesh of the path, since a force is interpolated only linearly.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Control(Record, kind="control"):
    """A force `u(t)` for `ẋ = b + σ u`, linear between its times and zero outside them. Call it with a time.

    The arrays are NumPy's, in float64: a path that lingers near a saddle magnifies any rounding. It has `save`.

    Attributes:
        t: The times, shape `(n,)`, on the clock of any drive.
        u: The force, shape `(n, m)`. For a map, `σ u[k]` is added to the image of the state at `t[k]`.
        start: The state on the attractor at `t[0]`.
        energy: `½ ∫ u² dt`, or for a map `½ Σ u²`. The least possible is twice the action.
        converged: Whether the force was seen to work, for an energy within 2% of twice the action.
        messages: Why it was not.

    >>> import fmcjax as fmc
    >>> force = fmc.control.from_theory(fmc.models.double_well(), end=[-0.5])
    >>> print(f"{force(0.0)[0]:.3f} {force(1.0)[0]:.3f}")
    0.750 0.000
    """

    _on_host = True

    t: np.ndarray
    u: np.ndarray
    start: np.ndarray
    energy: float
    converged: bool
    messages: tuple[str, ...] = ()

    def __call__(self, t: AnyArray | float) -> jax.Array:
        """The force at `t`, of shape `(*t.shape, m)`. It works under `jit`."""
        return jnp.stack([jnp.interp(t, self.t, column, left=0.0, right=0.0) for column in self.u.T], axis=-1)

    def __repr__(self) -> str:
        span = f"t from {self.t[0]:.4g} to {self.t[-1]:.4g}"
        return f"Control(energy={self.energy:.6g}, {span}, converged={self.converged})"


def motions(origin: Origin, control: Control, amplitudes: np.ndarray) -> np.ndarray:
    """The states `(n, BATCH, dim)` under the force at each of BATCH amplitudes."""
    start = np.tile(control.start, (BATCH, 1))
    return scheme.follow(origin.system, start, control.t, _forces(origin, control, amplitudes))


def escaped(origin: Origin, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Which of the `motions` never return once the force has ended."""
    return ~Basin(origin, float(t[-1] - t[-2])).recovers(x, t)


def in_even_steps(origin: Origin, found: Found) -> Extremal:
    """The path at steps that an explicit rule can follow."""
    if not isinstance(found, Route):
        return found
    path = described(origin, found, None)
    t, x = np.asarray(path.t), np.asarray(path.x)
    steps = int(np.ceil(np.ptp(t) / origin.time_step(origin.fastest_rate(x, t))))
    if steps * origin.system.dim > _MOST_NUMBERS:
        raise ValueError(
            f"The force would need {steps} explicit steps of {origin.system.dim} components to be tried without "
            "feedback. The optimal force, untried, is optimal_path(...).control."
        )
    even = np.linspace(t[0], t[-1], steps + 1)
    x, p, u = (CubicSpline(t, values)(even) for values in (x, path.momentum, path.control))
    u = scheme.coefficients(origin.system, u)
    u *= np.sqrt(found.action / (Path(even, x, u, p).action or 1))  # Straight lines between the steps lose a little.
    return Extremal(Path(even, x, u, p), x[-1], found.outward, found.doubt)


def proved(origin: Origin, found: Extremal, t_end: float | None) -> Control:
    """The force along an extremal, changed as little as it takes to work, with a warning if it does not."""
    control = _along(origin, found, t_end)
    control, doubt = _aimed(origin, control, found) if found.across is None else _past_the_boundary(origin, control)
    energy = float(np.diff(control.t) @ np.sum(scheme.coefficients(origin.system, control.u) ** 2, axis=1)) / 2
    if not doubt and abs(energy / 2 - found.action) > 0.02 * found.action + origin.negligible_action:
        doubt = f"it needs an energy of {energy:.4g}, where twice the action is {2 * found.action:.4g}"
    messages = (f"The control did not converge: {found.doubt or doubt}.",) if found.doubt or doubt else ()
    for message in messages:
        warn(message)
    return dataclasses.replace(control, energy=energy, converged=not messages, messages=messages)


def _along(origin: Origin, found: Extremal, t_end: float | None) -> Control:
    path = described(origin, found, t_end)
    t, u, first = np.asarray(path.t), np.asarray(path.control), 0
    if origin.is_chaotic:  # Chaos would magnify rounding over the iterates before the force matters.
        first = found.path.row_at(1e-8)
    elif not origin.is_map:
        t = np.linspace(t[0], t[-1], _DENSER * (len(t) - 1) + 1)
        u = CubicSpline(path.t, u)(t)
    return Control(t=t[first:], u=u[first:], start=found.path.x[first], energy=np.nan, converged=False)


def _past_the_boundary(origin: Origin, control: Control) -> tuple[Control, str | None]:
    weak, *strong = escaped(origin, control.t, motions(origin, control, np.append(_TOO_WEAK, _MARGINS)))
    if not any(strong):
        return control, "applied without feedback, the force does not leave the basin"
    control = dataclasses.replace(control, u=control.u * _MARGINS[np.argmax(strong)])
    return control, "a weaker force escapes too, so this is not the least" if weak else None


def _aimed(origin: Origin, control: Control, found: Extremal) -> tuple[Control, str | None]:
    """Descend on the miss, which is zero at the optimum, so that Polyak's step length needs no tuning."""
    lengths = origin.lengths(found.path, found.action + origin.negligible_action)
    optimiser, ones = optax.polyak_sgd(max_learning_rate=np.inf), np.ones(BATCH)
    state, best, least = optimiser.init(control.u), control, np.inf
    for _ in range(_TRIMS):
        x = motions(origin, control, ones)
        offset = (x[-1, 0] - found.end) / lengths
        miss = float(np.linalg.norm(offset))
        best, least = (control, miss) if miss < least else (best, least)
        if not _MISS < miss < np.inf:
            break
        weights = np.zeros_like(x)
        weights[-1] = offset / lengths / miss
        by_step = scheme.pull_back(origin.system, x, control.t, _forces(origin, control, ones), weights)[1][:, 0]
        (gradient,) = jax.linear_transpose(lambda u: scheme.coefficients(origin.system, u), control.u)(by_step)
        update, state = optimiser.update(gradient, state, value=miss)
        control = dataclasses.replace(control, u=control.u + np.asarray(update))
    return best, None if least <= _MOST_MISS else f"applied without feedback, it misses by {least:.2g} of the way"


def _forces(origin: Origin, control: Control, amplitudes: np.ndarray) -> np.ndarray:
    return scheme.coefficients(origin.system, control.u)[:, None] * amplitudes[:, None]
