"""The jumps and short pulses of a drive, which equal time steps would straddle or miss at every level alike."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from fmcjax._core import equation
from fmcjax._core.grid import Grid
from fmcjax._core.model import Model
from fmcjax._core.precision import cast, float64_on_host

_SCAN = 2**17  # Times in a period at which the drive is looked at. A pulse that falls between two is not seen.
_BATCH = 256
_PROBES = 9
_MOST_KNOTS = 5000
# How far, in units of the density's length, the part of the drive that is not smooth may move a walker
_IN_A_PIECE, _IN_A_STEP = 1e-5, 0.5  # in one piece of a flow, and in one time step.


class Drive(NamedTuple):
    knots: np.ndarray  # Times in the period, between which the drive is smooth.
    longest_step: float


def survey(model: Model, grid: Grid, length: float) -> Drive:
    """Halve the period until a parabola fits the drive in every piece."""
    if model.period is None:
        return Drive(np.empty(0), np.inf)
    period, (low, high, _) = float(model.period), grid.axes[0]
    x = low + (high - low) * (np.arange(_PROBES)[:, None] + 0.5) / _PROBES
    model = cast(model._starting_at(np.zeros(1)), np.float64)
    knots, longest_step, pieces = [], np.inf, [(0.0, period)]
    while pieces:
        start, span = pieces.pop()
        # A little past both ends, since rounding may put a time on either side of a jump.
        shares = np.linspace(0, 1, max(int(_SCAN * span / period), _BATCH))
        times = start - 1e-12 * period + shares * (span + 2e-12 * period)
        with float64_on_host():
            drift = np.concatenate([_drifts(model, x, batch) for batch in times.reshape(-1, _BATCH)])
        basis = np.vander(shares, 3)
        stray = span * np.abs(drift - basis @ np.linalg.solve(basis.T @ basis, basis.T @ drift)).max() / length
        if stray > _IN_A_STEP:
            longest_step = min(longest_step, span / 2)
        if stray > _IN_A_PIECE:
            knots.append(start + span / 2)
            pieces += [(start, span / 2), (start + span / 2, span / 2)]
        if len(knots) > _MOST_KNOTS:
            raise ValueError("The drive has too many jumps or turns in a period for solve_fokker_planck. Use simulate.")
    return Drive(np.sort(knots), longest_step)


@jax.jit
def _drifts(model: Model, x: Array, times: Array) -> Array:
    return jax.vmap(lambda t: jax.vmap(lambda y: equation.drift(model, y, t)[0])(x))(times)
