"""The records of a proof. A search writes them, and `checker` trusts nothing in them."""

from __future__ import annotations

from dataclasses import dataclass

from kermack.theory.algebra.ratio import Ratio

Matrix = tuple[tuple[Ratio, ...], ...]


@dataclass(frozen=True)
class Term:
    """A constant that is not negative, times inequalities of the region, over positive polynomials."""

    coefficient: Ratio
    factors: tuple[Ratio, ...] = ()
    divisors: tuple[Ratio, ...] = ()


#: Terms that add up to a function, which is therefore not negative.
Sign = tuple[Term, ...]


@dataclass(frozen=True)
class Region:
    """Where the affine functions `laws` are 0, and `walls` and `bounds` are at least 0.

    The laws and walls make the domain, which no solution leaves. There the bounds g obey g' >= M g for a
    stable matrix M that is not negative off its diagonal, so the region is invariant and attracts the domain.
    """

    laws: tuple[Ratio, ...]
    #: The states themselves come first.
    walls: tuple[Ratio, ...]
    #: The derivative of each wall where that wall is 0.
    inward: tuple[Sign, ...]
    bounds: tuple[Ratio, ...]
    matrix: Matrix
    #: Each row of g' - M g.
    pulls: tuple[Sign, ...]
    #: The order in which equalities eliminate the states. No conclusion depends on it.
    order: tuple[int, ...]


# LaSalle's condition is a tree of steps. Each finds more functions that are 0 all along any solution that is
# bounded for all times, past and future. It ends, with None, where only the equilibrium is left.


@dataclass(frozen=True)
class Descent:
    """Minus the derivative of `function` is `sign`, so each of its terms is 0."""

    function: Ratio
    sign: Sign
    then: Step


@dataclass(frozen=True)
class Held:
    """`function` stays 0, so its derivative, which is `sign`, does too."""

    function: Ratio
    sign: Sign
    then: Step


@dataclass(frozen=True)
class Split:
    """A product stays 0. Solutions are analytic, so one factor stays 0: a case for each."""

    product: tuple[Ratio, ...]
    cases: tuple[tuple[Ratio, Step], ...]


@dataclass(frozen=True)
class Decay:
    """The affine `functions` obey y' = M y with a stable M, so they are 0."""

    functions: tuple[Ratio, ...]
    matrix: Matrix
    then: Step


Step = Descent | Held | Split | Decay | None


@dataclass(frozen=True)
class Block:
    """Infected states that all lead to one another, with weights w for which w J = (0, ..., 0, -slack)."""

    states: tuple[int, ...]
    weights: tuple[Ratio, ...]
    slack: Ratio


@dataclass(frozen=True)
class FreeCertificate:
    """That the disease-free state is globally asymptotically stable."""

    equilibrium: tuple[Ratio, ...]
    region: Region
    blocks: tuple[Block, ...]
    #: Its first step holds the Lyapunov function.
    descent: Descent
    #: The positions in the ring of the parameters that are taken to be below 1.
    shares: tuple[int, ...] = ()
