"""A progress line for work whose length is not known beforehand."""

import sys
from typing import Any

from tqdm import tqdm


class Progress:
    """Shows the current stage and the time spent on standard error, once the work has taken over a second."""

    def __init__(self, shown: bool = True) -> None:
        interval = 0.2 if sys.stderr and sys.stderr.isatty() else 2.0
        layout = "{desc} [step {n}, {elapsed}]"
        self._bar = tqdm(bar_format=layout, delay=1.0, leave=False, miniters=1, mininterval=interval, disable=not shown)

    def stage(self, text: str) -> None:
        """Name what is being done now."""
        self._bar.set_description_str(text, refresh=False)

    def step(self) -> None:
        """Count one step."""
        self._bar.update()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._bar.close()
