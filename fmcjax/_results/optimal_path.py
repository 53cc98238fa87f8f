"""A solution of Hamilton's equations that leaves the attractor."""

import dataclasses

import numpy as np

from fmcjax._results.record import Record
from fmcjax._support.checks import is_traced
from fmcjax._support.types import AnyArray, Scalar


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimalPath(Record, kind="optimal path"):
    """The most probable way to make a large fluctuation. It is a pytree, and has `save`.

    Attributes:
        action: `S = ¼ ∫ u² dt`, which is Φ at the end of the path for D → 0. Several other packages report `2 S`.
        t: The times, shape `(n,)`; for a map, the iterates.
        x: The states, shape `(n, dim)`, from the attractor onwards.
        momentum: `p = ∂S/∂x`, shape `(n, dim)`.
        control: The force `u = 2 σᵀ p` in `ẋ = b + σ u`, shape `(n, m)`. For a map, `x[k + 1]` is the image of
            `x[k]` plus `σ control[k]`, and the last row is zero.
        converged: Whether the path can be trusted. If not, a warning has said why.
        messages: The warnings. They are no part of the pytree, so they are empty under JAX's transformations.

    >>> import fmcjax as fmc
    >>> path = fmc.optimal_path(fmc.models.double_well(), end=[-0.5])
    >>> print(f"{path.x[0, 0]:.3f} {path.x[-1, 0]:.3f} {path.momentum[-1, 0]:.3f}")
    -1.000 -0.500 0.375
    """

    action: Scalar
    t: AnyArray
    x: AnyArray
    momentum: AnyArray
    control: AnyArray
    converged: bool | AnyArray
    messages: tuple[str, ...] = ()

    def __repr__(self) -> str:
        single = np.shape(self.action) == () and not is_traced(self) and hasattr(self.x, "shape")
        action = f"{float(self.action):.6g}" if single else self.action
        return f"OptimalPath(action={action}, x of shape {np.shape(self.x)}, converged={self.converged})"
