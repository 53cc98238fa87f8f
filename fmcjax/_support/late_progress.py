"""Progress for solves that are usually quick, and cannot tell how long they will take."""

from fmcjax._support.progress import Bar, progress_bar

_SILENCE = 5  # Seconds.


class LateProgress:
    """A count of the work done in a `with` block, which appears once a solve has proved slow.

    `description` may be changed as the work goes on.
    """

    def __init__(self, shown: bool, description: str, unit: str = " sweeps") -> None:
        self.description, self._shown, self._unit = description, shown, unit
        self._bar: Bar | None = None

    def update(self) -> None:
        if self._bar is not None and not self._bar.disable:
            is_news = self.description != self._bar.desc and not self._bar.delay
            self._bar.set_description_str(self.description, refresh=is_news)
            self._bar.update()

    def __enter__(self) -> "LateProgress":
        if self._shown:
            self._bar = progress_bar(True, self.description, self._unit, delay=_SILENCE)
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
