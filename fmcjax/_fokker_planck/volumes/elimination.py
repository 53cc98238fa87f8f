"""The density that a steady source keeps up in a chain with losses, with the tails as precise as the peak."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fmcjax._fokker_planck.volumes.chain import Chain

_HEADROOM = 300.0


class Line:
    """Removes every other node, again and again. It never subtracts, so it can work in logarithms, to any depth."""

    floor = -1e7

    def __init__(self, chain: Chain) -> None:
        losses = chain.log_losses.copy()
        up, down = np.full((2, len(losses)), -np.inf)  # A line is a ring with one link cut.
        up[chain.nodes[0]], down[chain.nodes[1]] = chain.log_flows
        self._rounds = []
        while len(losses) > 1:
            odd = np.arange(1, len(losses), 2)
            left, right = odd - 1, (odd + 1) % len(losses)
            total = np.logaddexp(np.logaddexp(up[odd], down[odd]), losses[odd])
            from_left, from_right = up[left] - total, down[right] - total
            self._rounds.append((left, right, total, down[odd] - total, up[odd] - total, from_left, from_right))
            losses[left] = np.logaddexp(losses[left], from_left + losses[odd])
            losses[right] = np.logaddexp(losses[right], from_right + losses[odd])
            up[left], down[right] = from_left + up[odd], from_right + down[odd]
            up, down, losses = up[::2], down[::2], losses[::2]
        self._last = losses
        self.work_to_build, self.work = 1e7 + 2e3 * len(chain.volumes), 2e6 + 300.0 * len(chain.volumes)

    def __call__(self, log_source: np.ndarray) -> np.ndarray:
        sources = [log_source.copy()]
        for left, right, _, to_left, to_right, _, _ in self._rounds:
            source = sources[-1]
            source[left] = np.logaddexp(source[left], source[1::2] + to_left)
            source[right] = np.logaddexp(source[right], source[1::2] + to_right)
            sources.append(source[::2].copy())
        density = sources.pop() - self._last
        for (left, right, total, _, _, from_left, from_right), source in zip(
            self._rounds[::-1], sources[::-1], strict=True
        ):
            source[::2] = density
            arriving = np.logaddexp(source[left] + from_left, source[right] + from_right)
            source[1::2] = np.logaddexp(source[1::2] - total, arriving)
            density = source
        return density


class Plane:
    """Sparse factors without pivoting. They subtract only on the diagonal, which quick losses make harmless."""

    floor = -700.0

    def __init__(self, chain: Chain) -> None:
        size, origins = len(chain.volumes), chain.nodes.ravel()
        # Each node's flows in units of its largest, so that neither the units nor the stiffness matter.
        self._log_scales = chain.log_losses.copy()
        np.maximum.at(self._log_scales, origins, chain.log_flows.ravel())
        flows = (chain.signs * np.exp(chain.log_flows - self._log_scales[chain.nodes])).ravel()
        totals = np.bincount(origins, flows, size) + np.exp(chain.log_losses - self._log_scales)
        matrix = sparse.diags_array(totals * (1 + 1e-14)) - sparse.coo_array(
            (flows, (chain.nodes[::-1].ravel(), origins)), (size, size)
        )
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self.work_to_build, self.work = 1e7 + 3e3 * size + 8 * size**1.5, 1e6 + 200.0 * size

    def __call__(self, log_source: np.ndarray) -> np.ndarray:
        shift = log_source.max() - _HEADROOM
        return np.log(np.maximum(self._factors.solve(np.exp(log_source - shift)), 0)) + shift - self._log_scales
