"""How many steps a period of the drive needs. Heun's scheme sees the drive only at its steps, so can miss a pulse."""

import numpy as np

from fmcjax._noiseless import drive
from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.model import System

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
    force, biases = np.nan_to_num(drive.scan(system, (attractor.x[0] + uneven * width / 2)[None], slope)[:, 0]), {}
    for ticks in choices[choices <= MOST_TICKS].tolist():
        biases[ticks] = drive.stepping_error(force, system.period, ticks)
        if biases[ticks] <= allowed:
            break
    return min(biases.items(), key=lambda choice: choice[1])
