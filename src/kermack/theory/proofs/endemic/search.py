"""Looks for a certificate at the present values, and then tries the same terms for all values."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from kermack.theory.algebra.limits import over_budget
from kermack.theory.algebra.ratio import Ratio
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.proofs.endemic.candidates import Candidates, closed_totals, forms_of
from kermack.theory.proofs.endemic.certificate import Certificate, Term
from kermack.theory.proofs.endemic.checker import Checked, Slice, check
from kermack.theory.proofs.endemic.positive_point import positive_points
from kermack.theory.proofs.endemic.setting import AtValues, ForAllValues, Setting
from kermack.theory.proofs.endemic.weights import Programme, exact_weights
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Without `prove`, and with it: the terms of a linear programme, and the vertices of it that are tried.
MOST_TERMS, MOST_VERTICES = (450, 6000), (4, 12)
#: The terms of a certificate that is tried in symbols, and the number of those tries.
MOST_IN_SYMBOLS, MOST_TRIES = (18, 60), (3, 12)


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
            yield Candidates(system, point, totals)


class _Search:
    def __init__(self, system: RationalSystem, point: AtValues, in_symbols: bool) -> None:
        self.system, self.point = system, point
        self.found: Proofs | None = None
        self.tries = MOST_TRIES[system.prove] if in_symbols else 0
        self.skipped = False

    @functools.cached_property
    def general(self) -> ForAllValues | None:
        return value_or_none(lambda: ForAllValues(self.system))

    def among(self, candidates: Candidates) -> None:
        programme, prove = Programme(self.point, candidates), self.system.prove
        for terms in candidates.rounds():
            # Once there is a proof, only a small programme is worth a try for all values.
            if len(terms) > (4 * MOST_IN_SYMBOLS[prove] if self.found else MOST_TERMS[prove]):
                self.skipped = True
                return
            for _ in range(MOST_VERTICES[prove]):
                support = programme.support(terms)
                doubtful = (
                    [x for x in self._doubts(candidates, support) if x.is_loss] if support is not None else []
                )
                if self.found and not self.tries:
                    return
                if not doubtful:
                    break
                terms.remove(doubtful[-1])

    def _doubts(self, candidates: Candidates, support: list[Term]) -> list[Term]:
        """Keeps any proof that these terms give. Returns those that stood in the way of a better one."""
        present = _attempt(self.point, candidates, support)
        if not isinstance(present, Proof):
            return present
        if self.tries and len(present.certificate.weights) > MOST_IN_SYMBOLS[self.system.prove]:
            remedy = "" if self.system.prove else " without --prove"
            self.found = self.found or Proofs(
                self.point, present, limit=f" (too long to try for all{remedy})"
            )
            self.tries = 0
        self.found = self.found or Proofs(self.point, present)
        if not self.tries or self.general is None:
            self.tries = 0
            return []
        self.tries -= 1
        general = _attempt(self.general, candidates, support)
        if not isinstance(general, Proof):
            return general
        self.found, self.tries = Proofs(self.point, present, general), 0
        return []


def find_proofs(system: RationalSystem, in_symbols: bool = True) -> Proofs:
    point = next(positive_points(system), None)
    if point is None:
        raise UnavailableError("no isolated equilibrium has every compartment occupied")
    search = _Search(system, point, in_symbols)
    for candidates in _choices(system, point):
        if candidates.required:
            search.among(candidates)
        if search.found:
            return search.found
    if search.skipped:
        raise over_budget(
            "no Lyapunov function was found, and a wider search has too many terms", system.prove
        )
    raise UnavailableError("no sum of Volterra terms and squares was found to fall along every run")
