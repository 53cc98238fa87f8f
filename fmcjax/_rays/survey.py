"""The least action so far on a coarse lattice. It tells which rays are hopeless, and when nothing more changes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fmcjax._rays.invariant_sets import Saddle
from fmcjax._rays.mesh import Mesh
from fmcjax._rays.plane import Plane

_NODES = 48
_MARGIN = 1.5  # Sheets up to this multiple of the least action are kept, since at finite D they can still matter.


class Survey:
    def __init__(self, plane: Plane, saddles: Sequence[Saddle]) -> None:
        side = (np.arange(_NODES) + 0.5) / _NODES
        self._plane, self._nodes = plane, np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
        self._least = np.full(_NODES**2, np.inf)
        self._ceiling, self._ceiling_outside = self._least.reshape(_NODES, _NODES).copy(), np.inf
        self._saddles_inside = not any(plane.overshoot(saddle.q).any() for saddle in saddles)
        # The highest action in the grid so far. With no saddle there, the boundary may lie outside at any height.
        self._highest = 0.0 if saddles and self._saddles_inside else np.inf

    def improve(self, mesh: Mesh) -> bool:
        sheets = mesh.sheets(self._nodes)
        improved = np.any(sheets.values.action * (1 + 5e-6) < self._least[sheets.point])
        growing = np.isinf(self._least[sheets.point]).any()
        np.fmin.at(self._least, sheets.point, sheets.values.action)
        covered = self._least[np.isfinite(self._least)]
        # A ray outside the grid matters if it can come back as the least, or may end on a saddle there.
        settled = self._saddles_inside and covered.size > _NODES and not growing
        inside = ~self._plane.overshoot(mesh.vertices.q).any(axis=1)
        self._highest = np.nanmax(mesh.vertices.action[inside], initial=self._highest)
        self._ceiling_outside = covered.max() if settled else self._highest
        modes = ["wrap" if wraps else "nearest" for wraps in self._plane.wraps]
        self._ceiling = ndimage.maximum_filter(self._least.reshape(_NODES, _NODES), 5, mode=modes)
        return bool(improved)

    def rules_out(self, q: np.ndarray, action: np.ndarray) -> np.ndarray:
        node = np.floor(q * _NODES).astype(int) % _NODES
        outside = self._plane.overshoot(q).any(axis=1)
        return action > _MARGIN * np.where(outside, self._ceiling_outside, self._ceiling[tuple(node.T)])
