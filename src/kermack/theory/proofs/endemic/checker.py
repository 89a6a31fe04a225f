"""Confirms a certificate of an endemic equilibrium in exact arithmetic. It uses nothing of the search.

The argument is that of LaSalle (1976), "The Stability of Dynamical Systems". Take the states that are not
negative, have the certificate's totals, and have V at most its value at the start. The checks show that a run
stays among them and is bounded, that the rates are smooth there, that V' <= 0, and that the only run which
keeps V' = 0 and is bounded in the past is the equilibrium.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq, fmpq_mpoly

from kermack.theory.algebra.ratio import Ratio, null_vectors
from kermack.theory.proofs.endemic.certificate import Certificate, Kind, Pairs, Term, Total
from kermack.theory.proofs.endemic.setting import Setting
from kermack.theory.proofs.facts import require


class Slice:
    """The equations and the forms where the totals have their values at the equilibrium."""

    def __init__(self, setting: Setting, totals: Sequence[Total], forms: Sequence[fmpq_mpoly]) -> None:
        self.setting = setting
        self.solved: list[tuple[int, Ratio]] = []
        for weights, k in totals:
            pairs = zip(setting.states, setting.point, weights, strict=True)
            gap = self.restricted(sum(((Ratio(x) - y) * w for x, y, w in pairs), setting.zero))
            require(gap.derivative(k), "a total lacks the state that it stands for")
            self.solved.append((k, -gap / gap.derivative(k) + setting.states[k]))
        self.rates = [self.restricted(x) for x in setting.rates]
        self.forms = [self.restricted(Ratio(x)) for x in forms]
        self.levels = [setting.at_point(Ratio(x)) for x in forms]

    def restricted(self, value: Ratio) -> Ratio:
        for k, solution in self.solved:
            value = value.at(k, solution)
        return value

    def change(self, value: Ratio) -> Ratio:
        """The derivative in time."""
        parts = (value.derivative(k) * self.rates[k] for k in self.setting.states_in(value))
        return sum(parts, self.setting.zero)

    def product(self, powers: Pairs) -> Ratio:
        parts = ((self.forms[k] / self.levels[k]) ** n for k, n in powers)
        return math.prod(parts, start=self.setting.zero + 1)

    def line(self, term: Term) -> Ratio:
        relative = term.kind is Kind.RELATIVE_SQUARE
        parts = (
            (self.forms[k] - self.levels[k]) * n / (self.levels[k] if relative else 1) for k, n in term.line
        )
        return sum(parts, self.setting.zero)

    def share(self, term: Term) -> Ratio:
        """What a term of weight 1 adds to the identity, apart from logarithms."""
        if term.kind is Kind.MEAN:
            return self.product(term.powers) - 1
        if term.is_loss:
            return self.product(term.powers) * self.line(term) ** 2
        ((k, n),) = term.line
        require(n == 1, "a part of the function is not of one form")
        slope = self.line(term) / (self.forms[k] if term.kind is Kind.VOLTERRA else 1)
        return slope * self.change(self.forms[k])


@dataclass(frozen=True)
class Checked:
    """What a written proof needs from the check. All are positions of states."""

    #: Bounded because they decay, and what feeds them is bounded.
    fed: list[int]
    #: The equations that hold on a run with V' = 0, in turn: each gives a state in terms of those that are
    #: left, because of a "loss", because an earlier equation must "stay" true, or by "decay".
    steps: list[tuple[int, Ratio, str]]


def check(setting: Setting, certificate: Certificate) -> Checked:
    """Raises RejectedError unless the equilibrium is stable and attracts every positive start that has
    the certificate's totals and a finite V."""
    checker = _Checker(setting, certificate)
    checker.equilibrium()
    checker.identity()
    checker.stays_inside()
    return Checked(checker.bounded(), checker.only_equilibrium_rests())


class _Checker:
    def __init__(self, setting: Setting, certificate: Certificate) -> None:
        self.setting, self.certificate = setting, certificate
        require(all(setting.sign(x) == 1 for x in setting.point), "the equilibrium is not positive")
        self.slice = Slice(setting, certificate.totals, certificate.forms)
        self.walls = [certificate.forms[x.line[0][0]] for x in certificate.weights if x.kind is Kind.VOLTERRA]
        for k in {k for x in certificate.weights for k, _ in (*x.line, *x.powers)}:
            form, level = certificate.forms[k], self.slice.levels[k]
            stays = form in self.walls or self.signs(form) == {1}
            require(stays and setting.sign(level) == 1, "a form is not positive")

    def signs(self, polynomial: fmpq_mpoly) -> set[int]:
        return {self.setting.sign(x) for x in self.setting.by_states(polynomial).values()}

    def is_kept_from_zero(self, form: fmpq_mpoly) -> bool:
        """V grows without bound as any of the `walls` falls to 0."""
        setting = self.setting
        return (
            any(not setting.states_in(Ratio(form, x)) for x in self.walls)
            or not setting.states_in(self.slice.restricted(Ratio(form)))
            or any(
                all(x in self.walls for x, n in zip(setting.states, powers, strict=True) if n)
                for powers in setting.by_states(form)
            )
        )

    def equilibrium(self) -> None:
        setting = self.setting
        for rate in setting.rates:
            for factor, _ in rate.denominator.factor()[1]:
                require(self.signs(factor) in ({1}, {-1}), "a denominator may change sign")
                require(self.is_kept_from_zero(factor), "a denominator may come near 0")
            require(not setting.reduced(setting.at_point(rate)), "the point is not an equilibrium")
        for weights, _ in self.certificate.totals:
            change = sum((x * w for x, w in zip(self.slice.rates, weights, strict=True)), setting.zero)
            require(min(weights) >= 0 and not setting.reduced(change), "a total is not constant")

    def identity(self) -> None:
        setting, forms = self.setting, self.certificate.forms
        rest, logarithms = setting.zero, [setting.zero] * len(forms)
        for term, weight in self.certificate.weights.items():
            require(not setting.states_in(weight) and setting.sign(weight) == 1, "a weight is not positive")
            rest += setting.reduced(self.slice.share(term) * weight)
            for k, n in term.powers:
                if term.kind is Kind.MEAN:
                    logarithms[k] += weight * n
                if term.kind is Kind.MEAN or n < 0:
                    require(self.is_kept_from_zero(forms[k]), "a loss may be infinite")
        require(not any(map(setting.reduced, logarithms)), "the logarithms do not cancel")
        require(not setting.reduced(rest), "the derivative is not what is claimed")

    def stays_inside(self) -> None:
        """A state that V does not keep from 0 cannot fall when it is 0."""
        for k, (state, rate) in enumerate(zip(self.setting.states, self.setting.rates, strict=True)):
            if state not in self.walls:
                inflow = self.signs(rate.numerator.subs({k: 0}))
                require(inflow <= self.signs(rate.denominator) - {0}, "a compartment may become negative")
                require(len(self.signs(rate.denominator)) == 1, "a denominator may change sign")

    def decays(self, k: int, rate: Ratio) -> bool:
        slope = rate.derivative(k)
        return not self.setting.states_in(slope) and self.setting.sign(slope) == -1

    def bounded(self) -> list[int]:
        setting, certificate = self.setting, self.certificate
        known = {k for weights, _ in certificate.totals for k, w in enumerate(weights) if w}
        for form in (certificate.forms[x.line[0][0]] for x in certificate.weights if not x.is_loss):
            require(max(map(sum, setting.by_states(form))) == 1, "a part of the function is not linear")
            if self.signs(form) == {1}:
                known.update(setting.states_in(Ratio(form)))
        fed: list[int] = []
        while len(known) < setting.size:
            found = [
                k
                for k, rate in enumerate(self.slice.rates)
                if k not in known and known | {k} >= {*setting.states_in(rate)} and self.decays(k, rate)
            ]
            require(found, "a compartment may grow without bound")
            known.update(found)
            fed += found
        return fed

    def vanishing(self) -> list[Ratio]:
        """Formulas that are 0 wherever every loss is."""
        forms, terms = self.certificate.forms, self.certificate.weights
        found = [
            self.slice.line(x)
            for x in terms
            if x.is_loss and all(self.is_kept_from_zero(forms[k]) for k, _ in x.powers)
        ]
        # g is 0 only at 1, which gives linear equations in the logarithms of the ratios.
        means = [x.powers for x in terms if x.kind is Kind.MEAN]
        rows = [[fmpq(sum(n for j, n in x if j == k)) for k in range(len(forms))] for x in means]
        basis = null_vectors(rows, len(forms))
        first = {(fmpq(0),) * len(basis): self.setting.zero + 1}
        for k in sorted({k for x in means for k, _ in x}):
            ratio = self.slice.product(((k, 1),))
            found.append(ratio - first.setdefault(tuple(x[k] for x in basis), ratio))
        return found

    def only_equilibrium_rests(self) -> list[tuple[int, Ratio, str]]:
        setting, steps = self.setting, list[tuple[int, Ratio, str]]()
        rates = dict(enumerate(self.slice.rates))
        for k, _ in self.slice.solved:
            del rates[k]
        waiting = [(x, "loss") for x in self.vanishing() if x]
        while rates:
            waiting.sort(key=lambda x: len(setting.states_in(x[0])))
            if step := next(filter(None, (self.solution(*x) for x in waiting)), None):
                k, value, _ = step
                drift = sum((value.derivative(j) * rates[j] for j in setting.states_in(value)), -rates[k])
                waiting.append((drift, "stay"))
            else:
                alone = [k for k, x in rates.items() if setting.states_in(x) == [k] and self.decays(k, x)]
                require(alone, "LaSalle's condition was not shown")
                step = k, value, _ = alone[0], setting.point[alone[0]], "decay"
            steps.append(step)
            del rates[k]
            rates = {j: x.at(k, value) for j, x in rates.items()}
            waiting = [(y, why) for x, why in waiting if (y := x.at(k, value))]
        return steps

    def solution(self, equation: Ratio, why: str) -> tuple[int, Ratio, str] | None:
        """One state in terms of the others, if the equation is linear. The equilibrium satisfies it."""
        setting = self.setting
        terms = {
            x: y for x, y in setting.by_states(equation.numerator).items() if any(x) and setting.reduced(y)
        }
        if any(sum(x) > 1 for x in terms):
            return None
        slopes = {x.index(1): y for x, y in terms.items()}
        k = max((k for k, y in slopes.items() if setting.sign(y)), default=None)
        if k is None:
            return None
        others = ((setting.point[j] - setting.states[j]) * y / slopes[k] for j, y in slopes.items() if j != k)
        return k, sum(others, setting.point[k]), why
