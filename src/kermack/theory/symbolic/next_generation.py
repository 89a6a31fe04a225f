"""F and V as users see them, and formulas with their repeated parts named."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from kermack.model.expressions.expression import Expr, fold, rebuild, symbol, walk
from kermack.model.expressions.printing import to_text


@dataclass(frozen=True)
class Route:
    """The part of R0 that one infectious class causes.

    Attributes:
        source: The class.
        formula: Its term of R0.
        value: The value of that term.
        share: That value over R0.
    """

    source: str
    formula: Expr
    value: float
    share: float


@dataclass(frozen=True)
class NextGeneration:
    """Near the disease-free state the infected obey x' = (F - V) x. R0 is the spectral radius of F V^-1.

    Attributes:
        infected: The rows and columns: the infected who can lead to a new infection. Stage 2 of E is stage(E,
            2).
        F: The rates of new infections.
        V: The rates of all other changes.
        at: The disease-free value of each state that the formulas name, unless that changes with the seasons.
        routes: The terms of R0, if it is a sum over the infectious classes.
    """

    infected: tuple[str, ...]
    F: list[list[Expr]]
    V: list[list[Expr]]
    at: dict[str, float]
    routes: list[Route] | None

    def to_dict(self) -> dict[str, Any]:
        """The same with each formula as text in the model's syntax."""
        routes = [vars(x) | {"formula": to_text(x.formula)} for x in self.routes or ()] or None
        matrices = {name: [list(map(to_text, row)) for row in getattr(self, name)] for name in "FV"}
        return {"infected": list(self.infected), **matrices, "at": dict(self.at), "routes": routes}


def abbreviated(formulas: Mapping[str, Expr], taken: Collection[str]) -> dict[str, Expr]:
    """The formulas, and after them a name for each sum, or long part, that one of them repeats."""
    repeated: set[Expr] = set()
    for formula in formulas.values():
        uses = Counter(arg for node in walk([formula]) for arg in node.args)
        repeated |= {x for x, count in uses.items() if count > 1}
    letters = (x * length for length in itertools.count(1) for x in "kcqw")
    stem = next(x for x in letters if not any(re.fullmatch(rf"{x}_?\d*", name) for name in taken))
    parts: dict[str, Expr] = {}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        short = rebuild(node, args)
        if node not in repeated or (node.op != "add" and len(walk([short])) <= 8):
            return short
        parts[name := f"{stem}{len(parts) + 1}"] = short
        return symbol(name)

    return dict(zip(formulas, fold(list(formulas.values()), visit), strict=True)) | parts
