"""A claim about a model with its proof, in a form that both LaTeX and HTML can show."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from kermack.model.expressions.expression import Expr


def unused_name(taken: Collection[str], *choices: str) -> str:
    """The first that a model does not use, with or without a number: c1 and c[1] look the same.

    The last resort is a subscript, since two letters side by side would read as a product.
    """
    for name in choices:
        if not any(re.fullmatch(rf"{name}_?\d*", x) for x in taken):
            return name
    return unused_name(taken, choices[-1] + ("x" if "_" in choices[-1] else "_aux"))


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
