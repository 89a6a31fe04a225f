"""Threads that Ctrl-C stops."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


class _CancelledError(Exception):
    pass


class ThreadPool:
    """Threads that all stop soon after one fails or the user interrupts."""

    def __init__(self, threads: int, executor: ThreadPoolExecutor) -> None:
        self.threads, self.executor, self.cancelled = threads, executor, threading.Event()

    def heartbeat(self) -> None:
        if self.cancelled.is_set():
            raise _CancelledError

    def map(self, function: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
        return list((self.executor.map if self.threads > 1 else map)(function, *items))


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPool]:
    with ThreadPoolExecutor(threads) as executor:
        pool = ThreadPool(threads, executor)
        try:
            yield pool
        finally:
            pool.cancelled.set()
