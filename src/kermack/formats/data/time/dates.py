"""Dates, weeks and months in their usual spellings. A column is read as a whole, so its cells settle each
other's ambiguities."""

import calendar
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from kermack.errors import KermackError, warn
from kermack.formats.data.numbers import FOOTNOTE
from kermack.formats.data.words import folded, mentions, month_number, option, plain

_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
    r" ?(?:z|utc|gmt|[a-z]{1,3}t)? ?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WEEK = r"(?:w|wk|week|s|se|kw|cw|ew|sem|semaine|semana|woche)\.? ?"
_LEADING_WORD = re.compile(r"[a-z-]{2,13}\.?,? (?=.*\d.*[ ./-].*\d)")
_INEXACT = re.compile(r"[<>≤≥~≈?]")
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|on")
_SHAPES = [
    (kind, re.compile(pattern), order)
    for kind, pattern, order in (
        ("ymd", r"x?(\d{4})[-/._ 年] ?(\d\d?)[-/._ 月] ?(\d\d?)[.日]?", (1, 2, 3)),
        ("dotted", r"(\d\d?)\. ?(\d\d?)\. ?(\d{4}|\d\d)\.?", (3, 2, 1)),
        ("either", r"x?(\d\d?)[-/._](\d\d?)[-/._](\d{4}|\d\d)", (3, 2, 1)),
        ("week", rf"(\d{{4}})[-/_ ]{{0,3}}{_WEEK}(\d\d?)(?:-([1-7]))?", (1, 2, 3)),
        ("week", rf"{_WEEK}(\d\d?)[-/,_ ]+(\d{{4}})()", (2, 1, 3)),
        ("month", r"(\d{4})-?m(\d\d?)()", (1, 2, 3)),
        ("quarter", r"(\d{4})[- ]?q([1-4])()", (1, 2, 3)),
        ("quarter", r"q([1-4])[-/ ](\d{4})()", (2, 1, 3)),
        ("period", r"(1[6-9]\d\d|2[01]\d\d)[-/_](\d\d?)()", (1, 2, 3)),
        ("period", r"(\d\d?)[-/](1[6-9]\d\d|2[01]\d\d)()", (2, 1, 3)),
    )
]


@dataclass(frozen=True)
class Spelled:
    kind: str
    year: int
    #: The month, week or quarter; where the order is in doubt, the second number.
    part: int
    day: int
    clock: timedelta = timedelta()
    zone: timedelta | None = None
    #: A word before the date, which may be its weekday; or a sign such as <.
    word: str = ""


@functools.lru_cache(maxsize=65536)
def spelled(text: str) -> Spelled | None:
    """The parts of something that is written like a date."""
    if not 5 <= len(text) <= 60:
        return None
    text = " ".join(folded(FOOTNOTE.sub("", text)).split())
    clock, zone = timedelta(), None
    if found := _CLOCK.search(text):
        hour = int(found[1]) % 12 + (12 if found[4] == "pm" else 0) if found[4] else int(found[1])
        clock = timedelta(
            hours=hour, minutes=int(found[2]), seconds=float((found[3] or "0").replace(",", "."))
        )
        if found[5] or text.endswith(("z", "utc", "gmt")):
            zone = timedelta(hours=int(found[6] or 0), minutes=int(found[7] or 0)) * (
                -1 if found[5] == "-" else 1
            )
        text = text[: found.start()]
    sign = "".join(_INEXACT.findall(text))
    if parts := _parts(text):
        return Spelled(*parts, clock, zone, sign)
    if (word := _LEADING_WORD.match(text)) and (parts := _parts(text[word.end() :])):
        return Spelled(*parts, clock, zone, sign or word[0].strip("., "))
    return None


def _parts(text: str) -> tuple[str, int, int, int] | None:
    for kind, pattern, order in _SHAPES:
        if found := pattern.fullmatch(text):
            year, part, day = (int(found[k] or 1) for k in order)
            return kind, year, part, day
    tokens = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th|er|o)\b|\b(de|del|of)\b", " ", text))
    words, figures = [x for x in tokens if not x.isdecimal()], [x for x in tokens if x.isdecimal()]
    if len(words) != 1 or not (month := month_number(words[0])):
        return None
    match [len(x) for x in figures]:
        case [4]:
            return "month", int(figures[0]), month, 1
        case [2] if tokens[0] == words[0] and "-" in text:
            return "short", int(figures[0]), month, 1
        case [4, 1 | 2]:
            return "named", int(figures[0]), month, int(figures[1])
        case [1 | 2, 2 | 4]:
            return "named", int(figures[1]), month, int(figures[0])
    return None


def _full(year: int) -> int:
    """Data lie in the past, or a little ahead."""
    return year if year >= 100 else year + (2000 if 2000 + year <= date.today().year + 5 else 1900)


def _week_one(year: int, mmwr: bool) -> datetime:
    """Week 1 holds 4 January. ISO weeks begin on Monday, and those of the CDC's MMWR on Sunday."""
    fourth = datetime(year, 1, 4)
    return first_day(fourth, "week", calendar.SUNDAY if mmwr else calendar.MONDAY)


def _moment(x: Spelled, kind: str, dayfirst: bool, mmwr: bool) -> datetime | None:
    try:
        if kind == "week":
            day = _week_one(x.year, mmwr) + timedelta(7 * (x.part - 1) + x.day - 1)
            return day if x.part >= 1 and day < _week_one(x.year + 1, mmwr) else None
        month, number = (x.day, x.part) if kind in ("either", "dotted") and not dayfirst else (x.part, x.day)
        found = datetime(_full(x.year), 3 * month - 2 if kind == "quarter" else month, number) + x.clock
    except (ValueError, OverflowError):
        return None
    return found if 1000 <= found.year <= 3000 else None


def _period(parts: Sequence[Spelled], title: str, form: str | None, example: str) -> str:
    """Whether 2020-05 is a week or a month."""
    if form in ("week", "mmwr", "month"):
        return "month" if form == "month" else "week"
    if len(parts) > 1 and all(x.part == (x.year + 1) % 100 for x in parts):
        raise KermackError(f"'{example}' is a season, not a date. Add a column of years or dates.")
    if mentions(title, "month") != mentions(title, "week"):
        return "month" if mentions(title, "month") else "week"
    if any(x.part > 12 for x in parts):
        return "week"
    if len({x.year for x in parts}) > 1 or {1, 12} <= {x.part for x in parts}:
        return "month"
    raise KermackError(
        f"'{example}' may be a month or a week. Say which: {option('time_format', 'month')} or "
        f"{option('time_format', 'week')}"
    )


def _dayfirst(parts: dict[str, Spelled], place: Callable[[str], str]) -> bool:
    days = next((text for text, x in parts.items() if x.day > 12), None)
    months = next((text for text, x in parts.items() if x.part > 12), None)
    if days and months and days != months:
        raise KermackError(
            f"the dates mix two orders: '{days}' in {place(days)} and '{months}' in {place(months)}. "
            "Correct them."
        )
    unsure = [text for text, x in parts.items() if x.kind == "either" and x.day != x.part]
    if unsure and not days and not months:
        raise KermackError(
            f"'{unsure[0]}' may have the day or the month first, and no date in the file tells which. "
            "Give dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
        )
    return not months


def _stated_weeks(title: str, remarks: str) -> str | None:
    """The calendar that the title of the weeks names, or else the file's other text: "week" is ISO's."""
    for text, iso_weeks, mmwr_weeks in (
        (title, r"(\b|year|week)iso(\b|8601|w|y|epi)", "mmwr"),
        (
            remarks,
            r"\biso ?(8601 )?(epi\w* |calendar )?(week|woche|kalenderw)|"
            r"(week|semaine|semana)s? (\w+ ){0,3}iso\b(?! ?(code|3166))",
            "mmwr ?(week|year)",
        ),
    ):
        named = [
            form
            for form, x in (("week", iso_weeks), ("mmwr", mmwr_weeks))
            if any(re.search(x, plain(y)) for y in text.splitlines())
        ]
        if len(named) == 1:
            return named[0]
    return None


def _is_mmwr(weeks: dict[str, Spelled], title: str) -> bool:
    """A guess, where no calendar is named. 2026-W01 is ISO's own notation, and a week 53 must exist."""
    notation = all(re.match(r"\d{4}-?W\d\d", x) for x in weeks)
    mmwr = not notation and bool(re.search(r"\b(epi(?!sod)|cdc)", plain(title)))
    extra = [x for x in weeks.values() if x.part == 53]
    exist = [all(_moment(x, "week", True, calendar) for x in extra) for calendar in (False, True)]
    return mmwr if exist[0] == exist[1] else exist[1]


def read_dates(
    texts: Sequence[str],
    title: str,
    dayfirst: bool | None,
    form: str | None,
    place: Callable[[str], str],
    remarks: str = "",
) -> tuple[dict[str, datetime], str, str]:
    """The moment of each text (a period's first day), the spelling in words, and the period, if any."""
    parts = {x: found for x in dict.fromkeys(texts) if (found := spelled(x))}
    kinds = {text: x.kind for text, x in parts.items()}
    if periods := [text for text in parts if kinds[text] == "period"]:
        kinds |= dict.fromkeys(periods, _period([parts[x] for x in periods], title, form, periods[0]))
    if short := [text for text in parts if kinds[text] == "short"]:
        if form != "month" and any(parts[a].part == parts[b].part for a, b in itertools.pairwise(short)):
            raise KermackError(
                f"'{short[0]}' may be a day without a year, or a month. Add the year, or give "
                f"{option('time_format', 'month')}"
            )
        kinds |= dict.fromkeys(short, "month")
    unordered = {text: x for text, x in parts.items() if x.kind in ("either", "dotted")}
    if dayfirst is None:
        _check_year_last(unordered)
        dayfirst = _dayfirst(unordered, place)
    stated = form if form in ("week", "mmwr") else _stated_weeks(title, remarks)
    mmwr = stated == "mmwr" if stated else _is_mmwr({x: parts[x] for x in parts if kinds[x] == "week"}, title)
    moments = {}
    for text, x in parts.items():
        if (moment := _moment(x, kinds[text], dayfirst, mmwr)) is None:
            raise KermackError(f"{place(text)}: '{text}' is not in the calendar. Correct it.")
        moments[text] = moment
    _refuse_inexact(parts, moments, place)
    # Daily stamps keep their own clock, or summer time would make days of 23 hours.
    zones = {text: x.zone for text, x in parts.items() if x.zone is not None}
    if len({x.clock for x in parts.values()}) > 1:
        moments |= {text: moments[text] - zone + next(iter(zones.values())) for text, zone in zones.items()}
    spans = {x if x in ("week", "month", "quarter") else "" for x in kinds.values()}
    if len(spans) > 1:
        raise KermackError(f"the column '{title}' mixes days, weeks or months. Keep the rows of one kind.")
    period = spans.pop()
    weeks = {(x.year, x.part): moments[text] for text, x in parts.items() if period == "week" and not form}
    for (year, week), day in weeks.items():
        if week == 52 and (year, 53) not in weeks and weeks.get((year + 1, 1)) == day + timedelta(14):
            warn(
                f"{year} has a week 53, which the data lack. If they count weeks another way, give "
                f"{option('time_format', 'week' if mmwr else 'mmwr')}."
            )
    how = {"week": "MMWR weeks (Sundays)" if mmwr else "ISO weeks (Mondays)", "": "dates"}.get(
        period, f"{period}s"
    )
    order = ("day-first " if dayfirst else "month-first ") if unordered else ""
    return moments, f"{order}{how} like {next(iter(parts))}", period


def _refuse_inexact(
    parts: dict[str, Spelled], moments: dict[str, datetime], place: Callable[[str], str]
) -> None:
    """ "Before 1 March" is not that day. A weekday is known, in any language, by every date having its
    own."""
    words = {(moments[text].weekday(), x.word) for text, x in parts.items()}
    weekdays = all(word.replace("-", "").isalpha() for _, word in words) and len(dict(words)) == len(words)
    for text, x in parts.items():
        if x.word and not weekdays and not _WEEKDAY.fullmatch(x.word):
            raise KermackError(
                f"{place(text)}: '{text}' is not one known day. Correct it, or leave out its line (--skip). "
                f"In a line list, it can count as no date: {option('missing', text)}"
            )


def _check_year_last(parts: dict[str, Spelled]) -> None:
    """20-03-01, 20-03-02, ... are days of 2020 rather than the 20th of March of many years."""
    short = [x for x in parts.values() if x.year < 100]
    if all(1 <= x.year <= 31 and x.part <= 12 for x in short) and len({x.year for x in short}) > len(
        {x.day for x in short}
    ):
        text = next(iter(parts))
        pattern = re.sub(r"\d+", "{}", re.sub(r"[^-\d/._].*", "", text.lstrip("xX")), count=3).format(
            "%y", "%m", "%d"
        )
        raise KermackError(
            f"'{text}' may have the year first or last. Give {option('time_format', pattern)}, or "
            "dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
        )


def first_day(moment: datetime, period: str, weekday: int = 0) -> datetime:
    """The start of the day, week, month, quarter or year. Weeks begin on `weekday`, where Monday is 0."""
    day = datetime(moment.year, moment.month, moment.day)
    if months := {"month": 1, "quarter": 3, "year": 12}.get(period):
        return day.replace(month=day.month - (day.month - 1) % months, day=1)
    return day - timedelta((day.weekday() - weekday) % 7 if period == "week" else 0)


def is_year(number: float) -> bool:
    """Whether a number can be a year of records. The first bills of mortality are from about 1600."""
    return 1600 <= number < 2200


def from_year(year: float) -> datetime:
    """The day in which a decimal year falls."""
    first, last = datetime(int(year), 1, 1), datetime(int(year) + 1, 1, 1)
    return first + timedelta(int((year % 1) * (last - first).days + 1e-6))


def to_year(moment: datetime) -> float:
    first, last = datetime(moment.year, 1, 1), datetime(moment.year + 1, 1, 1)
    return moment.year + (moment - first) / (last - first)


def iso(moment: datetime) -> str:
    return moment.isoformat(timespec="seconds").removesuffix("T00:00:00")
