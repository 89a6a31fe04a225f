"""Threads that Ctrl-C stops."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


class _CancelledError(Exception):
    pass


class Crew:
    """Threads that all stop soon after one fails or the user interrupts."""

    def __init__(self, threads: int, pool: ThreadPoolExecutor) -> None:
        self.threads, self.pool, self.cancelled = threads, pool, threading.Event()

    def heartbeat(self) -> None:
        if self.cancelled.is_set():
            raise _CancelledError

    def map(self, function: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
        return list((self.pool.map if self.threads > 1 else map)(function, *items))


@contextmanager
def crew_of(threads: int) -> Iterator[Crew]:
    with ThreadPoolExecutor(threads) as pool:
        crew = Crew(threads, pool)
        try:
            yield crew
        finally:
            crew.cancelled.set()
