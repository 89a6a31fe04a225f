"""Formulas that the observations fix, though they do not fix the unknowns in them.

A product of powers is fixed if the same sum of its factors' logarithmic gradients has no part along the
unseen directions, at every point. That is linear in the exponents.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.inference.identifiability.points import values_and_gradients
from kermack.inference.identifiability.rank import PLAUSIBLE, Directions
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ONE, Expr, call, names_in, symbol, total
from kermack.model.expressions.printing import to_text
from kermack.model.value_sets import Varying

#: Beyond so many pairs of unknowns, their sums are not tried.
_MOST_PAIRS = 2000
#: The last searches, which are the dearest, take only so many atoms.
_MOST_ATOMS = 30
#: Exponents are whole multiples of one over this.
_DENOMINATOR = 60
_Powers = dict[Expr, int]


def _formula(powers: _Powers) -> Expr:
    """Mostly above the bar. A product of exponentials is written as the sum in its exponent."""
    sign = 1 if (sum(np.sign(list(powers.values()))) or next(iter(powers.values()))) > 0 else -1
    above, below = ({x: abs(n) for x, n in powers.items() if n * side > 0} for side in (sign, -sign))
    if all(x.op == "exp" for x in powers):
        return total(
            [*(n * x.args[0] for x, n in above.items()), *(-(n * x.args[0]) for x, n in below.items())]
        )
    top, bottom = (
        functools.reduce(Expr.__mul__, (call("pow", x, n) for x, n in side.items()), ONE)
        for side in (above, below)
    )
    return top / bottom


class _Search:
    def __init__(self, varying: Varying, points: Sequence[Directions]) -> None:
        self._varying, self._points = varying, points
        #: For each atom, the gradient of its logarithm, over (point, unknown).
        self._slopes: dict[Expr, Array] = {}

    def gradients(self, formulas: Sequence[Expr]) -> tuple[Array, Array]:
        return values_and_gradients(self._varying, formulas, np.array([x.found.values for x in self._points]))

    def _usable(self, atoms: Sequence[Expr]) -> list[Expr]:
        fresh = [x for x in atoms if x not in self._slopes]
        values, gradients = self.gradients(fresh)
        with np.errstate(all="ignore"):
            self._slopes |= zip(fresh, gradients / values[..., None], strict=True)
        return [x for x in atoms if np.isfinite(self._slopes[x]).all() and self._slopes[x].any()]

    def _fixed(self, powers: _Powers) -> bool:
        slopes = np.sum([n * self._slopes[x] for x, n in powers.items()], axis=0)
        return all(x.freedom(y[None])[0] < PLAUSIBLE for x, y in zip(self._points, slopes, strict=True))

    def products(self, growing: Sequence[Expr], single: Sequence[Expr] = ()) -> Iterator[Expr]:
        """Each atom is written, if it can be, in earlier `growing` ones. The last point takes no part in
        finding the exponents, so that it tests them."""
        basis: list[Expr] = []
        size = sum(x.unseen.shape[1] for x in self._points[:-1])
        matrix, inverse = np.zeros((size, 0)), np.zeros((0, size))
        for atom in self._usable(list(dict.fromkeys([*growing, *single]))):
            if self._fixed({atom: 1}):
                yield _formula({atom: 1})
                continue
            column = np.concatenate(
                [y @ x.unseen for x, y in zip(self._points[:-1], self._slopes[atom], strict=False)]
            )
            exponents = inverse @ column
            missed = np.linalg.norm(matrix @ exponents - column) / (np.linalg.norm(column) + 1e-300)
            ratios = np.round(exponents * _DENOMINATOR)
            if (
                missed < 1e-3
                and (abs(exponents * _DENOMINATOR - ratios) < 0.2).all()
                and (abs(exponents) < 25).all()
            ):
                whole = [*(-int(x) for x in ratios), _DENOMINATOR]
                shared = math.gcd(*whole)
                powers = {x: n // shared for x, n in zip([*basis, atom], whole, strict=True) if n}
                if self._fixed(powers):
                    yield _formula(powers)
                    continue
            if missed > 1e-5 and atom in growing:
                basis, matrix = [*basis, atom], np.column_stack([matrix, column])
                sizes = np.linalg.norm(matrix, axis=0)
                inverse = np.linalg.pinv(matrix / sizes) / sizes[:, None]


def independent(gradients: Array) -> list[int]:
    """The rows that are no sum of earlier ones."""
    basis, kept = np.zeros((0, gradients.shape[1])), []
    for k, row in enumerate(gradients):
        rest = row - basis.T @ (basis @ row)
        rest -= basis.T @ (basis @ rest)
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(row):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            kept.append(k)
    return kept


def combinations(
    varying: Varying, points: Sequence[Directions], fixed: list[str], free: list[str], atoms: list[Expr]
) -> list[str]:
    """The shortest that are found, of which none follows from the others and the `fixed` unknowns."""
    search, known, names = _Search(varying, points), [*map(symbol, fixed)], [*map(symbol, free)]
    atoms = [x for x in atoms if not set(free).isdisjoint(names_in(x))]
    growths = [call("exp", x) for x in names]

    def rounds() -> Iterator[list[Expr]]:
        yield [*search.products(names, atoms), *search.products(growths), *search.products([*names, *atoms])]
        pairs = [*itertools.combinations(names, 2), *itertools.product(names, [*known, ONE])][:_MOST_PAIRS]
        sums = [
            z
            for x, y in pairs
            for z in (x + y, x - y if evaluate([x - y], varying.model.values)[0] > 0 else y - x)
        ]
        yield [*search.products([*names, *growths]), *search.products(names, sums)]
        yield [*search.products([*atoms, *names], sums)]
        yield [*search.products([*names, *sums[: min(len(names) * (len(names) - 1), _MOST_ATOMS)]])]
        yield [x for atom in atoms[:_MOST_ATOMS] for x in search.products([*names, atom], atoms)]

    chosen: list[Expr] = []
    for found in rounds():
        ranked = sorted(
            dict.fromkeys([*chosen, *found]), key=lambda x: (len(names_in(x)), to_text(x).count(" "))
        )
        kept = independent(search.gradients([*known, *ranked])[1][:, 0] * points[0].found.scales)
        chosen = [ranked[k - len(known)] for k in kept[: points[0].rank] if k >= len(known)]
        if len(kept) >= points[0].rank:
            break
    return [to_text(x) for x in chosen]
