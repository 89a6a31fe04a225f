"""The points and the branches of a bifurcation diagram."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from kermack.arrays import Array, Mask
from kermack.theory.equilibria.characteristic_roots import Roots


@dataclass(frozen=True)
class BifurcationPoint:
    """A value of the parameter at which equilibria or periodic orbits meet, or change their stability.

    Attributes:
        kind: "transcritical", "fold", "hopf" or "host-extinction"; for orbits also "period-doubling" or
            "torus".
        value: The value of the parameter.
        state: The equilibrium there, or the orbit at the start of a period.
        frequency: The angular frequency of the oscillation that is born, if one is.
        R0: The basic reproduction number there, if the model has one.
        criticality: At a Hopf point or a period doubling, "supercritical" if the new oscillation grows from
            nothing on the side where the old state is unstable, and "subcritical" if it lies on the other.
        lyapunov_coefficient: At a Hopf point, the first one, for an eigenvector of length 1.
        multiple: For an orbit, the number of periods after which it repeats.
        multipliers: For an orbit, its Floquet multipliers, largest first.
        remark: Why `criticality` is None, where it would apply.
    """

    kind: str
    value: float
    state: dict[str, float]
    frequency: float | None = None
    R0: float | None = None
    criticality: str | None = None
    lyapunov_coefficient: float | None = field(default=None, repr=False)
    multiple: int | None = field(default=None, repr=False)
    multipliers: tuple[complex, ...] = field(default=(), repr=False)
    remark: str = field(default="", repr=False)

    @property
    def period(self) -> float | None:
        """The period of that oscillation."""
        return None if self.frequency is None else 2 * np.pi / self.frequency

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds. A multiplier is a pair of its real and imaginary parts."""
        return asdict(self) | {
            "period": self.period,
            "multipliers": [[x.real, x.imag] for x in self.multipliers],
        }


@dataclass(frozen=True)
class Branch:
    """A curve of equilibria, or of periodic orbits.

    Attributes:
        kind: "disease-free" or "endemic".
        values: The parameter at each point of the curve.
        states: Each compartment at those points; for orbits, at the start of a period.
        stable: Whether each point is stable.
        multiple: For orbits, the number of periods after which they repeat.
        phases: For orbits, each compartment at the start of each of those periods, over (point, period).
        multipliers: For orbits, the Floquet multiplier of the largest size at each point.
    """

    kind: str
    values: Array = field(repr=False)
    states: dict[str, Array] = field(repr=False)
    stable: Mask = field(repr=False)
    multiple: int | None = None
    phases: dict[str, Array] | None = field(default=None, repr=False)
    multipliers: Roots | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds. A multiplier is a pair of its real and imaginary parts."""
        found = {"kind": self.kind, "values": self.values.tolist(), "stable": self.stable.tolist()}
        found["states"] = {name: x.tolist() for name, x in self.states.items()}
        if self.phases is not None and self.multipliers is not None:
            found["multiple"], found["phases"] = (
                self.multiple,
                {x: y.tolist() for x, y in self.phases.items()},
            )
            found["multipliers"] = [[x.real, x.imag] for x in self.multipliers.tolist()]
        return found
