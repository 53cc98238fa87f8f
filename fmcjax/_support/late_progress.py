"""Progress for solves that are usually quick, and cannot tell how long they will take."""

import time

from fmcjax._support.progress import Bar, progress_bar

_SILENCE = 10  # Seconds.


class LateProgress:
    """A count of the work done, which appears once a solve has proved slow. Leaving a `with` block removes it.

    `description` may be changed as the work goes on.
    """

    def __init__(self, shown: bool, description: str, unit: str = " more sweeps") -> None:
        self.description, self._shown, self._unit, self._began = description, shown, unit, time.monotonic()
        self._bar: Bar | None = None

    def update(self) -> None:
        if self._bar is None and self._shown and time.monotonic() - self._began >= _SILENCE:
            self._bar = progress_bar(True, self.description, self._unit)
        if self._bar is not None:
            self._bar.set_description_str(self.description, refresh=False)
            self._bar.update()

    def __enter__(self) -> "LateProgress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
