"""`analyze`: everything that the flows imply, with a reason for each thing that they do not."""

from functools import cached_property
from typing import Any

from kermack.display import ShownInNotebook, WrittenAsTex
from kermack.errors import warn
from kermack.model.contacts import warn_of_transposed
from kermack.model.model import Model, require_model
from kermack.simulation.runtime.progress import ProgressBar
from kermack.theory.derivation import Derivation
from kermack.theory.findings import KEYS, Findings
from kermack.theory.proofs.statement import Statement
from kermack.theory.remarks import remarks_on
from kermack.theory.unavailable import value_or_none


class Analysis(Findings, ShownInNotebook, WrittenAsTex):
    """The theory of a model, as `analyze` returns it.

    Each finding is worked out on first use, so a number never waits for a formula. One that does not apply,
    or could not be established, is None.

    Attributes:
        model: The model.
        reasons: For each finding that has been asked for and is None, the reason in words.
        reason_codes: The same for programs: "imports", "start_too_large", "several_populations" or "other".
    """

    def __init__(self, model: Model, derivation: Derivation | None = None, prove: bool = False) -> None:
        super().__init__(model, derivation)
        self.derivation.prove |= prove
        self.derivation.exact = True

    def __reduce__(self) -> tuple[Any, ...]:
        """The findings travel. The derivation holds machine code, and is made again if it is needed."""
        found = {name: x for name, x in vars(self).items() if name in (*KEYS, "symbolic")}
        return (
            Analysis,
            (self.model, None, self.derivation.prove),
            found | {"reasons": dict(self.reasons), "reason_codes": dict(self.reason_codes)},
        )

    @cached_property
    def statements(self) -> list[Statement]:
        """The claims of a paper's analysis section, each with its argument and whether that is a proof."""
        from kermack.theory.proofs.statements import statements_of

        return statements_of(self)

    @property
    def remarks(self) -> list[str]:
        """What a reader should know about the results that are there."""
        return remarks_on(self)

    @property
    def notes(self) -> list[str]:
        """The remarks, and why each missing result is missing."""
        missing: dict[str, list[str]] = {}
        for key in KEYS:
            if getattr(self, key) is None:
                missing.setdefault(self.reasons[key], []).append(key)
        return [
            *self.remarks,
            *(f"{', '.join(keys)}: {reason.rstrip('.')}." for reason, keys in missing.items()),
        ]

    def to_dict(self) -> dict[str, Any]:
        """Every finding, in types that JSON holds."""
        results = {}
        with ProgressBar("Analysing", None) as bar:
            for key in KEYS:
                results[key] = getattr(self, key)
                if bar.due:
                    bar.update(len(results) / len(KEYS))
        if self.next_generation is not None:
            results["next_generation"] = self.next_generation.to_dict()
        if self.equilibria is not None:
            results["equilibria"] = [equilibrium.to_dict() for equilibrium in self.equilibria]
        return {"title": self.model.title, "time_unit": self.model.time_unit, **results, "notes": self.notes}

    def __repr__(self) -> str:
        shown = ("R0", "growth_rate", "minor_outbreak_probability", "R1", "R2")
        numbers = [f"{key}={getattr(self, key):.6g}" for key in shown if getattr(self, key) is not None]
        return f"<Analysis of {self.model.title!r}: {', '.join([*numbers, f'regime={self.regime!r}'])}>"


def analyze(model: Model, *, prove: bool = False) -> Analysis:
    """Derive thresholds, outbreak odds, equilibria and the regime from a model's flows.

    Args:
        model: Any model. It may be written as flows or as equations.
        prove: Lift the limits on the work that is spent on proofs, which may then take minutes.

    Returns:
        The findings, each worked out when it is first asked for.

    Examples:
        >>> analysis = kermack.analyze(kermack.load("sir").with_values(beta=0.5, gamma=0.25))
        >>> round(analysis.R0, 6), analysis.regime
        (2.0, 'outbreak')
    """
    require_model(model)
    analysis = Analysis(model, prove=prove)
    warn_of_doubts(analysis)
    return analysis


def warn_of_doubts(analysis: Analysis) -> None:
    warn_of_transposed(analysis.model)
    infection = value_or_none(lambda: analysis.derivation.infection)
    if infection is not None and infection.doubt:
        warn(f"{infection.doubt}.")
