"""Checks of the numbers that users pass as options."""

import contextlib
import math
import numbers
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError


def finite_number(name: str, value: Any) -> float:
    try:
        if isinstance(value, str | bytes) or np.ndim(value) or np.iscomplexobj(value):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise KermackError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(result):
        raise KermackError(f"{name} must be finite, not {result}")
    return result


def flat_numbers(what: str, values: Any, each: str = "number", unit: str = "") -> Array:
    try:
        if np.asarray(values).dtype.kind not in "iufO":
            raise TypeError
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise KermackError(f"{what} must be numbers{unit}, not {values!r:.60}") from None
    if array.ndim != 1 or not array.size:
        raise KermackError(f"{what} must be a flat list of at least one {each}")
    return array


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    whole = isinstance(value, (int, numbers.Integral)) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise KermackError(f"{name} must be a whole number from {least} to {most:.3g}, not {value!r}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if finite_number(name, value) <= 0:
        raise KermackError(f"{name} must be positive, not {value!r}")
    return float(value)


def checked_threads(threads: int | None) -> int:
    return available_threads() if threads is None else whole_number("threads", threads, most=1024)


def checked_seed(seed: Any) -> int:
    # A fresh seed has at most 15 digits, so that it survives JSON readers and spreadsheets.
    return secrets.randbits(49) if seed is None else whole_number("seed", seed, 0, 2**64 - 1)


def check_memory(numbers_held: float, remedy: str) -> None:
    """Refuse at once a result that memory cannot hold."""
    if numbers_held < 1e6:
        return
    available = 2.0**40
    with contextlib.suppress(AttributeError, ValueError, OSError):  # sysconf is not on every system
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):  # a container may be allowed less than the machine has
        available = (
            min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
            if numbers_held > 1e7
            else available
        )
    if 8 * numbers_held > 0.8 * available:
        sizes = f"{8 * numbers_held / 1e9:,.0f} GB, and this machine has {available / 1e9:,.0f} GB"
        raise KermackError(f"the result would take {sizes}. {remedy}")
