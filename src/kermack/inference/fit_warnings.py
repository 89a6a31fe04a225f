"""Doubts about a fit that hold for every method, and the record of all that were raised."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import held_warnings, listing, warn
from kermack.model.expressions.expression import names_in
from kermack.model.model import Model
from kermack.model.structure import Structure

if TYPE_CHECKING:
    from kermack.inference.data.observed import Observed


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The warnings of some work, each once. They are issued too, when it ends."""
    messages: list[str] = []
    try:
        with held_warnings() as messages:
            yield messages
    finally:
        messages[:] = dict.fromkeys(messages)
        for message in messages:
            warn(message)


def spoken(names: Sequence[str]) -> str:
    """Names of estimates as the subject of a sentence, with its verb: "a and the growth rate are"."""
    shown = ["the growth rate" if name == "growth_rate" else name for name in names]
    return f"{listing(shown, len(shown))} {'is' if len(shown) == 1 else 'are'}"


def _only_fills(structure: Structure, name: str) -> bool:
    changes = [flow.changes[name] for flow in structure.flows if name in flow.changes]
    assigned = any(name in event.assignments for event in structure.events)
    return min(changes, default=0) > 0 and not assigned


def warn_of_running_totals(model: Model, observed: "Observed") -> None:
    """A running total repeats every earlier error, so its values are not independent terms.

    See King, Domenech de Cellès, Magpantay and Rohani (2015), Proceedings of the Royal Society B 282.
    """
    structure = model.structure
    for series in (x for x in observed.series if x.times[-1] > x.times[0]):
        law = structure.observations[series.name].law
        # A survey is a fresh sample each time, even if its chance follows a total.
        names = names_in(*structure.inline(law.arguments[:1]))
        if any(x.startswith("new(") for x in names):
            continue
        states, falls = set(names).intersection(structure.states), np.flatnonzero(np.diff(series.values) < 0)
        gathering = (
            series.name in observed.frame.attrs.get("cumulative", ())
            and not falls.size
            and bool(states)
            and all(_only_fills(structure, x) for x in states)
        )
        if gathering or any(x.startswith("total(") for x in names):
            fallen = f" It falls, first at {series.places[falls[0] + 1]}." if falls.size else ""
            warn(
                f"{series.name} is a running total, whose values are not independent, so the intervals are "
                "too narrow. Fit its differences: observe new(...) of the flow, and give cumulative=True "
                f"(--cumulative).{fallen}"
            )
