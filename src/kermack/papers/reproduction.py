"""`reproduce`: work through the papers' entries, and hold the outcome."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from kermack.errors import KermackError, held_warnings, unknown
from kermack.papers import bardina2017, britton2018, bucur, immigration2019, ouaro
from kermack.papers.checks import MISMATCH, PaperCheck
from kermack.papers.items import UNCOUNTED, PaperItem, tally
from kermack.papers.panels import Panel
from kermack.papers.paper import Bench, Entry
from kermack.validation import whole_number

PAPERS = {x.PAPER.name: x.PAPER for x in (britton2018, ouaro, bucur, bardina2017, immigration2019)}


@dataclass(frozen=True)
class Reproduction:
    """The result of `reproduce`. `kermack.save(result, "gallery.html")` draws its figures in a gallery.

    Attributes:
        items: Each figure, table and result, with its checks.
        papers: The citation of each paper, by name.
        values: The values that were changed.
        seed: The seed of the random runs.
        counts: The number of checks by status: "agrees", "erratum" and "mismatch".
    """

    items: list[PaperItem] = field(repr=False)
    papers: dict[str, str] = field(repr=False)
    values: dict[str, Any]
    seed: int
    counts: dict[str, int]

    def counts_of(self, paper: str) -> dict[str, int]:
        """`counts`, for one paper."""
        return tally(item for item in self.items if item.paper == paper)

    @property
    def uncounted(self) -> dict[str, int]:
        """The number of checks that pass but say nothing of a paper: "weak" and "internal"."""
        return tally(self.items, UNCOUNTED)

    @property
    def mismatches(self) -> list[tuple[PaperItem, PaperCheck]]:
        """The checks that failed, each with its item."""
        return [(item, check) for item in self.items for check in item.checks if check.status == MISMATCH]

    @cached_property
    def html(self) -> str:
        """The gallery, as one page that opens offline."""
        from kermack.papers.gallery import gallery

        return gallery(self.items, self.papers, self.values, self.seed).html

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds."""
        summary = {name: getattr(self, name) for name in ("counts", "uncounted", "papers", "values", "seed")}
        return summary | {"items": [item.to_dict() for item in self.items]}


def _item(paper: str, entry: Entry, bench: Bench) -> PaperItem:
    parts: list[PaperCheck | Panel | str] = []
    with held_warnings() as warnings:
        try:
            # What comes before a failure is kept.
            parts.extend(entry.compute(bench))
        except (KermackError, ArithmeticError) as error:
            parts.append(PaperCheck("The remaining results", "exist", f"not computed: {error}", MISMATCH))
    return PaperItem(
        paper,
        entry.label,
        entry.title,
        checks=[x for x in parts if isinstance(x, PaperCheck)],
        notes=[x for x in parts if isinstance(x, str)],
        warnings=list(dict.fromkeys(warnings)),
        panels=[x for x in parts if isinstance(x, Panel)],
    )


def reproduce(
    paper: Literal["britton2018", "ouaro", "bucur", "bardina2017", "immigration2019"] | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    seed: int = 1,
) -> Reproduction:
    """Recompute the figures, tables and results of one paper, or of all five, and judge what they print.

    Args:
        paper: The name of one paper. By default, all five, which takes about half a minute.
        values: Parameters or starting values to change in every case whose model has them.
        seed: The seed of the random runs, and of the values at which formulas are compared.

    Returns:
        Each figure, table and result with its checks, and the number of checks that agree.

    Examples:
        >>> kermack.reproduce("immigration2019").mismatches
        []
    """
    if paper is not None and (not isinstance(paper, str) or paper not in PAPERS):
        raise unknown("paper", paper, PAPERS)
    if values is not None and not isinstance(values, Mapping):
        raise KermackError(f"values must map names to numbers, not be {values!r}")
    seed = whole_number("seed", seed, 0)
    chosen = [x for name, x in PAPERS.items() if paper in (None, name)]
    bench = Bench(dict(values or {}), seed)
    bench.refuse_bad_changes([name for x in chosen for name in x.models])
    items: list[PaperItem] = []
    for each in chosen:
        logging.getLogger("kermack").info("Recomputing %s", each.name)
        items += (_item(each.name, entry, bench) for entry in each.entries)
    return Reproduction(items, {x.name: x.citation for x in chosen}, dict(bench.changes), seed, tally(items))
