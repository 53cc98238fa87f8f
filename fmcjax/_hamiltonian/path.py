"""A solution of Hamilton's equations that leaves the attractor."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OptimalPath:
    """The most probable way to make a large fluctuation."""

    action: Any
    t: Any  # (n,)
    x: Any  # (n, dim)
    momentum: Any  # (n, dim)
    control: Any  # (n, m)
    converged: Any
