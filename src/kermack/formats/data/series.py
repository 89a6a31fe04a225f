"""The series in a table: its groups of rows, and the one that each observed name stands for."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from kermack.errors import KermackError, listing, suggestion, warn
from kermack.formats.data.groups.labels import Groups, constant_labels
from kermack.formats.data.table import Table
from kermack.formats.data.words import counted, label_text, pair_option, plain


@dataclass(frozen=True)
class Series:
    name: str
    column: int
    group: tuple[str, ...]
    #: All the group's labels, such as a code beside its name.
    aliases: tuple[str, ...]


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
                "or keep both with replicates=True (--replicates). If each row is a patient, give "
                "line_list=True (--line-list)."
            )
        repeats.append(table.places[row])
    if repeats:
        warn(
            f"{listing(repeats, 3)}: the same time and values as an earlier row, so read once. To add "
            "such rows up, give add=True (--add); to keep them all, replicates=True (--replicates)."
        )
        table.note(f"{counted(len(repeats), 'repeated row')} read once")
    return list(first.values())


def offered(table: Table, values: Sequence[int], groups: Groups, describing: Sequence[int]) -> list[Series]:
    labels = constant_labels(table, groups, describing) if len(groups) > 1 else []
    found = []
    for column in values:
        for k, key in enumerate(groups):
            title, label = table.titles[column] or f"column {column + 1}", label_text(key)
            name = title if not key else label if len(values) == 1 else f"{title}[{label}]"
            found.append(Series(name, column, key, tuple(x[k] for x in labels)))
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

    def known_as(x: Series, label: str) -> bool:
        """Under any of its labels, where 1 stands for the code 01."""
        return plain(label).lstrip("0") in (plain(y).lstrip("0") for y in x.aliases if y)

    whole = f"{target}[{element}]" if element else target
    lone = len({x.column for x in series}) == 1
    return (
        [x for x in series if x.name == whole]
        or [x for x in series if plain(x.name) == plain(whole)]
        or (
            [x for x in series if labelled(x, element) and (lone or titled(x))]
            or [x for x in series if plain(x.name) in (plain(element), plain(f"{element} {target}"))]
            or [x for x in series if known_as(x, element) and (lone or titled(x))]
            if element
            else [x for x in series if titled(x)]
            or [x for x in series if labelled(x, target)]
            or [x for x in series if known_as(x, target)]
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
                "add=True (--add). If each row is a patient, give line_list=True (--line-list)."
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
    read = {x.group for x in found.values()}
    if unread := list(dict.fromkeys(label_text(x.group) for x in series if x.group not in read)):
        table.note(f"groups not read: {listing(unread, 4)}")
    return found


def require_own_columns(
    picked: Mapping[str, Series], covariates: Collection[str], named: Collection[str]
) -> None:
    """A label alone finds a series, so `tested[a]` might be read from the cells of `positive[a]`."""
    owners: dict[tuple[int, tuple[str, ...]], str] = {}
    for name, found in picked.items():
        first = owners.setdefault((found.column, found.group), name)
        if first != name and name in covariates and name not in named and name.partition("[")[0] not in named:
            raise KermackError(
                f"{first} and data({name}) would both be read from '{found.name}'. Name the column of each: "
                f"{pair_option('columns', name, 'COLUMN')}"
            )
