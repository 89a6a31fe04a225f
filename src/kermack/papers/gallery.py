"""A reproduction as a page, and for the terminal."""

from typing import TYPE_CHECKING

from markupsafe import Markup

from kermack.papers.checks import ERRATUM, MISMATCH, Check
from kermack.views.html.mathml import formula_math
from kermack.views.html.page import Page, Picture, page, picture
from kermack.views.terminal.console import heading, say, table

if TYPE_CHECKING:
    from kermack.papers.reproduction import Item, Reproduction

_MOST_LISTED = 40


def summary(result: "Reproduction") -> str:
    agreeing, errata, mismatches = result.counts.values()
    changes = ", ".join(f"{name} = {value}" for name, value in result.values.items())
    return (
        f"{mismatches or 'No'} mismatch{'es' * (mismatches > 1)} in {agreeing + errata + mismatches} checks"
        f"{f', with {changes}' if changes else ''}. Agreeing: {agreeing}. Known errata: {errata}."
    )


def _picture(item: "Item") -> Picture | None:
    figure = item.figure()
    return None if figure is None else picture(figure, f"{item.label}, recomputed")


def _cell(check: Check, text: str) -> Markup | str:
    return formula_math(check.formulas[text]) if text in check.formulas else text


def gallery(result: "Reproduction") -> Page:
    title = (
        "Five papers, reproduced" if len(result.papers) > 1 else f"{next(iter(result.papers))}, reproduced"
    )
    return page("gallery.html", title, result=result, summary=summary(result), drawn=_picture, cell=_cell)


def _briefly(check: Check) -> list[str]:
    texts = (check.printed, check.correction or "", check.recomputed)
    return ["(in the gallery)" if x in check.formulas and len(x) > 30 else x for x in texts]


def print_reproduction(result: "Reproduction") -> None:
    rows = ([x.paper, x.label, x.title, *(str(n or "") for n in x.counts.values())] for x in result.items)
    table(["Paper", "Item", "Shows", "Agree", "Errata", "Mismatches"], rows)
    for status, title in ((ERRATUM, "Known errata"), (MISMATCH, "Mismatches")):
        listed = [
            [f"{x.paper}, {x.label}", y.quantity, *_briefly(y)]
            for x in result.items
            for y in x.checks
            if y.status == status
        ]
        if listed:
            heading(title)
            table(["Where", "Quantity", "Printed", "Correction", "Recomputed"], listed[:_MOST_LISTED])
        if len(listed) > _MOST_LISTED:
            say(f"The gallery has {len(listed) - _MOST_LISTED} more.")
    heading(summary(result))
