"""Equilibria as users see them: with the eigenvalues that decide their stability."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kermack.model.operations import Array
from kermack.theory.balance import Balance, Face, echelon, null_space
from kermack.theory.graphs import Mask, components
from kermack.theory.unavailable import UnavailableError

Roots = NDArray[np.complex128]


@dataclass(frozen=True)
class Equilibrium:
    """A state at which the model, or its system of fractions, holds still."""

    #: "disease-free" or "endemic".
    kind: str
    #: "counts" or "fractions".
    scale: str
    #: Classes that go on accumulating are left out.
    state: dict[str, float]
    #: None where the linearisation cannot tell; `remark` then says why.
    stable: bool | None
    #: Rightmost first, without the zeros of conserved totals or of a family of equilibria.
    eigenvalues: tuple[complex, ...]
    #: Whether it is one of a continuum of equilibria.
    family: bool = False
    remark: str = ""
    vector: Array = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "scale": self.scale,
            "state": dict(self.state),
            "stable": self.stable,
            "eigenvalues": [[root.real, root.imag] for root in self.eigenvalues],
            "family": self.family,
        }


def describe(balance: Balance, state: Array, infected: Mask | None, *, settled: bool = False) -> Equilibrium:
    """If `settled`, the state came from a run, so its accumulating classes hold their final values."""
    values = _reported(balance, state, settled)
    kind = (
        "endemic"
        if state[balance.core if infected is None else infected & balance.core].any()
        else "disease-free"
    )
    try:
        roots, family = eigenvalues(balance, state, settled=settled)
    except UnavailableError as error:
        return Equilibrium(kind, balance.scale, values, None, (), remark=str(error), vector=state)
    rightmost = roots[0].real if roots.size else -np.inf
    decided = abs(rightmost) > 1e-12 * max(abs(roots).max(initial=0.0), 1e-2 * balance.dynamics.speed)
    remark = (
        ""
        if decided
        else "its rightmost eigenvalue has real part 0, so the linearisation does not decide its stability"
    )
    stable = bool(rightmost < 0) if decided else None
    return Equilibrium(kind, balance.scale, values, stable, tuple(map(complex, roots)), family, remark, state)


def eigenvalues(balance: Balance, state: Array, *, settled: bool = False) -> tuple[Roots, bool]:
    """The eigenvalues that matter, rightmost first, and whether the equilibrium is one of a family."""
    core, jacobian = balance.core, balance.jacobian(state)
    # Each conserved total determines one compartment, which is eliminated.
    laws, pivots = echelon(balance.laws[:, core], (state / balance.scales)[core])
    free = ~np.isin(np.arange(core.sum()), pivots)
    reduced = jacobian[np.ix_(free, free)] - jacobian[free][:, pivots] @ laws[:, free]
    # Block by block, repeated eigenvalues of a chain of stages keep all their digits.
    blocks = [np.linalg.eigvals(reduced[np.ix_(block, block)]) for block in components(reduced != 0)]
    roots: Roots = np.concatenate([np.zeros(0), *blocks]).astype(complex)
    neutral = _family_dimension(balance, state, jacobian) if settled else 0
    roots = roots[np.argsort(abs(roots), kind="stable")[neutral:]]
    return roots[np.lexsort((-roots.imag, -roots.real))], neutral > 0


def _family_dimension(balance: Balance, state: Array, jacobian: Array) -> int:
    """In how many independent directions other equilibria adjoin this one."""
    core, scales = balance.core, balance.scales[balance.core]
    matrix = np.vstack([jacobian, balance.laws[:, core]]) * scales
    sizes = abs(matrix).max(axis=1, keepdims=True, initial=0.0)
    directions = null_space(
        matrix / np.where(sizes > 1e-13 * balance.dynamics.speed * scales.min(initial=1.0), sizes, np.inf),
        1e-10,
    )
    count = 0
    # At a threshold there is a zero eigenvalue too, but no equilibrium a little way along its direction.
    for direction in echelon(directions.T, 1.0 * (state[core] == 0))[0]:
        moved = state.copy()
        moved[core] += 1e-3 * scales * direction / abs(direction).max()
        inflow, outflow = balance.flows(moved)
        if (abs(inflow - outflow) <= 1e-10 * (inflow + outflow))[core].all():
            count += 1
        elif (moved[core] >= 0).all() and ((moved != 0) == (state != 0))[core].all():
            found = Face(balance, core & (state != 0)).solve(moved, singular=True)
            count += found is not None and bool((abs(found - moved) < 1e-4 * balance.scales)[core].all())
    return count


def _reported(balance: Balance, state: Array, settled: bool) -> dict[str, float]:
    dynamics, known = balance.dynamics, balance.core.copy()
    state = state.copy()
    idle = ~known & (np.maximum(*balance.flows(state)) == 0) & (balance.population is None)
    if settled:
        known |= idle
    elif idle.any():
        # A class that no longer changes has a value if a conserved total fixes it.
        for law in echelon(balance.conserved(np.ones_like(known)), 1.0 * ~known)[0]:
            if (open_ := (law != 0) & ~balance.core).sum() == 1 and idle[open_].all():
                state[open_] = max(0.0, law @ (dynamics.start - state * balance.core) / law[open_][0])
                known |= open_
    return dict(zip(dynamics.named(known), state[known].tolist(), strict=True))
