"""Measuring, and the rows of the benchmark's table."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

_TURNS = 10


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The least wall-clock time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def best_in_turn(works: Mapping[str, Callable[[], Any]], *, seconds: float) -> dict[str, tuple[float, Any]]:
    """As `best_of` for each work, with about this long for each. They take turns, so that a drift in the
    machine's speed falls on all alike."""
    found = {name: best_of(1, work) for name, work in works.items()}
    spent = dict.fromkeys(works, 0.0)
    for turn in range(1, _TURNS + 1):
        for name, work in works.items():
            while spent[name] < seconds * turn / _TURNS:
                taken, result = best_of(1, work)
                spent[name] += taken
                found[name] = min(taken, found[name][0]), result
    return found


def require_agreement(what: str, ours: float, theirs: float, tolerance: float) -> None:
    """Times mean nothing unless the answers agree."""
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(
            f"{what}: {ours:.8g} against {theirs:.8g}, which differ by more than {tolerance:.3g}"
        )


@dataclass(frozen=True)
class Row:
    workload: str
    unit: str
    ours: float
    peer: str = ""
    theirs: float | None = None

    def cells(self) -> list[str]:
        own = [self.workload, self.unit, _figure(self.ours)]
        if self.theirs is None:
            return [*own, "", ""]
        return [*own, f"{self.peer} {_figure(self.theirs)}", f"{self.theirs / self.ours:.1f}"]


@dataclass(frozen=True)
class Absent:
    """The row of a peer that could not be loaded."""

    workload: str
    peer: str
    reason: str

    def cells(self) -> list[str]:
        return [self.workload, "", "", f"{self.peer} is not available: {self.reason}", ""]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
