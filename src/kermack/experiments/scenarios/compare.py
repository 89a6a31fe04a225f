"""`compare`: two models, or two sets of values, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from kermack.experiments.scenarios.run import Scenarios, scenarios
from kermack.model.model import Model, require_model
from kermack.theory.analysis import Analysis, analyze


@dataclass(frozen=True)
class Comparison:
    """A baseline and an alternative, such as the same disease without and with treatment.

    A "force" is the relative reduction in a reproduction number. The term is from Ouaro and Ouédraogo's SEIS
    model with several latent stages.

    Attributes:
        baseline: The analysis of the first model.
        alternative: That of the second.
    """

    baseline: Analysis
    alternative: Analysis
    _options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def scenarios(self) -> Scenarios:
        """Peaks, infections, deaths and cases averted. Simulated on first use."""
        return scenarios(self.baseline.model, {"alternative": self.alternative.model}, **self._options)

    def _force(self, quantity: str) -> float | None:
        before, after = getattr(self.baseline, quantity), getattr(self.alternative, quantity)
        return None if not before or after is None else float(1 - after / before)

    def _critical_force(self, quantity: str) -> float | None:
        before = getattr(self.baseline, quantity)
        return float(1 - 1 / before) if before else None

    @property
    def treatment_force(self) -> float | None:
        """The share by which the alternative lowers R0."""
        return self._force("R0")

    @property
    def critical_treatment_force(self) -> float | None:
        """The force at which R0 falls to 1. It is negative if the baseline is already below 1."""
        return self._critical_force("R0")

    @property
    def relative_treatment_force(self) -> float | None:
        """The share by which the alternative lowers R1, in a growing population."""
        return self._force("R1")

    @property
    def critical_relative_treatment_force(self) -> float | None:
        """The relative force at which R1 falls to 1, so that the infected fraction fades."""
        return self._critical_force("R1")

    @property
    def notes(self) -> list[str]:
        """Why a force is missing, and what else a reader should know."""
        notes = []
        for force, quantity in (("treatment_force", "R0"), ("relative_treatment_force", "R1")):
            for side, analysis in (("baseline", self.baseline), ("alternative", self.alternative)):
                if getattr(self, force) is None and not getattr(analysis, quantity):
                    notes.append(
                        f"{force}: the {side} has no {quantity}: {analysis.reasons.get(quantity, 'it is 0')}."
                    )
                    break
        units = {self.baseline.model.time_unit, self.alternative.model.time_unit} - {""}
        return notes + (
            ["The models have different time units, so their rates do not compare."] if len(units) > 1 else []
        )

    def to_dict(self) -> dict[str, Any]:
        """Both analyses and the forces, in types that JSON holds."""
        sides = {"baseline": self.baseline.to_dict(), "alternative": self.alternative.to_dict()}
        return {**sides, **{name: getattr(self, name) for name in FORCES}, "notes": self.notes}


FORCES = (
    "treatment_force",
    "critical_treatment_force",
    "relative_treatment_force",
    "critical_relative_treatment_force",
)


def compare(
    baseline: Model, alternative: Model | Mapping[str, Any], times: ArrayLike | None = None, **options: Any
) -> Comparison:
    """Compare a model with another, or with itself under other values.

    Args:
        baseline: The first model.
        alternative: The second, or the values to change in the first.
        times: The times of the simulations in `Comparison.scenarios`.
        **options: The other options of `scenarios`.

    Returns:
        The two analyses, and how far the alternative lowers the thresholds.

    Examples:
        >>> model = kermack.load("sir").with_values(beta=0.5, gamma=0.25)
        >>> round(kermack.compare(model, {"beta": 0.4}).treatment_force, 6)
        0.2
    """
    require_model(baseline)
    other = baseline.with_values(alternative) if isinstance(alternative, Mapping) else alternative
    return Comparison(
        analyze(baseline), analyze(other), options if times is None else options | {"times": times}
    )
