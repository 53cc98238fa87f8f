"""Directions in which an attractor does not attract: across a conserved quantity, and along a free phase."""

from typing import NamedTuple

import numpy as np

from fmcjax._problem.evaluation import linearise
from fmcjax._problem.model import System
from fmcjax._support.balancing import balance

_SINGULAR = 1e-11  # A rate this small, against the fastest, is none.
# Along an orbit the linearisation is rough, so a multiplier this near 1, and noise this weak, are taken as exact.
_NEUTRAL_MULTIPLIER, _NO_NOISE = 0.03, 1e-3


class Modes(NamedTuple):
    """The null space of a Jacobian, as columns `right` and rows `left` with `left @ right = 1`."""

    right: np.ndarray
    left: np.ndarray

    @property
    def projector(self) -> np.ndarray:
        return self.right @ self.left


def null_modes(jacobian: np.ndarray) -> Modes:
    """None at all, unless the other modes stand apart from them."""
    balanced, units = balance(jacobian)
    left, values, right = np.linalg.svd(balanced)
    null = values <= _SINGULAR * values[0]
    overlap = left[:, null].T @ right[null].T
    if null.all() or not null.any() or np.linalg.svd(overlap, compute_uv=False)[-1] < 1e-6:
        return Modes(np.zeros((len(units), 0)), np.zeros((0, len(units))))
    return Modes(units[:, None] * right[null].T, np.linalg.solve(overlap, left[:, null].T) / units)


def newton_step(jacobian: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Towards a fixed point, with no move along a null mode, which would change what is conserved."""
    projector = null_modes(jacobian).projector
    regular = jacobian - np.abs(np.linalg.eigvals(jacobian)).max() * projector if projector.any() else jacobian
    return np.linalg.lstsq(regular, drift - projector @ drift, rcond=1e-300)[0]


def is_a_family(system: System, point: np.ndarray, modes: Modes, length: float) -> bool:
    """Whether there is another such point along every null mode, as there is none beside a degenerate point."""
    here = linearise(system, point[None])
    for reach in (3e-2 * length, 1e-3 * length):
        steps = (modes.right * reach / np.abs(modes.right).max(axis=0)).T
        miss = linearise(system, back_on_family(system, point + steps, point, modes)).drift - here.drift
        if np.all(np.abs(miss) <= 1e-9 * here.rates[0] * reach):
            return True
    return False


def conserved_and_free(modes: Modes, diffusion: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As rows: the gradients of what nothing changes, and the directions in which the state diffuses or moves on."""
    pushes = [matrix / (np.trace(matrix) or 1) for matrix in (diffusion, np.outer(velocity, velocity))]
    values, vectors = np.linalg.eigh(modes.left @ sum(pushes) @ modes.left.T)
    moved = values > 1e-10 * np.sum(modes.left**2)
    return vectors[:, ~moved].T @ modes.left, (modes.right @ vectors[:, moved]).T


def conserved_on_orbit(monodromy: np.ndarray, steps: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """The gradients, as rows, of what one lap keeps and the noise never changes. `steps` make up the `monodromy`."""
    balanced, units = balance(monodromy - np.eye(len(monodromy)))
    left, values, _ = np.linalg.svd(balanced)
    # Orthonormal, or a row that is merely short would seem to feel no noise.
    first = rows = np.linalg.qr(left[:, values < _NEUTRAL_MULTIPLIER] / units[:, None])[0].T
    felt, possible = np.zeros((len(rows), len(rows))), 0.0
    for step, a in zip(steps[::-1], diffusion[::-1], strict=True):
        middle, rows = (rows + rows @ step) / 2, rows @ step
        felt, possible = felt + middle @ a @ middle.T, possible + np.sum(middle**2 @ np.diag(a))
    values, vectors = np.linalg.eigh(felt)
    return vectors[:, values <= _NO_NOISE * possible].T @ first


def back_on_family(system: System, x: np.ndarray, point: np.ndarray, modes: Modes) -> np.ndarray:
    """The states near `x` at which the drift is that at `point`, but for its part along the null modes."""
    here, across = linearise(system, point[None]), np.eye(len(point)) - modes.projector
    inverse = np.linalg.inv(here.jacobian[0] - here.rates[0] * modes.projector) @ across
    for _ in range(12):
        x = x - (linearise(system, x).drift - here.drift) @ inverse.T
    return x
