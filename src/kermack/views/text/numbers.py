"""Numbers and times as people read them."""

import math
from collections.abc import Sequence

_DAYS = {"day": 1.0, "week": 7.0, "month": 365 / 12, "year": 365.0}


def quantity(value: float, digits: int = 4) -> str:
    """Large numbers whole, with separators; others to a few significant digits."""
    return (
        f"{value:,.0f}"
        if (10_000 if digits > 4 else 1000) <= abs(value) < 1e13 or (value % 1 == 0 and abs(value) < 1e13)
        else f"{value:.{digits}g}"
    )


def values_text(values: Sequence[float]) -> str:
    """The values of an array; of a long one, their range."""
    if len(values) <= 8:
        return ", ".join(quantity(value, 7) for value in values)
    ends = " to ".join(dict.fromkeys(quantity(end(values), 7) for end in (min, max)))
    return f"{len(values):,} values: {ends}"


def percent(share: float) -> str:
    """Never rounds what is possible to 0%, or what is uncertain to 100%."""
    if 0.9995 <= share < 1:
        return "over 99.9%"
    return (
        "under 0.01%" if 0 < share < 1e-4 else f"{100 * share:.3g}%" if share < 10 else f"{100 * share:,.0f}%"
    )


def singular(unit: str) -> str:
    return unit[:-1] if len(unit) > 3 and unit.endswith("s") else unit


def plural(unit: str) -> str:
    return f"{singular(unit)}s" if len(unit) > 2 and unit.isalpha() else unit


def duration(length: float, unit: str) -> str:
    """With the same in days, where the unit is too long for it."""
    text = f"{quantity(length, 3)} {plural(unit) or 'time units'}"
    days = _DAYS.get(singular(unit).lower(), 1.0)
    return f"{text} ({quantity(length * days, 3)} days)" if days > 1 and length < 1 else text


def rate(value: float, unit: str) -> str:
    return f"{quantity(value)} per {singular(unit) or 'unit of time'}"


def moment(time: float, start: float, unit: str) -> str:
    """Such as "at t = 0.2103 years, in week 11"."""
    text = f"at t = {time:.{4 if start == 0 else 7}g} {plural(unit)}".rstrip()
    days = (time - start) * _DAYS.get(singular(unit).lower(), math.nan)
    return (
        f"{text}, in week {math.floor(days / 7) + 1}"
        if 7 <= days < 365 and singular(unit) != "week"
        else text
    )
