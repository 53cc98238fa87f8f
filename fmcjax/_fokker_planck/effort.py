"""How much work a relaxation may take, and where it reports its progress."""

from typing import NamedTuple

from fmcjax._support.late_progress import LateProgress


class Effort(NamedTuple):
    most_work: float  # Counted in terms of a sparse product, of a nanosecond or two, so that any machine does the same.
    progress: LateProgress
