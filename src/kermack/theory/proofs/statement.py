"""A claim about a model with its proof, in a form that both LaTeX and HTML can show."""

from collections.abc import Sequence
from dataclasses import dataclass

from kermack.model.expressions.expression import Expr


@dataclass(frozen=True)
class Math:
    """Formulas with the signs between them, as in `Math((x, "<=", y))`.

    A sign is one of = <= >= < > and the comma. A symbol whose name ends in ' is a derivative in time, and one
    that ends in * is a value at the equilibrium.
    """

    parts: Sequence[Expr | str]
    #: On a line of its own.
    displayed: bool = False


#: Plain text, which is never markup, and formulas.
Paragraph = Sequence[str | Math]


@dataclass(frozen=True)
class Statement:
    title: str
    claim: Paragraph
    argument: Sequence[Paragraph]
    #: False if the argument rests on floating-point numbers.
    proved: bool
    #: The works that the argument cites, as in the bibliography.
    sources: Sequence[str] = ()
