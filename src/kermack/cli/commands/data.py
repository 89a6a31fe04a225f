"""`data`: how a file of data is read; and the options of every command that reads one."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from kermack.cli.option_groups import group
from kermack.cli.options import checked_outputs, load_model, option, output_option
from kermack.errors import KermackError

DataFile = Annotated[
    Path, typer.Argument(metavar="DATA", help="A CSV, TSV, text, .xlsx, .xls or .ods table.")
]
Columns = Annotated[
    list[str] | None, option("--column", "SERIES=COLUMN", "The column of an observed series. Repeatable.")
]
Places = Annotated[str | None, option("--places", "COLUMN", "The data's column of places.")]
AsOf = Annotated[str | None, option("--as-of", "COLUMN", "The data's column of vintages.")]
TimeColumn = Annotated[str | None, option("--time", "COLUMN", "The column of dates or times; or year,week.")]
TimeFormat = Annotated[
    str | None, option("--time-format", "FORMAT", "number, year, week, mmwr, month, excel, or like %d%m%Y.")
]
Where = Annotated[list[str] | None, option("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable.")]
Add = Annotated[bool, typer.Option("--add", help="Add up the rows of one time.")]
Replicates = Annotated[
    bool, typer.Option("--replicates", help="Keep the rows of one time as separate observations.")
]
Totals = Annotated[
    list[str] | None, option("--total", "GROUP", "A group that --add leaves out, or none. Repeatable.")
]
LineList = Annotated[
    bool | None, typer.Option("--line-list/--no-line-list", help="Whether each row is a patient.")
]
Per = Annotated[
    str | None, option("--per", "PERIOD", "Count patients per day, week, month, quarter or year.")
]
By = Annotated[
    str | None, option("--by", "COLUMN", "Count patients by this column; or by several, as sex,town.")
]
Start = Annotated[str | None, option("--start", "DATE", "The date of the model's start time.")]
Unit = Annotated[str | None, option("--unit", "UNIT", "The unit of time, in place of the model's.")]
Cumulative = Annotated[bool, typer.Option("--cumulative", help="Turn running totals into new counts.")]
CumulativeSeries = Annotated[
    list[str] | None, option("--cumulative-series", "SERIES", "The same, for one series. Repeatable.")
]
DayFirst = Annotated[bool | None, typer.Option("--dayfirst/--monthfirst", help="The order in 03/04/2020.")]
Decimal = Annotated[str | None, option("--decimal", "MARK", "The decimal mark.")]
Thousands = Annotated[str | None, option("--thousands", "MARK", "The thousands mark.")]
Missing = Annotated[list[str] | None, option("--missing", "TEXT", "A text that means missing. Repeatable.")]
Separator = Annotated[
    str | None, option("--separator", "MARK", "What stands between cells: a character, tab or space.")
]
Encoding = Annotated[str | None, option("--encoding", "NAME", "The text's encoding, such as cp1250.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The workbook's sheet, by name or from 1.")]
Skip = Annotated[list[int] | None, option("--skip", "LINE", "Leave out a line of the file. Repeatable.")]


def _pairs(flag: str, texts: list[str] | None) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for text in texts or ():
        name, sign, value = text.partition("=")
        if not sign:
            raise KermackError(f"{flag} takes name=value, not '{text}'")
        pairs.setdefault(name.strip(), []).append(value.strip())
    return pairs


def data_keywords(
    *,
    column: list[str] | None = None,
    where: list[str] | None = None,
    total: list[str] | None = None,
    cumulative: bool = False,
    cumulative_series: list[str] | None = None,
    **others: Any,
) -> dict[str, Any]:
    """The keywords of `read_data` for the options that were given. The others go by their own names."""
    columns = _pairs("--column", column)
    for name in (x for x, titles in columns.items() if len(titles) > 1):
        raise KermackError(f"--column gives {name} twice")
    keywords = others | {
        "columns": {name: titles[0] for name, titles in columns.items()} or None,
        "where": _pairs("--where", where) or None,
        "totals": [x for x in total if x != "none"] if total else None,
        "cumulative": cumulative or cumulative_series or None,
    }
    return {name: value for name, value in keywords.items() if value is not None}


def _reading_options(
    *,
    column: Columns = None,
    time: TimeColumn = None,
    time_format: TimeFormat = None,
    where: Where = None,
    add: Add = False,
    total: Totals = None,
    replicates: Replicates = False,
    line_list: LineList = None,
    per: Per = None,
    by: By = None,
    start: Start = None,
    unit: Unit = None,
    cumulative: Cumulative = False,
    cumulative_series: CumulativeSeries = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    missing: Missing = None,
    separator: Separator = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    skip: Skip = None,
) -> None:
    """Only its signature is used."""


#: The command receives the keywords of `read_data`.
with_reading_options = group("reading", _reading_options, data_keywords)
#: For data by place and vintage, where `--by` has another use.
with_report_options = group("reading", _reading_options, data_keywords, without=("by", "replicates"))


@with_reading_options
def data(
    file: DataFile,
    model: Annotated[str | None, option("--model", "MODEL", "Read the data as for this model.")] = None,
    output: Annotated[list[Path] | None, output_option(".csv, .tsv")] = None,
    every: Annotated[bool, typer.Option("--all", help="Print every row and column, as CSV.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how a file of data is read, and write it as a clean table."""
    import sys

    from kermack.formats.data.reading import read_data
    from kermack.formats.files import write_text

    paths = checked_outputs(output, ".csv", ".tsv")
    frame = read_data(file, load_model(model, None) if model else None, **reading)
    frame.attrs = {}
    frame = frame.reset_index(drop=frame.index.names == [None], allow_duplicates=True)
    for path in paths:
        write_text(path, _delimited(frame, "\t" if path.suffix.lower() == ".tsv" else ","))
        print(f"Wrote {path}", file=sys.stderr)
    if every:
        print(_delimited(frame, ","), end="")
    elif not paths:
        print(frame.to_string(index=False, max_rows=20, max_cols=10, float_format="{:.10g}".format))


def _delimited(frame: Any, separator: str) -> str:
    def inert(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return re.sub(r"^(?=[=+\-@\t\r])", "'", value) if isinstance(value, str) else value

    def figure(value: float) -> str:
        # A fourth decimal keeps 1.336 from being taken for 1336.
        return re.sub(r"^(-?[1-9]\d{0,2}\.\d{3})$", r"\g<1>0", repr(float(value)).removesuffix(".0"))

    return str(
        frame.map(inert)
        .rename(columns=inert)
        .to_csv(sep=separator, index=False, lineterminator="\n", float_format=figure)
    )
