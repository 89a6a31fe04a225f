"""Finds an invariant region of linear inequalities, and the disease-free state, exactly."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kermack.model.expressions.expression import walk
from kermack.theory.algebra.ratio import Ratio, linear_relations
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.proofs.certificate import Region, Sign
from kermack.theory.proofs.checker import at_point, check_region, combination, domain_of
from kermack.theory.proofs.facts import Facts, RejectedError
from kermack.theory.proofs.sign_search import find_sign
from kermack.theory.unavailable import UnavailableError, value_or_none


def conserved(rational: RationalSystem, facts: Facts) -> tuple[Ratio, ...]:
    """The conserved totals less their values at the start. A population's own total is preferred."""
    system = facts.system
    if rational.population:
        return (_total(facts, rational.population) - 1,)
    moved = [x - y for x, y in zip(facts.states, rational.start, strict=True)]
    weights = linear_relations(system.counts)
    return tuple(combination([system.zero + x for x in row], moved) for row in weights)


def free_state(rational: RationalSystem, facts: Facts) -> tuple[Ratio, ...]:
    """The one equilibrium without infection, where the equations are then linear."""
    known = facts.with_zero(*(facts.states[k] for k in rational.infected), *conserved(rational, facts))
    if any(known.reduced(facts.system.field[k]) for k in rational.infected):
        raise UnavailableError("infection arrives from outside")
    waiting = facts.system.field
    while waiting := [x for rate in waiting if (x := known.reduced(rate))]:
        if not (linear := [x for x in waiting if known.affine(x) and known.states_in(x)]):
            raise UnavailableError("without infection, the equations are not linear with one equilibrium")
        known = known.with_zero(linear[0])
    point = tuple(map(known.reduced, facts.states))
    if any(map(facts.states_in, point)):
        raise UnavailableError("the disease-free states form a continuum, so none attracts every solution")
    return point


def find_region(rational: RationalSystem, facts: Facts | None = None) -> Region:
    """A region that the checker has confirmed: at the present values, unless `facts` are in symbols."""
    facts = facts or Facts(rational.numeric)
    region = RegionSearch(rational, facts, value_or_none(lambda: free_state(rational, facts))).region()
    check_region(facts, region)
    return region


def _total(facts: Facts, members: Sequence[int]) -> Ratio:
    return sum((facts.states[k] for k in members), facts.system.zero)


@dataclass(frozen=True)
class _Bound:
    """The derivative of `function` is at least `feeds` times other bounds, less `rate` times itself."""

    function: Ratio
    rate: Ratio
    feeds: dict[Ratio, Ratio]


class RegionSearch:
    """Proposes bounds from the linear part of the equations, and keeps those whose signs can be shown."""

    def __init__(self, rational: RationalSystem, facts: Facts, free: Sequence[Ratio] | None) -> None:
        self.rational, self.facts, self.free = rational, facts, free
        size, dynamics = len(facts.states), rational.dynamics
        sizes = rational.start if free is None else [facts.present(x) for x in free]
        self.order = tuple(sorted(range(size), key=lambda k: -sizes[k]))
        self.occupied = [k for k in self.order if sizes[k] and k not in rational.infected]
        self.laws = conserved(rational, facts)
        groups = (np.flatnonzero(x[dynamics.core]).tolist() for x in dynamics.populations)
        self.groups: list[list[int]] = [x for x in groups if x]

    def region(self) -> Region:
        walls, floors = self._written_walls(), self._floors()
        with contextlib.suppress(RejectedError):
            return self._within(walls, floors)
        # Some models keep their states positive only while a total is below its bound.
        caps = (self._cap(group, []) for group in self.groups)
        return self._within([*walls, *(x.function for x in caps if x)], floors)

    def _assembled(self, walls: Sequence[Ratio], bounds: Sequence[_Bound]) -> Region:
        functions, zero = tuple(x.function for x in bounds), self.facts.system.zero
        matrix = tuple(
            tuple(-x.rate if y is x else x.feeds.get(y.function, zero) for y in bounds) for x in bounds
        )
        return Region(self.laws, tuple(walls), (), functions, matrix, (), self.order)

    def _within(self, proposed: Sequence[Ratio], floors: list[_Bound]) -> Region:
        facts, start = self.facts, self.rational.start
        walls = list(dict.fromkeys([*facts.states, *(x for x in proposed if facts.present(x, start) >= 0)]))
        while True:
            domain = domain_of(facts, self._assembled(walls, floors))
            inward = [self._inward(domain, x) for x in walls]
            if None in inward[: len(start)]:
                name = self.rational.names[inward.index(None)]
                raise RejectedError(
                    f"no region was found in which the rates are defined and {name} stays >= 0"
                )
            if None not in inward:
                break
            walls = [x for x, sign in zip(walls, inward, strict=True) if sign is not None]
        pulls: dict[Ratio, Sign] = {}

        def holds(bound: _Bound | None) -> bool:
            if bound is None or bound.function in walls:
                return False
            rest = domain.rate(bound.function) + bound.rate * bound.function
            for other, weight in bound.feeds.items():
                rest -= other * weight
            if (sign := find_sign(domain, rest, self.laws, self.occupied)) is not None:
                pulls[bound.function] = sign
            return sign is not None

        bounds, every = [x for x in floors if holds(x)], set(range(len(start)))
        fixed = [x for x in (*(-law for law in self.laws), *walls) if self._members(x)]
        caps, count = list(fixed), -1
        while count < (count := len(caps)):
            for group in self.groups:
                if not set(group) <= {k for x in caps for k in self._members(x)}:
                    bound = self._cap(group, caps, fixed)
                    if bound and holds(bound):
                        bounds.append(bound)
                        caps.append(bound.function)
        for group in self.groups:
            if not set(group) <= {k for x in caps for k in self._members(x)}:
                weighed = (self._with_prey(group, other) for other in self.groups if other != group)
                bounds += itertools.islice((x for x in weighed if x and holds(x)), 1)
        # Flows may balance only at these values, and then no population holds their states together.
        covered = {k for x in (*caps, *(x.function for x in bounds)) for k in self._limited(x)}
        for group in (sorted(every - covered), sorted(every)):
            if group and every - covered and (bound := self._cap(group, caps, fixed)) and holds(bound):
                bounds.append(bound)
                caps.append(bound.function)
                break
        singles, count = [x for x in self._tight_states(caps, fixed) if holds(x)], -1
        while count != (count := len(singles)):
            known = {*caps, *(x.function for x in singles)}
            singles = [x for x in singles if known.issuperset(x.feeds)]
        if facts.stable(self._assembled(walls, bounds + singles).matrix):
            bounds += singles
        region = self._assembled(walls, bounds)
        signs = tuple(x for x in inward if x is not None)
        return replace(region, inward=signs, pulls=tuple(pulls[x] for x in region.bounds))

    def _inward(self, domain: Facts, wall: Ratio) -> Sign | None:
        if not domain.cases([wall]):
            return ()
        return find_sign(domain.with_zero(wall), domain.rate(wall), self.laws, self.occupied)

    def _members(self, cap: Ratio) -> list[int]:
        """The states of a function `bound - total`."""
        slopes = self.facts.parts(cap)[1]
        return [] if any(x + 1 for x in slopes.values()) else list(slopes)

    def _limited(self, bound: Ratio) -> list[int]:
        return [k for k, x in self.facts.parts(bound)[1].items() if self.facts.positive(-x)]

    def _written_walls(self) -> list[Ratio]:
        """Factors such as 1 - I or N - I - R, which stand for a compartment that has no equation."""
        facts, system, found = self.facts, self.facts.system, []
        rates = [x.rate for x in system.flows]
        rates += [
            system.counts[i].derivative(j)
            for i in self.rational.infected
            for j in self.rational.infected
            if i != j
        ]
        rates += [system.ratio(x) for x in walk(self.rational.right_sides) if x.op == "add"]
        for rate in dict.fromkeys(rates):
            for factor, _ in rate.numerator.factor()[1]:
                if (parts := facts.affine(Ratio(factor))) and parts[1]:
                    wall = Ratio(factor) / -next(iter(parts[1].values()))
                    if self._members(wall) and facts.positive(facts.parts(wall)[0]):
                        found.append(wall)
        return [x for x in found if not set(self._members(x)) <= set(self.occupied)]

    def _linear_part(self, members: Sequence[int]) -> tuple[Ratio, dict[int, Ratio]] | None:
        """The derivative of a total, without the infections that it loses."""
        facts, infected = self.facts, self.rational.infected
        rate = sum((facts.system.counts[k] for k in members), facts.system.zero)
        if self.rational.population and self.free is not None:
            # Fractions are diluted by growth, which is taken as it is without the disease.
            rate -= _total(facts, members) * at_point(facts, self.free).reduced(facts.system.growth)
        if parts := facts.affine(rate):
            return parts
        try:
            healthy = facts.with_zero(*(facts.states[k] for k in infected)).reduced(rate)
            emptied = facts.with_zero(*(facts.states[k] for k in members if k not in infected))
            rate = healthy + emptied.reduced(rate - healthy)
            terms = {x: y for x, y in facts.monomials(rate).items() if sum(x) < 2}
        except RejectedError:
            return None
        return terms.pop((0,) * len(facts.states), facts.system.zero), {
            x.index(1): y for x, y in terms.items()
        }

    def _greatest(self, values: Sequence[Ratio]) -> Ratio:
        """The largest of positive constants, or the sum of those that cannot be compared."""
        values = list(dict.fromkeys(values))
        top = (x for x in values if not any(y is not x and self.facts.at_least_zero(y - x) for y in values))
        return sum(top, self.facts.system.zero)

    def _floors(self) -> list[_Bound]:
        """Lower bounds of the populations that rates divide by."""
        facts, found = self.facts, []
        below = {Ratio(x) for rate in facts.system.field for x, _ in rate.denominator.factor()[1]}
        held = [set(facts.states_in(x)) for x in below if facts.states_in(x)]
        held = [x for x in held if not any(set(facts.states_in(law)) <= x for law in self.laws)]
        unsafe = {k for x in below if not facts.divides_safely(x) for k in facts.states_in(x)}
        for members in (x for x in held if x <= unsafe):
            group = next((x for x in self.groups if set(x) <= members), sorted(members))
            if (parts := self._linear_part(group)) and facts.positive(parts[0]):
                rate = self._greatest([-x for k, x in parts[1].items() if k in group and facts.positive(-x)])
                if rate:
                    found.append(_Bound(_total(facts, group) - parts[0] / rate, rate, {}))
        return sorted({x.function: x for x in found}.values(), key=lambda x: facts.states_in(x.function))

    def _cap(
        self,
        members: Sequence[int],
        caps: Sequence[Ratio],
        fixed: Sequence[Ratio] = (),
        parts: tuple[Ratio, dict[int, Ratio]] | None = None,
    ) -> _Bound | None:
        """A total's gains are at most those with the other `caps` reached, of which some are `fixed`."""
        facts, zero = self.facts, self.facts.system.zero
        if (parts := parts or self._linear_part(members)) is None:
            return None
        gain, slopes = parts
        sources: dict[Ratio, list[Ratio]] = {}
        for k, slope in slopes.items():
            if k not in members and not facts.at_least_zero(-slope):
                cap = next((x for x in caps if k in self._members(x)), None)
                if cap is None or not facts.positive(slope):
                    return None
                sources.setdefault(cap, []).append(slope)
        feeds = {cap: self._greatest(x) for cap, x in sources.items()}
        # What the members hold of a cap is not there to feed them.
        losses = [
            sum((x for cap, x in feeds.items() if k in self._members(cap)), -slopes.get(k, zero))
            for k in members
        ]
        if not all(map(facts.positive, losses)):
            return None
        rate = self._greatest([x**-1 for x in losses]) ** -1
        gain = sum((facts.parts(cap)[0] * x for cap, x in feeds.items()), gain)
        feeds = {cap: x for cap, x in feeds.items() if cap not in fixed}
        return _Bound(gain / rate - _total(facts, members), rate, feeds)

    def _with_prey(self, members: Sequence[int], prey: Sequence[int]) -> _Bound | None:
        """A total that grows on another's losses, as immune cells do, is weighed so that the two cancel."""
        facts, zero = self.facts, self.facts.system.zero
        own, other = _total(facts, members), _total(facts, prey)
        gains, losses = (facts.rate(x) for x in (own, other))
        common = Ratio(gains.denominator * losses.denominator)
        gained, lost = (facts.monomials(x * common) for x in (gains, losses))
        for weight in (-lost[x] / y for x, y in gained.items() if sum(x) > 1 and x in lost):
            if facts.positive(weight) and (parts := facts.affine(losses + gains * weight)):
                total = other + own * weight
                rates = [-parts[1].get(k, zero) / x for k, x in facts.parts(total)[1].items()]
                if all(map(facts.positive, rates)):
                    rate = self._greatest([x**-1 for x in rates]) ** -1
                    return _Bound(parts[0] / rate - total, rate, {})
        return None

    def _tight_states(self, caps: Sequence[Ratio], fixed: Sequence[Ratio]) -> list[_Bound]:
        """Proposes S <= S0, for each state of which the other bounds do not say so."""
        if self.free is None:
            return []
        facts, free, there = self.facts, self.free, at_point(self.facts, self.free)
        implied = {k for x in caps for k in self._members(x) if facts.parts(x)[0] == free[k]}
        own = {k: free[k] - facts.states[k] for k in self.occupied if k not in implied}
        found = []
        for k, function in own.items():
            parts = self._linear_part([k])
            for sources in (caps, [*(x for j, x in own.items() if j != k), *caps]):
                bound = self._cap([k], sources, fixed, parts) if parts else None
                if bound and not there.reduced(bound.function):
                    found.append(replace(bound, function=function))
                    break
        return found
