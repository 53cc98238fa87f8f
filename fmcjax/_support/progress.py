"""Progress: a bar where there is a terminal or a notebook, and otherwise a line now and then."""

import sys
import time
import warnings

from tqdm import std

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # In a notebook without widgets, tqdm complains and then works as text.
    from tqdm.auto import tqdm as Bar

_NOTEBOOKS = ("ipykernel", "marimo", "pyodide")  # The packages of their streams.
_SECONDS_BETWEEN_LINES = 15


def progress_bar(shown: bool, description: str = "", unit: str = " stages") -> Bar:
    stream = sys.stderr
    in_notebook = any(kind.__module__.startswith(_NOTEBOOKS) for kind in type(stream).__mro__)
    kind = Bar if in_notebook or getattr(stream, "isatty", bool)() else _Lines
    return kind(desc=description, unit=unit, disable=not shown or stream is None, leave=False)


class _Lines(std.tqdm):
    """A log cannot redraw a bar. It gets a line as each kind of work begins, and then one at long intervals."""

    _work, _written = "", 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        work, now = self.desc.partition(" ")[0], time.monotonic()
        if msg is None and work and (work != self._work or now - self._written >= _SECONDS_BETWEEN_LINES):
            self._work, self._written = work, now
            count = f"{self.n} of {self.total}" if self.total else self.n
            elapsed = self.format_interval(self.format_dict["elapsed"])
            rate, more = self.format_dict["rate"], f", {self.postfix}" if self.postfix else ""
            left = f", {self.format_interval((self.total - self.n) / rate)} left" if rate and self.total else ""
            done = f": {count}{self.unit} in {elapsed}{left}" if self.n else ""
            print(f"{self.desc.rstrip(': ')}{done}{more}", file=self.fp, flush=True)
        return False  # There is nothing to erase.
