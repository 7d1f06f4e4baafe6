"""Progress of work whose length is not known beforehand, on standard error.

The work calls `stage` and `step` wherever it is, and they do nothing unless a caller has opened a `Progress`. A
terminal or a notebook gets one line that is redrawn. A log file gets a plain line for each stage that is seen, and no
more than one every `_LOG_INTERVAL` seconds.
"""

import sys
import time
from contextvars import ContextVar
from types import TracebackType

_DELAY = 1.0  # s: shorter work shows nothing
_REDRAW_INTERVAL, _LOG_INTERVAL, _LOG_REMINDER = 0.2, 2.0, 30.0


def can_redraw() -> bool:
    """Tell whether standard error is a terminal or a notebook, and not a log file."""
    return bool(sys.stderr) and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Progress:
    """A context in which progress is shown, or hidden. Inside another one it leaves the line to that."""

    def __init__(self, shown: bool = True) -> None:
        self._shown, self._text, self._count, self._logged = shown, "working", "", ""
        self._redrawn = can_redraw()
        self._began, self._last, self._steps, self._width = time.monotonic(), 0.0, 0, 0

    def __enter__(self) -> "Progress":
        self._token = _current.set(_current.get() or self)
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        _current.reset(self._token)
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)

    def _show(self) -> None:
        spent = time.monotonic() - self._began
        if not self._shown or not sys.stderr or spent < _DELAY:
            return
        if self._redrawn and spent - self._last > _REDRAW_INTERVAL:
            line = f"{self._text} [{self._count or f'step {self._steps}'}, {spent:.0f} s]"
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._last, self._width = spent, len(line)
        wait = _LOG_REMINDER if self._text == self._logged else _LOG_INTERVAL if self._logged else 0.0
        if not self._redrawn and spent - self._last >= wait:
            print(
                f"mdlangevin: {self._text} [{self._count and f'{self._count}, '}{spent:.0f} s]",
                file=sys.stderr,
                flush=True,
            )
            self._last, self._logged = spent, self._text


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def stage(text: str, count: str = "") -> None:
    """Name what is being done now, and how far it has come if that is known."""
    if shown := _current.get():
        shown._text, shown._count = text, count
        shown._show()


def step() -> None:
    """Count one step."""
    if shown := _current.get():
        shown._steps += 1
        shown._show()
