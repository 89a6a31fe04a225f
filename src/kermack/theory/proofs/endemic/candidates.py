"""The terms from which a certificate may be made, from the few that most models need to many.

The losses g(m) are the inequalities between arithmetic and geometric means of Li, Xiao, Zhang and Yang
(2012), "An algebraic approach to proving the global stability of a class of epidemic models".
"""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence

from flint import fmpq, fmpq_mat, fmpq_mpoly

from kermack.theory.algebra.ratio import Ratio, linear_relations, null_vectors
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.proofs.endemic.certificate import Kind, Pairs, Term, Total
from kermack.theory.proofs.endemic.checker import Slice
from kermack.theory.proofs.endemic.setting import Setting

#: Every sum of states is tried in a model up to this size. Beyond it, only pairs and the whole.
_ALL_SUMS = 4


def times(*products: Iterable[tuple[int, int]]) -> Pairs:
    powers: dict[int, int] = {}
    for k, n in itertools.chain(*products):
        powers[k] = powers.get(k, 0) + n
    return tuple(sorted(x for x in powers.items() if x[1]))


def denominators(setting: Setting) -> list[fmpq_mpoly]:
    """Their factors other than states, in an order that does not depend on the constants."""
    found: list[fmpq_mpoly] = []
    for rate in setting.rates:
        for factor, _ in rate.denominator.factor()[1]:
            if factor not in (*found, *setting.states) and setting.states_in(Ratio(factor)):
                found.append(factor)
    return sorted(found, key=lambda x: sorted(setting.by_states(x)))


def remainders(setting: Setting) -> list[fmpq_mpoly]:
    """Factors such as 1 - E - I, which stand for a compartment that has no equation."""
    found: list[fmpq_mpoly] = []
    for k, rate in enumerate(setting.rates):
        for j in set(setting.states_in(rate)) - {k}:
            for factor, _ in rate.derivative(j).numerator.factor()[1]:
                parts = setting.by_states(factor)
                sign = setting.sign(parts.pop((0,) * setting.size, setting.zero))
                others = {(sum(x), setting.sign(y)) for x, y in parts.items()}
                if sign and others == {(1, -sign)} and factor * sign not in found:
                    found.append(factor * sign)
    return sorted(found, key=lambda x: sorted(setting.by_states(x)))


def _sum(setting: Setting, states: Iterable[int]) -> fmpq_mpoly:
    return sum((setting.states[k] for k in states), setting.zero.numerator)


def forms_of(setting: Setting, sums: Iterable[Sequence[int]]) -> list[fmpq_mpoly]:
    return [*setting.states, *denominators(setting), *remainders(setting), *(_sum(setting, x) for x in sums)]


def closed_totals(setting: Setting) -> list[list[fmpq]]:
    """The totals that obey linear equations of their own, such as N' = Lambda - mu N."""
    n = setting.size
    rows = linear_relations([*setting.rates, *map(Ratio, setting.states), setting.zero + 1])
    while True:
        # Keep the combinations whose derivatives are again combinations.
        outside = null_vectors([x[:n] for x in rows], n)
        tests = [[sum(map(operator.mul, x[n:], y), fmpq(0)) for x in rows] for y in outside]
        kept = null_vectors(tests, len(rows)) if rows else []
        if len(kept) == len(rows):
            return [x[:n] for x in rows]
        rows = (fmpq_mat(kept) * fmpq_mat(rows)).tolist() if kept else []


def eliminating(setting: Setting, laws: Iterable[Sequence[fmpq]], infected: Sequence[int]) -> list[Total]:
    """Each total stands for the member whose removal leaves the simplest equations."""
    totals: list[Total] = []
    for law in map(tuple, laws):
        before = Slice(setting, totals, ())

        def cost(k: int, law: tuple[fmpq, ...] = law) -> tuple[int, ...]:
            rates = Slice(setting, [*totals, Total(law, k)], ()).rates
            products = [y for x in rates for y in x.numerator.monoms() if sum(y[: setting.size]) > 1]
            return len(products), sum(x.terms for j, x in enumerate(rates) if j != k)

        left = before.restricted(
            sum((Ratio(x) * w for x, w in zip(setting.states, law, strict=True)), setting.zero)
        )
        if members := setting.states_in(left):
            healthy = [k for k in members if k not in infected] or members
            totals.append(Total(law, min(healthy[::-1], key=cost)))
    return totals


class Candidates:
    def __init__(self, system: RationalSystem, setting: Setting, laws: Iterable[Sequence[fmpq]]) -> None:
        self.system, self.setting, self.infected = system, setting, system.infected
        self.totals = totals = eliminating(setting, laws, self.infected)
        self.sums: list[tuple[int, ...]] = []
        self.forms = forms_of(setting, ())
        self.slice = Slice(setting, totals, self.forms)
        self.eliminated = [x.eliminated for x in totals]
        self.core = self._core()
        #: Without a Volterra term for these, V could not fall near the disease-free state.
        self.required = [Term(Kind.VOLTERRA, ((k, 1),)) for k in self.core if k in self.infected]
        used = {k for j in self.core for k, _ in self.divisors(j)}
        self.saturations = [k for k in used if k >= setting.size and setting.states_in(self.slice.forms[k])]

    def _core(self) -> list[int]:
        """The states that are left when those that only follow the others are removed."""
        setting, rates = self.setting, self.slice.rates
        core = {k: set(setting.states_in(x)) for k, x in enumerate(rates) if k not in self.eliminated}
        linear = {k for k in core if not setting.states_in(rates[k].derivative(k))}
        while ends := [k for k in linear & {*core} if not any(k in x for j, x in core.items() if j != k)]:
            for k in ends:
                del core[k]
        return list(core)

    def divisors(self, state: int) -> Pairs:
        factors = self.setting.rates[state].denominator.factor()[1]
        return tuple((self.forms.index(x), int(n)) for x, n in factors)

    def sum_of(self, states: Iterable[int]) -> int:
        """The position of the form that is the sum of these states."""
        members = tuple(states)
        form = _sum(self.setting, members)
        if form not in self.forms:
            self.sums.append(members)
            self.forms.append(form)
        return self.forms.index(form)

    def products(self, state: int) -> set[Pairs]:
        """Those in the flows of a state, and in its rate once the totals are held fixed."""
        rate = self.setting.rates[state]
        parts = [(self.slice.restricted(Ratio(rate.numerator)).numerator, rate.denominator)]
        parts += [
            (x.rate.numerator, x.rate.denominator) for x in self.system.numeric.flows if state in x.changes
        ]
        dilution = self.system.numeric.growth * self.system.numeric.states[state]
        parts.append((dilution.numerator, dilution.denominator))
        return {x for top, bottom in parts for x in self._quotients(top, bottom)}

    def _quotients(self, top: fmpq_mpoly, bottom: fmpq_mpoly) -> set[Pairs]:
        """Terms may have been put over a common denominator, so each factor of it may also cancel."""
        setting = self.setting
        found = {times(enumerate(map(int, x[: setting.size]))) for x in top.monoms()}
        for factor, power in bottom.project_to_context(setting.ring).factor()[1]:
            if factor in self.forms and setting.states_in(self.slice.forms[k := self.forms.index(factor)]):
                parts = [times((j, -int(n)) for j, n in enumerate(x)) for x in setting.by_states(factor)]
                for _ in range(power):
                    cancelled = {times(x, y) for x in found for y in parts}
                    found = {times(x, [(k, -1)]) for x in found}
                    found |= {x for x in cancelled if all(n > 0 or j >= setting.size for j, n in x)}
        return found

    def _volterra(self, states: Sequence[int]) -> list[Term]:
        walls = {*states, *self.saturations}
        means: set[Pairs] = {((k, n),) for k in walls for n in (1, -1)}
        squares: set[Term] = set()
        for k in states:
            for product in self.products(k):
                if walls.issuperset(j for j, _ in product):
                    means |= {product, times(product, [(k, -1)])}
                if k in dict(product):
                    squares.add(Term(Kind.RELATIVE_SQUARE, ((k, 1),), times(product, [(k, -2)])))
        parts = [Term(Kind.VOLTERRA, ((k, 1),)) for k in states]
        losses = sorted(squares, key=lambda x: x[1:])
        return [*parts, *losses, *(Term(Kind.MEAN, (), x) for x in sorted(means) if x)]

    def _quadratic(self, multipliers: Sequence[Pairs], slopes: Sequence[int]) -> list[Term]:
        """Squares of sums within a population and, given any `slopes`, of any two states with those
        weights."""
        core = self.core
        groups = [[k for k in core if x.weights[k]] for x in self.totals]
        sums = [
            ((self.sum_of(x), 1),)
            for group in [*groups, [k for k in core if not any(k in x for x in groups)]]
            for n in range(1, len(group) + 1)
            if n in (1, 2, len(group)) or len(group) <= _ALL_SUMS
            for x in itertools.combinations(group, n)
        ]
        pairs = list(itertools.combinations(core, 2)) if slopes else []
        weights = sorted({x for n in slopes for x in ((1, n), (1, -n), (n, 1), (n, -1))})
        lines = [(Kind.SQUARE, x) for x in sums + [((j, 1), (k, -1)) for j, k in pairs]]
        lines += [(Kind.RELATIVE_SQUARE, ((j, a), (k, b))) for j, k in pairs for a, b in weights]
        return [Term(Kind.QUADRATIC, x) for x in sums] + [Term(*x, y) for x in lines for y in multipliers]

    def _within_totals(self, slopes: Sequence[int]) -> list[Term]:
        """Where people return to the susceptible, V' is negative only because the totals bound them.

        So each square is multiplied by each member of a total, over the susceptible or over all the healthy.
        """
        states, terms, multipliers = list(self.core), list[Term](), list[Pairs]([()])
        for weights, last in self.totals:
            members = [k for k, w in enumerate(weights) if w]
            healthy = [k for k in members if k not in self.infected]
            below = [k for k in healthy if k in self.core]
            if below and len(healthy) > 1:
                whole = self.sum_of(healthy)
                terms += [Term(Kind.VOLTERRA, ((whole, 1),))]
                terms += [Term(Kind.MEAN, (), ((whole, n),)) for n in (1, -1)]
                terms += [Term(Kind.MEAN, (), times([(whole, 1), (k, -1)])) for k in below]
                below.append(whole)
            else:
                states.append(last)
                below = healthy
            multipliers += [times([(j, 1), (k, -1)]) for k in below for j in members if j != k]
        return self._volterra(states) + terms + self._quadratic(multipliers, slopes)

    def _with_remainders(self) -> list[Term]:
        """Each remainder is treated as the compartment that it stands for."""
        terms = []
        for form in remainders(self.setting):
            k, members = self.forms.index(form), self.setting.states_in(Ratio(form))
            if self.setting.sign(self.slice.levels[k]) == 1:
                forces = {(), *(x for j in members for x in self.products(j))}
                means = {times(x, [(k, 1)], y) for x in forces for y in [(), *(((j, -1),) for j in members)]}
                terms += [Term(Kind.VOLTERRA, ((k, 1),))]
                terms += [Term(Kind.MEAN, (), x) for x in sorted({((k, -1),), *means})]
        return terms

    def _is_natural(self, square: Term) -> bool:
        """Whether it is of an infected state, or of a sum within which the infections cancel."""
        k = square.line[0][0]
        change = self.slice.change(Ratio(self.forms[k]))
        return k in self.infected or (change.denominator.is_one() and change.numerator.total_degree() <= 1)

    def rounds(self) -> Iterator[list[Term]]:
        plain = self._volterra(self.core)
        yield list(plain)
        if self.totals:
            yield self._volterra(self.core + self.eliminated)
        squares = self._quadratic([()], ())
        yield plain + [x for x in squares if self._is_natural(x)]
        if more := self._with_remainders():
            yield plain + more
        yield plain + squares
        yield plain + self._quadratic([()], (1,))
        if self.totals:
            yield self._within_totals((1,))
        yield self._within_totals((1, 3, 10))
