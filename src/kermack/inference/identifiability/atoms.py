"""The sums and functions of unknowns that a model holds, from which combinations are built."""

import contextlib
from collections import defaultdict

from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import (
    DELAYED,
    ONE,
    Expr,
    marked,
    names_in,
    substitute,
    symbol,
    total,
    walk,
)
from kermack.model.expressions.operations import CONDITIONS
from kermack.model.expressions.properties import depends_on
from kermack.model.expressions.terms import product_of
from kermack.model.value_sets import Varying
from kermack.theory.system.monomials import Expander, Monomial, Terms
from kermack.theory.unavailable import UnavailableError

#: A longer formula would tell a reader nothing.
_LONGEST = 40


def _coefficients(formulas: list[Expr], moving: set[str], values: dict[str, float]) -> list[Expr]:
    """What multiplies each product of states, once like terms are collected: gamma + mu, for one."""
    expander, found = Expander(moving), []
    for formula in formulas:
        groups: dict[Monomial, Terms] = defaultdict(list)
        with contextlib.suppress(UnavailableError):
            for monomial, factor in expander.polynomial(formula).items():
                constant, kinetics = expander.split(monomial)
                groups[kinetics].append((constant, factor))
        for terms in (x for x in groups.values() if len(x) > 1):
            sign = -1 if evaluate([expander.formula(terms)], values)[0] < 0 else 1
            found.append(expander.formula(sorted(((x, sign * n) for x, n in terms), key=lambda x: x[1] < 0)))
    return found


def _minors(equations: dict[str, Expr], moving: set[str]) -> list[Expr]:
    """For each two states that feed each other linearly, the determinant: the product of their decay
    rates."""
    read = {name: set(names_in(x)) for name, x in equations.items()}
    found, expander = [], Expander(moving)
    pairs = [(x, y) for x in read for y in sorted(read[x] & read.keys()) if x < y and x in read[y]]
    for x, y in pairs:
        pair = [equations[x], equations[y]]
        if not marked(pair, DELAYED):
            (a, b), (c, d) = (derivatives(pair, {symbol(z): ONE}) for z in (x, y))
            if moving.isdisjoint(names_in(a, b, c, d)):
                with contextlib.suppress(UnavailableError):
                    found.append(expander.formula(expander.polynomial(a * d - b * c).items()))
    return found


def atoms_of(varying: Varying) -> list[Expr]:
    """The shortest first. In these formulas the name of a state stands for its starting value."""
    structure = varying.model.structure
    following = [x for x in varying.followers if x in structure.parameters and not x.startswith("initial(")]
    meanings: dict[Expr, Expr] = {}
    for name in following:
        (meanings[symbol(name)],) = substitute([varying.followers[name]], meanings)
    read = [x for item in structure.measured.values() for x in item.formulas]
    formulas = substitute(structure.inline([*structure.equations.values(), *read]), meanings)
    others = substitute(
        structure.inline([*structure.dynamic, *(x.stay.mean for x in structure.flows if x.stay)]), meanings
    )
    moving = set(names_in(*formulas, *others)) - set(structure.parameters)
    inner = [
        y
        for x in walk([*formulas, *others])
        if x.op not in ("add", "mul", "neg")
        for y in x.args
        if y.op == "add"
    ]
    moves = depends_on([*formulas, *others], moving)
    constants = [
        *_coefficients([*formulas, *inner], moving, dict(varying.model.values)),
        *(x for x, moved in moves.items() if not moved),
        *(total(y for y in x.args if not moves[y]) for x in moves if x.op == "add"),
        *_minors(dict(zip(structure.equations, formulas, strict=False)), moving),
        # What is observed at the start, and the slopes there.
        *(x for x in formulas if varying.model.values.keys() >= set(names_in(x))),
        *varying.followers.values(),
        total(map(symbol, structure.compartments)),
    ]
    terms = map(product_of, varying.expanded([x for x in constants if len(walk([x])) <= _LONGEST]))
    factors = dict.fromkeys(x for term in terms for x in (*term.above, *term.below) if x.args)
    plain = [x for x in factors if not any(y.op in (*CONDITIONS, "delay", "draw") for y in walk([x]))]
    return sorted(plain, key=lambda x: len(walk([x])))
