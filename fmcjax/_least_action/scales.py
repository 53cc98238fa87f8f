"""The scales of a search, of which every tolerance is a multiple, and the work that it may do."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

from fmcjax._problem.model import System
from fmcjax._support.late_progress import LateProgress

_ALLOWED = contextvars.ContextVar("allowed", default=1e9)


class OutOfWork(ValueError):
    """A search has done all the work that it was allowed."""


@contextlib.contextmanager
def searches_limited_to(work: float) -> Iterator[None]:
    """Each search that begins within this block may do at most so much work."""
    token = _ALLOWED.set(work)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


class Scales:
    smooth: System  # In float64 and without walls, since Newton's method needs derivatives.
    unit: np.ndarray  # The spread of each component, for D = 1.
    relaxation_time: float
    negligible_action: float

    def __init__(self, progress: bool) -> None:
        self.progress = LateProgress(progress, "searching for the least action")
        self._left = [_ALLOWED.get()]  # Shared with copies.

    def spend(self, work: float) -> None:
        """Count a sweep, in units of about a microsecond, and give up when they have been too many."""
        self.progress.update()
        self._left[0] -= work
        if self._left[0] < 0:
            raise OutOfWork(
                "The search for a path was given up: it had found none within its budget. Eliminate any fast "
                "variables or free angles, or use escape_rate."
            )

    @contextlib.contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """Within this block, `OutOfWork` is raised after at most so much more."""
        reserve = max(self._left[0] - work, 0)
        self._left[0] -= reserve
        try:
            yield
        finally:
            self._left[0] += reserve

    def norm(self, offset: np.ndarray) -> np.ndarray:
        """The length of an offset in standard deviations for D = 1. Its square is an action."""
        return np.linalg.norm(offset / self.unit, axis=-1)
