"""The periodic solution of linearised time steps."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from fmcjax._fokker_planck.relax import Relaxed
from fmcjax._support import linear
from fmcjax._support.checks import warn
from fmcjax._support.linear import Apply, Linear

_RESIDUAL = 1e-5
_HISTORY, _MOST_RESTARTS = 40, 5

# From a state to the same a lap later, with any inputs at each stage, and any array to take an output from each.
Lap = Callable[[np.ndarray, np.ndarray | None, np.ndarray | None], np.ndarray]


def periodic_response(
    stages: Sequence[tuple[Linear, Linear]], relaxed: Relaxed, inside: np.ndarray, duration: float
) -> LinearOperator:
    """From the sources `s` of all stages to their states `u`, where a stage is `u ← after (before u + s)`.

    `u` is a change of `ln ρ`, which any constant may be added to, so it is held at 0 at the density's peak.

    Args:
        stages: `before` and `after` for each.
        relaxed: The density after the last stage.
        inside: The nodes that count then.
        duration: That of all the stages, which make a lap.
    """
    field, laps = np.where(inside, relaxed.field, -np.inf), int(np.ceil(relaxed.memory / duration))
    peak, matters = np.argmax(field), field > field.max() - relaxed.depth
    count, size = len(stages), stages[0][0].shape[0]
    transposes = [(before.T, after.T) for before, after in stages]

    def forwards(u: np.ndarray, sources: np.ndarray | None, states: np.ndarray | None) -> np.ndarray:
        for k, (before, after) in enumerate(stages):
            u = after @ (before @ u if sources is None else before @ u + sources[k])
            if states is not None:
                states[k] = u
        return u - u[peak]

    def backwards(w: np.ndarray, weights: np.ndarray | None, by_source: np.ndarray | None) -> np.ndarray:
        w = w.copy()
        w[peak] -= w.sum()
        for k, (before, after) in reversed(list(enumerate(transposes))):
            w = after @ (w if weights is None else w + weights[k])
            if by_source is not None:
                by_source[k] = w
            w = before @ w
        return w

    def sizes(u: np.ndarray) -> np.ndarray:
        """`u` is huge on a cliff, which must not set the precision everywhere else."""
        return np.maximum(np.abs(u), np.quantile(np.abs(u[matters]), 0.9) or np.abs(u).max() or 1.0)

    def solver(lap: Lap, units: Apply) -> Apply:
        def solve(given: np.ndarray) -> np.ndarray:
            inputs, outputs = given.reshape(count, size), np.empty((count, size))
            lap(_fixed_point(lap, inputs, laps, units), inputs, outputs)
            return outputs.ravel()

        return solve

    return linear.operator((count * size,) * 2, solver(forwards, sizes), solver(backwards, np.ones_like))


def _fixed_point(lap: Lap, inputs: np.ndarray, laps: int, units: Apply) -> np.ndarray:
    def round_(u: np.ndarray, inputs: np.ndarray | None) -> np.ndarray:
        for _ in range(laps):
            u = lap(u, inputs, None)
        return u

    size = inputs.shape[1]
    if not np.isfinite(driven := round_(np.zeros(size), inputs)).all():
        return np.full(size, np.nan)
    scale = units(driven)
    matrix = LinearOperator((size, size), lambda u: u - round_(scale * u, None) / scale, dtype=float)
    u, failed = gmres(matrix, driven / scale, rtol=_RESIDUAL, restart=_HISTORY, maxiter=_MOST_RESTARTS)
    if failed:
        warn("The derivative of solve_fokker_planck did not settle, and is NaN. Take finite differences, or raise D.")
    return u * (np.nan if failed else scale)
