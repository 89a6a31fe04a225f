"""A reproduction as a page, and for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from markupsafe import Markup

from kermack.papers.checks import ERRATUM, MISMATCH, PaperCheck
from kermack.papers.items import COUNTED, UNCOUNTED, PaperItem, tally
from kermack.views.html.mathml import formula_math
from kermack.views.html.page import Page, Picture, page, picture
from kermack.views.terminal.console import heading, say, table

#: The terminal lists this many checks, and formulas up to this long. The gallery has the rest.
_MOST_LISTED, _LONGEST_FORMULA = 40, 30


def summary(items: Sequence[PaperItem], values: Mapping[str, Any]) -> str:
    agreeing, errata, mismatches, weak, internal = tally(items, COUNTED + UNCOUNTED).values()
    changes = ", ".join(f"{name} = {value}" for name, value in values.items())
    return (
        f"{mismatches or 'No'} {'mismatches' if mismatches > 1 else 'mismatch'} in "
        f"{agreeing + errata + mismatches} checks{f', with {changes}' if changes else ''}. "
        f"Agreeing: {agreeing}. Known errata: {errata}. "
        f"Passed but not counted: {weak} weak, and {internal} of Kermack against itself."
    )


def _picture(item: PaperItem) -> Picture | None:
    figure = item.figure()
    return None if figure is None else picture(figure, f"{item.label}, recomputed")


def _cell(check: PaperCheck, text: str) -> Markup | str:
    return formula_math(check.formulas[text]) if text in check.formulas else text


def gallery(
    items: Sequence[PaperItem], papers: Mapping[str, str], values: Mapping[str, Any], seed: int
) -> Page:
    return page(
        "gallery.html",
        "Five papers, reproduced" if len(papers) > 1 else f"{next(iter(papers))}, reproduced",
        items=items,
        papers=papers,
        seed=seed,
        tallies={name: tally((x for x in items if x.paper == name), COUNTED + UNCOUNTED) for name in papers},
        mismatches=tally(items)[MISMATCH],
        summary=summary(items, values),
        drawn=_picture,
        cell=_cell,
    )


def _briefly(check: PaperCheck) -> list[str]:
    texts = (check.printed, check.correction or "", check.recomputed)
    return ["(in the gallery)" if x in check.formulas and len(x) > _LONGEST_FORMULA else x for x in texts]


def print_reproduction(items: Sequence[PaperItem], values: Mapping[str, Any]) -> None:
    rows = (
        [
            x.paper,
            x.label,
            x.title,
            *(str(n or "") for n in (*x.counts.values(), sum(tally([x], UNCOUNTED).values()))),
        ]
        for x in items
    )
    table(["Paper", "Item", "Shows", "Agree", "Errata", "Mismatches", "Not counted"], rows)
    for status, title in ((ERRATUM, "Known errata"), (MISMATCH, "Mismatches")):
        listed = [
            [f"{x.paper}, {x.label}", y.quantity, *_briefly(y)]
            for x in items
            for y in x.checks
            if y.status == status
        ]
        if listed:
            heading(title)
            table(["Where", "Quantity", "Printed", "Correction", "Recomputed"], listed[:_MOST_LISTED])
        if len(listed) > _MOST_LISTED:
            say(f"The gallery has {len(listed) - _MOST_LISTED} more.")
    heading(summary(items, values))
