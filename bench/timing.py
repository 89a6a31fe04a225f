"""Measuring, and the rows of the benchmark's table."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The least wall-clock time of several calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def require_agreement(what: str, ours: float, theirs: float, tolerance: float) -> None:
    """Times mean nothing unless the answers agree."""
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(
            f"{what}: {ours:.8g} against {theirs:.8g}, which differ by more than {tolerance:.3g}"
        )


@dataclass(frozen=True)
class Row:
    """With a peer, `goal` is the least ratio wanted; without one, the largest value allowed."""

    workload: str
    unit: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    goal: float | None = None

    def cells(self) -> list[str]:
        ratio = None if self.theirs is None else self.theirs / self.ours
        verdict = ""
        if self.goal is not None:
            met = self.ours <= self.goal if ratio is None else ratio >= self.goal
            verdict = f"{'≤' if ratio is None else '≥'} {self.goal:g}{'' if met else ' (missed)'}"
        peer = "" if self.theirs is None else f"{self.peer} {_figure(self.theirs)}"
        return [
            self.workload,
            self.unit,
            _figure(self.ours),
            peer,
            "" if ratio is None else f"{ratio:.1f}",
            verdict,
        ]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
