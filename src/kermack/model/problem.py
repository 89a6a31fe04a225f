"""What a model's text asks to have optimised."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from kermack.model.expressions.expression import Expr
from kermack.model.source import Span

#: Begins each line of the problem in the text of a plan.
RETIRED = "# was: "


@dataclass(frozen=True)
class Decision:
    """A parameter to `control` over time, or to `choose` once."""

    low: Expr
    high: Expr
    span: Span
    steered: bool = False
    #: When a control may leave its baseline, and how long it must hold each value.
    first: Expr | None = None
    last: Expr | None = None
    period: Expr | None = None


class Measure(NamedTuple):
    """One number of a whole run: the "integral", the "final" value or the "peak" of a formula."""

    kind: str
    formula: Expr


@dataclass(frozen=True)
class Constraint:
    """`smaller` must not pass `larger`. A condition with `==` is two of these with one text."""

    text: str
    smaller: Expr
    larger: Expr
    span: Span
    #: Whether it is a floor: `smaller` is the limit, and `larger` what is judged.
    rising: bool = False

    @property
    def excess(self) -> Expr:
        return self.smaller - self.larger


@dataclass(frozen=True)
class Problem:
    """Formulas have a symbol for each of the `measures`, for each `total(label)` and for R0."""

    decisions: Mapping[str, Decision] = field(default_factory=dict)
    objective: Expr | None = None
    #: The statement of the objective, as it was written.
    aim: str = ""
    maximise: bool = False
    constraints: tuple[Constraint, ...] = ()
    measures: Mapping[str, Measure] = field(default_factory=dict)
    #: The labels of the flows that are counted.
    counted: tuple[str, ...] = ()
    #: Of all the statements.
    spans: tuple[Span, ...] = ()

    @property
    def formulas(self) -> list[Expr]:
        """What is measured, and then the excess of each constraint."""
        return [*(x.formula for x in self.measures.values()), *(x.excess for x in self.constraints)]

    @property
    def controls(self) -> list[str]:
        return [name for name, x in self.decisions.items() if x.steered]

    @property
    def choices(self) -> list[str]:
        return [name for name, x in self.decisions.items() if not x.steered]
