"""The scan of a drive for jumps and short pulses, which equal time steps would straddle or miss."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fmcjax._problem import equation
from fmcjax._problem.evaluation import in_batches
from fmcjax._problem.model import System

SAMPLES = 2**18  # Times in a period at which the drive is looked at. A pulse that falls between two is not seen.
_BATCH = 1024
MOST_KNOTS = 5000
# How far, in units of the density's length, the part of the drive that is not smooth may move a walker
_IN_A_PIECE, _IN_A_STEP = 1e-5, 0.5  # in one piece of a flow, and in one time step.


class SmoothPieces(NamedTuple):
    knots: np.ndarray  # Times in the period, between which the drive is smooth.
    longest_step: float


def scan(system: System, x: np.ndarray, weights: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """`weights · b` at `times`, by default all through a period, and at each of the states `x`: `(times, states)`."""
    times = (np.arange(SAMPLES) + 0.5) * (system.period / SAMPLES) if times is None else times
    return in_batches(functools.partial(_forces, system._bare(), x, weights), _BATCH, times)[0]


def stepping_error(force: np.ndarray, period: float, steps: int) -> float:
    """The displacement that `steps` trapezoids a period get wrong, under one column of a whole `scan`."""
    if 8 * steps >= SAMPLES:  # Steps as fine as the samples are beyond this test.
        return 0.0
    force, rows = force - force.mean(), ((np.arange(steps) + 0.5) * (SAMPLES / steps)).astype(int)
    exact, stepped = np.cumsum(force) - force / 2, (np.cumsum(force[rows]) - force[rows] / 2) * (SAMPLES / steps)
    return float(np.ptp(stepped - exact[rows]) * period / SAMPLES)


def smooth_pieces(system: System, x: np.ndarray, weights: np.ndarray) -> SmoothPieces:
    """Halve the period until a parabola fits the drive in every piece, or there are more than `MOST_KNOTS`.

    `weights` are one over the density's length along each component.
    """
    period = float(system.period or 0.0)
    knots: list[float] = []
    longest_step, pieces = np.inf, [(0.0, period)] if period else []
    while pieces and len(knots) <= MOST_KNOTS:
        start, span = pieces.pop()
        # A little past both ends, since rounding may put a time on either side of a jump.
        shares = np.linspace(0, 1, max(int(SAMPLES / 2 * span / period), 256))
        force = scan(system, x, weights, start - 1e-12 * period + shares * (span + 2e-12 * period))
        basis = np.vander(shares, 3)
        stray = span * np.abs(force - basis @ np.linalg.solve(basis.T @ basis, basis.T @ force)).max()
        if stray > _IN_A_STEP:
            longest_step = min(longest_step, span / 2)
        if stray > _IN_A_PIECE:
            knots.append(start + span / 2)
            pieces += [(start, span / 2), (start + span / 2, span / 2)]
    return SmoothPieces(np.sort(knots), longest_step)


@jax.jit
def _forces(system: System, x: Array, weights: Array, times: Array) -> tuple[Array]:
    return (jax.vmap(lambda t: jax.vmap(lambda y: jnp.sum(weights * equation.drift(system, y, t)))(x))(times),)
