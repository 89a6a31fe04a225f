"""`reproduce`: work through the papers' entries, and hold the outcome."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from kermack.errors import KermackError, held_warnings, unknown
from kermack.papers import bardina2017, britton2018, bucur, immigration2019, ouaro
from kermack.papers.checks import AGREES, ERRATUM, MISMATCH, Check
from kermack.papers.panels import Panel, figure_of
from kermack.papers.paper import Bench, Entry
from kermack.validation import whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS = {x.PAPER.name: x.PAPER for x in (britton2018, ouaro, bucur, bardina2017, immigration2019)}


def _counts(checks: list[Check]) -> dict[str, int]:
    return {status: sum(x.status == status for x in checks) for status in (AGREES, ERRATUM, MISMATCH)}


@dataclass(frozen=True)
class Item:
    """A figure, table or result of a paper, recomputed."""

    paper: str
    label: str
    title: str
    checks: list[Check] = field(repr=False)
    notes: list[str] = field(repr=False)
    warnings: list[str] = field(repr=False)
    panels: list[Panel] = field(repr=False)

    @property
    def counts(self) -> dict[str, int]:
        return _counts(self.checks)

    def figure(self) -> "Figure | None":
        return figure_of(self.panels) if self.panels else None

    def to_dict(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "panels"}
        return plain | {"checks": [check.to_dict() for check in self.checks]}


@dataclass(frozen=True)
class Reproduction:
    """`kermack.save(result, "gallery.html")` draws the figures and writes the gallery."""

    items: list[Item] = field(repr=False)
    #: The citation of each paper, by name.
    papers: dict[str, str] = field(repr=False)
    values: dict[str, Any]
    seed: int
    counts: dict[str, int]

    def counts_of(self, paper: str) -> dict[str, int]:
        return _counts([check for item in self.items if item.paper == paper for check in item.checks])

    @property
    def mismatches(self) -> list[tuple[Item, Check]]:
        return [(item, check) for item in self.items for check in item.checks if check.status == MISMATCH]

    @cached_property
    def html(self) -> str:
        from kermack.papers.gallery import gallery

        return gallery(self).html

    def to_dict(self) -> dict[str, Any]:
        summary = {name: getattr(self, name) for name in ("counts", "papers", "values", "seed")}
        return summary | {"items": [item.to_dict() for item in self.items]}


def _item(paper: str, entry: Entry, bench: Bench) -> Item:
    parts: list[Check | Panel | str] = []
    with held_warnings() as doubts:
        try:
            # What comes before a failure is kept.
            parts.extend(entry.compute(bench))
        except (KermackError, ArithmeticError) as error:
            parts.append(Check("The remaining results", "exist", f"not computed: {error}", MISMATCH))
    return Item(
        paper,
        entry.label,
        entry.title,
        checks=[x for x in parts if isinstance(x, Check)],
        notes=[x for x in parts if isinstance(x, str)],
        warnings=list(dict.fromkeys(doubts)),
        panels=[x for x in parts if isinstance(x, Panel)],
    )


def reproduce(
    paper: str | None = None, *, values: Mapping[str, Any] | None = None, seed: int = 1
) -> Reproduction:
    """Recompute the figures, tables and results of one paper, or of all five, and judge what they print.

    Args:
        paper: "britton2018", "ouaro", "bucur", "bardina2017" or "immigration2019".
        values: Parameters or starting values to change in every case whose model has them.
        seed: Of the random runs, and of the values at which formulas are compared.
    """
    if paper is not None and (not isinstance(paper, str) or paper not in PAPERS):
        raise unknown("paper", paper, PAPERS)
    if values is not None and not isinstance(values, Mapping):
        raise KermackError(f"values must map names to numbers, not be {values!r}")
    seed = whole_number("seed", seed, 0)
    chosen = [x for name, x in PAPERS.items() if paper in (None, name)]
    bench = Bench(dict(values or {}), seed)
    bench.refuse_bad_changes([name for x in chosen for name in x.models])
    items: list[Item] = []
    for each in chosen:
        logging.getLogger("kermack").info("Recomputing %s", each.name)
        items += (_item(each.name, entry, bench) for entry in each.entries)
    counts = _counts([check for item in items for check in item.checks])
    return Reproduction(items, {x.name: x.citation for x in chosen}, dict(bench.changes), seed, counts)
