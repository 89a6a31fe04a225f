"""The names of the months, in a module that is quick to import."""

from typing import Any

_MONTHS = "january february march april may june july august september october november december"


def month_named(text: Any) -> int:
    """The number of the month of this name, or 0."""
    return next((k for k, x in enumerate(_MONTHS.split(), 1) if x == str(text).lower()), 0)
