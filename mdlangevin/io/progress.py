"""Progress through a known number of files, on standard error.

A thread of its own shows it, so it goes on while the work waits for workers or is inside one long call. A terminal or
a notebook gets a tqdm bar. A log file gets plain lines, at intervals that double.
"""

import sys
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Self

from tqdm import tqdm

from ..runtime.progress import can_redraw

_DELAY, _TICK = 1.0, 0.2  # s; shorter work shows nothing
_FIRST_INTERVAL, _LONGEST_INTERVAL = 2.0, 600.0
_PLAIN_OPTIONS = {"desc", "disable", "delay"}  # those of tqdm's that plain lines can follow


class _Bar(tqdm):
    """A bar that leaves the process alone: tqdm's own starts a monitor, and its lock fixes the start method."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class Tally:
    """A count that threads share. Once it is closed, nobody waits for their work."""

    def __init__(self) -> None:
        self.count, self.closed, self._lock = 0, False, threading.Lock()

    def add(self, count: int) -> None:
        """Count frames or lines."""
        with self._lock:
            self.count += count

    def check(self) -> None:
        """Stop the calling work if the tally is closed."""
        if self.closed:
            raise CancelledError


class FileProgress:
    """A context that shows its `files`, `tally` and `stage` as the work changes them.

    Parameters
    ----------
    what : str
        The name of the work.
    total : int
        Of files.
    unit : str
        What the tally counts.
    verbose : bool, optional
        True shows progress at once and False never; by default it is shown after a second.
    options : dict, optional
        For tqdm.
    """

    def __init__(
        self, what: str, total: int, unit: str, verbose: bool | None = None, options: dict[str, Any] | None = None
    ) -> None:
        self.files, self.tally, self.stage = 0, Tally(), ""
        self._total, self._unit = total, unit
        given: dict[str, Any] = options or {}
        hidden = verbose is False or not sys.stderr
        self._options: dict[str, Any] = {"desc": what, "disable": hidden, "delay": 0 if verbose else _DELAY, **given}
        self._drawn = can_redraw() or not given.keys() <= _PLAIN_OPTIONS
        self._bar: tqdm | None = None
        self._ended, self._ticker = threading.Event(), threading.Thread(target=self._tick, daemon=True)
        self._due: float = self._options["delay"]
        self._interval = _FIRST_INTERVAL
        self._logged: tuple[float, str] | None = None  # the time and the stage of the last line

    def __enter__(self) -> Self:
        self._began = time.monotonic()
        if not self._options["disable"]:
            if self._drawn:
                defaults = {"total": self._total, "unit": "file", "miniters": 0, "smoothing": 0}
                self._bar = _Bar(**(defaults | self._options))
            self._show()
            self._ticker.start()
        self._token = _current.set(self.tally)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self.tally.closed = True
        self._ended.set()
        _current.reset(self._token)
        if self._options["disable"]:
            return
        self._ticker.join()
        self.stage = ""
        if self._bar is not None:
            self._show()
            self._bar.close()
        elif self._logged and kind is None:
            self.stage = "done"
            self._log(time.monotonic() - self._began)

    def _tick(self) -> None:
        while not self._ended.wait(_TICK):
            self._show()

    def _details(self) -> list[str]:
        counted = f"{self.tally.count:,} {self._unit}" if self.tally.count else ""
        return list(filter(None, [counted, self.stage]))

    def _show(self) -> None:
        spent = time.monotonic() - self._began
        if self._bar is not None:
            if "postfix" not in self._options:
                self._bar.set_postfix_str(", ".join(self._details()), refresh=False)
            self._bar.update(self._options.get("initial", 0) + self.files - self._bar.n)
        elif spent >= self._due:
            self._log(spent)
            self._due, self._interval = spent + self._interval, min(2 * self._interval, _LONGEST_INTERVAL)
        elif self._logged and self.stage != self._logged[1] and spent - self._logged[0] >= _FIRST_INTERVAL:
            self._log(spent)

    def _log(self, spent: float) -> None:
        self._logged = spent, self.stage
        state = ", ".join([f"{self.files}/{self._total} files", *self._details()])
        with suppress(OSError, ValueError):  # a closed log must not end the work
            print(
                f"mdlangevin: {self._options['desc']}: {state} [{spent:.0f} s]\n", end="", file=sys.stderr, flush=True
            )


_current: ContextVar[Tally | None] = ContextVar("tally", default=None)


def count(number: int) -> None:
    """Add to the tally of the `FileProgress` that this thread has open, if any."""
    if tally := _current.get():
        tally.add(number)
