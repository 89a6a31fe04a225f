"""What the complete list of equilibria proves, with an argument that a reader can follow."""

from collections.abc import Iterator

from flint import fmpq

from kermack.errors import listing
from kermack.model.expressions.expression import ZERO, Expr, number, symbol
from kermack.theory.algebra.all_equilibria import AllEquilibria
from kermack.theory.algebra.endemic_branches import Branch
from kermack.theory.algebra.endemic_forms import EndemicForms
from kermack.theory.algebra.faces import Face
from kermack.theory.algebra.ratio import number_formula, polynomial_formula
from kermack.theory.algebra.real_solutions import Point
from kermack.theory.findings import Findings
from kermack.theory.proofs.statement import Math, Paragraph, Statement
from kermack.theory.unavailable import value_or_none

_SOURCES = (
    "Wang (1993), An elimination method for polynomial systems",
    "Johansson (2017), Arb: efficient arbitrary-precision midpoint-radius interval arithmetic",
)
_MOST_SHOWN = 8


def equilibrium_statements(analysis: Findings) -> list[Statement]:
    if analysis.equilibria_complete is None:
        return []
    exact, forms = analysis.derivation.all_equilibria, value_or_none(lambda: analysis.endemic_forms)
    argument = [*_setting(exact), *_faces(exact)]
    if forms and forms.branches:
        argument.append(["The elimination also shows what form an endemic state must have."])
    for branch in forms.branches if forms else ():
        assert forms is not None
        argument += _branch(forms, branch)
    title = "Equilibria" if exact.continua else "All equilibria"
    return [Statement(title, [_claim(exact)], argument, proved=True, sources=_SOURCES)]


def _counted(count: int, kind: str = "") -> str:
    words = ("no", "exactly one", "exactly two", "exactly three")
    amount = words[count] if count < len(words) else f"exactly {count}"
    return f"{amount} {kind}{'equilibria' if count > 1 else 'equilibrium'}"


def _claim(exact: AllEquilibria) -> str:
    system, endemic = exact.system, exact.endemic_count
    others = sum(len(x.points) for x in exact.faces.values()) - endemic
    if not exact.endemic_known or (exact.continua and not system.infected):
        count = "a continuum of equilibria"
    elif not system.infected:
        count = _counted(endemic + others)
    else:
        free = (
            "a continuum of disease-free equilibria" if exact.continua else _counted(others, "disease-free ")
        )
        count = f"{free} and {_counted(endemic, 'endemic ')}"
    signed = [system.names[k] for k in system.signed]
    among = f"no state other than {listing(signed, 6)} is negative" if signed else "no state is negative"
    if len(exact.equations.totals) > bool(system.population):
        among += " and the conserved totals are those of the start"
    subject = "system of fractions" if system.population else "model"
    return f"At the given values, in the set where {among}, the {subject} has {count}."


def _setting(exact: AllEquilibria) -> Iterator[Paragraph]:
    system, equations = exact.system, exact.equations
    if system.sinks:
        names = listing(system.dynamics.named(~system.dynamics.core), 6)
        yield [
            f"What only accumulates ({names}) has no effect on the rest and is left out. It may go on "
            f"growing at an equilibrium of the other states."
        ]
    dynamics = system.dynamics
    if doubtful := [system.names[k] for k in system.infected if dynamics.signed[dynamics.core][k]]:
        yield [
            f"The infected are taken not to be negative. Any state at which {listing(doubtful, 6)} would be "
            "below 0 is left out, even if a solution can reach it."
        ]
    if system.population:
        yield [
            "The rates are homogeneous of degree 1, so the fractions are at rest exactly where every state "
            "grows at the same rate per head. That rate is taken as one more unknown."
        ]
    if 0 < len(equations.totals) <= _MOST_SHOWN:
        symbols = [*system.numeric.symbols, ZERO, ZERO]
        yield ["The start fixes these totals:"]
        for x in equations.totals:
            level = -x(*[fmpq(0)] * len(symbols))
            yield [Math((polynomial_formula(x + level, symbols), "=", number_formula(level)), displayed=True)]
    if any(not x.denominator.is_one() for x in system.numeric.counts):
        yield [
            "Where a denominator is 0 because the classes in it are empty, a rate 0 / 0 is taken as 0, as in "
            "a simulation. Any other point at which a denominator is 0 is outside the model."
        ]
    yield [
        "Each equilibrium lies on one face of the orthant, given by the states that are 0. A face is ruled "
        "out if on it all the terms of some equation have the same sign. On each of the others the equations "
        "are solved by elimination in rational arithmetic, with a separate case for every factor and for "
        "every divisor that may be 0. The real roots are then isolated, and every sign is decided in "
        "interval arithmetic. The states below are rounded."
    ]


def _where(exact: AllEquilibria, face: Face) -> str:
    absent = exact.absent(face)
    return f"Without {listing(absent, 12)}" if absent else "With every class present"


def _equalities(values: dict[str, Expr], displayed: bool = False) -> list[Math]:
    return [Math((symbol(f"{name}*"), "=", x), displayed) for name, x in values.items()]


def _state(exact: AllEquilibria, point: Point) -> list[str | Math]:
    dynamics = exact.system.dynamics
    state = dynamics.by_name(dynamics.core, exact.vector(point))
    parts = _equalities({name: number(float(f"{x:.6g}")) for name, x in state.items() if x})
    return [y for x in parts for y in (", ", x)][1:] or ["the empty state"]


def _faces(exact: AllEquilibria) -> Iterator[Paragraph]:
    held = [face for face, x in exact.faces.items() if x.points or x.continua]
    # The largest face of a continuum is its most telling.
    held.sort(key=lambda face: (not exact.faces[face].points, -len(face) if exact.continua else len(face)))
    for face in held[:_MOST_SHOWN]:
        found = exact.faces[face]
        if found.continua:
            yield [
                f"{_where(exact, face)}, the equations leave an unknown free. One solution is ",
                *_state(exact, found.continua[0]),
                ", and every nearby value of that unknown gives another.",
            ]
        elif not found.undecided:
            states = [y for x in found.points for y in ("; and ", *_state(exact, x))][1:]
            verb = "are" if len(found.points) > 1 else "is"
            yield [f"{_where(exact, face)}, there {verb} {_counted(len(found.points))}: ", *states, "."]
    if len(held) > _MOST_SHOWN:
        yield [f"The equilibria on {len(held) - _MOST_SHOWN} more faces are found in the same way."]
    elif not exact.undecided:
        yield [f"No {'other ' if held else ''}face holds an equilibrium."]


def _branch(forms: EndemicForms, branch: Branch) -> Iterator[Paragraph]:
    where, name = _where(forms.exact, branch.face), branch.variable
    closed = forms.closed_forms(branch) if branch.polynomial.degrees()[branch.position] == 1 else []
    general = "and unless the parameters make a divisor 0"
    if closed:
        yield [f"{where}, {general}, the equations have the solution"]
        yield _equalities({x: y for x, y in closed[0].items() if y is not ZERO}, displayed=True)
        verdict = "This is an equilibrium if the states that must be positive are so. At the given values "
        yield [verdict + ("they are." if branch.roots else "they are not.")]
        return
    states, symbolic = forms.in_root(branch), forms.in_symbols(branch)
    if states:
        yield [f"{where}, {general}, the other states follow from {name}:"]
        yield [Math((symbol(x), "=", y), True) for x, y in states.items() if y is not ZERO and x != name]
    else:
        yield [f"{where}, each state is a quotient of polynomials in {name}."]
    if symbolic is not None:
        yield ["The remaining equation is", Math((symbolic, "=", ZERO), True)]
        yield ["At the given values it is"]
    else:
        yield ["At the given values the remaining equation is"]
    yield [Math((forms.at_values(branch, 6), "=", ZERO), True)]
    good, bad = (listing([f"{x:.6g}" for x in roots], 12) for roots in (branch.roots, branch.other_roots))
    sentences = [f"Its positive roots that give equilibria: {good}."] if branch.roots else []
    if branch.other_roots:
        sentences.append(f"At {name} = {bad}, another state is not positive or not defined.")
    else:
        sentences.append(f"It has no {'other ' if branch.roots else ''}positive root.")
    yield [" ".join(sentences)]
