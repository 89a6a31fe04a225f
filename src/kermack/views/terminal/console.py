"""Tables and sentences for the terminal. Nothing that a model says is read as markup."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def _printable(text: str) -> str:
    """A title or a comment must not be able to send commands to the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 140
    return console


def say(text: str = "", style: str = "") -> None:
    """Long lines are left for the terminal to fold, so that a formula can be copied whole."""
    _console().print(Text(_printable(text), style), soft_wrap=True)


def heading(text: str) -> None:
    say()
    say(text, "bold")


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD if any(headers) else None, show_header=any(headers), show_edge=False)
    for header in headers:
        grid.add_column(Text(_printable(header)), overflow="fold")
    for row in rows:
        grid.add_row(*(Text(_printable(cell)) for cell in row))
    console = _console()
    with console.capture() as captured:
        console.print(grid)
    console.file.write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def bullets(title: str, lines: Sequence[str]) -> None:
    if lines:
        heading(title)
        table(["", ""], (["-", line] for line in lines))
