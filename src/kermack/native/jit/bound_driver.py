"""A driver that is called again and again with arguments of the same types."""

from typing import Any


class BoundDriver:
    """Like `functools.partial`. Numba takes as long to find the types of nested tuples as a short call takes
    to run, so they are found only for the first call."""

    def __init__(self, driver: Any, *first: Any) -> None:
        self._driver, self._entry, self._first = driver, driver, first

    def __call__(self, *rest: Any) -> int:
        status: int = self._entry(*self._first, *rest)
        if self._entry is self._driver and len(self._driver.overloads) == 1:
            self._entry = next(iter(self._driver.overloads.values())).entry_point
        return status
