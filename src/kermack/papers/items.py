"""A recomputed figure, table or result of a paper, and the tally of its checks."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kermack.papers.checks import AGREES, ERRATUM, INTERNAL, MISMATCH, WEAK, PaperCheck
from kermack.papers.panels import Panel, figure_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COUNTED, UNCOUNTED = (AGREES, ERRATUM, MISMATCH), (WEAK, INTERNAL)


@dataclass(frozen=True)
class PaperItem:
    """A figure, table or result of a paper, recomputed.

    Attributes:
        paper: The paper's name, such as "ouaro".
        label: Its place in the paper, such as "Figure 8".
        title: What it shows.
        checks: Each printed value beside the recomputed one.
        notes: Remarks for the reader, such as the values that were used.
        warnings: The warnings that were raised while it was computed.
        panels: The parts of its figure, before they are drawn.
    """

    paper: str
    label: str
    title: str
    checks: list[PaperCheck] = field(repr=False)
    notes: list[str] = field(repr=False)
    warnings: list[str] = field(repr=False)
    panels: list[Panel] = field(repr=False)

    @property
    def counts(self) -> dict[str, int]:
        """The number of checks that agree, of known errata, and of mismatches."""
        return tally([self])

    def figure(self) -> "Figure | None":
        """The item redrawn, if it has a figure."""
        return figure_of(self.panels) if self.panels else None

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds."""
        plain = {name: value for name, value in vars(self).items() if name != "panels"}
        return plain | {"checks": [check.to_dict() for check in self.checks]}


def tally(items: Iterable[PaperItem], statuses: Iterable[str] = COUNTED) -> dict[str, int]:
    found = [check.status for item in items for check in item.checks]
    return {status: found.count(status) for status in statuses}
