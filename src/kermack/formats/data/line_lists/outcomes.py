"""The patients that a series counts: all of them, or those with an outcome such as death."""

import re
from collections.abc import Collection, Sequence

from kermack.errors import KermackError, listing, unknown, warn
from kermack.formats.data.table import Table
from kermack.formats.data.words import counted, pair_option, plain, spaced

#: The series of all patients.
EVERYONE = "cases"
#: The words for each outcome, in the names of series and in titles.
_OUTCOMES = [
    re.compile(rf"\b({words})\b")
    for words in (
        r"deaths?|dead|died|deceased|fatal\w*|mortality|deces|decede|obitos?|fallecidos?|verstorben",
        r"hosp|hospitali[sz]\w+|admitted|admissions?",
        r"icu|intensive care",
        r"recover\w+",
        r"confirmed|positives?",
        r"vaccinated",
    )
]
_STATUS = re.compile(r"\b(outcome|status|result|evolucao|evolution)\b")
_YES = {"1", "yes", "y", "true", "oui", "ja", "si", "sim"}
_NO = {"0", "no", "n", "false", "non", "nein", "nao"}
_NOT_KNOWN = {"unknown", "unk", "u", "not known", "pending"}
#: Registers write yes, no and unknown as 1, 2 and 3 or 9, in no fixed order.
_CODES = {"1", "2", "3", "8", "9", "99"}


def is_outcome(title: str) -> bool:
    return any(x.search(spaced(title)) for x in _OUTCOMES)


def _word(text: str) -> str:
    return text.removesuffix(".0") if text[:1] in "-0123456789" else plain(text)


def _stated(table: Table, column: int) -> set[str]:
    """The different values of a column, but for those that say that nothing is known."""
    return {_word(x) for x in set(table.columns[column]) if not table.is_blank(x)} - _NOT_KNOWN


def is_answer(table: Table, column: int) -> bool:
    """Whether a column says yes or no."""
    return set() < _stated(table, column) <= _YES | _NO


def is_coded(table: Table, column: int) -> bool:
    """Whether a column may say yes or no, if only in a code."""
    return is_answer(table, column) or _stated(table, column) <= _CODES


def _column_for(table: Table, name: str, free: Sequence[int]) -> int | None:
    """The column with the name as its title, or else the one that tells of the same outcome."""
    if titled := [k for k in free if plain(table.titles[k]) == plain(name)]:
        return titled[0]
    words = next((x for x in _OUTCOMES if x.search(spaced(name))), None)
    if words is None:
        return None
    found = [k for k in free if words.search(spaced(table.titles[k]))]
    found = [k for k in found if is_answer(table, k)] or found
    titles = [table.titles[k] for k in found]
    if len(found) > 1:
        raise KermackError(
            f"{listing(titles)} could each tell who counts as {name}. Choose one: "
            f"{pair_option('columns', name, titles[0])}"
        )
    if not found:
        for k in (k for k in free if _STATUS.search(spaced(table.titles[k])) and _stated(table, k)):
            raise _unclear(table, name, k)
        table.note(f"no column tells of {name}, so every patient counts")
    return found[0] if found else None


def _unclear(table: Table, name: str, column: int) -> KermackError:
    title, values = table.titles[column], sorted({x for x in table.columns[column] if x})
    return KermackError(
        f"'{title}' holds {listing(values, 4) or 'nothing'}, so it is unclear who counts as {name}. Name the "
        f"value, as in {pair_option('columns', name, f'{title}=VALUE')}; count every patient, with "
        f"{pair_option('columns', name, EVERYONE)}; or, if it holds dates, make it the time (--time)."
    )


def _with_yes(table: Table, name: str, column: int) -> list[bool]:
    if not is_answer(table, column):
        raise _unclear(table, name, column)
    title, answers = table.titles[column], list(map(_word, table.columns[column]))
    table.note(f"{name} counts those with yes or 1 in '{title}'")
    # In a column with no "no", a blank is the no.
    unanswered = [table.places[k] for k, x in enumerate(answers) if x not in _YES and x not in _NO]
    if unanswered and not _NO.isdisjoint(answers):
        warn(
            f"'{title}' is not known for {counted(len(unanswered), 'patient')}, whom {name} does not count: "
            f"{listing(unanswered, 3)}."
        )
    return [x in _YES for x in answers]


def _with_value(table: Table, title: str, value: str) -> list[bool]:
    cells = table.columns[table.find(title)]
    found = [_word(x) == _word(value) for x in cells]
    if not any(found):
        raise unknown(f"{title} value", value, dict.fromkeys(cells))
    return found


def counted_patients(
    table: Table, name: str, target: str, time: Collection[int], by: Collection[int]
) -> list[bool] | None:
    """For each patient, whether the series `name` counts them; or None if it counts all.

    `target` is the name again, or what the user gave for it: a title, or a title and a value as
    `outcome=Dead`.
    """
    if "=" in target and target not in table.titles:
        return _with_value(table, *(x.strip() for x in target.split("=", 1)))
    labels = {plain(x) for k in by for x in set(table.columns[k])}
    # Where the time is the date of death, every dated patient is a death.
    dated = any(
        x.search(spaced(target)) and x.search(spaced(table.titles[k])) for x in _OUTCOMES for k in time
    )
    if plain(target) == EVERYONE or plain(target) in labels or dated:
        return None
    column = _column_for(table, target, [k for k in range(len(table.titles)) if k not in time])
    return None if column is None else _with_yes(table, name, column)
