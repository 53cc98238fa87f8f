"""The fixed points that free phases join, in a line or around a bend. A path may leave from any of them for nothing."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fmcjax._noiseless.attractor import Attractor
from fmcjax._problem.evaluation import BATCH, linearise
from fmcjax._problem.model import System

_STRAIGHT = 1e-6  # The turn of the tangents, in radians, over a short step.
_STEPS = 8  # Of one slide.
_SLIDES = 12


class Family:
    """Angles and distances are taken with each component in its `unit`."""

    def __init__(self, system: System, attractor: Attractor, unit: np.ndarray, spend: Callable[[float], None]) -> None:
        self._spend = spend
        self._system, self._attractor, self._unit = system, attractor, unit
        home, self._straight = attractor.x[:1], np.linalg.qr((attractor.free / unit).T)[0]
        step = 1e-3 * (np.linalg.norm(home / unit) or 1.0)
        tangents = self._measured_tangents(home + step * unit * self._straight.T)
        turn = np.linalg.norm(tangents - self._straight @ self._straight.T @ tangents, axis=(1, 2)).max()
        self.is_curved = bool(turn > _STRAIGHT) and not np.any(attractor.velocity)
        self._members = self._walk(home, step / turn) if self.is_curved else home
        self._tree, self._member_tangents = KDTree(self._members / unit), self._tangents(self._members)

    def directions(self, x: np.ndarray) -> np.ndarray:
        """Columns along the family at its member `x`."""
        return self._unit[:, None] * self._tangents(x[None])[0]

    def slid(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The member that lies `move` along the family from `x`."""
        return self._slide(x[None], move[None])[-1][0] if self.is_curved else x + move

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """A member close to the state `x`."""
        return self._members[self._tree.query(x / self._unit)[1]] if self.is_curved else x - self.offset(x)

    def offset(self, x: np.ndarray) -> np.ndarray:
        """From the family to the states `x`."""
        rows = self._tree.query(x / self._unit)[1] if self.is_curved else 0
        offset, tangents = (x - self._members[rows]) / self._unit, self._member_tangents[rows]
        return self._unit * (offset - _along(tangents, offset))

    def _tangents(self, x: np.ndarray) -> np.ndarray:
        """Orthonormal columns, of shape `(n, dim, phases)`."""
        return self._measured_tangents(x) if self.is_curved else np.tile(self._straight, (len(x), 1, 1))

    def _measured_tangents(self, x: np.ndarray) -> np.ndarray:
        """The null modes of the Jacobian that the noise moves. The others would change what is conserved."""
        phases, unit = len(self._attractor.free), self._unit
        self._spend(500 + len(x) * len(unit) ** 2)
        local, count = linearise(self._system, x), phases + len(self._attractor.conserved)
        left, _, right = np.linalg.svd(np.nan_to_num(local.jacobian * unit / unit[:, None]))
        left, right = left[..., -count:].mT, right[:, -count:].mT
        left = np.linalg.pinv(left @ right) @ left
        pushes = left @ np.nan_to_num(local.diffusion / np.outer(unit, unit)) @ left.mT
        return right @ np.linalg.eigh(pushes)[1][..., -phases:]

    def _slide(self, x: np.ndarray, move: np.ndarray) -> list[np.ndarray]:
        """The states on the way, by Runge and Kutta's rule. Newton's would not keep what is conserved."""
        track, move = [x], move / self._unit / _STEPS
        for _ in range(_STEPS):
            slopes = [np.zeros_like(x)]
            for share in (0, 0.5, 0.5, 1):
                slopes.append(self._unit * _along(self._tangents(track[-1] + share * slopes[-1]), move))
            track.append(track[-1] + np.tensordot([0, 1, 2, 2, 1], slopes, 1) / 6)
        return track[1:]

    def _walk(self, home: np.ndarray, radius: float) -> np.ndarray:
        """Members all over a family that bends with this `radius`."""
        random, visited = np.random.default_rng(0), [np.repeat(home, BATCH, axis=0)]
        for _ in range(_SLIDES):
            tangents = self._tangents(visited[-1])
            moves = np.sum(tangents * random.uniform(-1, 1, (BATCH, 1, tangents.shape[2])), axis=2)
            visited += self._slide(visited[-1], radius * self._unit * moves)
        return np.unique(np.concatenate(visited), axis=0)


def _along(tangents: np.ndarray, offset: np.ndarray) -> np.ndarray:
    return (tangents @ (tangents.mT @ offset[..., None]))[..., 0]
