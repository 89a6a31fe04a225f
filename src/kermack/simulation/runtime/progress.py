"""A progress bar on standard error, which appears only once the work has proved long."""

import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

_DELAY = 1.0


class ProgressBar:
    """With `shown=None`, the bar appears only in a terminal or a notebook."""

    def __init__(self, label: str, shown: bool | None) -> None:
        self._label, self._shown = label, shown
        self._due = time.monotonic() + _DELAY
        self._bar: Progress | None = None

    @property
    def due(self) -> bool:
        return self._shown is not False and time.monotonic() > self._due

    def update(self, fraction: float) -> None:
        if self._bar is None:
            self._shown = (
                self._shown or (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
            )
            if not self._shown:
                return
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            self._bar = Progress(console=console, transient=console.is_terminal, auto_refresh=False)
            self._bar.add_task(self._label, total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=fraction, refresh=True)
        self._due = time.monotonic() + 0.1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self._bar is not None:
            if error is None:
                self.update(1.0)
            self._bar.stop()
