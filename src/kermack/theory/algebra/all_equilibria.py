"""Every equilibrium of a model with rational rates, and the numerical search corrected by that list."""

from dataclasses import replace

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import listing
from kermack.theory.algebra.elimination import Budget, Elimination
from kermack.theory.algebra.faces import Face, FaceEquations
from kermack.theory.algebra.rational_system import RationalSystem
from kermack.theory.algebra.real_solutions import Point, Solutions, real_solutions
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.equilibria.stability import Equilibria, Equilibrium, describe
from kermack.theory.unavailable import UnavailableError

#: Without `prove`, and with it.
MOST_WORK = (80_000, 100_000_000)
#: Two states are the same within this relative difference. Values below this share of the population are
#: compared by their absolute difference instead, since a double root keeps only half its digits.
_SAME, _TRACE = 1e-4, 1e-3
_GHOST = (
    "the values are within rounding of a bifurcation. A state at which a run all but stops is left out, "
    "since it is no equilibrium in exact arithmetic"
)


class AllEquilibria:
    """Those with the start's totals at which nothing is negative but the variables that may be."""

    def __init__(self, system: RationalSystem) -> None:
        self.system, self.equations = system, FaceEquations(system, system.numeric)
        elimination = Elimination(Budget(MOST_WORK[system.prove], system.prove))
        #: No other face holds an equilibrium.
        self.faces: dict[Face, Solutions] = {
            face: real_solutions(elimination, self.equations.case(elimination, face), self.equations.ring)
            for face in list(self.equations.faces(elimination.budget))
        }
        self.continua = [face for face, x in self.faces.items() if x.continua]
        self.undecided = [face for face, x in self.faces.items() if x.undecided and not x.continua]
        if self.undecided and not self.continua:
            raise UnavailableError(
                "the equations leave an unknown free, and it was not decided whether that gives a continuum"
            )

    def is_endemic(self, face: Face) -> bool:
        return not face.isdisjoint(self.system.infected) if self.system.infected else bool(face)

    @property
    def endemic_known(self) -> bool:
        """Whether the endemic equilibria are finitely many, and all found."""
        return not any(map(self.is_endemic, self.continua + self.undecided))

    @property
    def endemic_count(self) -> int:
        return sum(len(x.points) for face, x in self.faces.items() if self.is_endemic(face))

    def absent(self, face: Face) -> list[str]:
        """The compartments that are empty on a face, as users know them."""
        dynamics = self.system.dynamics
        occupied = dynamics.named(self.vector(dict.fromkeys(face, 1.0)) != 0)
        return [name for name in dynamics.named(dynamics.core) if name not in occupied]

    def vector(self, point: Point) -> Array:
        core = self.system.dynamics.core
        state = np.zeros(len(core))
        state[core] = [point.get(k, 0.0) for k in range(len(self.system.names))]
        return state

    def _continuum_note(self) -> str:
        absent = self.absent(max(self.continua, key=len))
        where = f" without {listing(absent, 6)}" if absent else ""
        rest = (
            "others may have been missed"
            if not self.endemic_known
            else "every endemic one is listed"
            if self.endemic_count
            else "none is endemic"
        )
        return f"it is proved that there is a continuum of them{where}, which no list can hold; {rest}"

    def corrected(self, search: Equilibria, equations: EquilibriumEquations) -> Equilibria:
        """With what the search missed. And without what rounding made up beside a bifurcation."""
        if len(equations.laws) != len(self.system.numeric.laws):
            raise UnavailableError("a total is conserved to within rounding, but not exactly")
        if not self.endemic_known:
            return replace(search, caveat=self._continuum_note(), complete=False)
        states = [
            self.vector(point)
            for face, x in self.faces.items()
            for point in x.points
            if self.is_endemic(face) or not self.continua
        ]
        found, missing = [], dict(enumerate(states))
        notes = [self._continuum_note()] if self.continua else []
        for x in search.found:
            free = x.kind != "endemic"
            gaps = {k: _gap(x.vector, y, equations, equations.signed | free) for k, y in missing.items()}
            if free and self.continua:
                found.append(x)  # the member that the start leads to
            elif (gap := min(gaps.values(), default=1.0)) < _SAME:
                state = missing.pop(min(gaps, key=gaps.__getitem__))
                found.append(x if free or gap < 1e-9 else describe(equations, state, equations.infected))
            elif not self._is_blurred(x.vector, states, equations):
                if not _is_degenerate(x, equations):
                    doubt = (
                        f"the numerical search found a state ({x.kind}) that is not an equilibrium in exact "
                        "arithmetic, so the list and the regime are in doubt"
                    )
                    return replace(search, caveat=doubt, reason=doubt)
                notes.append(_GHOST)
        found += [describe(equations, state, equations.infected) for state in missing.values()]
        return Equilibria(tuple(found), "; ".join(dict.fromkeys(notes)), not self.continua)

    def _is_blurred(self, state: Array, states: list[Array], equations: EquilibriumEquations) -> bool:
        """At a threshold the search may find a state many times over, with rounding errors for its zeros."""
        counted = equations.core if equations.infected is None else equations.infected
        if self.continua and (abs(state) < _SAME * _TRACE * equations.scales)[counted].all():
            return True
        return any(_gap(state, x, equations, equations.core) < _SAME for x in states)


def _is_degenerate(found: Equilibrium, equations: EquilibriumEquations) -> bool:
    """Whether an eigenvalue is all but 0, next to the rates per head."""
    occupied = equations.core & (found.vector != 0)
    rates = equations.dynamics.turnover(found.vector)[occupied] / abs(found.vector[occupied])
    return found.stable is None or any(abs(x) < _SAME * rates.max(initial=0.0) for x in found.eigenvalues)


def _gap(one: Array, other: Array, equations: EquilibriumEquations, blurred: Mask) -> float:
    """The largest relative difference. In the `blurred` compartments, a mere trace counts as 0."""
    sizes = np.maximum(abs(one), abs(other)) + _TRACE * equations.scales * blurred
    return float((abs(one - other) / np.where(sizes > 0, sizes, 1.0))[equations.core].max())
