"""The noiseless motion from one state, by adaptive Rosenbrock steps that no stiffness shortens."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from fmcjax._least_action.origin import Origin
from fmcjax._problem import equation
from fmcjax._problem.evaluation import linearise, quick_jit
from fmcjax._problem.model import System

_ROWS = 512  # Steps in one call of the kernel.
_AT_REST = 1e6  # A step of this many relaxation times is taken only at a fixed point.
_RUN_AWAY = 1e6  # Times the first distance from the attractor.


class Accuracy(NamedTuple):
    error: float  # Of a step, relative to the distance from the attractor or from any saddle that is being left.
    near: float  # A track ends this close to the attractor, relative to where it began.
    steps: int  # The most that a track may take, and a tenth as many again for each radian of ringing.


FATE = Accuracy(error=1e-3, near=1e-2, steps=600)
FINE = Accuracy(error=1e-6, near=1e-5, steps=8000)


class Track(NamedTuple):
    t: np.ndarray
    x: np.ndarray
    returned: bool

    def at(self, t: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(t, self.t, column) for column in self.x.T])


class _Settings(NamedTuple):
    home: np.ndarray
    saddle: np.ndarray
    unit: np.ndarray
    mirror: np.ndarray
    is_mirrored: bool
    error: float
    near: float
    far: float
    longest: float


class Tracker:
    """Tracks around the fixed point `home`."""

    def __init__(self, origin: Origin) -> None:
        self.origin, self.home = origin, origin.attractor.x[0]
        local = linearise(origin.smooth, self.home[None])
        self.jacobian, self.diffusion = local.jacobian[0], local.diffusion[0]
        rates = np.linalg.eigvals(self.jacobian)
        self._ringing = np.abs(rates.imag / rates.real).max()  # Radians for each decay by e.

    def distance(self, x: np.ndarray) -> np.ndarray:
        return self.origin.norm(x - self.home)

    def follow(
        self,
        x: np.ndarray,
        accuracy: Accuracy = FATE,
        saddle: np.ndarray | None = None,
        mirror: np.ndarray | None = None,
        reach: float | None = None,
    ) -> Track:
        """The motion `ẋ = b`, or `ẋ = mirror b`, until it returns, rests, passes `reach` or has had its steps."""
        origin, distance = self.origin, float(self.distance(x))
        settings = _Settings(
            home=self.home,
            saddle=self.home if saddle is None else saddle,
            unit=origin.unit,
            mirror=np.eye(len(x)) if mirror is None else mirror,
            is_mirrored=mirror is not None,
            error=accuracy.error,
            near=accuracy.near * distance + 1e-13 * float(origin.norm(self.home)),
            far=float(reach or _RUN_AWAY * distance),
            longest=float(_AT_REST * origin.relaxation_time),
        )
        t, states, h = [np.zeros(1)], [x[None]], np.array(accuracy.error ** (1 / 3) / origin.attractor.fastest_rate)
        for _ in range(1 + int(accuracy.steps * (1 + self._ringing / 10)) // _ROWS):
            count, lengths, rows, h = map(np.asarray, _steps(origin.smooth, settings, states[-1][-1], h))
            t.append(t[-1][-1] + np.cumsum(lengths[:count]))
            states.append(rows[:count])
            if count < _ROWS:
                break
        x = np.concatenate(states)
        origin.spend(300 + len(x) * (10 + x.shape[1] ** 2 / 20 + x.shape[1] ** 3 / 1e4))
        return Track(np.concatenate(t), x, bool(self.distance(x[-1]) <= settings.near))


@quick_jit
def _steps(system: System, settings: _Settings, x: Array, h: Array) -> tuple[Array, Array, Array, Array]:
    """How many steps were taken, their lengths, the states after them, and the length to try next."""

    def drift(y: Array) -> Array:
        return equation.drift(system, y, 0.0)

    def norm(offset: Array) -> Array:
        return jnp.linalg.norm(offset / settings.unit)

    def if_mirrored(value: Array) -> Array:
        return lax.cond(settings.is_mirrored, lambda: settings.mirror @ value, lambda: value)

    def goes_on(state: tuple[Array, ...]) -> Array:
        count, tries, x, h, _, _ = state
        distance = norm(x - settings.home)
        moving = (settings.near < distance) & (distance < settings.far) & (h < settings.longest)
        return moving & (count < _ROWS) & (tries < 2 * count + 32)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Rodas3 of Sandu and others: third order and L-stable, with its last stage for the error."""
        count, tries, x, h, lengths, rows = state
        factors = lu_factor(2 / h * jnp.eye(len(x)) - if_mirrored(jax.jacfwd(drift)(x)))

        def stage(stages: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            index, ahead, carried = row
            slope = if_mirrored(drift(x + ahead @ stages)) + carried @ stages / h
            return stages.at[index].set(lu_solve(factors, slope)), None

        ahead = jnp.array([[0.0, 0, 0, 0], [0, 0, 0, 0], [2, 0, 0, 0], [2, 0, 1, 0]])
        carried = jnp.array([[0.0, 0, 0, 0], [4, 0, 0, 0], [1, -1, 0, 0], [1, -1, -8 / 3, 0]])
        stages = lax.scan(stage, jnp.zeros((4, len(x))), (jnp.arange(4), ahead, carried))[0]
        y = x + 2 * stages[0] + stages[2] + stages[3]
        allowed = settings.error * jnp.minimum(norm(x - settings.home), norm(x - settings.saddle)) + 1e-15 * norm(x)
        excess = jnp.nan_to_num(norm(stages[3]) / allowed, nan=jnp.inf)
        taken, longer = excess <= 1, h * jnp.clip(0.9 * excess ** (-1 / 3), 0.2, 5)
        return count + taken, tries + 1, jnp.where(taken, y, x), longer, lengths.at[count].set(h), rows.at[count].set(y)

    first: tuple[Array, ...] = (jnp.array(0), jnp.array(0), x, h, jnp.zeros(_ROWS), jnp.zeros((_ROWS, len(x))))
    count, _, _, h, lengths, rows = lax.while_loop(goes_on, attempt, first)
    return count, lengths, rows, h
