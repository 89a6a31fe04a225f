"""The endemic polynomial and the endemic states as formulas, written in R0 where that is shorter."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from flint import fmpq_mpoly

from kermack.arrays import Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, call, number, substitute, symbol, total
from kermack.model.expressions.printing import to_text
from kermack.model.transforms.stays import visible
from kermack.theory.algebra.all_equilibria import MOST_WORK, AllEquilibria
from kermack.theory.algebra.elimination import Budget
from kermack.theory.algebra.endemic_branches import Branch, at_values, branches
from kermack.theory.algebra.faces import Face, FaceEquations
from kermack.theory.algebra.limits import over_budget
from kermack.theory.algebra.ratio import (
    Ratio,
    coefficients,
    factored_formula,
    rounded,
    univariate,
    unknowns_in,
)
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Without `prove`, and with it: the work in symbols, and the number of sets of occupied classes.
MOST_SYMBOLIC_WORK, MOST_FACES = (20_000, 3_000_000), (4, 64)
#: A longer formula is of no use to a reader.
_LONGEST_TEXT, _MOST_TERMS = 500, 400


def _length(formula: Expr) -> int:
    return len(to_text(formula))


def _least_length(value: Ratio) -> int:
    """Of the factored formula, without making it: each name takes a character, and three more to join it."""
    factors = (x for part in (value.numerator, value.denominator) for x, _ in part.factor()[1])
    return 4 * sum(len(powers) - powers.count(0) for x in factors for powers in x.monoms()) - 3


def _in_powers(parts: Sequence[Expr], variable: Expr) -> Expr:
    """From coefficients that rise, a polynomial whose powers fall."""
    terms = []
    for n, x in reversed(list(enumerate(parts))):
        negative = x.op == "neg" or x.value < 0
        term = (-x if negative else x) * call("pow", variable, n) if n else (-x if negative else x)
        terms.append(-term if negative else term)
    return total(terms)


class EndemicForms:
    """`name` is that of the threshold, whose closed form is asked for only if there is a use for it."""

    def __init__(
        self, exact: AllEquilibria, infectious: Mask | None, name: str, threshold: Callable[[], Expr]
    ) -> None:
        self.exact, self.system, self._name, self._threshold = exact, exact.system, name, threshold
        system = exact.system
        if not system.infected:
            raise UnavailableError("the infected are not known")
        if not exact.endemic_known:
            raise UnavailableError("the endemic states are not known to be finitely many")
        faces = sorted((x for x in exact.faces if exact.is_endemic(x)), key=lambda x: (-len(x), sorted(x)))
        # A boundary face without equilibria is of no interest, and nor is an outbreak that must end.
        faces = [x for k, x in enumerate(faces) if not k or exact.faces[x].points]
        if len(faces) > MOST_FACES[system.prove]:
            raise over_budget(f"the endemic states lie on {len(faces)} different faces", system.prove)
        self._infectious = (
            [] if infectious is None else infectious[system.dynamics.core].nonzero()[0].tolist()
        )
        self._budgets = [Budget(x[system.prove], system.prove) for x in (MOST_SYMBOLIC_WORK, MOST_WORK)]
        self._why_not_symbolic = "they are not the roots of a short polynomial of degree 1 or 2"
        self.branches = [x for face in faces for x in self._branches(face)]
        if not self.branches:
            raise UnavailableError("it is proved that there is no endemic equilibrium")

    @functools.cached_property
    def _symbolic(self) -> FaceEquations | None:
        """Unless these values make a total constant that in general is not."""
        system = self.system

        def make() -> FaceEquations | None:
            if not system.symbolic.values or system.symbolic.laws != system.numeric.laws:
                return None
            equations = FaceEquations(system, system.symbolic)
            return equations if equations.wholes == self.exact.equations.wholes else None

        return value_or_none(make)

    def _branches(self, face: Face) -> list[Branch]:
        """In an infectious compartment if possible, and in symbols if possible."""
        positions = sorted(
            face.intersection(self.system.infected), key=lambda k: (k not in self._infectious, k)
        )
        failure = None
        for equations, budget in zip((self._symbolic, self.exact.equations), self._budgets, strict=True):
            for position in positions[:3] if equations else ():
                assert equations is not None
                try:
                    return branches(self.exact, equations, face, position, budget)
                except UnavailableError as error:
                    failure = error
            if failure and equations is self._symbolic:
                self._why_not_symbolic = str(failure)
        assert failure is not None
        raise failure

    # Formulas

    def _symbols(self, branch: Branch) -> list[Expr]:
        symbols = [*branch.equations.polynomials.symbols, ZERO, symbol(self._name)]
        symbols[branch.position] = symbol(branch.variable)
        return symbols

    @functools.cached_property
    def _parameters_in_threshold(self) -> list[tuple[int, Ratio]]:
        """Each parameter that R0 or its square is linear in, as a function of R0 and the others."""
        equations, formula = self._symbolic, value_or_none(self._threshold)
        if (
            equations is None
            or formula is None
            or self._name in self.system.dynamics.model.structure.families
        ):
            return []
        square = formula.op == "sqrt"
        value = value_or_none(lambda: equations.polynomials.ratio(formula.args[0] if square else formula))
        if value is None or value.terms > _MOST_TERMS:
            return []
        value = equations.lifted(value)
        relation = value.numerator - value.denominator * equations.ring.gens()[-1] ** (1 + square)
        parts = {k: coefficients(relation, k) for k in unknowns_in(relation)[:-1]}
        if any(k < equations.size for k in parts):
            return []
        options = [(k, Ratio(-x[0], x[1])) for k, x in parts.items() if len(x) == 2]
        return sorted(options, key=lambda x: x[1].terms)[: 64 if self.system.prove else 3]

    def _rewritten(self, value: Ratio, branch: Branch) -> list[Ratio]:
        """As it is, and with each of some parameters written in R0. Those that are long are left out."""
        forms = [value]
        if branch.equations is self._symbolic and 2 < value.terms <= _MOST_TERMS:
            for k, parameter in self._parameters_in_threshold:
                degree = max(value.numerator.degrees()[k], value.denominator.degrees()[k])
                if degree > 0 and value.terms * parameter.terms**degree < 20 * _MOST_TERMS:
                    forms.append(value.at(k, parameter))
        return [x for x in forms if x.terms <= _MOST_TERMS]

    def _shortest(self, value: Ratio, branch: Branch) -> Expr | None:
        forms = [x for x in self._rewritten(value, branch) if _least_length(x) <= _LONGEST_TEXT]
        formulas = (factored_formula(x, self._symbols(branch)) for x in forms)
        return min((x for x in formulas if _length(x) <= _LONGEST_TEXT), key=_length, default=None)

    def numbers(self, branch: Branch) -> list[float]:
        """The coefficients at the present values, from the constant up: whole if short, or else monic."""
        polynomial = univariate(at_values(branch.equations, branch.polynomial), branch.position)
        polynomial /= polynomial.leading_coefficient()
        whole = [int(x) for x in polynomial.numer().coeffs()]
        return (
            [float(x) for x in whole] if max(map(abs, whole)) < 1e9 else [*map(rounded, polynomial.coeffs())]
        )

    def at_values(self, branch: Branch, digits: int = 17) -> Expr:
        parts = [number(x if x.is_integer() else float(f"{x:.{digits}g}")) for x in self.numbers(branch)]
        return _in_powers(parts, symbol(branch.variable))

    def _coefficients(self, branch: Branch) -> list[Expr] | None:
        """In symbols, from the constant up, if they are short."""
        options = []
        for form in self._rewritten(Ratio(branch.polynomial), branch):
            parts = coefficients(form.numerator, branch.position)
            common = functools.reduce(fmpq_mpoly.gcd, parts) * parts[-1].leading_coefficient()
            options.append([self._coefficient(x / common, branch) for x in parts])
        short = (x for x in options if _length(total(x)) <= _LONGEST_TEXT)
        return min(short, key=lambda x: _length(total(x)), default=None)

    def _coefficient(self, value: fmpq_mpoly, branch: Branch) -> Expr:
        forms = (x for x in self._rewritten(Ratio(value), branch) if x.denominator.is_one())
        return (
            min((factored_formula(x, self._symbols(branch)) for x in forms), key=_length) if value else ZERO
        )

    def in_symbols(self, branch: Branch) -> Expr | None:
        parts = self._coefficients(branch) if branch.equations is self._symbolic else None
        return None if parts is None else _in_powers(parts, symbol(branch.variable))

    def _compartments(self, branch: Branch) -> dict[str, Ratio]:
        zero = Ratio(branch.equations.ring.constant(0))
        sums: dict[str, Ratio] = {}
        for k, name in enumerate(map(visible, self.system.names)):
            sums[name] = sums.get(name, zero) + branch.states.get(k, zero)
        return sums

    def in_root(self, branch: Branch) -> dict[str, Expr] | None:
        """Each compartment as a function of the root, if all are short."""
        return _all({name: self._shortest(x, branch) for name, x in self._compartments(branch).items()})

    def closed_forms(self, branch: Branch) -> list[dict[str, Expr]]:
        """The state for each root of a polynomial of degree 1 or 2."""
        parts, forms = coefficients(branch.polynomial, branch.position), []
        if branch.equations is not self._symbolic or len(branch.polynomial) > _MOST_TERMS:
            return []
        if len(parts) == 2:
            root, states = Ratio(-parts[0], parts[1]), self._compartments(branch)
            forms = [
                _all({x: self._shortest(y.at(branch.position, root), branch) for x, y in states.items()})
            ]
        elif len(parts) == 3 and (short := self._coefficients(branch)) and (rest := self.in_root(branch)):
            c, b, a = short
            radical = call("sqrt", call("pow", -b if b.op == "neg" else b, 2) - 4 * a * c)
            for solution in ((-b - radical) / (2 * a), (radical - b) / (2 * a)):
                formulas = substitute(list(rest.values()), {symbol(branch.variable): solution})
                if max(map(_length, formulas)) <= 3 * _LONGEST_TEXT:
                    forms.append(dict(zip(rest, formulas, strict=True)))
        return [x for x in forms if x]

    # Findings

    def polynomials(self) -> list[dict[str, Any]]:
        return [
            {
                "variable": x.variable,
                "absent": self.exact.absent(x.face),
                "polynomial": to_text(self.at_values(x)),
                "coefficients": self.numbers(x)[::-1],
                "symbolic": (formula := self.in_symbols(x)) and to_text(formula),
                "roots": x.roots,
                "other_positive_roots": x.other_roots,
            }
            for x in self.branches
        ]

    def formulas(self) -> list[dict[str, str]]:
        """Those whose values, as a user would work them out, are an equilibrium of the list."""
        if not self.exact.endemic_count:
            raise UnavailableError("it is proved that there is no endemic equilibrium")
        dynamics, found = self.system.dynamics, []
        values = dict(dynamics.model.values)
        if self._parameters_in_threshold:
            values[self._name] = evaluate([self._threshold()], values)[0]
        for branch in self.branches:
            forms = self.closed_forms(branch) if branch.roots else []
            states = [
                dynamics.by_name(dynamics.core, self.exact.vector(x))
                for x in self.exact.faces[branch.face].points
            ]
            for state in sorted(states, key=lambda x: x[branch.variable]):
                for form in forms:
                    with np.errstate(all="ignore"):
                        sizes = evaluate([form[name] for name in state], values)
                    if all(
                        math.isclose(x, y, rel_tol=1e-6) for x, y in zip(sizes, state.values(), strict=True)
                    ):
                        found.append({name: to_text(x) for name, x in form.items()})
                        break
        if not found:
            raise UnavailableError(f"the endemic states have no closed form here: {self._why_not_symbolic}")
        return found


def _all(formulas: dict[str, Expr | None]) -> dict[str, Expr] | None:
    kept = {name: x for name, x in formulas.items() if x is not None}
    return kept if len(kept) == len(formulas) else None
