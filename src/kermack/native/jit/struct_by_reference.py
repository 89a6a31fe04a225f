"""Named tuples passed by address."""

from typing import TypeVar

from kermack.native.jit.marks import hot

T = TypeVar("T")


@hot
def by_address(record: T) -> T:
    """Every named tuple is passed by address already."""
    return record
