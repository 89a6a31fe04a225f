"""Looks for a certificate at the present values, and then tries the same terms for all values."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from kermack.theory.algebra.ratio import Ratio
from kermack.theory.algebra.rational_system import LIFT, RationalSystem, over_budget
from kermack.theory.proofs.endemic.candidates import Candidates, closed_totals, eliminating, forms_of
from kermack.theory.proofs.endemic.certificate import Certificate, Term
from kermack.theory.proofs.endemic.checker import Checked, Slice, check
from kermack.theory.proofs.endemic.positive_point import positive_points
from kermack.theory.proofs.endemic.setting import AtValues, ForAllValues, Setting
from kermack.theory.proofs.endemic.weights import Programme, exact_weights
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Without `prove`, and with it: the terms of a linear programme, those of a certificate that is tried in
#: symbols, and the vertices of one programme that are tried.
MOST_TERMS, MOST_IN_SYMBOLS, MOST_VERTICES = (450, 6000), (18, 60), (3, 8)


@dataclass(frozen=True)
class Proof:
    setting: Setting
    certificate: Certificate
    checked: Checked


@dataclass(frozen=True)
class Proofs:
    point: AtValues
    present: Proof
    #: With the same terms, for every positive equilibrium at any positive values.
    general: Proof | None = None
    #: Says so if a budget kept that from being tried.
    limit: str = ""


def _attempt(setting: Setting, candidates: Candidates, support: list[Term]) -> Proof | list[Term]:
    """The proof, or else the terms whose weights were not seen to be positive."""
    forms = forms_of(setting, candidates.sums)
    with contextlib.suppress(UnavailableError, ZeroDivisionError):
        if len(forms) == len(candidates.forms):
            part = Slice(setting, candidates.totals, forms)
            weights: dict[Term, Ratio] = exact_weights(part, candidates.required, support) or {}
            if doubtful := [x for x, weight in weights.items() if setting.sign(weight) != 1]:
                return doubtful
            certificate = Certificate(candidates.totals, forms, weights)
            return Proof(setting, certificate, check(setting, certificate))
    return []


def _choices(system: RationalSystem, point: AtValues) -> Iterator[Candidates]:
    """Totals that only tend to a limit narrow the claim, so they are held fixed only if need be."""
    choices = [laws := system.numeric.laws]
    if not system.population and len(closed := closed_totals(point)) > len(laws):
        choices.append(closed)
    for totals in choices:
        if all(min(x) >= 0 for x in totals):
            yield Candidates(point, eliminating(point, totals, system.infected), system.infected)


def find_proofs(system: RationalSystem, in_symbols: bool = True) -> Proofs:
    point = next(positive_points(system), None)
    if point is None:
        raise UnavailableError("no isolated equilibrium has every compartment occupied")
    found, skipped, general = None, False, None
    for candidates in _choices(system, point):
        programme = Programme(point, candidates)
        for terms in candidates.rounds() if candidates.required else ():
            # Once there is a proof, only a small programme may give one that holds for all values.
            if len(terms) > (4 * MOST_IN_SYMBOLS[system.prove] if found else MOST_TERMS[system.prove]):
                skipped = True
                break
            for _ in range(MOST_VERTICES[system.prove]):
                if (support := programme.support(terms)) is None:
                    break
                result = _attempt(point, candidates, support)
                if isinstance(result, Proof):
                    found = found or Proofs(point, result)
                    if len(result.certificate.weights) > MOST_IN_SYMBOLS[system.prove]:
                        more = "" if system.prove else f"; {LIFT}"
                        return replace(found, limit=f" (it has too many terms to try for all values{more})")
                    general = general or (value_or_none(lambda: ForAllValues(system)) if in_symbols else None)
                    if general is None:
                        return found
                    present, result = result, _attempt(general, candidates, support)
                    if isinstance(result, Proof):
                        return Proofs(point, present, result)
                if not (doubtful := [x for x in result if x.is_loss]):
                    break
                terms = [x for x in terms if x != doubtful[-1]]  # noqa: PLW2901
        if found:
            return found
    if skipped:
        raise over_budget("no Lyapunov function was found, and a wider search has too many terms", system.prove)
    raise UnavailableError("no sum of Volterra terms and squares was found to fall along every run")
