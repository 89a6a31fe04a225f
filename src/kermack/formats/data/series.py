"""The series in a table: its groups of rows, and the one that each observed name stands for."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from kermack.errors import KermackError, listing, suggestion, warn
from kermack.formats.data.table import Table
from kermack.formats.data.words import TOTAL, counted, pair_option, plain

Groups = dict[tuple[str, ...], list[int]]
_REPLICATE = re.compile(r"(rep|replica\w*|repeat|run|trial|sample|id)( (id|no|number))?")


@dataclass(frozen=True)
class Series:
    name: str
    column: int
    group: tuple[str, ...]


def label_columns(
    table: Table, times: Sequence[Hashable], taken: Sequence[int], replicates: bool
) -> list[int]:
    """The fewest columns that tell apart the rows of one time."""
    free = [k for k in range(len(table.titles) - table.turned) if k not in taken]
    labels = [
        k
        for k in free
        if not table.is_numeric(k)
        or (table.is_code(k) and table.titles[k])
        or (table.turned and k in table.fixed)
    ]
    if replicates:
        labels = [k for k in labels if not _REPLICATE.fullmatch(plain(table.titles[k]))]
    if table.turned:
        texts = [k for k in labels if not table.is_numeric(k) and any(table.columns[k])]
        varied = [k for k in texts if len(set(table.columns[k])) > 1]
        if len(set(times)) == len(times):
            return ([k for k in texts if k in table.fixed] or texts)[:1]
        labels = varied or labels or free[:1]
    if len(set(times)) == len(times):
        return []
    distinct = {k: len(set(table.columns[k])) for k in labels}
    # A column of remarks has hardly a value twice, or hardly a value.
    labels = [
        k for k in labels if distinct[k] > 1 and not re.search("comment|note|remark", plain(table.titles[k]))
    ][:30]

    def told(columns: Sequence[int]) -> int:
        return len(set(zip(times, *(table.columns[k] for k in columns), strict=True)))

    most = told(labels)
    for k in sorted(labels, key=lambda k: (not table.is_code(k), -distinct[k], -k)):
        if told([j for j in labels if j != k]) == most:
            labels.remove(k)
    return labels


def grouped(table: Table, labels: Sequence[int]) -> Groups:
    groups: Groups = {}
    for row in range(len(table.places)):
        groups.setdefault(tuple(table.columns[k][row] for k in labels), []).append(row)
    return groups


def without_repeats(
    table: Table, rows: list[int], times: Sequence[float], columns: Sequence[int]
) -> list[int]:
    """A row that repeats another is read once. Two that differ are refused."""
    first: dict[float, int] = {}
    repeats = []
    for row in rows:
        other = first.setdefault(times[row], row)
        if other == row:
            continue
        if any(table.columns[k][row] != table.columns[k][other] for k in columns):
            differ = next(
                (
                    k
                    for k, x in enumerate(table.columns)
                    if x[row] != x[other] and k not in columns and table.titles[k]
                ),
                None,
            )
            choice = (
                ("COLUMN", "VALUE")
                if differ is None
                else (table.titles[differ], table.columns[differ][other])
            )
            raise KermackError(
                f"{table.places[other]} and {table.places[row]} have the same time but different values. "
                "Correct one, "
                f"choose rows with {pair_option('where', *choice)}, add them up with add=True (--add), "
                "or keep both with replicates=True (--replicates)."
            )
        repeats.append(table.places[row])
    if repeats:
        warn(
            f"{listing(repeats, 3)}: the same time and values as an earlier row, so read once. To add "
            "such rows up, give add=True (--add); to keep them all, replicates=True (--replicates)."
        )
        table.note(f"{counted(len(repeats), 'repeated row')} read once")
    return list(first.values())


def check_addable(table: Table, groups: Groups, times: Sequence[float]) -> None:
    for label in (x for key in groups for x in key if len(groups) > 1):
        if TOTAL.fullmatch(plain(label)) or re.fullmatch(r"0+\+|tous.*|todos|alle", label.lower()):
            raise KermackError(
                f"'{label}' is a total already, so adding the rows would count twice. Choose rows with "
                "where (--where)."
            )
    counts = Counter(times).values()
    if len(groups) > 1 and min(counts) < max(counts):
        warn(f"some times have only {min(counts)} of {max(counts)} rows to add up. Absent rows count as 0.")
    table.note(f"up to {counted(max(counts), 'row')} of each time added up")


def offered(table: Table, values: Sequence[int], groups: Groups) -> list[Series]:
    found = []
    for column in values:
        for key in groups:
            title, label = (
                table.titles[column] or f"column {column + 1}",
                ", ".join(x for x in key if x) or "(blank)",
            )
            found.append(
                Series(title if not key else label if len(values) == 1 else f"{title}[{label}]", column, key)
            )
    return found


def _matches(table: Table, target: str, element: str, series: Sequence[Series]) -> list[Series]:
    def titled(x: Series) -> bool:
        return plain(target) in (
            plain(table.titles[x.column]),
            plain(re.sub(r"[(\[].*", "", table.titles[x.column])),
        )

    def labelled(x: Series, label: str) -> bool:
        parts = sorted(map(plain, label.split(",")))
        return plain(label) in map(plain, x.group) or parts == sorted(map(plain, x.group))

    whole = f"{target}[{element}]" if element else target
    lone = len({x.column for x in series}) == 1
    return (
        [x for x in series if x.name == whole]
        or [x for x in series if plain(x.name) == plain(whole)]
        or (
            [x for x in series if labelled(x, element) and (lone or titled(x))]
            or [x for x in series if plain(x.name) in (plain(element), plain(f"{element} {target}"))]
            if element
            else [x for x in series if titled(x)] or [x for x in series if labelled(x, target)]
        )
    )


def chosen(
    table: Table,
    names: Sequence[str],
    columns: Mapping[str, str],
    series: list[Series],
    every: list[Series],
    labels: Sequence[int],
) -> dict[str, Series]:
    """The series for each name. Columns that are not plainly numeric (in `every`) are taken only by name."""
    found = {}
    for name in names:
        base, _, element = name.removesuffix("]").partition("[")
        target, element = (columns[name], "") if name in columns else (columns.get(base, base), element)
        fits = _matches(table, str(target), element, series) or _matches(table, str(target), element, every)
        if not fits and not columns.keys().isdisjoint((name, base)):
            fits = [x for x in series if x.name == name]  # a table that was read before
        elif (
            not fits and len(names) == 1 and not (element and labels) and len({x.column for x in series}) == 1
        ):
            fits = series
            table.note(f"{name} is '{series[0].name}'")
        if len(fits) > 1 and len({x.column for x in fits}) == 1:
            k = next(k for k in range(len(labels)) if len({x.group[k] for x in fits}) > 1)
            raise KermackError(
                f"there are several series for {name}: {listing([x.name for x in fits], 6)}. Choose rows "
                "with "
                f"{pair_option('where', table.titles[labels[k]], fits[0].group[k])}, or add them up with "
                "add=True (--add)."
            )
        if len(fits) != 1:
            known = [x.name for x in fits or series]
            raise KermackError(
                f"{'several columns match' if fits else 'no column matches'} "
                f"'{name if element else target}'. "
                + (
                    f"{suggestion(str(target), known)} The series are {listing(known, 12)}. ".lstrip()
                    if known
                    else "No column holds numbers. "
                )
                + f"Name one: {pair_option('columns', name, known[0] if known else 'COLUMN')}"
            )
        found[name] = fits[0]
    return found
