"""How much work a relaxation may take, and the progress that a long solve shows."""

import time
from typing import NamedTuple

from fmcjax._support.progress import Bar, progress_bar

_QUIET_SECONDS = 5.0  # Most solves are over before a bar would be of use.


class Progress:
    def __init__(self, shown: bool) -> None:
        self.description = "solving"
        self._shown, self._began = shown, time.monotonic()
        self._bar: Bar | None = None

    def tick(self) -> None:
        if self._bar is None and time.monotonic() - self._began >= _QUIET_SECONDS:
            self._bar = progress_bar(self._shown, self.description, " iterations")
        if self._bar is not None:
            self._bar.set_description(self.description, refresh=False)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Effort(NamedTuple):
    most_work: float  # Counted in terms of a sparse product, of a nanosecond or two, so that any machine does the same.
    progress: Progress
