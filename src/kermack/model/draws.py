"""Random draws in events.

A draw is the operation "draw". Its first argument tells it from other draws of the same law, its second is
the place of its law in `DRAWS`, and the rest are that law's arguments. Other laws are formulas in these.
"""

from collections.abc import Iterable
from typing import NamedTuple

from kermack.model.expressions.expression import RANDOM, Expr, call, marked, walk
from kermack.model.structure import Structure

#: The arguments of each law that solvers draw from.
DRAWS = {
    "normal": ("mean", "sd"),
    "uniform": ("low", "high"),
    "gamma": ("shape", "rate"),
    "poisson": ("mean",),
    "binomial": ("n", "p"),
}


class Draw(NamedTuple):
    node: Expr
    law: str
    arguments: tuple[Expr, ...]


def draw(serial: int, law: str, *arguments: Expr) -> Expr:
    return call("draw", serial, list(DRAWS).index(law), *arguments)


def draws_in(formulas: Iterable[Expr]) -> list[Draw]:
    """Each comes after those that its arguments use."""
    nodes = (x for x in walk(marked(formulas, RANDOM)) if x.op == "draw")
    return [Draw(x, list(DRAWS)[int(x.args[1].value)], x.args[2:]) for x in nodes]


def has_draws(structure: Structure) -> bool:
    values = (x for event in structure.events for x in event.assignments.values())
    return bool(structure.events) and structure.derived("has draws", lambda: bool(marked(values, RANDOM)))


def always_random(structure: Structure) -> bool:
    """Whether runs differ under every method, `ode` included."""
    return bool(structure.switches) or has_draws(structure)
