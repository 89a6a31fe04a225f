"""Curves of bifurcations in the terminal."""

import itertools

from kermack.theory.codimension_two.curves import BifurcationCurve, BifurcationCurves
from kermack.views.terminal.console import bullets, heading, say, table
from kermack.views.text.analysis import state_text


def _row(curve: BifurcationCurve) -> list[str]:
    first, last = (", ".join(f"{x[k]:.6g}" for x in curve.values.values()) for k in (0, -1))
    sides = itertools.groupby(x for x in curve.criticality or () if x != "degenerate")
    remarks = [
        f"{' and '.join(curve.invaders)} can invade" if 0 < len(curve.invaders) < 4 else "",
        ", then ".join(side for side, _ in sides),
        "" if curve.otherwise_stable.any() else "unstable on both sides",
        "" if curve.complete else "cut short",
    ]
    return [
        curve.kind,
        f"({first})",
        "a loop" if curve.closed else f"({last})",
        "; ".join(filter(None, remarks)),
    ]


def print_curves(result: BifurcationCurves) -> None:
    ranges = " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in result.between.items())
    say(f"{result.model.title}: {ranges}", "bold")
    say()
    if result.curves:
        table(["Curve", f"From ({', '.join(result.between)})", "To", ""], map(_row, result.curves))
    else:
        say("No equilibrium was found to change its stability in these ranges.")
    if result.points:
        heading("Special points")
        rows = (
            [
                x.kind,
                *(f"{value:.8g}" for value in x.values.values()),
                "" if x.R0 is None else f"{x.R0:.6g}",
                state_text(x.state),
            ]
            for x in result.points
        )
        table(["Kind", *result.between, "R0", f"State ({result.scale})"], rows)
    bullets("Notes", [*result.warnings, *result.notes])
