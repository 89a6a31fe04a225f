"""The columns that label rows, in words or in codes, and the groups of rows that they make."""

import re
from collections.abc import Hashable, Sequence

from kermack.formats.data.numbers import is_figure
from kermack.formats.data.table import Table
from kermack.formats.data.words import COUNT, PLACE, SERIAL, plain, spaced, title_unit

Groups = dict[tuple[str, ...], list[int]]
_REPLICATE = re.compile(r"(rep|replica\w*|repeat|run|trial|sample|id)( (id|no|number))?")
#: A label comes back: on average, each value and each time has at least this many rows.
_REPEATS = 1.5


def distinct(table: Table, columns: Sequence[int], *times: Sequence[Hashable]) -> int:
    """How many different rows some columns make, with the times if they are given."""
    return len(set(zip(*times, *(table.columns[k] for k in columns), strict=True))) or 1


def _mark_codes(table: Table, times: Sequence[Hashable], free: Sequence[int], replicates: bool) -> None:
    """Numbers are codes if they have leading zeros, or name places, or come back at each time to tell its
    rows apart."""
    rows, moments = len(times), len(set(times))
    numeric = [k for k in free if table.is_numeric(k) and not table.is_code(k)]
    whole = [
        k
        for k in numeric
        if not COUNT.search(spaced(table.titles[k]))
        and table.share(k, lambda x: x.isdecimal() or not is_figure(x)) == 1
    ]
    for k in whole:
        place = PLACE.fullmatch(spaced(table.titles[k])) and (moments < rows or distinct(table, [k]) == 1)
        serial = (
            moments < rows and SERIAL.fullmatch(spaced(table.titles[k])) and k == 0 and table.is_serial(k)
        )
        replicate = replicates and _REPLICATE.fullmatch(plain(table.titles[k]))
        if place or serial or replicate or table.has_leading_zeros(k):
            table.codes.add(k)
    if replicates or not 3 <= _REPEATS * moments <= rows:
        return
    known = [k for k in free if k not in numeric or k in table.codes]
    needed: list[int] = []
    for k in sorted(set(whole) - table.codes, key=lambda k: (distinct(table, [k]), k)):
        before, after = [*known, *needed], [*known, *needed, k]
        if _REPEATS * distinct(table, after) > rows:
            continue
        if distinct(table, after, times) > distinct(table, before, times):
            needed.append(k)
        elif distinct(table, after) == distinct(table, before) and table.share(k, is_figure) < 1:
            table.codes.add(k)  # such as 11, 12 and US, beside the names
    if distinct(table, [*known, *needed], times) == rows and (
        table.turned or set(numeric) - table.codes - set(needed)
    ):
        table.codes.update(needed)


def describing_columns(
    table: Table, times: Sequence[Hashable], taken: Sequence[int], replicates: bool
) -> list[int]:
    """The columns of words and of codes."""
    free = [k for k in range(len(table.titles) - 1 if table.turned else len(table.titles)) if k not in taken]
    _mark_codes(table, times, free, replicates)
    return [
        k
        for k in free
        if not table.is_numeric(k)
        or (table.is_code(k) and table.titles[k])
        or (table.turned and k in table.fixed)
    ]


def label_columns(table: Table, times: Sequence[Hashable], labels: list[int], replicates: bool) -> list[int]:
    """The fewest of the labels that tell apart the rows of one time."""
    if replicates:
        labels = [k for k in labels if not _REPLICATE.fullmatch(plain(table.titles[k]))]
    if len(set(times)) == len(times):
        texts = [k for k in labels if table.turned and not table.is_numeric(k) and any(table.columns[k])]
        return ([k for k in texts if k in table.fixed] or texts)[:1]
    if table.turned and not labels and not replicates:
        labels = [k for k in range(len(table.titles) - 2) if not title_unit(table.titles[k])][:1]
    sizes = {k: distinct(table, [k]) for k in labels}
    # A column of remarks has hardly a value twice, or hardly a value.
    labels = [
        k for k in labels if sizes[k] > 1 and not re.search("comment|note|remark", plain(table.titles[k]))
    ][:30]
    most = distinct(table, labels, times)
    for k in sorted(labels, key=lambda k: (not table.is_code(k), -sizes[k], -k)):
        if distinct(table, [j for j in labels if j != k], times) == most:
            labels.remove(k)
    return labels


def grouped(table: Table, labels: Sequence[int]) -> Groups:
    groups: Groups = {}
    for row in range(len(table.places)):
        groups.setdefault(tuple(table.columns[k][row] for k in labels), []).append(row)
    return groups


def constant_labels(table: Table, groups: Groups, columns: Sequence[int]) -> list[list[str]]:
    """For each column that has one value in every group, such as a code beside a name, those values."""
    return [
        [table.columns[k][rows[0]] for rows in groups.values()]
        for k in columns
        if all(len({table.columns[k][row] for row in rows}) == 1 for rows in groups.values())
    ]
