"""How many steps a period of the drive needs. Heun's scheme sees the drive only at its steps, so can miss a pulse."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fmcjax._core import equation
from fmcjax._core.attractor import Attractor
from fmcjax._core.model import System
from fmcjax._core.precision import cast, float64_on_host

MOST_TICKS = 2**21  # The clock must be exact in float32.
_SAMPLES, _BATCH = 2**18, 2**10


def steps_in_a_period(
    system: System, attractor: Attractor, D: float, depth: float, choices: np.ndarray, allowed: float
) -> tuple[int, float]:
    """The first of `choices` that biases ln ρ by no more than `allowed`, or else the best, and its bias.

    The bias is the displacement that the steps get wrong, times the slope of ln ρ at `depth` in a Gaussian well.
    """
    width = attractor.spread * np.sqrt(D)
    # Unequal weights keep the components from cancelling, and a state off the attractor shows a parametric drive.
    uneven = np.random.default_rng(0).uniform(0.7, 1.3, system.dim) * np.sqrt(2 * depth / system.dim)
    slope = np.divide(uneven, width, out=np.zeros_like(width), where=width > 0)
    with float64_on_host():
        bare = cast(system._starting_at(np.zeros(system.dim)), np.float64)
        force = np.nan_to_num(_force(bare, attractor.x[0] + uneven * width / 2, slope))
    force = force - force.mean()
    exact, biases = np.cumsum(force) - force / 2, {}
    for ticks in choices[choices <= MOST_TICKS].tolist():
        rows = ((np.arange(ticks) + 0.5) * (_SAMPLES / ticks)).astype(int)
        stepped = (np.cumsum(force[rows]) - force[rows] / 2) * (_SAMPLES / ticks)
        # Steps as fine as the samples are beyond this test.
        biases[ticks] = float(np.ptp(stepped - exact[rows]) * system.period / _SAMPLES) * (8 * ticks < _SAMPLES)
        if biases[ticks] <= allowed:
            break
    return min(biases.items(), key=lambda choice: choice[1])


@jax.jit
def _force(system: System, x: Array, slope: Array) -> Array:
    times = (jnp.arange(_SAMPLES) + 0.5) * (system.period / _SAMPLES)
    return lax.map(lambda t: jnp.sum(slope * equation.drift(system, x, t)), times, batch_size=_BATCH)
