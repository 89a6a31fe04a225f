"""Finding the series that are sums of others, from their numbers alone.

Whether a match may be chance is judged as for independent Poisson counts: the difference between a series
and a sum of others then has their total as its variance, so a chi-squared far too small tells of a true sum.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import gammainc

from kermack.arrays import Array

#: Among this many series, a subtotal's parts may stand anywhere. Among more, they adjoin it or share a label.
MOST_SEARCHED = 300
_MOST_ENUMERATED = 15


@dataclass(frozen=True)
class Match:
    total: int
    parts: tuple[int, ...]
    #: The sum of the absolute differences, and of those where the parts exceed it, as shares of the total.
    gap: float
    excess: float
    #: The probability of so close a match by chance.
    chance: float

    @property
    def is_close(self) -> bool:
        """Within 3%, or closer than chance allows, as after rounding."""
        return self.gap <= 0.03 or self.chance < 1e-3

    @property
    def is_near(self) -> bool:
        """A total may also hold up to a tenth of cases that belong to no part."""
        return self.is_close or (self.gap <= 0.1 and self.excess <= 0.1 * self.gap)


@dataclass(frozen=True)
class Sums:
    found: list[Match]
    #: Matches that are too rough, or too likely by chance, to act on.
    doubted: list[Match]
    #: A total that the rest hold more than once, as where they are broken down both by age and by sex.
    overlap: int | None = None


def _in_units(values: Array) -> Array:
    """Values as multiples of the step to which they are rounded, if it is below 1."""
    values = values.clip(-1e100, 1e100)
    known = values[~np.isnan(values)]
    digits = next((k for k in range(6) if np.allclose(known, known.round(k), rtol=1e-12, atol=0)), 6)
    return np.asarray((values * 10**digits).round())


def _match(values: Array, total: int, parts: Sequence[int], copies: int = 1) -> Match:
    own, others = values[total], values[list(parts)]
    present = (~np.isnan(others)).sum(axis=0)
    shared = ~np.isnan(own) & (present > 0)
    complete = shared & (present == len(parts))
    used = complete if 2 * complete.sum() >= shared.sum() else shared
    own, added = copies * own[used], np.nansum(others[:, used], axis=0)
    if not (size := np.abs(own).sum()):
        return Match(total, tuple(parts), math.inf, math.inf, 1.0)
    gap, excess = np.abs(own - added).sum() / size, np.maximum(added - own, 0).sum() / size
    if gap > 0.5:
        return Match(total, tuple(parts), gap, excess, 1.0)
    # A running total that stands still tells nothing new.
    pairs = np.unique((own + 1j * added)[(own != 0) | (added != 0)])
    differences, variances = np.abs(pairs.real - pairs.imag), np.abs(pairs.real) + np.abs(pairs.imag)
    terms = (differences + 0.5) ** 2 / variances
    chance = gammainc(len(terms) / 2, terms.sum() / 2) if gap <= 0.2 else 1.0
    # An exact match at most times is not undone by corrections at the others.
    if len(terms) > (exact := int((differences == 0).sum())) > len(terms) / 2:
        choices = min(math.comb(len(terms), exact), 10**300)
        chance = min(chance, choices * gammainc(exact / 2, terms[differences == 0].sum() / 2))
    if 2 * shared.sum() < (present > 0).sum() and chance > 1e-6:  # a few rows prove nothing of the rest
        return Match(total, tuple(parts), math.inf, math.inf, 1.0)
    return Match(total, tuple(parts), float(gap), float(excess), float(chance))


class _Search:
    """Series are taken from the smallest up, so that a total is compared only with parts that are none."""

    def __init__(self, values: Array, labels: Sequence[Sequence[object]]) -> None:
        self.values, self.filled = values, np.nan_to_num(values)
        self.sizes = self.filled.sum(axis=1)
        self.order = [int(k) for k in np.argsort(self.sizes, kind="stable") if self.filled[k].any()]
        self.labels = [np.unique(np.array(list(map(str, x))), return_inverse=True)[1] for x in labels]
        # The subtotal of a single part is that part again.
        first: dict[bytes, int] = {}
        self.twins = {
            k: other for k in self.order if (other := first.setdefault(self.filled[k].tobytes(), k)) != k
        }

    def match(self, total: int, parts: Sequence[int]) -> list[Match]:
        """The match with these parts. If it is better with their twins counted once, theirs follow it."""
        found = _match(self.values, total, parts)
        twins = [k for k in parts if self.twins.get(k) in parts]
        if twins and len(parts) - len(twins) > 1 and found.gap:
            single = _match(self.values, total, [k for k in parts if k not in twins])
            if single.gap < found.gap:
                return [single, *(_match(self.values, k, [self.twins[k]]) for k in twins)]
        return [found]

    def grand(self, among: Sequence[int]) -> list[Match]:
        """The best match of one series with all the others. One that lacks times may not be the largest."""
        if len(among) < 3:
            return []
        whole = np.abs(self.filled[list(among)]).sum(axis=0)
        shares = {k: self.sizes[k] / whole[~np.isnan(self.values[k])].sum() for k in among}
        tops = dict.fromkeys([among[-1], max(among, key=shares.__getitem__)])
        return min((self.match(k, [j for j in among if j != k]) for k in tops), key=lambda x: x[0].gap)

    def candidates(self, total: int, free: NDArray[np.bool_]) -> Iterator[tuple[list[int], int]]:
        """Likely sets of parts, each with the number of sets from which it was picked."""
        others = np.flatnonzero(free & (np.arange(len(free)) != total))
        for label in self.labels:
            block = others[label[others] == label[total]]
            if (self.sizes[block] <= self.sizes[total]).all():
                yield block.tolist(), 1
        for run in (others[others < total][::-1], others[others > total]):
            if len(run):
                yield run[: 1 + np.abs(self.sizes[run].cumsum() - self.sizes[total]).argmin()].tolist(), 1
        smaller = others[self.sizes[others] < self.sizes[total]]
        if len(smaller) < 2 or len(self.order) > MOST_SEARCHED:
            return
        times = np.flatnonzero(~np.isnan(self.values[total]))
        times = times[:: 1 + len(times) // (2 * len(smaller) + 30)]
        matrix, own = self.filled[np.ix_(smaller, times)], self.filled[total, times]
        if len(smaller) <= _MOST_ENUMERATED:
            subsets = (np.arange(2 ** len(smaller))[:, None] >> np.arange(len(smaller))) & 1
            weights = subsets[np.abs(subsets @ matrix - own).sum(axis=1).argmin()]
        else:
            try:
                weights = nnls(matrix.T, own, maxiter=30 * len(smaller))[0]
            except RuntimeError:  # no convergence, so no exact sum
                return
        chosen = smaller[weights > 0.5].tolist()
        yield chosen, min(math.comb(len(smaller), len(chosen)), 10**300)

    def is_proven(self, match: Match, tries: int) -> bool:
        """Parts in a fixed ratio make one coincidence, however many times it is repeated."""
        return (
            match.chance * tries * len(self.order) < 0.01
            and np.linalg.matrix_rank(self.filled[list(match.parts)]) > 1
        )

    def is_twin(self, first: int, second: int) -> bool:
        return _match(self.values, first, [second]).chance * len(self.order) < 0.01

    def subtotals(self, known: Sequence[Match], *, proven: bool) -> list[Match]:
        """More sums, beside the known ones. Unless each is proven, they must nest as a hierarchy does."""
        found, free = list(known), np.zeros(len(self.sizes), dtype=bool)
        free[self.leaves(known)] = True
        for total in (k for k in self.order if free[k]):
            for parts, tries in self.candidates(total, free):
                if len(parts) < 2 or self.sizes[parts].sum() < self.sizes[total] / 2:
                    continue
                match, *twins = self.match(total, parts)
                own = set(match.parts)
                if (
                    self.is_proven(match, tries)
                    if proven
                    else (match.is_close if tries == 1 else match.gap == 0 or match.chance < 1e-3)
                    and all(
                        own.isdisjoint(x.parts) or own >= set(x.parts)
                        for x in found
                        if x.total != self.order[-1]
                    )
                ):
                    found += [match, *twins]
                    free[[x.total for x in (match, *twins)]] = False
                    break
        covered, leaves = {k for x in found for k in x.parts}, self.leaves(found)
        for pair in self.twins.items():
            for twin, part in (pair, pair[::-1]):
                if part in covered and twin not in covered and twin in leaves and self.is_twin(twin, part):
                    found.append(_match(self.values, twin, [part]))
        if not self.covers(found) and (last := self.grand(self.leaves(found))) and last[0].is_near:
            found += last
        return found

    def blocks(self, rows: Sequence[int]) -> list[Match]:
        """The sums, if the rows fall into blocks that each end in their subtotal."""
        found: list[Match] = []
        run: list[int] = []
        for k in rows:
            if len(run) > 1 and (match := _match(self.values, k, run)).is_near:
                found, run = [*found, match], []
            else:
                run.append(k)
        return found if len(found) > 1 and not run else []

    def in_blocks(self) -> list[Match]:
        """Subtotals that all stand below their parts, or all above, with or without a grand total."""
        if len(self.order) > MOST_SEARCHED:
            return []
        top, rows = self.order[-1], sorted(self.order)
        options = [self.blocks(rows), self.blocks(rows[::-1])]
        rows.remove(top)
        for found in filter(None, (self.blocks(rows), self.blocks(rows[::-1]))):
            if (grand := _match(self.values, top, [k for x in found for k in x.parts])).is_near:
                options.append([*found, grand])
        return min(filter(None, options), key=lambda x: max(y.gap for y in x), default=[])

    def overlap(self, found: Sequence[Match]) -> int | None:
        """The largest series, if the others that are no sums add up to it twice or three times."""
        top = self.order[-1]
        rest = [k for k in self.leaves(found) if k != top]
        for copies in (x for x in (2, 3) if len(rest) >= 2 * x):
            match = _match(self.values, top, rest, copies)
            if match.gap <= 0.1 and self.is_proven(match, 10):
                return top
        return None

    def leaves(self, found: Sequence[Match]) -> list[int]:
        totals = {x.total for x in found}
        return [k for k in self.order if k not in totals]

    def covers(self, found: Sequence[Match]) -> bool:
        """Whether nearly everything is part of some sum, as it is in a table with subtotals."""
        leaves, parts = self.leaves(found), {k for x in found for k in x.parts}
        return bool(sum(self.sizes[k] for k in leaves if k in parts) >= 0.95 * self.sizes[leaves].sum() > 0)


def find_sums(values: Array, labels: Sequence[Sequence[object]] = ()) -> Sums:
    """The rows of `values` (series by time, NaN where missing) that are sums of other rows. Each of `labels`
    gives every row a value, which a subtotal may share with its parts."""
    search = _Search(_in_units(values), labels)
    if not search.order:
        return Sums([], [])
    grand = search.grand(search.order)
    if grand and grand[0].gap == 0:
        return Sums(grand, [])
    found, doubted = search.subtotals([], proven=True), []
    if not search.covers(found):
        rough = search.in_blocks() or search.subtotals(found, proven=False)
        if search.covers(rough):
            found = rough
        else:
            doubted = [x for x in rough[len(found) :] if x.chance * len(search.order) < 0.01]
            doubted += [x for x in search.grand(search.leaves(found))[:1] if x.gap <= 0.2]
    # Where some subtotals were found and others not, the grand total still shows it.
    if search.order[-1] in search.leaves(found) and (top := search.overlap([])) is not None:
        return Sums([], [], top)
    leaves = search.leaves(found)
    twins = [(k, x) for k, x in search.twins.items() if k in leaves and x in leaves and search.is_twin(k, x)]
    doubted += [_match(search.values, k, [x]) for k, x in twins]
    return Sums(found, doubted, search.overlap(found))
