"""What a certificate of an endemic equilibrium says.

A *form* is a polynomial in the states that has positive coefficients or a Volterra term, which keeps it
positive. Its *ratio* is its value over that at the equilibrium.
 With g(z) = z - 1 - log z, the certificate is an identity V' + (the losses) = 0.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flint import fmpq, fmpq_mpoly

from kermack.theory.algebra.ratio import Ratio

#: Pairs of the position of a form and a whole number.
Pairs = tuple[tuple[int, int], ...]


class Kind(enum.Enum):
    #: A part of V: F - F* - F* log(F / F*), for the form F in `line`.
    VOLTERRA = enum.auto()
    #: A part of V: (F - F*)^2 / 2.
    QUADRATIC = enum.auto()
    #: A loss: g of the product of ratios in `powers`.
    MEAN = enum.auto()
    #: A loss: that product, times the square of the weighted sum over `line` of F - F*.
    SQUARE = enum.auto()
    #: The same, with F / F* - 1 in place of F - F*.
    RELATIVE_SQUARE = enum.auto()


class Term(NamedTuple):
    kind: Kind
    line: Pairs = ()
    powers: Pairs = ()

    @property
    def is_loss(self) -> bool:
        return self.kind not in (Kind.VOLTERRA, Kind.QUADRATIC)


class Total(NamedTuple):
    """A weighted sum of the states that is held at its value at the equilibrium."""

    weights: tuple[fmpq, ...]
    #: The state that is written in terms of the others.
    eliminated: int


@dataclass(frozen=True)
class Certificate:
    totals: Sequence[Total]
    forms: Sequence[fmpq_mpoly]
    weights: dict[Term, Ratio]
