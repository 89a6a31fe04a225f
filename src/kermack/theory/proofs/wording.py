"""The region and the disease-free certificate in words and formulas, for a reader to follow."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

from kermack.model.expressions.expression import ONE, ZERO, Expr, call, symbol, total
from kermack.model.expressions.printing import to_text
from kermack.theory.algebra.ratio import Ratio, number_formula, polynomial_formula
from kermack.theory.algebra.rational_system import Polynomials, RationalSystem
from kermack.theory.proofs.certificate import Decay, Descent, FreeCertificate, Region, Sign, Split, Step
from kermack.theory.proofs.checker import attracts_domain, bounded_states, check_free, check_region, domain_of
from kermack.theory.proofs.facts import Facts
from kermack.theory.proofs.statement import Math, Paragraph, Statement, unused_name
from kermack.theory.unavailable import value_or_none

_NAGUMO = 'Nagumo (1942), "Über die Lage der Integralkurven gewöhnlicher Differentialgleichungen"'
_FREE_SOURCES = (
    'Shuai and van den Driessche (2013), "Global stability of infectious disease models using '
    'Lyapunov functions"',
    'Berman and Plemmons (1994), "Nonnegative Matrices in the Mathematical Sciences"',
    'LaSalle (1976), "The Stability of Dynamical Systems"',
)
#: The letters for each role in a proof, in order of choice. No two roles share one.
_LETTERS = {x[0]: x for x in ("ghf", "LWU", "cqm", "wup", "zys")}


def listed(items: Sequence[Math]) -> list[str | Math]:
    found: list[str | Math] = []
    for k, item in enumerate(items):
        found += [item] if not k else [" and " if k == len(items) - 1 else ", ", item]
    return found


def relation_text(relation: Math) -> str:
    return " ".join(x if isinstance(x, str) else to_text(x) for x in relation.parts).replace(" ,", ",")


def start_outside(unmet: Sequence[Math]) -> list[str | Math]:
    return [" This does not cover the model's own start, which fails ", *listed(unmet), "."] if unmet else []


class Wording:
    def __init__(self, rational: RationalSystem, system: Polynomials, shares: Sequence[int] = ()) -> None:
        self.rational, self.system, self.facts = rational, system, Facts(system, tuple(shares))
        self.threshold = "R1" if rational.population else "R0"
        self.whole = total([system.symbols[k] for k in rational.population])
        self.formula, self.linear = cache(self._formula), cache(self._linear)

    def fresh(self, name: str) -> str:
        return unused_name(self.rational.dynamics.model.structure.families, *_LETTERS[name])

    # Formulas

    def _formula(self, value: Ratio) -> Expr:
        """Factored, with each factor the way round in which it is positive at the present values."""
        (size, top), (divisor, bottom) = value.numerator.factor(), value.denominator.factor()
        size /= divisor
        scale, sides = number_formula(abs(size)), []
        for side, factors in zip(scale.args or (scale, ONE), (top, bottom), strict=True):
            for factor, power in sorted(
                factors, key=lambda x: (bool(self.facts.states_in(Ratio(x[0]))), len(x[0]))
            ):
                sign = -1 if self.facts.present(Ratio(factor)) < 0 else 1
                size *= sign**power
                side *= call("pow", polynomial_formula(factor * sign, self.system.symbols), int(power))
            sides.append(side)
        return sides[0] / sides[1] if size >= 0 else -(sides[0] / sides[1])

    def _linear(self, function: Ratio) -> Expr:
        """An affine function, with its gains first."""
        constant, slopes = self.facts.parts(function)
        terms = [*((x, self.system.symbols[k]) for k, x in sorted(slopes.items())), (constant, ONE)]
        gains = [self.formula(x) * y for x, y in terms if x and self.facts.present(x) >= 0]
        return total(gains + [-(self.formula(-x) * y) for x, y in terms if self.facts.present(x) < 0])

    def relation(self, function: Ratio, sign: str = ">=") -> Math:
        """That an affine function is at least 0, or is 0, with the states on the left."""
        constant, slopes = self.facts.parts(function)
        if all(self.facts.positive(-x) for x in slopes.values()):
            return Math((self.linear(-function + constant), sign.replace(">", "<"), self.formula(constant)))
        return Math((self.linear(function - constant), sign, self.formula(-constant) if constant else ZERO))

    def _shortest(self, constant: Ratio, names: dict[Ratio, Expr]) -> Expr:
        """With a named constant as a factor, if that is shorter."""
        part = min(names, key=lambda x: (constant / x).terms, default=None)
        if part is None or (part != constant and (constant / part).terms >= constant.terms):
            return self.formula(constant)
        return names[part] * self.formula(constant / part)

    def sum_of(self, sign: Sign, names: dict[Ratio, Expr] | None = None) -> Expr:
        terms = []
        for term in sign:
            value = self._shortest(term.coefficient, names or {})
            for factor, power in Counter(term.factors).items():
                value = value * call("pow", self.linear(factor), power)
            for divisor in term.divisors:
                value = value / self.formula(divisor)
            terms.append(value)
        return total(terms)

    def in_counts(self, function: Expr) -> str:
        """As text, from a linear function of the fractions. A hidden stage E#2 is written E_stage2."""
        return to_text(function / self.whole if self.rational.population else function).replace("#", "_stage")

    # The region and the scope

    def conditions(self, region: Region, bounds: bool = True) -> list[Math]:
        size, every = len(self.facts.states), (*region.walls, *region.bounds[: None if bounds else 0])
        signs = [part for x in self.system.symbols[:size] for part in (",", x)][1:]
        found = [Math((*signs, ">=", ZERO)), *(self.relation(x, "=") for x in region.laws)]
        for k, x in enumerate(every[size:], size):
            if -x not in every[:k]:
                found.append(self.relation(x, "=" if -x in every else ">="))
        return found

    def unmet(self, region: Region, bounds: bool) -> list[Math]:
        """The conditions that the model's own start breaks."""
        present, start = self.facts.present, self.rational.start
        limits = (*region.walls, *(region.bounds if bounds else ()))
        floors = domain_of(self.granted, region).totals[len(region.laws) :]
        return [self.relation(x) for x in limits if present(x, start) < 0] + [
            self.relation(x, ">") for x in floors if present(x, start) == 0
        ]

    def region_text(self, region: Region) -> str:
        if self.rational.population:
            others = [relation_text(x) for x in self.conditions(region)[2:]]
            parts = [relation_text(self.conditions(region)[0]), f"{to_text(self.whole)} > 0"]
            parts += [f"in fractions of that total, {x}" for x in others]
        else:
            parts = [relation_text(x) for x in self.conditions(region)]
        return "; ".join(parts).replace("#", "_stage")

    @cached_property
    def net_losses(self) -> list[Ratio]:
        """Of infected states that multiply by themselves. Unless these are positive, there is no R0."""
        linear = ((k, self.facts.affine(self.system.counts[k])) for k in self.rational.infected)
        losses = [-x[1][k] for k, x in linear if x and k in x[1]]
        return [x for x in losses if self.facts.present(x) > 0 and not self.facts.positive(x)]

    @property
    def granted(self) -> Facts:
        """What the `restrictions` give, on either side of the threshold."""
        facts = self.facts
        for loss in self.net_losses:
            facts = facts.assuming(loss, strictly=True)
        return facts

    @property
    def restrictions(self) -> list[Math]:
        shares = [Math((self.system.symbols[k], "<", ZERO + 1)) for k in self.facts.shares]
        # A constant such as log(k) need not be positive because its parameters are.
        others = [x for x in self.system.symbols if x.op not in ("symbol", "exp")]
        return (
            shares
            + [Math((x, ">", ZERO)) for x in (*others, *map(self.formula, self.net_losses))]
            + [Math((symbol(x), "=", ZERO + y)) for x, y in self.rational.fixed.items()]
        )

    @property
    def scope(self) -> str:
        if not self.system.values:
            return "these values"
        return ", ".join(
            [f"all positive values with {self.threshold} <= 1", *map(relation_text, self.restrictions)]
        )

    def premise(self, below: bool) -> list[str | Math]:
        if not self.system.values:
            return ["At the present values, "]
        limits = [*([Math((symbol(self.threshold), "<=", ZERO + 1))] if below else []), *self.restrictions]
        return [
            "For all positive values of the parameters",
            *([" with ", *listed(limits)] if limits else []),
            ", ",
        ]

    @property
    def scale(self) -> list[str | Math]:
        if not self.rational.population:
            return []
        return [" Here each compartment stands for its fraction of the total ", Math((self.whole,)), "."]


def region_statement(words: Wording, region: Region, certificate: FreeCertificate | None = None) -> Statement:
    """The region of a certificate may rest on what is known below the threshold."""
    facts, size, below = words.granted, len(words.facts.states), False
    if certificate and value_or_none(lambda: check_region(facts, region)) is None:
        facts, below = check_free(words.system, words.rational.infected, certificate), True
    domain = words.conditions(region, bounds=False)
    floors = domain_of(facts, region).totals[len(region.laws) :] if region.bounds else ()
    domain += [words.relation(x, ">") for x in floors]
    claim = [
        *words.premise(below),
        "no solution leaves the region where ",
        *listed(words.conditions(region)),
        ".",
    ]
    if region.bounds:
        claim += [" Every solution that starts with ", *listed(domain), " approaches it."]
    if len(bounded_states(facts, region)) == size:
        claim += [" The region is compact, so these solutions are bounded and exist for all later times."]
    argument: list[Paragraph] = []
    if region.laws:
        laws = listed([words.relation(x, "=") for x in region.laws])
        argument.append(["Adding up the equations shows that solutions keep ", *laws, "."])
    faces: list[str | Math] = ["The flow points inward on each face."]
    if region.laws:
        faces += [" Some rates below are rewritten with the totals, so that their sign is plain."]
    for k, (wall, sign) in enumerate(zip(region.walls, region.inward, strict=True)):
        value: list[Expr | str] = [words.sum_of(sign), ">=", ZERO] if sign else [ZERO]
        rate = Math((symbol(words.rational.names[k] + "'"), "=", *value) if k < size else value)
        lead = [" we have "] if k < size else [" the derivative of ", Math((words.linear(wall),)), " is "]
        faces += [" On ", words.relation(wall, "="), *lead, rate, "."]
    argument.append(
        [*faces, " The rates are smooth there, so by Nagumo's theorem no solution crosses a face."]
    )
    if region.bounds:
        letter = words.fresh("g")
        names = [
            f"{letter}[{k + 1}]" if len(region.bounds) > 1 else letter for k in range(len(region.bounds))
        ]
        for name, bound, row, sign in zip(names, region.bounds, region.matrix, region.pulls, strict=True):
            pull = total([words.formula(x) * symbol(y) for x, y in zip(row, names, strict=True) if x])
            chain = ("=", pull + words.sum_of(sign), ">=", pull) if sign else ("=", pull)
            own = Math((symbol(name), "=", words.linear(bound)))
            argument.append(
                ["For ", own, " the equations give", Math((symbol(name + "'"), *chain), displayed=True)]
            )
        comparison = (
            "The linear system on the right is cooperative and stable. By comparison with it, these "
            "functions stay at or above 0 if they start there"
            if len(names) > 1
            else "By Gronwall's inequality, this function stays at or above 0 if it starts there"
        )
        argument.append([comparison + ", and otherwise any negative part decays exponentially."])
    claim += words.scale + start_outside(words.unmet(region, bounds=False))
    return Statement("Invariant region", claim, argument, True, (_NAGUMO,))


def _steps(words: Wording, step: Step) -> Iterator[str | Math]:
    if step is None:
        yield "That leaves only the equilibrium. "
    elif isinstance(step, Split):
        relations = [words.relation(x, "=") for x, _ in step.cases]
        if not relations:
            yield "That is impossible. "
        elif len(relations) == 1:
            yield from ("So ", relations[0], ". ", *_steps(words, step.cases[0][1]))
        else:
            yield "Solutions are analytic, so one factor of a term stays 0: "
            yield from [*(x for relation in relations for x in (" or ", relation)), ". "][1:]
            for relation, (_, then) in zip(relations, step.cases, strict=True):
                yield from ("Suppose that ", relation, ". ", *_steps(words, then))
    elif isinstance(step, Decay):
        equations = []
        for function, row in zip(step.functions, step.matrix, strict=True):
            terms = [
                words.formula(x) * words.linear(y) for x, y in zip(row, step.functions, strict=True) if x
            ]
            name = words.rational.names[words.facts.states_in(function)[0]]
            equations.append(Math((symbol(name + "'"), "=", total(terms))))
        values = listed([words.relation(x, "=") for x in step.functions])
        yield from (
            "Then ",
            *listed(equations),
            ". This is linear and stable, so its only solution that is bounded in the past has ",
            *values,
            ". ",
        )
        yield from _steps(words, step.then)
    else:
        subject, value = Math((words.linear(step.function),)), Math((words.sum_of(step.sign),))
        if isinstance(step, Descent):
            yield from (
                "Then ",
                subject,
                " falls at the rate ",
                value,
                ", whose terms must vanish in the same way. ",
            )
        else:
            yield from ("As ", subject, " stays 0, so does each term of its derivative ", value, ". ")
        yield from _steps(words, step.then)


def _named(letter: str, constants: Sequence[Ratio]) -> dict[Ratio, Expr]:
    distinct = dict.fromkeys(constants)
    return {x: symbol(f"{letter}[{k}]" if len(distinct) > 1 else letter) for k, x in enumerate(distinct, 1)}


def free_statement(words: Wording, certificate: FreeCertificate) -> Statement:
    system, region, descent = words.system, certificate.region, certificate.descent
    facts = check_free(system, words.rational.infected, certificate)
    everywhere = attracts_domain(facts, region)
    point = [
        Math((x, "=", words.formula(y)))
        for x, y in zip(system.symbols, certificate.equilibrium, strict=False)
        if y
    ]
    where = words.conditions(region, bounds=not everywhere)
    if everywhere and region.bounds:
        where += [words.relation(x, ">") for x in domain_of(facts, region).totals[len(region.laws) :]]
    claim = [
        *words.premise(below=True),
        "the disease-free equilibrium",
        *(
            [", at which ", *listed(point), " and all else is 0,"]
            if point
            else [", at which every state is 0,"]
        ),
        " is globally asymptotically stable in the region where ",
        *listed(where),
        ".",
        *words.scale,
        *start_outside(words.unmet(region, bounds=not everywhere)),
    ]
    name, blocks = words.fresh("L"), certificate.blocks
    slacks = _named(words.fresh("c"), [x.slack for x in blocks if x.slack])
    weights = _named(words.fresh("w"), [w for x in blocks for w in x.weights if w - 1])
    pairs = sorted(
        (pair for x in blocks for pair in zip(x.states, x.weights, strict=True)), key=lambda x: x[0]
    )
    function = total([weights.get(w, ONE) * system.symbols[k] for k, w in pairs])
    rate = total([-(slacks[x.slack] * system.symbols[x.states[-1]]) for x in blocks if x.slack])
    named = weights | slacks
    argument: list[Paragraph] = [
        [
            "Work in the invariant region where ",
            *listed(words.conditions(region)),
            ". Take the function ",
            Math((symbol(name), "=", function)),
            ", which in the linearised equations changes at the rate ",
            Math((rate,)),
            ", where" if named else ".",
            *(Math((y, "=", words.formula(x)), displayed=True) for x, y in named.items()),
        ]
    ]
    if system.values:
        argument.append(
            [
                "Since ",
                Math((symbol(words.threshold), "<=", ZERO + 1)),
                ", minus the Jacobian of the infected equations is an M-matrix, which may be singular. In "
                "each irreducible part of it, the proper principal minors and the weights are therefore "
                "positive, and ",
                *listed([Math((x, ">=", ZERO)) for x in slacks.values()] or [Math((rate, "=", ZERO))]),
                ".",
            ]
        )
    argument += [
        [
            "In the full equations,",
            Math((symbol(name + "'"), "=", -words.sum_of(descent.sign, named)), displayed=True),
            "No factor of any term of the sum is negative in the region, so ",
            Math((symbol(name + "'"), "<=", ZERO)),
            ". With the inequalities of the region, this keeps every solution in it bounded.",
        ],
        [
            "Now take a solution that is bounded for all times, past and future, and along which ",
            Math((symbol(name + "'"), "=", ZERO)),
            ". Every term of the sum is 0 on it. ",
            *_steps(words, descent.then),
        ],
        [
            "By LaSalle's invariance principle, every solution in the region tends to the equilibrium. "
            "For stability, note that a solution that is bounded for all times also tends to it as time runs "
            "backwards. The function never rises, so it is constant on that solution, which is therefore the "
            "equilibrium itself. If solutions started ever closer to the equilibrium and yet got away, their "
            "limit would be a second solution that is bounded for all times."
            + (
                " A solution from outside the region is bounded, and its limit set consists of such "
                "solutions in the region, so the same holds for it."
                if everywhere and region.bounds
                else ""
            )
        ],
    ]
    return Statement("Global stability of the disease-free equilibrium", claim, argument, True, _FREE_SOURCES)
