"""Writes a function as a sum of products of a region's inequalities, which shows that it is not negative.

Such a sum exists for any polynomial that is positive on a polytope: Handelman (1988), "Representing
polynomials by positive linear functions on compact convex polyhedra". The regions here are made of simplices,
so no linear programme is needed: the multipliers are the coefficients in the coordinates of a corner, or in
barycentric ones. They are therefore found in symbols as readily as in numbers.
"""

from collections.abc import Iterator, Sequence

from kermack.theory.algebra.ratio import Ratio
from kermack.theory.proofs.certificate import Sign, Term
from kermack.theory.proofs.facts import Facts

#: Multipliers by the positions of their factors in `Facts.inequalities`.
_Form = dict[tuple[int, ...], Ratio]
#: Weights, by the same positions, with which inequalities add up to 1.
_Simplex = dict[int, Ratio]
#: Barycentric coordinates are passed over where they would need more terms than this.
_MOST_TERMS = 2000


def find_sign(
    facts: Facts, function: Ratio, laws: Sequence[Ratio] = (), occupied: Sequence[int] = ()
) -> Sign | None:
    """`laws` are the conserved totals. Corners are tried at which the `occupied` states are largest."""
    reduced = facts.reduced(function)
    # The shortest form, where the equalities cancel every divisor.
    cancelled = not facts.states_in(Ratio(reduced.denominator))
    if cancelled and (sign := _as_sign(facts, _form(facts, reduced, {}), ())) is not None:
        return sign
    divisors = []
    for polynomial, power in function.denominator.factor()[1]:
        if facts.states_in(factor := Ratio(polynomial)):
            if not facts.states_in(value := facts.reduced(factor)):
                function *= (factor / value) ** power
            elif safe := [x for x in (factor, -factor) if facts.divides_safely(x)]:
                function *= safe[0] ** power
                divisors += safe[:1] * power
            else:
                return None
    signs = (_as_sign(facts, form, tuple(divisors)) for form in _forms(facts, function, laws, occupied))
    return next((x for x in signs if x is not None), None)


def _as_sign(facts: Facts, form: _Form, divisors: tuple[Ratio, ...]) -> Sign | None:
    zero = {k for k in set().union(*form) if not facts.reduced(facts.inequalities[k])}
    kept = {key: x for key, x in form.items() if x and zero.isdisjoint(key)}
    if not all(map(facts.at_least_zero, kept.values())):
        return None
    return tuple(Term(x, tuple(facts.inequalities[k] for k in key), divisors) for key, x in kept.items())


def _forms(
    facts: Facts, polynomial: Ratio, laws: Sequence[Ratio], occupied: Sequence[int]
) -> Iterator[_Form]:
    yield _form(facts, polynomial, {})
    polynomial = facts.reduced(polynomial)
    plain, present = _form(facts, polynomial, {}), set(facts.states_in(polynomial))
    yield plain
    caps = {}
    for k in range(len(facts.states), len(facts.inequalities)):
        if simplex := _simplex(facts, facts.inequalities[k], k):
            caps[k] = simplex
    conserved = [x for law in laws if (x := _simplex(facts, -law, None))]
    for ordered in (list(caps), list(caps)[::-1]):
        family: list[int] = []
        for k in ordered:
            if present & caps[k].keys() and not any(caps[k].keys() & caps[j].keys() for j in family):
                family.append(k)
        moved = polynomial
        slack: dict[int, int] = {}
        for k in family:
            cap = facts.reduced(facts.inequalities[k])
            slopes = facts.parts(cap)[1]
            corner = [j for j in occupied if j in slopes and facts.positive(-slopes[j])]
            if corner and slack.keys().isdisjoint(slopes):
                # From here on, the state's unknown stands for the distance to the cap.
                state, slack[corner[0]] = facts.states[corner[0]], k
                moved = moved.at(corner[0], state + (state - cap) / slopes[corner[0]])
        yield (form := _form(facts, moved, slack))
        yield from _barycentric(form, conserved)
        yield from _barycentric(plain, [*conserved, *(caps[k] for k in family)])


def _form(facts: Facts, polynomial: Ratio, slack: dict[int, int]) -> _Form:
    return {
        tuple(sorted(slack.get(k, k) for k, power in enumerate(powers) for _ in range(power))): x
        for powers, x in facts.monomials(polynomial).items()
    }


def _simplex(facts: Facts, cap: Ratio, place: int | None) -> _Simplex:
    constant, slopes = facts.parts(cap)
    if not facts.positive(constant) or not all(facts.positive(-x) for x in slopes.values()):
        return {}
    return {k: -x / constant for k, x in slopes.items()} | ({} if place is None else {place: constant**-1})


def _barycentric(form: _Form, simplices: Sequence[_Simplex]) -> Iterator[_Form]:
    """Multiplies terms by 1 until all have the same degree in each simplex."""
    for simplex in simplices:
        levels: dict[int, _Form] = {}
        for key, x in form.items():
            levels.setdefault(sum(k in simplex for k in key), {})[key] = x
        form = {}
        for degree in range(max(levels, default=0) + 1):
            if len(form) * len(simplex) > _MOST_TERMS:
                return
            raised = levels.get(degree, {})
            for key, x in form.items():
                for k, weight in simplex.items():
                    new = tuple(sorted((*key, k)))
                    raised[new] = raised[new] + x * weight if new in raised else x * weight
            form = raised
    if simplices:
        yield form
