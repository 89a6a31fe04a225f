"""A certificate of an endemic equilibrium as a theorem with its proof, and as text in the model's syntax."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

from flint import fmpq

from kermack.model.expressions.expression import ONE, ZERO, Expr, call, number, substitute, symbol, total
from kermack.model.expressions.printing import to_text
from kermack.theory.algebra.ratio import Ratio, factored_formula, number_formula, polynomial_formula, rounded
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.proofs.checker import combination
from kermack.theory.proofs.endemic.certificate import Kind, Pairs, Term
from kermack.theory.proofs.endemic.existence import require_existence
from kermack.theory.proofs.endemic.search import Proofs
from kermack.theory.proofs.region import conserved
from kermack.theory.proofs.statement import Math, Paragraph, Statement
from kermack.theory.proofs.wording import Wording, listed, relation_text, start_outside
from kermack.theory.unavailable import UnavailableError, value_or_none

_SOURCES = (
    'Li, Xiao, Zhang and Yang (2012), "An algebraic approach to proving the global stability of a class of '
    'epidemic models"',
    'LaSalle (1976), "The Stability of Dynamical Systems"',
)
_REASONS = {
    "loss": "Each term of the sum is then 0, which gives ",
    "stay": "These identities hold at all times, and differentiating them gives ",
    "decay": "What is left of the equations is linear decay, so a bounded past requires ",
}
_EXISTENCE = (
    "First, the equilibrium exists. The invariant region, widened a little, is compact and convex. Add to "
    "the equations a weak linear pull towards a point of it with infection; Brouwer's theorem then gives an "
    "equilibrium. Above the threshold, the linearised infected equations are irreducible and have a positive "
    "growth rate. So near the disease-free state, the sum of the infected, weighted by the left Perron "
    "vector, grows faster than the pull takes from it, and the equilibrium is not there. As the pull "
    "vanishes, a limit point is therefore an equilibrium with infection. No compartment is empty at it, as "
    "each has an inflow."
)


def _g(ratio: Expr) -> Expr:
    return ratio - 1 - call("log", ratio)


def _part(term: Term, form: Expr, level: Expr) -> Expr:
    if term.kind is Kind.VOLTERRA:
        return form - level - level * call("log", form / level)
    return call("pow", form - level, 2) / 2


class EndemicWording:
    def __init__(self, system: RationalSystem, proofs: Proofs, has_threshold: bool) -> None:
        self.system, self.proofs, self.proof = system, proofs, proofs.general or proofs.present
        self.words = Wording(system, system.symbolic if proofs.general else system.numeric)
        self.states = [symbol(x) for x in system.names]
        self.stars = [symbol(x + "*") for x in system.names]
        self.symbols = [*self.words.system.symbols, *(self.stars if proofs.general else [ZERO])]
        self.exists = not proofs.general
        if proofs.general and has_threshold:
            with contextlib.suppress(UnavailableError):
                require_existence(system, self.words.granted)
                self.exists = True

    def value(self, constant: Ratio) -> Expr:
        return number(rounded(self.proofs.point.estimate(constant)))

    def constant(self, value: Ratio) -> Expr:
        if self.proofs.general:
            return factored_formula(value, self.symbols)
        return number(float(f"{self.value(value).value:.6g}"))

    def _totals(self, level: Callable[[Sequence[fmpq]], Expr]) -> list[Math]:
        weights = [x.weights for x in self.proof.certificate.totals]
        return [Math((self._weighted(x, self.states), "=", level(x))) for x in weights]

    def _weighted(self, weights: Sequence[fmpq], values: Sequence[Expr]) -> Expr:
        return total(number_formula(w) * x for w, x in zip(weights, values, strict=True))

    def _level(self, weights: Sequence[fmpq]) -> Expr:
        point = self.proofs.point
        return self.value(sum((x * w for x, w in zip(point.point, weights, strict=True)), point.zero))

    def _is_conserved(self, weights: Sequence[fmpq]) -> bool:
        numeric = self.system.numeric
        return bool(self.system.population) or not combination(
            [numeric.zero + w for w in weights], numeric.counts
        )

    def _limit(self, weights: Sequence[fmpq]) -> Expr | None:
        """In the parameters: where the linear equations of the totals take one that is not conserved."""
        if not self.proofs.general or self._is_conserved(weights):
            return None
        facts = self.words.granted

        def weighted(row: Sequence[fmpq]) -> Ratio:
            return combination([facts.system.zero + w for w in row], facts.states)

        rates = [facts.rate(weighted(x.weights)) for x in self.proof.certificate.totals]
        rest = value_or_none(lambda: facts.with_zero(*conserved(self.system, facts), *rates))
        if rest is None or facts.states_in(level := rest.reduced(weighted(weights))):
            return None
        return self.words.formula(level)

    @property
    def _positive(self) -> Math:
        return Math((*[x for state in self.states for x in (",", state)][1:], ">", ZERO))

    def _rooms(self) -> list[Math]:
        """What is under a logarithm, and is not positive merely because the states are."""
        certificate = self.proof.certificate
        forms = (certificate.forms[x.line[0][0]] for x in certificate.weights if not x.is_loss)
        return [Math((polynomial_formula(x, self.symbols), ">", ZERO)) for x in forms if min(x.coeffs()) < 0]

    @property
    def unmet(self) -> list[Math]:
        """The conditions that the model's own start breaks. A compartment that fills at once breaks none."""
        system, point = self.system, self.proofs.point
        empty, before = [k for k, x in enumerate(system.start) if not x], None
        while before != (before := empty):
            empty = [k for k in empty if not system.numeric.field[k].numerator.subs(dict.fromkeys(empty, 0))]
        found = [Math((self.states[k], ">", ZERO)) for k, x in enumerate(system.start) if x < 0 or k in empty]
        forms = self.proofs.present.certificate.forms
        rooms = [x.line[0][0] for x in self.proofs.present.certificate.weights if not x.is_loss]
        for form in (forms[k] for k in rooms if min(forms[k].coeffs()) < 0):
            if form(*system.start, fmpq(0)) < 0:
                found.append(Math((polynomial_formula(form, [*self.states, ZERO]), ">", ZERO)))
        for (weights, _), held in zip(self.proof.certificate.totals, self._totals(self._level), strict=True):
            gaps = ((x - y) * w for x, y, w in zip(point.point, system.start, weights, strict=True))
            if point.reduced(sum(gaps, point.zero)):
                found.append(held)
        return found

    # The finding

    @property
    def function_text(self) -> str:
        """At the present values, and in counts. A hidden stage E#2 is written E_stage2."""
        point, certificate = self.proofs.point, self.proofs.present.certificate
        parts = []
        for term, weight in certificate.weights.items():
            if not term.is_loss:
                form = certificate.forms[term.line[0][0]]
                formula = polynomial_formula(form, [*self.states, ZERO])
                formula = formula / self.words.whole if self.system.population else formula
                parts.append(
                    self.value(weight) * _part(term, formula, self.value(point.at_point(Ratio(form))))
                )
        return to_text(total(parts)).replace("#", "_stage")

    @property
    def region_text(self) -> str:
        totals = []
        for weights, _ in self.proof.certificate.totals:
            limit = self._limit(weights)
            level = self._level(weights) if limit is None else limit
            varies = limit is None and self.proofs.general and not self._is_conserved(weights)
            text = relation_text(Math((self._weighted(weights, self.states), "=", level)))
            totals.append(f"{text} at these values" if varies else text)
        if self.system.population:
            totals = [f"in fractions of {to_text(self.words.whole)}, {x}" for x in totals if len(totals) > 1]
        signs = [self._positive, *self._rooms()]
        return "; ".join([*map(relation_text, signs), *totals]).replace("#", "_stage")

    @property
    def scope(self) -> str:
        if not self.proofs.general:
            return "these values" + self.proofs.limit
        side = (
            f"{self.words.threshold} > 1"
            if self.exists
            else "an equilibrium at which no compartment is empty"
        )
        return ", ".join([f"all positive values with {side}", *map(relation_text, self.words.restrictions)])

    # The theorem

    def form(self, k: int) -> tuple[Expr, Expr]:
        """With its value at the equilibrium."""
        form = polynomial_formula(self.proof.certificate.forms[k], self.symbols)
        return form, substitute([form], dict(zip(self.states, self.stars, strict=True)))[0]

    def product(self, powers: Pairs) -> Expr:
        above, below = ONE, ONE
        for k, n in sorted(powers, key=lambda x: -x[1]):
            form, level = (call("pow", x, abs(n)) for x in self.form(k))
            above, below = (above * form, below * level) if n > 0 else (above * level, below * form)
        return above / below

    def square(self, term: Term) -> Expr:
        gaps = []
        for k, n in term.line:
            form, level = self.form(k)
            gap = abs(n) * (form - level if term.kind is Kind.SQUARE else form / level - 1)
            gaps.append(gap if n > 0 else -gap)
        return self.product(term.powers) * call("pow", total(gaps), 2)

    def _claim(self) -> Paragraph:
        general, words = self.proofs.general, self.words
        in_stars = general and (not self.system.population or len(self.proof.certificate.totals) > 1)

        def level(weights: Sequence[fmpq]) -> Expr:
            if (limit := self._limit(weights)) is not None:
                return limit
            return self._weighted(weights, self.stars) if in_stars else self._level(weights)

        totals = self._totals(level)
        limits = [Math((symbol(words.threshold), ">", ONE))] * self.exists + words.restrictions
        opening = [
            "For all positive values of the parameters",
            *([" with ", *listed(limits)] if limits else []),
        ]
        return [
            *(opening if general else ["At the present values"]),
            ", there is an endemic equilibrium at which no compartment is empty. It"
            if self.exists
            else ", any equilibrium at which no compartment is empty",
            " is globally asymptotically stable in the region where ",
            *listed([self._positive, *self._rooms(), *totals]),
            ", and so it is the only one there.",
            *([] if self.exists else [" At the present values there is one."]),
            *words.scale,
            *start_outside(self.unmet),
        ]

    def _steps(self) -> Iterator[str | Math]:
        setting = self.proof.setting
        for reason, steps in itertools.groupby(self.proof.checked.steps, key=lambda x: x[2]):
            equations = []
            for k, value, _ in steps:
                others = (
                    self.constant(setting.reduced(value.derivative(j))) * (self.states[j] - self.stars[j])
                    for j in setting.states_in(value)
                )
                equations.append(Math((self.states[k], "=", total([self.stars[k], *others]))))
            yield from (_REASONS[reason], *listed(equations), ". ")

    def _identity(self) -> Iterator[str | Math]:
        certificate = self.proof.certificate
        name, ratio, letter = map(self.words.fresh, "Lzc")
        parts, losses = [], []
        ratios: dict[Expr, Expr] = {}
        weights: dict[Expr, Expr] = {}
        for term, size in certificate.weights.items():
            if (weight := self.constant(size)).args:
                weight = weights.setdefault(weight, symbol(f"{letter}[{len(weights) + 1}]"))
            if not term.is_loss:
                parts.append(weight * _part(term, *self.form(term.line[0][0])))
            elif term.kind is Kind.MEAN:
                z = ratios[self.product(term.powers)] = symbol(f"{ratio}[{len(ratios) + 1}]")
                losses.append(-(weight * _g(z)))
            else:
                losses.append(-(weight * self.square(term)))
        yield from ("Take the function", Math((symbol(name), "=", total(parts)), displayed=True))
        yield "Differentiate it along a solution, and use the equations of the equilibrium"
        yield " and the totals. That gives" if certificate.totals else ". That gives"
        yield Math((self._slope, "=", total(losses)), displayed=True)
        if named := ratios | weights:
            yield "Here"
            yield from (Math((y, "=", x), displayed=True) for x, y in named.items())
        if ratios:
            yield from ("The logarithms cancel in the sum, and ", Math((_g(symbol(ratio)), ">=", ZERO)))
            yield " with equality only at 1. "
        yield from ("Every weight is positive, so ", Math((self._slope, "<=", ZERO)), ".")

    @property
    def _slope(self) -> Expr:
        return symbol(self.words.fresh("L") + "'")

    def statement(self) -> Statement:
        totals, general = self.proof.certificate.totals, self.proofs.general
        opening: list[str | Math] = ["A star marks a value at the equilibrium."]
        if not general:
            pairs = zip(self.stars, self.proof.setting.point, strict=True)
            point = listed([Math((x, "=", self.constant(y))) for x, y in pairs])
            opening += [" Here ", *point, ". Numbers are shown to six digits, and were checked exactly."]
        if totals:
            opening += [" Adding up the equations shows that a solution keeps the totals above."]
        fed = listed([Math((self.states[k],)) for k in self.proof.checked.fed])
        argument: list[Paragraph] = [
            *([[_EXISTENCE]] if general and self.exists else []),
            [*opening, " ", *self._identity()],
            [
                "The function therefore stays at or below its starting value. That keeps whatever is under a "
                "logarithm away from 0, and any other compartment cannot fall when it is empty. The function "
                "",
                "and the totals bound " if totals else "bounds ",
                *(
                    ["all but ", *fed, ", whose inflow is then bounded and whose loss is linear"]
                    if fed
                    else ["them all"]
                ),
                ". So the solution stays in a compact set on which the rates are smooth.",
            ],
            [
                "Now take a solution with a bounded past along which ",
                Math((self._slope, "=", ZERO)),
                ". ",
                *self._steps(),
                "So it is the equilibrium, to which every solution tends by LaSalle's invariance principle. "
                "The equilibrium is stable too: solutions that start ever closer and yet get away would have "
                "as their limit another solution with a bounded past, on which the function is 0.",
            ],
        ]
        return Statement(
            "Global stability of the endemic equilibrium", self._claim(), argument, True, _SOURCES
        )
