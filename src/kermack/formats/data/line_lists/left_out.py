"""The patients that no count holds. Their records travel in `attrs["left_out"]`, and so into a fit."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypedDict

import pandas as pd

from kermack.errors import listing, warn
from kermack.formats.data.table import Table
from kermack.formats.data.words import TOTAL, counted, label_text, plain


class Patient(NamedTuple):
    #: The patient's place in the file, and that of the count for the patient's period.
    row: str
    period: str
    group: tuple[str, ...]


class Omission(TypedDict):
    series: str
    row: str
    #: The place of the count that would have held it; None with no date.
    count: str | None
    value: float
    reason: str


def drop_undated(table: Table, time: Sequence[int], series: str) -> list[Omission]:
    """Leave out the patients whose time is not known, such as those with no symptoms."""
    undated = {
        k
        for column in time
        for k, x in enumerate(table.columns[column])
        if not (any(map(str.isdecimal, x)) or (len(time) > 1 and x)) or x in table.missing
    }
    if len(undated) == len(table.places):
        return []
    reason = f"no '{table.titles[time[0]]}'"
    found = [
        Omission(series=series, row=table.places[k], count=None, value=1.0, reason=reason)
        for k in sorted(undated)
        if (row := [x[k] for x in table.columns]) != table.cells.rows[0]
        and not TOTAL.fullmatch(plain(row[0]))
    ]
    table.keep([k for k in range(len(table.places)) if k not in undated])
    return found


def outside_groups(
    patients: Sequence[Patient], by: Sequence[str], read: Collection[tuple[str, ...]], series: str
) -> list[Omission]:
    """The patients in none of the groups that are `read`."""

    def reason(group: tuple[str, ...]) -> str:
        blank = [title for title, label in zip(by, group, strict=True) if not label]
        return f"no '{blank[0]}'" if blank else f"the unobserved '{', '.join(by)}' {label_text(group)}"

    return [
        Omission(series=series, row=x.row, count=x.period, value=1.0, reason=reason(x.group))
        for x in patients
        if x.group not in read
    ]


def unread_counts(counts: pd.DataFrame, places: Sequence[str], groups: Mapping[str, str]) -> list[Omission]:
    """The same, where the patients have been counted already. `groups` maps columns to their labels."""
    return [
        Omission(
            series=name, row=place, count=place, value=float(value), reason=f"the unobserved label {label}"
        )
        for name, label in groups.items()
        for place, value in zip(places, counts[name], strict=True)
        if value > 0
    ]


def warn_of_omissions(table: Table, omissions: Sequence[Omission]) -> None:
    for reason in dict.fromkeys(x["reason"] for x in omissions):
        own = [x for x in omissions if x["reason"] == reason]
        text = f"{counted(round(sum(x['value'] for x in own)), 'patient')} with {reason} left out"
        table.note(text)
        warn(f"{text}: {listing([x['row'] for x in own], 3)}.")
