"""How a solver's outputs change with the leaves of its request, in NumPy and float64."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np

ByLeaf: TypeAlias = dict[int, np.ndarray]  # By the place in `jax.tree.leaves(request)`.
ByOutput: TypeAlias = dict[str, np.ndarray]  # By the dotted name, such as "log_rate" or "paths.0.action".
Varied: TypeAlias = Mapping[int, str]  # The places of the leaves that are differentiated, with their dotted names.


class NoDerivative(TypeError):
    """The result has no derivative in a leaf of the request."""

    def __init__(self, solver: str, leaf: str, reason: str) -> None:
        super().__init__(
            f"{solver} has no derivative in {leaf}: {reason}. Hold it fixed with jax.lax.stop_gradient, or take "
            "finite differences."
        )


class Linearisation(Protocol):
    """An output that it leaves out has no derivative. It need not mind entries whose value is not finite."""

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it keeps alive."""

    def push(self, tangents: ByLeaf) -> ByOutput:
        """The change of each output, for a change of each varied leaf."""

    def pull(self, cotangents: ByOutput) -> ByLeaf:
        """The gradient of `Σ cotangent · output`, in at least the varied leaves. Unused outputs are left out."""


class Jacobian:
    """`slopes[output][place]` has the shape of the leaf followed by that of the output.

    `slopes[output]` is a list for all the leaves, or a dict for at least the varied ones.
    """

    def __init__(self, varied: Varied, slopes: Mapping[str, ByLeaf | Sequence[np.ndarray]]) -> None:
        self._slopes = {name: {i: np.asarray(each[i], float) for i in varied} for name, each in slopes.items()}

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes for blocks in self._slopes.values() for block in blocks.values())

    def push(self, tangents: ByLeaf) -> ByOutput:
        return {
            name: np.sum([np.tensordot(tangents[i], block, tangents[i].ndim) for i, block in blocks.items()], axis=0)
            for name, blocks in self._slopes.items()
        }

    def pull(self, cotangents: ByOutput) -> ByLeaf:
        totals: ByLeaf = {}
        for name, weights in cotangents.items():
            for place, block in self._slopes[name].items():
                term = np.tensordot(np.where(weights == 0, 0.0, block), weights, weights.ndim)
                totals[place] = totals.get(place, 0.0) + term
        return totals
