"""The argument `bounds`, read and checked."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from fmcjax._support.checks import is_traced
from fmcjax._support.types import AnyArray, Scalar

Ends = Sequence[Scalar | None] | AnyArray | None
Bounds = Sequence[Ends] | Ends


def checked_bounds(bounds: Bounds, start: AnyArray) -> AnyArray | None:
    """Shape `(dim, 2)` with ±inf for open ends, or `None` without a wall. Traced numbers go unchecked."""
    if bounds is None:
        return None
    ends = _ends(bounds, start.shape[-1])
    if is_traced(ends):
        return jnp.asarray(ends, float)
    walls = np.array(ends, float)
    for index, (low, high) in enumerate(walls):
        if not low < high:
            raise ValueError(f"bounds[{index}] runs from {low} to {high}, but needs low < high. None is an open end.")
        if not is_traced(start) and not np.all((low <= start[..., index]) & (start[..., index] <= high)):
            raise ValueError(
                f"start={start.tolist()} is beyond a wall: bounds[{index}] runs from {low} to {high}. Start between "
                "the walls, or on one."
            )
    return walls if np.isfinite(walls).any() else None


def check_noise_at_walls(bounds: AnyArray, noise: np.ndarray) -> None:
    """Reflection is along `a n`, so each component with a wall needs an entry in its row of `noise`."""
    for index in np.flatnonzero(np.isfinite(bounds).any(axis=1) & ~noise.reshape(len(bounds), -1).any(axis=1)):
        raise ValueError(
            f"bounds puts a wall on component {index}, which has no noise, so reflection there is not defined. Give "
            "that component noise, or put a steep force in the drift in place of the wall."
        )


def _ends(bounds: Bounds, dim: int) -> list[list[Scalar]]:
    refusal = (
        f"bounds must be one (low, high) for each of the {dim} component(s), with None for an open end or pair, such "
        f"as {[(0.0, None), *[None] * min(dim - 1, 2)]}, got {bounds!r}."
    )
    try:
        rows: list[Any] = list(bounds)  # type: ignore[arg-type]
        rows = [rows] if dim == 1 and len(rows) == 2 else rows
        pairs = [(None, None) if row is None else row for row in rows]
        ends = [[-np.inf if low is None else low, np.inf if high is None else high] for low, high in pairs]
        numbers = [(jnp if is_traced(end) else np).asarray(end) for pair in ends for end in pair]
    except (TypeError, ValueError):
        raise TypeError(refusal) from None
    if any(end.shape != () or end.dtype.kind not in "fiu" for end in numbers):
        raise TypeError(refusal)
    if len(ends) != dim:
        raise ValueError(refusal)
    return ends
