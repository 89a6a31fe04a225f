"""The words that publishers use in titles and dates, and the spelling of options in messages."""

import functools
import re
import unicodedata

YEAR_DAYS = 365.25

_UNITS = {
    "second": (1 / 86400, "second seconds"),
    "minute": (1 / 1440, "minute minutes"),
    "hour": (1 / 24, "hour hours heure heures stunde stunden hora horas"),
    "day": (1.0, "day days jour jours tag tage dia dias giorno giorni dag"),
    "week": (7.0, "week weeks wk semaine semaines woche wochen kw semana semanas settimana vecka uke uge"),
    "biweek": (14.0, "biweek biweeks fortnight fortnights"),
    "month": (YEAR_DAYS / 12, "month months mois monat monate mes meses mese maand"),
    "quarter": (YEAR_DAYS / 4, "quarter quarters quartal trimestre"),
    "year": (YEAR_DAYS, "year years yr annee annees an jahr jahre ano anos anno jaar"),
}
UNIT_DAYS = {name: days for name, (days, _) in _UNITS.items()}
_UNIT_WORDS = {word: name for name, (_, words) in _UNITS.items() for word in words.split()}
# These are units only before a number: alone, SE is a standard error.
_ABBREVIATIONS = dict.fromkeys(("w", "s", "se", "sem", "ew", "cw"), "week") | {"d": "day", "q": "quarter"}
_BESIDE_UNITS = re.compile(
    r"\b(abs|absolute|iso|epi|epidemiological|epidemiologica|mmwr|calendar|kalender|melde|report|reporting|"
    r"notification|onset|outbreak|study|decimal|time|t|in|of|the|number|num|no|nr|index|elapsed|since .*)\b"
)

# English, French, German, Spanish, Portuguese, Italian, Dutch, Swedish, Polish and Turkish.
_MONTHS = (
    "january janvier januar janner enero janeiro gennaio januari styczen stycznia ocak",
    "february fevrier februar febrero fevereiro febbraio februari luty lutego subat",
    "march mars marz maerz mrz marzo marco maart mrt marzec marca mart",
    "april avril abril aprile kwiecien kwietnia nisan",
    "may mai mayo maio maggio mei maj maja mayis",
    "june juin juni junio junho giugno czerwiec czerwca haziran",
    "july juillet juli julio julho luglio lipiec lipca temmuz",
    "august aout agosto augustus augusti sierpien sierpnia agustos",
    "september septembre septiembre setiembre setembro settembre wrzesien wrzesnia eylul",
    "october octobre oktober octubre outubro ottobre pazdziernik pazdziernika ekim",
    "november novembre noviembre novembro listopad listopada kasim",
    "december decembre dezember diciembre dezembro dicembre grudzien grudnia aralik",
)

TOTAL = re.compile(
    r"(grand |sub ?)?(totals?|totale|totaal|totaux|sum|summe|gesamt\w*|insgesamt|all|ensemble|overall)\b.*"
)

# These match titles as `spaced` gives them.
PEOPLE = re.compile(
    r"\b(cases|deaths?|incidence|admissions|hospitali[sz]\w+|patients|positives?|confirmed|infect\w+|recovered|"
    r"anzahl\w*|\w*falle|fallzahl|cas|casos|casi|deces|obitos)\b"
)
COUNT = re.compile(rf"{PEOPLE.pattern}|\b(n|counts?|value|totals?|new|freq\w*|tests|number of)\b")
CUMULATIVE = re.compile(r"\b(cum|cumu\w*|kumul\w*|acumul\w*)\b")
AGE = re.compile(
    r"(patient |case )?(age|edad|idade|alter)"
    r"( ?(in )?(years?|yrs?|y|months?|days?|anos|jahren?)| (at|of) .+)?|"
    r"years old"
)
SERIAL = re.compile(
    r"(.* )?id|(object ?|global|row|record|[fo])id ?\d*|no|nr|num|number|numero|serial( no| number)?|"
    r"record( no| number)?|row|index|"
)
PATIENT = re.compile(
    r"(case|patient|person|subject|participant|individual|caso|paciente)( ?(id|no|nr|num|number|code|name))?|"
    r"(id|n|no) (de )?(caso?|patient|paciente)|pid|mrn"
)
PLACE = re.compile(
    r"(geo|location|loc|place|area|state|county|country|province|provincia|municip\w+|mun|city|village|commune|"
    r"comuna|departe?ment|canton|\w*kreis|bundesland|zone|tract|uf|hospital|facility|school|stratum|cluster)"
    r"( (no|nr|num|number|key|value))?"
)


def folded(text: str) -> str:
    """Without case or accents, and with one kind of dash."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", re.sub("[−–—‐‑]", "-", text).casefold())
    return "".join(x for x in letters if not unicodedata.combining(x))


@functools.lru_cache(maxsize=65536)
def plain(text: str) -> str:
    """A title or label as it is matched: its words, whatever stands between them."""
    return " ".join(re.findall(r"[^\W_]+|[+<>%]", folded(text)))


def spaced(title: str) -> str:
    """The words of a title, which may be run together as in `caseID`."""
    return plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", title))


def label_text(labels: tuple[str, ...]) -> str:
    return ", ".join(x for x in labels if x) or "(blank)"


def title_unit(title: str) -> str | None:
    """The unit of time that a title names and nothing else: `week`, `absweek`, `Time (days)`."""
    rest = _BESIDE_UNITS.sub("", spaced(title)).replace(" ", "")
    return _UNIT_WORDS.get(
        re.sub("^(abs|iso|epi|mmwr|melde|kalender)|(num|no|nr)$(?<!ano)(?<!nno)", "", rest)
    )


def numbered(text: str) -> tuple[str, str] | None:
    """The unit and the number in `Week 3`, `SE 03` or `D3`, or in the name of a month."""
    if text.removesuffix(".").isalpha() and (month := month_number(text)):
        return "month", str(month)
    found = re.fullmatch(r"(\D{1,30}?)[ ._#-]*(\d{1,4})", text)
    unit = found and (title_unit(found[1]) or _ABBREVIATIONS.get(plain(found[1])))
    return (unit, found[2]) if found and unit else None


def mentions(title: str, unit: str) -> bool:
    return any(x in plain(title) for x in _UNITS[unit][1].split() if len(x) > 3) or title_unit(title) == unit


def is_date_title(title: str) -> bool:
    return bool(re.search(r"\b(date\w*|\w*datum|fecha|data)\b", plain(title)))


def is_time_title(title: str) -> bool:
    return plain(title) in ("time", "times", "t", "zeit", "temps", "tiempo", "tempo", "period", "step")


@functools.lru_cache(maxsize=4096)
def month_number(word: str) -> int | None:
    word = folded(word).rstrip(".")
    found = [k for k, names in enumerate(_MONTHS, 1) if any(x.startswith(word) for x in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def option(name: str, value: str) -> str:
    """An option in both of its spellings."""
    shell = value if re.fullmatch(r"[\w.,-]+", value) else f"'{value}'"
    return f'{name}="{value}" (--{name.replace("_", "-")} {shell})'


def pair_option(name: str, key: str, value: str) -> str:
    return f'{name}={{"{key}": "{value}"}} (--{name.removesuffix("s")} "{key}={value}")'


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' if count != 1 else ''}"
