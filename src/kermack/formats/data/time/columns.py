"""Finding the columns that hold the time."""

import itertools
import re
from collections.abc import Sequence

from kermack.errors import KermackError, listing
from kermack.formats.data.numbers import is_figure, readings
from kermack.formats.data.table import MOST, NEARLY_ALL, Table
from kermack.formats.data.time.dates import read_dates, spelled
from kermack.formats.data.time.times import bare_number, date_part, is_clock, unpacked
from kermack.formats.data.words import (
    PATIENT,
    PLACE,
    is_date_title,
    is_time_title,
    mentions,
    numbered,
    option,
    plain,
    spaced,
    title_unit,
)


def _is_packed(table: Table, k: int) -> bool:
    """Whether a column holds dates written as numbers: 20200301, 202005, or Excel's 43891."""
    title = table.titles[k]
    return (
        (is_date_title(title) or mentions(title, "week") or mentions(title, "month"))
        and table.share(
            k,
            re.compile(
                r"(1[6-9]|2[01])\d\d(\d\d){1,2}" + (r"|[1-6]\d{4}([.,]\d+)?" if is_date_title(title) else "")
            ).fullmatch,
        )
        > NEARLY_ALL
        and not re.search("case|death|count|total|weekly|monthly", plain(title))
    )


def time_columns(table: Table, time: str | Sequence[str] | None) -> list[int]:
    """The column of times; or those of the year and the week, month and day; or none."""
    if table.turned:
        last = len(table.titles) - 2
        within = title_unit(table.titles[last]) in ("week", "month", "quarter") and not spelled(
            table.columns[last][0]
        )
        years = [k for k in range(last) if title_unit(table.titles[k]) == "year" and table.is_numeric(k)]
        return [*years[:1], last] if within else [last]
    if time is not None:
        return table.find_all(time)
    every = range(len(table.titles))
    dated = [k for k in every if table.share(k, spelled) >= MOST or _is_packed(table, k)]
    dated = [
        k
        for k in dated
        if not re.search(
            r"season|saison|temporada|birth|naissance|nacimiento|geburt|\bdob\b", plain(table.titles[k])
        )
    ]
    varied = [k for k in dated if len(set(table.columns[k])) > 1]
    clocks = [k for k in every if is_clock(table, k) and len(set(table.columns[k])) > 1]
    units: dict[str | None, int] = {}
    for k in every:
        if k not in dated and (table.is_numeric(k) or table.share(k, numbered) > MOST):
            units.setdefault(date_part(table, k), k)
    joined = next(
        (
            [units[x] for x in parts]
            for parts in (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))
            if set(parts) <= units.keys()
        ),
        [],
    )
    steps = len(set(zip(*(table.columns[k] for k in joined), strict=True)))
    if varied and max(len(set(table.columns[k])) for k in varied) >= steps:
        return [_main_date(table, varied), *clocks[:1]]
    if joined:
        return joined
    named = [k for k in every if is_time_title(table.titles[k]) or title_unit(table.titles[k])]
    named = [
        k for k in named if k not in dated and table.share(k, lambda x: is_figure(bare_number(x))) >= MOST
    ]
    if named and (not dated or any(len(set(table.columns[k])) > 1 for k in named)):
        return [
            max(
                named,
                key=lambda k: (is_time_title(table.titles[k]), len(set(table.columns[k])), _rises(table, k)),
            )
        ]
    counters = [
        k for k in every[:2] if table.titles[k] and _rises(table, k) and (k == 0 or not table.titles[0])
    ]
    counters = [
        k for k in counters if not any(x.fullmatch(spaced(table.titles[k])) for x in (PLACE, PATIENT))
    ]
    counters = [
        k for k in counters if not table.is_code(k) and (table.titles[k] == "column 1" or _even(table, k))
    ]
    onsets = [k for k in every if spaced(table.titles[k]) == "onset"]
    return (dated or [k for k in every if is_date_title(table.titles[k])] or onsets or counters)[:1]


def _figures(table: Table, k: int) -> list[float]:
    return [next(iter(found.values())) for x in table.columns[k] if (found := readings(x))]


def _rises(table: Table, k: int) -> bool:
    return table.is_numeric(k) and all(a < b for a, b in itertools.pairwise(_figures(table, k)))


def _even(table: Table, k: int) -> bool:
    return (
        len(table.titles) > 1
        and len({round(b - a, 6) for a, b in itertools.pairwise(_figures(table, k))}) == 1
    )


def _go_together(table: Table, main: int, other: int) -> bool:
    pairs = set(zip(table.columns[main], table.columns[other], strict=True))
    if len(pairs) > len(set(table.columns[main])):
        return False
    try:
        (first, _, period), (second, _, coarse) = (
            read_dates(
                unpacked(list(table.columns[k]), table.titles[k], None, table.cells.epoch)[0],
                table.titles[k],
                None,
                None,
                str,
            )
            for k in (main, other)
        )
    except KermackError:
        return False
    return (
        bool(period or coarse)
        or len({first[a] - second[b] for a, b in pairs if a in first and b in second}) < 2
    )


def _main_date(table: Table, dated: list[int]) -> int:
    """Several dates are one where they go together, such as the first and the last day of a week."""
    titled = [k for k in dated if plain(table.titles[k]) in ("date", "datum", "fecha", "data", "time")]
    best = max(titled or dated, key=lambda k: len(set(table.columns[k])))
    if not titled and not all(_go_together(table, best, k) for k in dated if k != best):
        titles = [table.titles[k] for k in dated]
        raise KermackError(f"{listing(titles)} all hold dates. Choose one: {option('time', titles[0])}")
    return best
