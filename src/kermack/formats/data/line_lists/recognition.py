"""Telling a line list from a table of counts."""

import re
from collections.abc import Sequence

from kermack.errors import warn
from kermack.formats.data.groups.labels import distinct
from kermack.formats.data.line_lists.outcomes import is_answer, is_coded, is_outcome
from kermack.formats.data.table import Table
from kermack.formats.data.words import (
    AGE,
    COUNT,
    PATIENT,
    PEOPLE,
    PLACE,
    SERIAL,
    is_date_title,
    plain,
    spaced,
    title_unit,
)

#: What describes one person.
_TRAIT = re.compile(
    rf"{AGE.pattern}|sexe?|sexo|gender|geschlecht|outcome|occupation|"
    r"(.* )?(weight|wt|height|ht|bmi|temp|temperature|ct|delay|duration|stay|incubation|platelets?|"
    r"wbc|cd4|crp|\w+cytes?|\w+phils?|\w+globin|viral load|tit(er|re))( .*)?"
)
#: Titles that say "count" and nothing of what is counted, unlike `platelet_count` or `num_tests`.
_BARE_COUNT = re.compile(r"((n|counts?|value|totals?|new|freq\w*|daily|weekly) ?)+")
#: A table of counts has a row for most pairs of a time and a group, and a line list for few.
_FULL, _SPARSE = 0.75, 0.25
#: An identifier may repeat in a few rows, by mistake.
_UNIQUE = 0.9


def _names_patient(title: str) -> bool:
    """Whether a title leaves no doubt. A column `case` or `case number` may also count cases."""
    return bool(PATIENT.fullmatch(spaced(title)) and not re.fullmatch("cas[eo]( ?n[uor].*)?", spaced(title)))


def _identifiers(table: Table, free: Sequence[int]) -> list[int]:
    """The columns that number the patients, and then those that number the rows."""
    return [
        k
        for titles in (PATIENT, SERIAL)
        for k in free
        if titles.fullmatch(spaced(table.titles[k]))
        and distinct(table, [k]) >= _UNIQUE * len(table.places)
        and (
            not table.is_numeric(k)
            or table.is_code(k)
            or table.is_serial(k)
            or _names_patient(table.titles[k])
        )
    ]


def _may_count(table: Table, column: int, personal: bool) -> bool:
    """Whether a column may hold counts. Beside other `personal` columns, a 0 or a 1 may be an answer."""
    title = spaced(table.titles[column])
    if table.is_code(column) or PLACE.fullmatch(title) or title_unit(title) or is_date_title(title):
        return False
    if personal and (set(table.columns[column]) == {"1"} or (is_outcome(title) and is_answer(table, column))):
        return False
    if COUNT.fullmatch(title):
        return table.share(column, str.isalpha) != 1
    return table.is_numeric(column) and not table.has_leading_zeros(column)


def _counts_people(table: Table, column: int, wanted: set[str]) -> bool:
    """Whether a column's title says that it counts people, or it is wanted as a series; unless it may hold
    one patient's answer in a code."""
    title = spaced(table.titles[column])
    named = plain(table.titles[column]) in wanted
    if (is_outcome(title) or (named and not COUNT.search(title))) and is_coded(table, column):
        return False
    return named or bool(PEOPLE.search(title) or _BARE_COUNT.fullmatch(title) or title.startswith("case "))


def is_line_list(table: Table, time: Sequence[int], names: Sequence[str], *, add: bool) -> bool:
    """Whether the rows are patients: no column counts people, and the rows are told apart as people are.

    `names` are the columns that are wanted. Where the table could be either, `add` speaks for counts.
    """
    if table.turned:
        return False
    identifiers = _identifiers(table, [k for k in range(len(table.titles)) if k not in time])
    titles = {k: spaced(x) for k, x in enumerate(table.titles) if k not in (*time, *identifiers)}
    first = spaced(table.titles[identifiers[0]]) if identifiers else ""
    traits = [k for k, x in titles.items() if _TRAIT.fullmatch(x)]
    aged = any(AGE.fullmatch(titles[k]) for k in traits)
    rows, moments = len(table.places), distinct(table, time)
    personal = bool(identifiers or (traits and moments < rows))
    values = [k for k in titles if _may_count(table, k, personal)]
    wanted = {plain(x.partition("[")[0]) for x in names}
    counts = [k for k in values if _counts_people(table, k, wanted)]
    if _names_patient(first):  # a patient too may have `household_cases`
        return not any(COUNT.fullmatch(titles[k]) and not is_outcome(titles[k]) for k in counts)
    if counts:
        return False
    if PATIENT.fullmatch(first) and (traits or moments < rows):
        return True
    if not values and (traits if identifiers else aged and not any(map(is_outcome, titles.values()))):
        return True
    # Without other numbers, those under a title such as `hospital` may be the counts.
    values = values or [k for k in titles if table.is_numeric(k) and not table.has_leading_zeros(k)][-1:]
    labels = [k for k in titles if k not in values]
    filled = rows / (moments * distinct(table, labels))
    repeated = distinct(table, [*time, *labels]) < rows
    if values and not repeated and filled >= _FULL:
        return False
    unexplained = [k for k in values if _may_count(table, k, True) and k not in traits]
    if not unexplained:
        return aged or moments < rows
    numbered_people = bool(identifiers and traits)
    if not (numbered_people or (personal and (repeated or filled < _SPARSE))):
        return False
    patients = numbered_people or (not add and (aged or (repeated and bool(identifiers))))
    doubtful = [k for k in unexplained if not numbered_people or COUNT.search(titles[k])]
    if doubtful:
        warn(
            f"the rows look like patients, but '{table.titles[doubtful[0]]}' may hold counts. "
            f"They are read as {'patients' if patients else 'counts'}. Say which: line_list=True "
            "(--line-list) or line_list=False (--no-line-list)."
        )
    return patients
