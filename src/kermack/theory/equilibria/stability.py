"""Equilibria as users see them: with the eigenvalues that decide their stability."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.arrays import Array, Mask
from kermack.theory.equilibria.characteristic_roots import DelayedSystem, Roots, rightmost_first
from kermack.theory.equilibria.equations import Balance, Face, echelon, null_space
from kermack.theory.numerics.graphs import components
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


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
    if balance.dynamics.variation.delayed:
        roots = delayed_roots(balance.dynamics, state, core, balance.laws, balance.population)
    else:
        reduced = _eliminated(jacobian, balance.laws[:, core], (state / balance.scales)[core])[0]
        # Block by block, repeated eigenvalues of a chain of stages keep all their digits.
        blocks = [np.linalg.eigvals(reduced[np.ix_(block, block)]) for block in components(reduced != 0)]
        roots = np.concatenate([np.zeros(0), *blocks]).astype(complex)
    neutral = _family_dimension(balance, state, jacobian) if settled else 0
    roots = roots[np.argsort(abs(roots), kind="stable")[neutral:]]
    return rightmost_first(roots), neutral > 0


def _eliminated(jacobian: Array, laws: Array, preference: Array) -> tuple[Array, Mask]:
    """Each conserved total determines one unknown. Gives the Jacobian of the others, and which they are."""
    laws, pivots = echelon(laws, preference)
    free = ~np.isin(np.arange(len(jacobian)), pivots)
    return jacobian[np.ix_(free, free)] - jacobian[free][:, pivots] @ laws[:, free], free


def delayed_roots(
    dynamics: Dynamics, state: Array, among: Mask, laws: Array, population: Mask | None = None
) -> Roots:
    """The rightmost characteristic roots of the states `among`; of their fractions, given a `population`."""
    size = among.sum()

    def reduce(matrix: Array) -> tuple[Array, Mask]:
        if population is not None:
            # Only the direction of growth itself is removed, by Wielandt's deflation.
            ray = np.append(
                state[among], np.linalg.solve(matrix[size:, size:], -matrix[size:, :size] @ state[among])
            )
            matrix = matrix - np.outer(ray, matrix[:size][population[among]].sum(axis=0))
        # What a total loses to a delay is in the pipes, and counts.
        leak = laws[:, among] @ matrix[:size, size:]
        leak[abs(leak) <= 1e-12 * abs(laws[:, among]) @ abs(matrix[:size, size:])] = 0.0
        in_transit = np.linalg.solve(matrix[size:, size:].T, -leak.T).T
        preference = np.append(abs(state / dynamics.scales)[among], np.full(len(matrix) - size, -1.0))
        return _eliminated(matrix, np.hstack([laws[:, among], in_transit]), preference)

    return DelayedSystem(dynamics, state, among, dynamics.growth or 0.0, relative=True).roots(reduce)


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
        elif (moved >= 0)[core & ~balance.signed].all() and ((moved != 0) == (state != 0))[core].all():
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
    return dynamics.by_name(known, state)
