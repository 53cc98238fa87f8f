"""Progress: a bar where there is a terminal or a notebook, and otherwise a line now and then."""

import re
import sys
import threading
import time
import warnings
from typing import Any

from tqdm import std

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # In a notebook without widgets, tqdm complains and then works as text.
    from tqdm.auto import tqdm as Bar

_NOTEBOOKS = ("ipykernel", "marimo", "pyodide")  # The packages of their streams.
_SECONDS_BETWEEN_LINES = 3.5
_SECONDS_BETWEEN_REFRESHES = 0.5


def progress_bar(shown: bool, description: str = "", unit: str = " stages", delay: float = 0.0) -> Bar:
    """It appears after `delay` seconds. Its clock then runs on, also while the work is silent."""
    stream = sys.stderr
    in_notebook = any(kind.__module__.startswith(_NOTEBOOKS) for kind in type(stream).__mro__)
    kind = _Bar if in_notebook or getattr(stream, "isatty", bool)() else _Lines
    return kind(desc=description, unit=unit, disable=not shown or stream is None, leave=False, delay=delay)


class _Ticking(std.tqdm):
    """A thread redraws it."""

    delay: float
    total: float | None

    def __init__(self, **options: Any) -> None:
        self._began, self._closing = time.monotonic(), threading.Event()
        super().__init__(**options)
        if not self.disable:
            threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        if self._closing.wait(self.delay):
            return
        self.delay = 0  # So that closing erases it.
        while not self._closing.wait(_SECONDS_BETWEEN_REFRESHES):
            with self.get_lock():
                if not self._closing.is_set():
                    self.refresh(nolock=True)

    def update(self, n: float | None = 1) -> bool | None:
        if not self.disable and self.total and self.n >= self.total:  # The total is only a guess.
            self.total = self.n + 1
        return super().update(n)

    def close(self) -> None:
        with self.get_lock():
            self._closing.set()
        super().close()


class _Bar(_Ticking, Bar):
    pass


class _Lines(_Ticking):
    """A log cannot redraw a bar. It gets a line as each kind of work begins, and then one every few seconds."""

    _work, _written = "", 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        work, now = re.split(r"[\d=]", self.desc)[0], time.monotonic()
        if msg is None and work and (work != self._work or now - self._written >= _SECONDS_BETWEEN_LINES):
            self._work, self._written = work, now
            parts = [f"{self.n} of {self.total}{self.unit}" if self.total else f"{self.n}{self.unit}"] if self.n else []
            if self.postfix:
                parts.append(self.postfix)
            if now - self._began >= 1:
                parts.append(f"{self.format_interval(now - self._began)} in all")
            print(f"{self.desc.rstrip(': ')}{': ' if parts else ''}{', '.join(parts)}", file=self.fp, flush=True)
        return False  # There is nothing to erase.
