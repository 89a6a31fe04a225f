"""Running totals: recognising them, and turning them into new counts."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kermack.errors import listing, warn
from kermack.formats.data.words import CUMULATIVE, counted, plain

if TYPE_CHECKING:
    import pandas as pd

#: Corrections make a running total fall. They may be this share of its steps if its title says that it is
#: one.
_FALLS_IF_TITLED = 0.4
#: Without such a title, it rises this often, its falls are within this share of its rises (in number, and in
#: size), and it ends at this share of its top.
_FEWEST_RISES, _FALLS, _ENDS_AT = 4, 0.25, 0.85


def looks_cumulative(title: str, values: NDArray[np.float64]) -> bool:
    """Whether a series hardly ever falls, and ends near its top. New counts in early growth may do so too."""
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    if (
        re.search(r"\b(new|daily|weekly|neu\w*|nouveaux?|incidence|population|week)\b", plain(title))
        or len(known) < 2
    ):
        return False
    if CUMULATIVE.search(plain(title)):
        return bool((steps < 0).mean() < _FALLS_IF_TITLED)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(
        rises >= _FEWEST_RISES
        and falls <= _FALLS * rises
        and known[-1] >= _ENDS_AT * known.max()
        and known.min() >= 0
        and -steps[steps < 0].sum() <= _FALLS * known.max()
    )


def incomplete_sums(totals: NDArray[np.float64], present: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The times at which running totals (groups by times) cannot be added up, because a group lacks its row.

    Publishers list a place from its first case, so a group counts as 0 before its first row. That cannot be
    so if it enters with more than any group ever gains from one time to the next.
    """
    if np.ptp(present.sum(axis=0)) == 0:  # at most, a group was renamed
        return np.zeros(present.shape[1], dtype=bool)
    started = np.maximum.accumulate(present, axis=1)
    entering = totals[np.arange(len(totals)), present.argmax(axis=1)]
    backlog = entering > np.nan_to_num(np.diff(totals, axis=1)).max()
    return np.asarray((~present & (started | backlog[:, None])).any(axis=0))


def settle_totals(
    frame: "pd.DataFrame", titles: dict[str, str], asked: Collection[str], notes: list[str]
) -> None:
    """Difference the series that were asked for, and record the falls of every running total."""
    attrs = frame.attrs
    attrs["cumulative"], attrs["falls"] = [], {x: y for x, y in attrs.get("falls", {}).items() if x in titles}
    attrs["totals"] = {}
    done = attrs["differenced"] = [x for x in attrs.get("differenced", []) if x in titles]
    for name, title in titles.items():
        values = frame[name].to_numpy()
        if name in done:
            continue
        if (values < 0).any():
            negative = [f"{values[k]:g} in {attrs['rows'][k]}" for k in np.flatnonzero(values < 0)]
            notes.append(f"{name} is negative: {listing(negative, 2)}")
        if name not in asked and (attrs.get("replicates") or not looks_cumulative(title, values)):
            continue
        known = np.flatnonzero(~np.isnan(values))
        falls = [(k, step) for k, step in zip(known[1:], np.diff(values[known]), strict=True) if step < 0]
        if falls:
            attrs["falls"][name] = [float(frame["time"].iloc[k]) for k, _ in falls]
        if name not in asked:
            attrs["cumulative"].append(name)
            continue
        new = np.diff(values, prepend=0.0 if values[0] == 0 else np.nan)
        frame[name] = new
        done.append(name)
        if np.isnan(values).any():  # a fit can still use the rise across the blanks
            attrs["totals"][name] = [None if np.isnan(x) else float(x) for x in values]
        lost = int((np.isnan(new) & ~np.isnan(values)).sum())
        notes.append(
            f"{name} differenced"
            + (f" ({counted(lost, 'value')} with no total just before made missing)" if lost else "")
        )
        if falls:
            dates = frame["date"].dt.strftime(" on %Y-%m-%d") if "date" in frame else None
            places = [
                f"{step:,.10g}{'' if dates is None else dates.iloc[k]} in {attrs['rows'][k]}"
                for k, step in falls
            ]
            warn(f"the running total of {name} falls: {listing(places, 6)}. Negative differences are kept.")
    if attrs["cumulative"]:
        notes.append(f"left as they are, but like running totals: {listing(attrs['cumulative'], 3)}")
    if fallen := [x for x in attrs["cumulative"] if x in attrs["falls"]]:
        notes.append(f"falls in {listing(fallen, 3)}")
