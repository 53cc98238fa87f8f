"""What becomes of walkers near a root of the noise, or where the drift diverges."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from fmcjax._fokker_planck.domain import End
from fmcjax._problem import equation
from fmcjax._problem.evaluation import BATCH, in_batches, quick_jit
from fmcjax._problem.model import Model

LEAST_EXPONENT = 1e-3  # Of the mass beside an end, below which walkers gather on it.
_MARGIN = 1e-3  # Within which an exponent counts as being on its threshold.


class PowerLaws(NamedTuple):
    """Beside a singular end, at the distance `d`: `a ∝ d^order`, and a density without flux has `a ρ ∝ d^repulsion`."""

    repulsion: np.ndarray
    order: np.ndarray
    speed: np.ndarray  # The flux into the end over the density at its gap. It is 0 where no walker is absorbed.

    @property
    def mass_exponent(self) -> np.ndarray:
        """The mass within `d` of the end goes as this power of `d`. Walkers gather there unless it is positive."""
        return 1 - self.order + np.where(self.speed > 0, 1, self.repulsion)


def power_laws(model: Model, D: float, end: End, points: np.ndarray, t: float = 0.0) -> PowerLaws:
    """Feller's test, at `points` in the gap's inner side: is the end reached, and in a finite time?"""
    further = points - end.outward * end.gap * np.eye(model.dim)[end.axis]
    both = np.concatenate([points, further])
    drift, a = in_batches(functools.partial(_ito_terms, model._bare(), np.float64(D)), BATCH, both, t)
    inward = -end.outward * drift[:, end.axis].reshape(2, -1)
    strength, distance = D * a[:, end.axis, end.axis].reshape(2, -1) + 1e-290, end.gap * np.array([[1], [2]])
    repulsion = (distance * inward / strength)[0]
    time = distance**2 / (strength + distance * np.abs(inward))  # To cover a distance like that to the end.
    reached = end.absorbs & (repulsion < 1 - _MARGIN) & (np.log2(time[1] / time[0]) > 10 * _MARGIN)
    speed = np.where(reached, strength[0] * (1 - repulsion) / end.gap, 0.0)
    return PowerLaws(repulsion, np.log2(strength[1] / strength[0]), speed)


def ito_drift(model: Model, D: Array, x: Array, t: Array) -> Array:
    drift = equation.drift(model, x, t)
    return drift + D * equation.noise_induced_drift(model, x, t) if model.calculus == "stratonovich" else drift


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, None))
def _ito_terms(model: Model, D: Array, x: Array, t: Array) -> tuple[Array, Array]:
    return ito_drift(model, D, x, t), equation.diffusion(model, x, t)
