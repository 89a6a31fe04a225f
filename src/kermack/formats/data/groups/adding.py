"""The rows to add up: those of every group that is not a sum of others."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing, unknown, warn
from kermack.formats.data.groups.labels import Groups, constant_labels
from kermack.formats.data.groups.subsets import MOST_ENUMERATED
from kermack.formats.data.groups.sums import BEYOND_CHANCE, MOST_SEARCHED, Match, Sums, find_sums
from kermack.formats.data.sources.grid import check_size
from kermack.formats.data.table import Table
from kermack.formats.data.words import (
    COUNT,
    CUMULATIVE,
    PEOPLE,
    TOTAL,
    counted,
    label_text,
    plain,
    spaced,
    title_unit,
)

_Key = tuple[str, ...]
_RATE = re.compile(r"%|\b(per|rate|pct|percent\w*|share|mean|average|inzidenz|taux|tasa|pop|population)\b")
_SAY = 'name the totals, as in totals=["{0}"] (--total "{0}"), or give totals=[] (--total none)'
#: Two grouping columns cross if there are at most this many pairs of their labels for each that occurs.
_CROSSED = 1.5


def groups_to_add(
    table: Table,
    groups: Groups,
    times: Sequence[float],
    describing: Sequence[int],
    timing: Sequence[int],
    totals: Sequence[str] | None,
    wanted: Collection[str],
) -> Groups:
    """The groups that are not totals.

    `describing` and `timing` are the columns of labels and of times. `totals`, if given, are the groups to
    leave out. `wanted` are the titles of the columns that will be read, where they are known.
    """
    if len(groups) == 1:
        groups = _by_position(times) or groups
    labels = constant_labels(table, groups, describing)
    names = {key: {*key, label_text(key), *(x[k] for x in labels)} for k, key in enumerate(groups)}
    left: set[_Key] = set()
    for total in totals or ():
        found = [x for x in groups if total in names[x]] or [
            x for x in groups if plain(total) in map(plain, names[x])
        ]
        if not found:
            raise unknown("group", total, map(label_text, groups))
        left.update(found)
        table.note(f"{total} left out as a total")
    if totals is None and len(groups) > 1:
        columns = _count_columns(table, groups, times, [*describing, *timing], wanted)
        for position, (values, read) in enumerate(columns):
            # Publishers fill some columns for the total alone, so one that does not add up clears nobody.
            rest = [k for k, x in enumerate(groups) if x not in left]
            if position == 0 or read or not left:
                keys, shared = [x for x in groups if x not in left], [[x[k] for k in rest] for x in labels]
                left |= _sums(table, keys, values[rest], shared, main=position == 0)
        _refuse_named_totals([x for x in groups if x not in left])
    parts = {key: rows for key, rows in groups.items() if key not in left}
    if not parts:
        raise KermackError("every group is a total, so none is left to add up")
    counts = Counter(times[k] for rows in parts.values() for k in rows).values()
    if alone := len(set(times)) - len(counts):
        warn(
            f"only a total is given at {counted(alone, 'time')}, which the sum lacks. To "
            "read that total, choose it with where (--where)."
        )
    table.note(f"up to {counted(max(counts), 'row')} of each time added up")
    return parts


def _by_position(times: Sequence[float]) -> Groups:
    """Rows without labels may hold a total too. If every time has as many, their order names them."""
    rows: dict[float, list[int]] = {}
    for k, time in enumerate(times):
        rows.setdefault(time, []).append(k)
    if len({len(x) for x in rows.values()}) > 1 or len(rows) == 1:
        return {}
    return {(f"row {k} of each time",): list(x) for k, x in enumerate(zip(*rows.values(), strict=True), 1)}


def _is_called_total(label: str) -> bool:
    return bool(
        TOTAL.fullmatch(plain(label))
        or re.search(r"\b((sub ?)?total|gesamt|insgesamt)$", plain(label))
        or re.fullmatch(r"0+\+|tous.*|todos|alle", label.lower())
    )


def _refuse_named_totals(keys: list[_Key]) -> None:
    for label in (x for column in zip(*keys, strict=True) if len(set(column)) > 1 for x in column):
        if _is_called_total(label):
            raise KermackError(
                f"'{label}' is a total already by its name, though not the sum of the other rows. "
                f"Choose rows with where (--where); or {_SAY.format(label)}."
            )


def _count_columns(
    table: Table, groups: Groups, times: Sequence[float], taken: Sequence[int], wanted: Collection[str]
) -> list[tuple[Array, bool]]:
    """The columns that may show sums, each as groups by times and with whether it is `wanted`.

    Counts that vary are taken, if there are any, since rates do not add up. The best evidence comes first:
    new counts of people, and large ones, which seldom match by chance.
    """
    moments, slots = np.unique(times, return_inverse=True)
    check_size("the table of groups and times", len(groups) * len(moments), 1)
    for k, members in enumerate(groups.values()):
        slots[members] += k * len(moments)
    quiet, size = replace(table, notes=[]), len(groups) * len(moments)
    ranked = []
    for k in range(len(table.titles))[-1 if table.turned else 0 :]:
        if k in taken or not table.titles[k] or not table.is_numeric(k) or title_unit(table.titles[k]):
            continue
        try:
            values = np.array(quiet.values(k, range(len(times))))
        except KermackError:  # only the columns that are read need be readable
            continue
        known, title = ~np.isnan(values), spaced(table.titles[k])
        sums = np.bincount(slots[known], values[known], size)
        matrix = np.where(np.bincount(slots[known], minlength=size) > 0, sums, np.nan).reshape(
            len(groups), -1
        )
        varies = bool((np.fmax.reduce(matrix, axis=1) > np.fmin.reduce(matrix, axis=1)).any())
        kind = (varies, not _RATE.search(title), not (values[known] % 1).any())
        merit = (bool(PEOPLE.search(title)), not CUMULATIVE.search(title), bool(COUNT.search(title)))
        ranked.append((kind, merit, np.abs(sums).sum(), matrix, plain(table.titles[k]) in map(plain, wanted)))
    ranked.sort(key=lambda x: x[:3], reverse=True)
    return [(matrix, read) for kind, _, _, matrix, read in ranked if read or kind == ranked[0][0]]


def _margins(keys: list[_Key], values: Array, axis: int) -> Iterator[tuple[list[str], Array]]:
    """Where grouping columns cross, each label of one, with the others' labels as further times."""
    own = {x: k for k, x in enumerate(dict.fromkeys(x[axis] for x in keys))}
    rest = {x: k for k, x in enumerate(dict.fromkeys(x[:axis] + x[axis + 1 :] for x in keys))}
    if len(rest) > 1 and len(own) * len(rest) <= _CROSSED * len(keys):
        stacked = np.full((len(own), len(rest), values.shape[1]), np.nan)
        for key, row in zip(keys, values, strict=True):
            stacked[own[key[axis]], rest[key[:axis] + key[axis + 1 :]]] = row
        yield list(own), stacked.reshape(len(own), -1)


def _sums(table: Table, keys: list[_Key], values: Array, labels: list[list[str]], *, main: bool) -> set[_Key]:
    """The totals that one column shows."""
    left: set[_Key] = set()
    crossed = False
    for axis in range(len(keys[0])):
        for names, stacked in _margins(keys, values, axis):
            crossed = True
            for match in _settled(table, names, stacked, [], main=main):
                parts = {names[k] for k in match.parts}
                divided = {x[:axis] + x[axis + 1 :] for x in keys if x[axis] in parts}
                left |= {
                    x for x in keys if x[axis] == names[match.total] and x[:axis] + x[axis + 1 :] in divided
                }
    rest = [k for k, x in enumerate(keys) if x not in left]
    # In a full cross of labels, a sum that does not hold throughout is chance.
    if crossed and len(rest) == np.prod([len({keys[k][j] for k in rest}) for j in range(len(keys[0]))]):
        return left
    shared = [[x[k] for k in rest] for x in labels]
    found = _settled(table, [label_text(keys[k]) for k in rest], values[rest], shared, main=main)
    return left | {keys[rest[x.total]] for x in found}


def _beyond_chance(sums: Sums) -> Sums:
    """Among many columns, one may match by luck. So outside the main one, a weak match is only a doubt."""
    sure = [x for x in sums.found if x.chance < BEYOND_CHANCE]
    return replace(sums, found=sure, doubted=[x for x in sums.found if x not in sure])


def _settled(
    table: Table, names: list[str], values: Array, labels: list[list[str]], *, main: bool
) -> list[Match]:
    """The sums among some series. Each is noted, and each doubt is a warning."""

    def told(matches: Sequence[Match]) -> str:
        return listing(
            [
                f"'{names[x.total]}' is {f'within {100 * x.gap:.2g}% of ' if x.gap else ''}"
                f"{'the sum of' if len(x.parts) > 1 else 'the same as'} "
                f"{listing([names[k] for k in sorted(x.parts)], 3)}"
                for x in matches
            ],
            4,
        )

    sums = find_sums(values, labels) if main else _beyond_chance(find_sums(values, labels))
    if sums.overlap is not None:
        raise KermackError(
            f"the other groups add up to '{names[sums.overlap]}' more than once, so they hold subtotals, "
            "or two breakdowns of the same cases. Choose rows with where (--where); or "
            f"{_SAY.format('GROUP')}."
        )
    called = [x for x in sums.doubted if _is_called_total(names[x.total])]
    sums = replace(sums, found=sums.found + called, doubted=[x for x in sums.doubted if x not in called])
    if sums.found:
        table.note(f"left out as totals: {listing([repr(names[x.total]) for x in sums.found], 12)}")
    if unsure := [x for x in sums.found if x.gap or x.chance * x.tries > BEYOND_CHANCE]:
        warn(f"{told(unsure)}, so it is left out as a total. If that is wrong, {_SAY.format('GROUP')}.")
    if sums.doubted:
        table.note(f"added, though like totals: {listing([repr(names[x.total]) for x in sums.doubted], 12)}")
        warn(
            f"{told(sums.doubted)}. That may be chance, so it is added like any group. To settle it, "
            f"{_SAY.format(names[sums.doubted[0].total])}."
        )
    if len(names) > MOST_SEARCHED or len(names) > max(2 * MOST_ENUMERATED, values.shape[1]):
        table.note(
            "among so many groups, subtotals may be missed unless they stand beside their parts or share a "
            "label"
        )
    return sums.found
