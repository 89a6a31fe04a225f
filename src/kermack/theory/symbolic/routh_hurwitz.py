"""The stability of a small model in symbols: Jacobian, characteristic polynomial, Routh-Hurwitz
conditions.

See Gantmacher (1959), "The Theory of Matrices", chapter 15.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from kermack.model.expressions.printing import to_text
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.equations import echelon
from kermack.theory.symbolic.linearisation import combination, starting_formulas
from kermack.theory.symbolic.sympy_bridge import budget, from_sympy, tidy, to_sympy
from kermack.theory.unavailable import UnavailableError, value_or_none

MOST_STATES = 6
SECONDS = 10.0


@dataclass(frozen=True)
class SymbolicSystem:
    """A model's equations as SymPy expressions, without conserved totals and accumulating classes.

    Attributes:
        scale: "counts", or "fractions" if each name stands for its fraction of the population.
        states: The independent states.
        eliminated: The compartments that conserved totals determine.
        equations: The derivative of each state.
        jacobian: Their Jacobian.
        coefficients: a1 to an of the characteristic polynomial x^n + a1 x^(n-1) + ... + an.
        conditions: In the symbols a1 to an. An equilibrium is asymptotically stable if all are positive
            there.
        equilibria: Closed forms of the equilibria, as far as they were found within the budget.
    """

    scale: str
    states: tuple[sympy.Symbol, ...]
    eliminated: dict[sympy.Symbol, sympy.Expr]
    equations: tuple[sympy.Expr, ...]
    jacobian: sympy.Matrix
    coefficients: tuple[sympy.Expr, ...]
    conditions: tuple[sympy.Expr, ...]
    equilibria: tuple[dict[sympy.Symbol, sympy.Expr], ...]

    def to_dict(self) -> dict[str, Any]:
        """The same as text in the model's syntax."""

        def text(expression: Any) -> str:
            return to_text(from_sympy(expression))

        return {
            "scale": self.scale,
            "eliminated": {x.name: text(value) for x, value in self.eliminated.items()},
            "equations": {x.name: text(value) for x, value in zip(self.states, self.equations, strict=True)},
            "jacobian": [[text(entry) for entry in row] for row in self.jacobian.tolist()],
            "coefficients": {f"a{i}": text(value) for i, value in enumerate(self.coefficients, start=1)},
            "conditions": [f"{text(condition)} > 0" for condition in self.conditions],
            "equilibria": [{x.name: text(value) for x, value in state.items()} for state in self.equilibria],
        }


def routh_hurwitz(degree: int) -> tuple[Any, ...]:
    """The Liénard-Chipart form: every other coefficient and every other Hurwitz determinant."""
    a = [sympy.S.One, *(sympy.Symbol(f"a{i}") for i in range(1, degree + 1))]
    hurwitz = sympy.Matrix(
        degree, degree, lambda i, k: a[2 * k - i + 1] if 0 <= 2 * k - i + 1 <= degree else 0
    )
    minors = (sympy.expand(hurwitz[:size, :size].det()) for size in range(degree - 1, 1, -2))
    return (*(a[i] for i in sorted({1, *range(degree, 0, -2)}) if degree), *reversed(list(minors)))


def symbolic_system(derivation: Derivation) -> SymbolicSystem:
    dynamics, system = derivation.dynamics, derivation.equations
    if dynamics.delay_noise.delayed or any("#" in name for name in dynamics.names):
        raise UnavailableError("symbolic stability is for models without delays or stays of a set length")
    size = system.core.sum() - len(system.laws)
    if not 0 < size <= MOST_STATES:
        raise UnavailableError(
            f"symbolic stability is for 1 to {MOST_STATES} independent states, and this model has {size}"
        )
    names = list(map(sympy.Symbol, dynamics.names))
    with budget(SECONDS):
        rates = to_sympy(dynamics.structure.rates)
        fields = [combination(row, rates) for row in dynamics.stoichiometry]
        laws, pivots = echelon(system.laws, np.arange(len(names), dtype=float))
        starts = starting_formulas(dynamics.steady)
        if system.population is not None:
            people, whole = 1.0 * system.population, combination(1.0 * system.population, names)
            fields = [field.subs(whole, 1) for field in fields]
            growth = sympy.expand(combination(people, fields)).subs(
                names[int(people.argmax())], names[int(people.argmax())] + 1 - whole
            )
            fields = [field - sympy.expand(growth) * name for field, name in zip(fields, names, strict=True)]
            starts = [start / combination(people, starts) for start in starts]
        eliminated = {
            names[pivot]: names[pivot] - combination(law, names) + sympy.cancel(combination(law, starts))
            for law, pivot in zip(laws, pivots, strict=True)
        }
        kept = [i for i in np.flatnonzero(system.core) if i not in pivots]
        states = tuple(names[i] for i in kept)
        equations = tuple(_shortest(fields[i].xreplace(eliminated)) for i in kept)
        jacobian = sympy.Matrix(equations).jacobian(states).applyfunc(_shortest)
        coefficients = tuple(_coefficients(jacobian))
    equilibria = value_or_none(lambda: _equilibria(derivation, states, equations)) or ()
    return SymbolicSystem(
        system.scale,
        states,
        eliminated,
        equations,
        jacobian,
        coefficients,
        routh_hurwitz(len(states)),
        equilibria,
    )


def _shortest(expression: Any) -> Any:
    return min(tidy(expression), sympy.expand(expression), key=sympy.count_ops)


def _coefficients(jacobian: Any) -> list[Any]:
    """Worked out for placeholders, so that the entries of the Jacobian stay whole."""
    stand_ins = {entry: sympy.Dummy() for entry in jacobian if not entry.is_Number}
    polynomial = jacobian.applyfunc(lambda entry: stand_ins.get(entry, entry)).charpoly()
    back = {dummy: entry for entry, dummy in stand_ins.items()}
    return [tidy(coefficient.xreplace(back)) for coefficient in polynomial.all_coeffs()[1:]]


def _equilibria(
    derivation: Derivation, states: tuple[Any, ...], equations: tuple[Any, ...]
) -> tuple[dict[Any, Any], ...]:
    """The closed forms that match an equilibrium found numerically."""
    values = {sympy.Symbol(name): value for name, value in derivation.model.parameters.items()}
    numeric = [[x.state[state.name] for state in states] for x in derivation.equilibria.found]
    found = []
    with budget(SECONDS / 4):
        for solution in sympy.solve(equations, states, dict=True, simplify=False, check=False):
            point = [sympy.N(solution.get(state, state).xreplace(values)) for state in states]
            if all(x.is_real for x in point) and any(
                np.allclose(np.array(point, float), x, rtol=1e-6) for x in numeric
            ):
                found.append({state: tidy(solution[state]) for state in states})
                _ = [from_sympy(value) for value in found[-1].values()]
    return tuple(found)
