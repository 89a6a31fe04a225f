"""Looks for a certificate at the present values, and then tries the same terms for all values."""

import contextlib
from dataclasses import dataclass

from kermack.theory.algebra.rational_system import RationalSystem, over_budget
from kermack.theory.proofs.endemic.candidates import Candidates, closed_totals, eliminating, forms_of
from kermack.theory.proofs.endemic.certificate import Certificate, Term
from kermack.theory.proofs.endemic.checker import Checked, Slice, check
from kermack.theory.proofs.endemic.setting import AtValues, ForAllValues, Setting
from kermack.theory.proofs.endemic.weights import Programme, exact_weights
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Without `prove`, and with it: the terms of a linear programme, and those of a certificate in symbols.
MOST_TERMS, MOST_IN_SYMBOLS = (400, 6000), (24, 60)


@dataclass(frozen=True)
class Proof:
    setting: Setting
    certificate: Certificate
    checked: Checked


def _proof(setting: Setting, candidates: Candidates, support: list[Term]) -> Proof:
    forms = forms_of(setting, candidates.sums)
    if len(forms) != len(candidates.forms):
        raise UnavailableError("the denominators factor in another way at these values")
    weights = exact_weights(Slice(setting, candidates.totals, forms), candidates.required, support)
    if weights is None:
        raise UnavailableError("the weights have no exact solution")
    certificate = Certificate(candidates.totals, forms, weights)
    return Proof(setting, certificate, check(setting, certificate))


def find_proofs(system: RationalSystem, setting: AtValues) -> tuple[Proof, Proof | None]:
    """The proof at these values, and for all values if the same terms give one."""
    laws = system.numeric.laws
    choices = [laws]
    if not system.population and len(closed := closed_totals(setting)) > len(laws):
        choices.append(closed)
    skipped = False
    for totals in choices:
        if any(min(x) < 0 for x in totals):
            continue
        candidates = Candidates(setting, eliminating(setting, totals, system.infected), system.infected)
        programme = Programme(setting, candidates)
        for terms in candidates.rounds() if candidates.required else ():
            if len(terms) > MOST_TERMS[system.prove]:
                skipped = True
                break
            support = programme.support(terms)
            if support is None:
                continue
            if proof := value_or_none(lambda: _proof(setting, candidates, support)):  # noqa: B023
                if len(proof.certificate.weights) <= MOST_IN_SYMBOLS[system.prove]:
                    with contextlib.suppress(UnavailableError, ZeroDivisionError):
                        return proof, _proof(ForAllValues(system), candidates, support)
                return proof, None
    if skipped:
        raise over_budget("not proved: the search for a Lyapunov function needs too many terms", system.prove)
    raise UnavailableError("not proved: no sum of Volterra terms and squares was found to fall along every run")
