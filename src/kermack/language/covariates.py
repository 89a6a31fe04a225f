"""`interpolate(t, table("file.csv", "pop"))`: the times and the values of a covariate from a file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from kermack.errors import KermackError, listing, suggestion
from kermack.formats.data.table import Table, tabled
from kermack.formats.data.time.clock import Clock, model_times
from kermack.formats.data.time.columns import time_columns
from kermack.formats.data.time.times import read_times, unwrap
from kermack.language.expansion.references import Member
from kermack.language.syntax import Node
from kermack.language.tables import as_settings, opened, plain_label

_SETTINGS = ("start", "time", "time_format", "dayfirst", "missing")
Series = tuple[list[float], list[float]]


class Covariates:
    """The series of one `table(...)`. `start_time` gives the start of the run, which only dates need."""

    def __init__(self, node: Node, unit: str, start_time: Callable[[], float]) -> None:
        self._node, self._unit, self._start_time = node, unit, start_time
        #: The date on which the run starts, if the table names one.
        self.start_date = ""
        self._file, cells, names = opened(node)
        pairs = [(key, value) for key, sign, value in (x.partition("=") for x in names) if sign]
        self._settings = {key: value for key, value in pairs if key in _SETTINGS}
        self._found: dict[tuple[int, tuple[int, ...]], Series] = {}
        self._rows: dict[int, dict[str, set[int]]] = {}
        try:
            self._table = table = tabled(cells, [value for key, value in pairs if key == "missing"])
            self._timing = time_columns(table, self._settings.get("time"))
            if not self._timing:
                raise KermackError('no column holds times. Name one: table(..., "time=COLUMN")')
            self._wanted = self._select(
                [x for x in names if "=" not in x or x.split("=")[0] not in _SETTINGS]
            )
        except KermackError as error:
            raise self._error(error) from None

    def _error(self, error: KermackError) -> KermackError:
        return self._node.span.error(f"{self._file}: {as_settings(error)}")

    def _others(self) -> list[int]:
        return [k for k in range(len(self._table.titles)) if k not in self._timing]

    def _titled(self, name: object) -> int | None:
        titles = self._table.titles
        found = [k for k in self._others() if plain_label(titles[k]) == plain_label(name)]
        return next((k for k in found if titles[k] == name), found[0] if found else None)

    def _labelled(self, column: int) -> dict[str, set[int]]:
        """The rows that hold each label."""
        if column not in self._rows:
            rows = self._rows[column] = {}
            for row, text in enumerate(self._table.columns[column]):
                rows.setdefault(plain_label(text), set()).add(row)
        return self._rows[column]

    def _select(self, names: Sequence[str]) -> int | None:
        """Keep the rows that hold each name that is not a title, and return the column that is named."""
        table, columns = self._table, [k for k in map(self._titled, names) if k is not None]
        if len(columns) > 1:
            raise KermackError(f"table takes one column, not {listing([table.titles[k] for k in columns])}")
        for name in (x for x in names if self._titled(x) is None):
            labelling = sorted((k for k in self._others() if k not in columns), key=table.is_numeric)
            column = next((k for k in labelling if plain_label(name) in self._labelled(k)), None)
            if column is None:
                hint = suggestion(name, table.titles) or f"Its columns are {listing(table.titles)}."
                raise KermackError(f"there is no column or row called '{name}'. {hint}")
            table.keep(sorted(self._labelled(column)[plain_label(name)]))
            table.fixed.add(column)
            self._rows.clear()
        return columns[0] if columns else len(table.titles) - 1 if table.turned else None

    def series(self, members: Mapping[str, Member]) -> Series:
        """In order of time, for the groups that the loops in force stand at."""
        try:
            key = self._part(members)
            if key not in self._found:
                self._found[key] = self._read(*key)
        except KermackError as error:
            raise self._error(error) from None
        return self._found[key]

    def _group_column(self, name: str, labels: set[str]) -> int | None:
        """The column that holds an index's labels. Numbers are labels only under its name, or where the
        times repeat and the column holds little else."""
        table = self._table
        free = [k for k in self._others() if k != self._wanted and k not in table.fixed]
        repeats = len(set(zip(*(table.columns[k] for k in self._timing), strict=True))) < len(table.places)
        for k in sorted(free, key=lambda k: k != self._titled(name)):
            held = self._labelled(k).keys()
            named = k == self._titled(name) or not table.is_numeric(k)
            if (named and labels & held) or (repeats and labels <= held and len(held) <= len(labels) + 1):
                return k
        return None

    def _part(self, members: Mapping[str, Member]) -> tuple[int, tuple[int, ...]]:
        """The column of values and the rows. A group is a label in a column, or the title of one."""
        table, wanted, rows = self._table, self._wanted, set(range(len(self._table.places)))
        chosen: dict[int | None, str] = {}
        for variable, member in members.items():
            name, label = member.index.name if member.index else variable, plain_label(member.label)
            labels = set(map(plain_label, member.index.labels)) if member.index else {label}
            column = self._group_column(name, labels)
            wide = self._wanted is None and any(
                plain_label(table.titles[k]) in labels for k in self._others()
            )
            if column is None and not wide:
                continue
            if chosen.setdefault(column, label) != label:
                raise KermackError(
                    "two loops could each pick the group. Give the covariate a name of its own, as in: "
                    f"let x[{name}] = interpolate(t, table(...))"
                )
            if column is None:
                wanted = self._titled(member.label)
            else:
                rows &= self._labelled(column).get(label, set())
            if not rows or (column is None and wanted is None):
                raise KermackError(f"there are no values for {member.label}")
        if wanted is None:
            free = [k for k in self._others() if k not in chosen and k not in table.fixed and table.titles[k]]
            found = [k for k in free if table.is_numeric(k)]
            if len(found) != 1:
                hint = f'. Name one: table("{self._file}", "{table.titles[found[0]]}")' if found else ""
                raise KermackError(f"there are {len(found) or 'no'} columns of numbers beside the time{hint}")
            (wanted,) = found
        return wanted, tuple(sorted(rows))

    def _read(self, column: int, rows: Sequence[int]) -> Series:
        table = replace(self._table, columns=list(self._table.columns), notes=[])
        table.keep(rows)
        times = self._times(table)
        found: dict[float, tuple[float, str]] = {}
        for time, value, place in zip(
            times, table.values(column, range(len(times))), table.places, strict=True
        ):
            if not math.isnan(value) and found.setdefault(time, (value, place))[0] != value:
                raise KermackError(
                    f"{found[time][1]} and {place} give different values for the same time. Correct one; or "
                    'if they are of different groups, add the label of one: table(..., "London")'
                )
        if not found:
            raise KermackError(f"'{table.titles[column]}' holds no values")
        return sorted(found), [found[time][0] for time in sorted(found)]

    def _times(self, table: Table) -> list[float]:
        start, order = self._settings.get("start"), self._settings.get("dayfirst", "").lower()
        if order not in ("", "true", "false"):
            raise KermackError(f'write "dayfirst=true" or "dayfirst=false", not "dayfirst={order}"')
        dayfirst = order == "true" if order else None
        times = read_times(table, list(self._timing), dayfirst, self._settings.get("time_format"))
        unwrap(times, [range(len(table.places))], table)
        if times.decimal_years and not (self._unit or start):
            return times.numbers
        if start and not times.dates:
            raise KermackError(
                f'"start={start}" is for dates, but the times are plain numbers. Leave it out.'
            )
        clock = Clock(self._unit, self._start_time() if start else 0.0, start, dayfirst)
        # Dates are never given up for a column of numbers beside them, whose origin may be another.
        values, facts = model_times(table, times, clock, chosen=True)
        if facts["start_assumed"] or (times.dates and not self._unit):
            remedies = [
                *(
                    []
                    if start
                    else [f'the date on which the run starts: table(..., "start={facts["start"]}")']
                ),
                *([] if self._unit else ["the model's unit of time, as in: time day"]),
            ]
            plain = ' If they are plain numbers, add "time_format=number".' if times.decimal_years else ""
            raise KermackError(f"the times are dates, so give {'; and '.join(remedies)}.{plain}")
        self.start_date = facts["start"] if start else ""
        return values
