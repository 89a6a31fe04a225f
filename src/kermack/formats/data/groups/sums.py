"""Finding the series that are sums of others, from their numbers alone.

Whether a match may be chance is judged as for independent Poisson counts: the difference between a series
and a sum of others then has their total as its variance, so a chi-squared far too small tells of a true sum.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc

from kermack.arrays import Array
from kermack.formats.data.groups.subsets import likely_subsets

#: Among this many series, a subtotal's parts may stand anywhere. Among more, they adjoin it or share a label.
MOST_SEARCHED = 300
#: A single match is beyond chance below this probability.
BEYOND_CHANCE = 1e-3
#: How many matches as good a search may find among unrelated groups: for any match to be acted on, for an
#: exact one to be acted on, and for an exact one to be worth a warning. The estimate errs on the high side.
_PROVEN, _LIKELY, _SUSPECT = 0.01, 0.1, 2.0
#: Shares of a total: what rounding and corrections explain; what cases of unknown place explain; what is
#: still worth a warning; and what is no match at all.
_ROUNDING, _UNPLACED, _ROUGH, _UNRELATED = 0.03, 0.1, 0.2, 0.5
#: In a table with subtotals, this share of all cases is part of some sum.
_COVERED = 0.95


@dataclass(frozen=True)
class Match:
    total: int
    parts: tuple[int, ...]
    #: The sum of the absolute differences, and of those where the parts exceed it, as shares of the total.
    gap: float
    excess: float
    #: The probability of so close a match by chance.
    chance: float
    #: The number of sets of parts that had that chance.
    tries: float = 1

    @property
    def is_close(self) -> bool:
        """Within 3%, or closer than chance allows, as after rounding."""
        return self.gap <= _ROUNDING or self.chance < BEYOND_CHANCE

    @property
    def is_near(self) -> bool:
        """A total may also hold up to a tenth of cases that belong to no part."""
        return self.is_close or (self.gap <= _UNPLACED and self.excess <= _UNPLACED * self.gap)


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


def _compared(own: Array, added: Array, surplus: float = 0.0) -> tuple[float, float, float]:
    """The gap, the excess and the chance of a `Match`. At other times, the parts exceed it by `surplus`."""
    if not (size := np.abs(own).sum()):
        return math.inf, math.inf, 1.0
    gap = float((np.abs(own - added).sum() + surplus) / size)
    excess = float((np.maximum(added - own, 0).sum() + surplus) / size)
    if gap > _UNRELATED:
        return gap, excess, 1.0
    # A running total that stands still tells nothing new.
    pairs = np.unique((own + 1j * added)[(own != 0) | (added != 0)])
    differences, variances = np.abs(pairs.real - pairs.imag), np.abs(pairs.real) + np.abs(pairs.imag)
    terms = (differences + 0.5) ** 2 / variances
    chance = gammainc(len(terms) / 2, terms.sum() / 2) if gap <= _ROUGH else 1.0
    # An exact match at most times is not undone by corrections at the others.
    if len(terms) > (exact := int((differences == 0).sum())) > len(terms) / 2:
        choices = min(math.comb(len(terms), exact), 10**300)
        chance = min(chance, choices * gammainc(exact / 2, terms[differences == 0].sum() / 2))
    return gap, excess, float(chance)


def _with_blanks_unknown(own: Array, parts: Array) -> tuple[float, float, float]:
    """`_compared`, where a blank may hide any count: a time with one shows only what the total is at
    least."""
    blank, added = np.isnan(parts), np.nansum(parts, axis=0)
    if (complete := ~blank.any(axis=0)).any():
        return _compared(own[complete], added[complete], np.maximum(added - own, 0)[~complete].sum())
    # With no complete time, a blank stands for its part's usual share of the total. That proves nothing.
    shares = np.nansum(parts, axis=1) / np.maximum(~blank @ np.abs(own), 1)
    gap, excess, _ = _compared(own, added + own * (shares @ blank))
    return gap, excess, 1.0


def _match(values: Array, total: int, parts: Sequence[int], copies: int = 1) -> Match:
    """A blank may mean 0, or an unknown count. The reading that fits better is taken."""
    known = ~np.isnan(values[list(parts)])
    shared = ~np.isnan(values[total]) & known.any(axis=0)
    # A series that never stands beside the total, such as that total under a later name, is no part of it.
    parts = tuple(parts[k] for k in np.flatnonzero(known[:, shared].any(axis=1)).tolist())
    own, others = copies * values[total, shared], values[list(parts)][:, shared]
    readings = [_compared(own, np.nansum(others, axis=0))]
    if np.isnan(others).any():
        readings.append(_with_blanks_unknown(own, others))
    found = Match(total, parts, *min(readings))
    # A rough match in a few rows proves nothing of the rest.
    if 2 * shared.sum() < known.any(axis=0).sum() and found.gap and found.chance > BEYOND_CHANCE**2:
        return Match(total, parts, math.inf, math.inf, 1.0)
    return found


class _Search:
    """Series are taken from the smallest up, so that a total is compared only with parts that are none."""

    def __init__(self, values: Array, labels: Sequence[Sequence[object]]) -> None:
        self.values, self.filled = values, np.nan_to_num(values)
        self.sizes = self.filled.sum(axis=1)
        self.order = [int(k) for k in np.argsort(self.sizes, kind="stable") if self.filled[k].any()]
        self.labels = [np.unique(np.array(list(map(str, x))), return_inverse=True)[1] for x in labels]
        #: Exact sums that were met, but may be chance.
        self.suspects: dict[int, Match] = {}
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
        matches = (self.match(k, [j for j in among if j != k]) for k in tops)
        return min((x for x in matches if len(x[0].parts) > 1), key=lambda x: x[0].gap, default=[])

    def candidates(self, total: int, free: NDArray[np.bool_]) -> Iterator[tuple[list[int], float | None]]:
        """Likely sets of parts, each with the number of sets from which it was picked, or with None if the
        table's layout points to it."""
        times = ~np.isnan(self.values[total])
        sizes = self.filled @ times
        others = np.flatnonzero(free & (np.arange(len(free)) != total) & (sizes != 0))
        for label in self.labels:
            block = others[label[others] == label[total]]
            if (sizes[block] <= sizes[total]).all():
                yield block.tolist(), None
        for run in (others[others < total][::-1], others[others > total]):
            if len(run):
                yield run[: 1 + np.abs(sizes[run].cumsum() - sizes[total]).argmin()].tolist(), None
        smaller = others[sizes[others] < sizes[total]]
        if len(smaller) > 1 and len(self.order) <= MOST_SEARCHED:
            for chosen, tries in likely_subsets(
                self.values[np.ix_(smaller, times)], self.values[total, times]
            ):
                yield smaller[chosen].tolist(), tries

    def by_chance(self, match: Match) -> float:
        """How many matches as good as this the whole search would find among unrelated groups."""
        return match.chance * match.tries * len(self.order)

    def is_proven(self, match: Match) -> bool:
        """Parts in a fixed ratio make one coincidence, however many times it is repeated."""
        limit = _PROVEN if match.gap else _LIKELY
        return self.by_chance(match) < limit and np.linalg.matrix_rank(self.filled[list(match.parts)]) > 1

    def is_twin(self, first: int, second: int) -> bool:
        return self.by_chance(_match(self.values, first, [second])) < _PROVEN

    def fits_hierarchy(self, match: Match, found: Sequence[Match], *, laid_out: bool) -> bool:
        own = set(match.parts)
        close = match.is_close if laid_out else match.gap == 0 or match.chance < BEYOND_CHANCE
        return close and all(
            own.isdisjoint(x.parts) or own >= set(x.parts) for x in found if x.total != self.order[-1]
        )

    def subtotals(self, known: Sequence[Match], *, proven: bool) -> list[Match]:
        """More sums, beside the known ones. Unless each is proven, they must nest as a hierarchy does."""
        found, free = list(known), np.zeros(len(self.sizes), dtype=bool)
        free[self.leaves(known)] = True
        for total in (k for k in self.order if free[k]):
            for parts, tries in self.candidates(total, free):
                if len(parts) < 2:
                    continue
                match, *twins = self.match(total, parts)
                match = replace(match, tries=tries or 1)
                if self.is_proven(match) or (
                    not proven and self.fits_hierarchy(match, found, laid_out=tries is None)
                ):
                    found += [match, *twins]
                    free[[x.total for x in (match, *twins)]] = False
                    break
                if proven and not match.gap and self.by_chance(match) < _SUSPECT:
                    self.suspects.setdefault(total, match)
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
            # Ten tries: refusing a file takes stronger proof than leaving out a group.
            if match.gap <= _UNPLACED and self.is_proven(replace(match, tries=10)):
                return top
        return None

    def leaves(self, found: Sequence[Match]) -> list[int]:
        totals = {x.total for x in found}
        return [k for k in self.order if k not in totals]

    def covers(self, found: Sequence[Match]) -> bool:
        """Whether nearly everything is part of some sum, as it is in a table with subtotals."""
        leaves, parts = self.leaves(found), {k for x in found for k in x.parts}
        return bool(
            sum(self.sizes[k] for k in leaves if k in parts) >= _COVERED * self.sizes[leaves].sum() > 0
        )


def find_sums(values: Array, labels: Sequence[Sequence[object]] = ()) -> Sums:
    """The rows of `values` (series by time, NaN where missing) that are sums of other rows. Each of `labels`
    gives every row a value, which a subtotal may share with its parts."""
    values = _in_units(values)
    sums = _sums(_Search(values, labels))
    # Where a total lacks times, another series may take its place: it was renamed.
    absent = np.isnan(values)
    for total in (x.total for x in sums.found):
        successors = (~absent & absent[total]).sum(axis=1) > (~absent & ~absent[total]).sum(axis=1)
        successors &= (absent & ~absent[total]).any(axis=1)
        successors[[x.total for x in sums.found]] = False
        if successors.any():
            values[[x.total for x in sums.found]] = np.nan
            later = find_sums(values, labels)
            found = sums.found + [x for x in later.found if successors[x.total]]
            doubted = sums.doubted + [x for x in later.doubted if successors[x.total]]
            totals = {x.total for x in found}
            return Sums(
                found, list({x.total: x for x in doubted if x.total not in totals}.values()), sums.overlap
            )
    return sums


def _sums(search: _Search) -> Sums:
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
            doubted = [x for x in rough if x not in found and x.chance * len(search.order) < _PROVEN]
            doubted += [x for k, x in search.suspects.items() if k not in {y.total for y in found + doubted}]
            doubted += [x for x in search.grand(search.leaves(found))[:1] if x.gap <= _ROUGH]
    # Where some subtotals were found and others not, the grand total still shows it.
    if search.order[-1] in search.leaves(found) and (top := search.overlap([])) is not None:
        return Sums([], [], top)
    leaves = search.leaves(found)
    twins = [(k, x) for k, x in search.twins.items() if k in leaves and x in leaves and search.is_twin(k, x)]
    doubted += [_match(search.values, k, [x]) for k, x in twins]
    return Sums(found, doubted, search.overlap(found))
