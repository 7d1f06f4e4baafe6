"""What a command says on the way. It is remembered, so that the results need not repeat it."""

import sys

said: set[str] = set()
"""The warnings and the notes that the running command has printed."""


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line, in place of `warnings.showwarning`."""
    said.add(str(message))
    print(f"mdlangevin: warning: {message}", file=sys.stderr)


def show_notes(notes: list[str]) -> None:
    """Print notes on the input at once."""
    said.update(notes)
    print(*notes, sep="\n", flush=True)
