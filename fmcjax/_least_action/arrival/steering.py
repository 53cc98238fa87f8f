"""A guess that the noise itself could drive: a steady push towards a set.

A straight ramp leaves any curved surface to which the state is bound, such as a spin's sphere. This guess stays on it.
"""

import jax
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

from fmcjax._least_action.arrival.departure import Departure
from fmcjax._least_action.arrival.target import Aim, Region
from fmcjax._least_action.collocation.curve import Function
from fmcjax._problem import equation
from fmcjax._problem.evaluation import quick_jit
from fmcjax._problem.model import System
from fmcjax._problem.sets import Sets

_STRENGTHS = 1.5 ** np.arange(-6, 14)  # Times that which would close the gap in one relaxation time.
_ASKEW = 0.05  # A push straight at the set may do nothing, as at a pole.


def steered(departure: Departure, target: Region, aim: Aim) -> tuple[Function, Aim] | None:
    """The motion under the weakest push that arrives by the time of the `aim`, and where it arrives."""
    start, unit = departure.free(np.zeros(1))[0], departure.unit
    size = np.linalg.norm(target.level(aim.part, aim.x, aim.t).normal * unit)
    askew = _ASKEW * size * np.random.default_rng(0).standard_normal(len(unit)) / unit
    scale = departure.norm(aim.x - start) / size

    def level(t: float, x: np.ndarray, _: float) -> float:
        return float(target.values(x[None], np.array([t]))[0, aim.part])

    def velocity(t: float, x: np.ndarray, strength: float) -> np.ndarray:
        departure.spend(100)
        return np.asarray(_velocity(departure.smooth, target.sets, aim.part, strength, askew, x, np.float64(t)))

    vars(level)["terminal"] = True
    for strength in scale * _STRENGTHS:
        motion = solve_ivp(
            velocity, (0, aim.t), start, "LSODA", None, True, level, args=(strength,), rtol=1e-8, atol=1e-10 * unit
        )
        if motion.status == 1:
            return lambda t: motion.sol(t).T, Aim(motion.y[:, -1], motion.t[-1], aim.part)  # noqa: B023
    return None


@quick_jit
def _velocity(system: System, sets: Sets, part: Array, strength: Array, askew: Array, x: Array, t: Array) -> Array:
    momentum = strength * (jax.grad(lambda y: sets(y, t)[part])(x) + askew)
    return equation.drift(system, x, t) + equation.diffusion(system, x, t) @ momentum
