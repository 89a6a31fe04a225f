"""The bifurcation at the threshold as users see it: a finding, and a statement with its argument."""

from collections.abc import Collection
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.model.expressions.expression import ONE, Expr, number, symbol
from kermack.model.expressions.printing import to_text
from kermack.theory.continuation.threshold import NORMALISATION, threshold
from kermack.theory.derivation import Derivation
from kermack.theory.proofs.statement import Math, Paragraph, Statement, unused_name
from kermack.theory.unavailable import UnavailableError, within_range

_LISTED_ENTRIES = 12


def _rounded(value: float) -> Expr:
    return number(float(f"{value:.6g}"))


def _letters(taken: Collection[str], pair: str) -> list[Math]:
    """If the model uses either, both get the subscript cm, for the centre manifold."""
    mark = "" if all(unused_name(taken, x) == x for x in pair) else "_cm"
    return [Math((symbol(unused_name(taken, x + mark)),)) for x in pair]


class ThresholdBifurcation:
    def __init__(self, derivation: Derivation) -> None:
        self._found = found = threshold(derivation)
        self._condition: tuple[Expr, Expr] | None = None
        self._fold: float | None = None
        #: Why a backward bifurcation lacks either of those.
        self._reasons: dict[str, str] = {}
        if found.direction == "backward":
            from kermack.theory.continuation.backward_condition import backward_condition

            try:
                self._condition = backward_condition(found, derivation.prove)
            except UnavailableError as error:
                self._reasons["condition"] = str(error)
            try:
                self._fold = within_range(type(found).reproduction_at_fold, found)
            except UnavailableError as error:
                self._reasons["R0_at_fold"] = str(error)

    def to_dict(self) -> dict[str, Any]:
        found = self._found
        return {
            "parameter": found.transmission.label,
            "direction": found.direction,
            "a": found.a,
            "b": found.b,
            "critical_value": found.value,
            "as_factor": len(found.transmission.names) > 1,
            "threshold": found.quantity,
            "scale": found.equations.scale,
            "normalisation": NORMALISATION,
            "condition": self._condition and " > ".join(map(to_text, self._condition)),
            "R0_at_fold": self._fold,
            "reasons": dict(self._reasons),
        }

    def _entries(self, vector: Array) -> str:
        equations = self._found.equations
        shown = np.where(abs(vector) > 1e-12 * abs(vector).max(), vector, 0.0)[equations.core]
        return f"({', '.join(f'{x:.4g}' for x in shown)})"

    def statement(self) -> Statement:
        found, equations = self._found, self._found.equations
        quantity, label, dynamics = symbol(found.quantity), found.transmission.label, equations.dynamics
        where: Paragraph = (
            [Math((symbol(found.transmission.names[0]), "=", _rounded(found.value)))]
            if len(found.transmission.names) == 1
            else [f"{label} at {found.value:.6g} times the present values"]
        )
        backward = found.direction == "backward"
        claim = ["The bifurcation at ", Math((quantity, "=", ONE)), ", reached with ", *where]
        claim += [
            f", is {found.direction}. Near the disease-free state, an endemic equilibrium exists only for "
        ]
        claim += [Math((quantity, "<" if backward else ">", ONE))]
        stability = f", and it is {'unstable' if backward else 'locally stable'}."
        claim += ["." if dynamics.delay_noise.delayed else stability]
        if self._fold is not None:
            claim += [
                " Its branch turns back at a fold, where ",
                Math((quantity, "=", _rounded(self._fold))),
                ".",
            ]
        a, b, w, v = (x for pair in ("ab", "wv") for x in _letters(dynamics.model.structure.families, pair))
        vectors: Paragraph = [
            *(f" In the order {', '.join(dynamics.symbols(equations.core))}, ", w),
            *(f" = {self._entries(found.w)} and ", v, f" = {self._entries(found.v)}."),
        ]
        argument: list[Paragraph] = [
            [
                f"There the Jacobian of the equations in {equations.scale} has a simple eigenvalue 0 at the "
                "disease-free state, and its other eigenvalues have negative real parts"
                f"{', apart from those of conserved totals' if len(equations.laws) else ''}. Let ",
                *(w, " and ", v, " be its right and left null vectors, such that the infected entries of "),
                *(w, " add up to 1, and the scalar product of the two is 1."),
                *(vectors if equations.core.sum() <= _LISTED_ENTRIES else ()),
            ],
            [
                *("The coefficient ", a, " is ", v, " times the second derivative of the equations along "),
                *(w, ", and "),
                *(
                    b,
                    " is the derivative of that eigenvalue by the parameter. In floating-point arithmetic, ",
                ),
                Math((*a.parts, "=", _rounded(found.a), ",", *b.parts, "=", _rounded(found.b))),
                ". By the centre manifold theorem, in the form of Castillo-Chavez and Song (2004), the ",
                *("bifurcation is backward if ", a, " is positive, and forward if it is negative. "),
                "As a check, an endemic equilibrium was solved for beside the threshold, and it lies where "
                "these coefficients predict.",
            ],
        ]
        if dynamics.delay_noise.delayed:
            argument.append(
                ["These are taken in the equations without delays that have the same equilibria."]
            )
        if self._condition is not None:
            greater, less = self._condition
            argument.append(
                [
                    "The same steps in exact algebra show that, at the threshold and for positive "
                    "parameters, ",
                    a,
                    " is positive exactly if",
                    Math((greater, ">", less), displayed=True),
                ]
            )
        return Statement(
            f"{found.direction.capitalize()} bifurcation at the threshold",
            claim,
            argument,
            proved=False,
            sources=(
                'Castillo-Chavez and Song (2004), "Dynamical models of tuberculosis and their applications"',
            ),
        )
