"""Equilibria as users see them: with the eigenvalues that decide their stability."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kermack.arrays import Array, Mask
from kermack.theory.equilibria.characteristic_roots import DelayedSystem, Roots, rightmost_first
from kermack.theory.equilibria.equations import BoundaryFace, EquilibriumEquations, echelon, null_space
from kermack.theory.numerics.graphs import components
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


@dataclass(frozen=True)
class Equilibrium:
    """A state at which the model, or its system of fractions, holds still.

    Attributes:
        kind: "disease-free" or "endemic".
        scale: "counts" or "fractions".
        state: The value of each compartment. Classes that go on accumulating are left out.
        stable: None where the linearisation cannot tell.
        eigenvalues: Rightmost first, without the zeros of conserved totals or of a family of equilibria.
        family: Whether it is one of a continuum of equilibria.
        remark: Why `stable` is None, if it is.
        vector: The state as the solver holds it, with each stage of a stay apart.
    """

    kind: str
    scale: str
    state: dict[str, float]
    stable: bool | None
    eigenvalues: tuple[complex, ...]
    family: bool = False
    remark: str = ""
    vector: Array = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds. An eigenvalue is a pair of its real and imaginary parts."""
        return {
            "kind": self.kind,
            "scale": self.scale,
            "state": dict(self.state),
            "stable": self.stable,
            "eigenvalues": [[root.real, root.imag] for root in self.eigenvalues],
            "family": self.family,
        }


@dataclass(frozen=True)
class Equilibria:
    found: tuple[Equilibrium, ...]
    caveat: str
    #: True if the list is proved complete, and False if a continuum is proved.
    complete: bool | None = None
    #: Why it is neither.
    reason: str = "only a numerical search was made"

    def ordered(self, equations: EquilibriumEquations, first: Equilibrium | None) -> "Equilibria":
        """After the `first`, those without the disease, and then the others by their numbers infected."""
        counted = equations.core if equations.infected is None else equations.infected

        def place(x: Equilibrium) -> tuple[bool, bool, float]:
            return x is not first, x.kind == "endemic", (x.vector / equations.scales)[counted].sum()

        return replace(self, found=tuple(sorted(self.found, key=place)))


def describe(
    equations: EquilibriumEquations, state: Array, infected: Mask | None, *, settled: bool = False
) -> Equilibrium:
    """If `settled`, the state came from a run, so its accumulating classes hold their final values."""
    values = _reported(equations, state, settled)
    kind = (
        "endemic"
        if state[equations.core if infected is None else infected & equations.core].any()
        else "disease-free"
    )
    try:
        roots, family = eigenvalues(equations, state, settled=settled)
    except UnavailableError as error:
        return Equilibrium(kind, equations.scale, values, None, (), remark=str(error), vector=state)
    rightmost = roots[0].real if roots.size else -np.inf
    decided = abs(rightmost) > 1e-12 * max(abs(roots).max(initial=0.0), 1e-2 * equations.dynamics.speed)
    remark = (
        ""
        if decided
        else "its rightmost eigenvalue has real part 0, so the linearisation does not decide its stability"
    )
    stable = bool(rightmost < 0) if decided else None
    return Equilibrium(
        kind, equations.scale, values, stable, tuple(map(complex, roots)), family, remark, state
    )


def eigenvalues(
    equations: EquilibriumEquations, state: Array, *, settled: bool = False
) -> tuple[Roots, bool]:
    """The eigenvalues that matter, rightmost first, and whether the equilibrium is one of a family."""
    core, jacobian = equations.core, equations.jacobian(state)
    if equations.dynamics.delay_noise.delayed:
        roots = delayed_roots(equations.dynamics, state, core, equations.laws, equations.population)
    else:
        reduced = _eliminated(jacobian, equations.laws[:, core], (state / equations.scales)[core])[0]
        # Block by block, repeated eigenvalues of a chain of stages keep all their digits.
        blocks = [np.linalg.eigvals(reduced[np.ix_(block, block)]) for block in components(reduced != 0)]
        roots = np.concatenate([np.zeros(0), *blocks]).astype(complex)
    neutral = _family_dimension(equations, state, jacobian) if settled else 0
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


def _family_dimension(equations: EquilibriumEquations, state: Array, jacobian: Array) -> int:
    """In how many independent directions other equilibria adjoin this one."""
    core, scales = equations.core, equations.scales[equations.core]
    matrix = np.vstack([jacobian, equations.laws[:, core]]) * scales
    sizes = abs(matrix).max(axis=1, keepdims=True, initial=0.0)
    directions = null_space(
        matrix / np.where(sizes > 1e-13 * equations.dynamics.speed * scales.min(initial=1.0), sizes, np.inf),
        1e-10,
    )
    count = 0
    # At a threshold there is a zero eigenvalue too, but no equilibrium a little way along its direction.
    for direction in echelon(directions.T, 1.0 * (state[core] == 0))[0]:
        moved = state.copy()
        moved[core] += 1e-3 * scales * direction / abs(direction).max()
        inflow, outflow = equations.flows(moved)
        if (abs(inflow - outflow) <= 1e-10 * (inflow + outflow))[core].all():
            count += 1
        elif (moved >= 0)[core & ~equations.signed].all() and ((moved != 0) == (state != 0))[core].all():
            found = BoundaryFace(equations, core & (state != 0)).solve(moved, singular=True)
            count += found is not None and bool((abs(found - moved) < 1e-4 * equations.scales)[core].all())
    return count


def _reported(equations: EquilibriumEquations, state: Array, settled: bool) -> dict[str, float]:
    dynamics, known = equations.dynamics, equations.core.copy()
    state = state.copy()
    idle = ~known & (np.maximum(*equations.flows(state)) == 0) & (equations.population is None)
    if settled:
        known |= idle
    elif idle.any():
        # A class that no longer changes has a value if a conserved total fixes it.
        for law in echelon(equations.conserved(np.ones_like(known)), 1.0 * ~known)[0]:
            if (open_ := (law != 0) & ~equations.core).sum() == 1 and idle[open_].all():
                state[open_] = max(0.0, law @ (dynamics.start - state * equations.core) / law[open_][0])
                known |= open_
    return dynamics.by_name(known, state)
