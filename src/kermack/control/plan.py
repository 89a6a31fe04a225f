"""What `optimize` gives."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from kermack.display import ShownInNotebook, WrittenAsTex
from kermack.model.model import Model

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Requirement:
    """How a plan stands to one `require`.

    Attributes:
        text: The requirement, as it was written.
        value: The side that the plan changes, where it comes nearest to the other.
        limit: The other side there.
        time: When that is, for a requirement that holds at all times; otherwise None.
        binds: Whether the plan is held back by it.
        worth: How much the objective would gain for each unit by which the limit is eased (its shadow price).
        baseline: The `value` without the plan.
        holds: Given a fit, the share of its draws in which the requirement holds; otherwise None.
        holds_in_runs: The share of random runs in which it holds, if any were made.
    """

    text: str
    value: float
    limit: float
    time: float | None
    binds: bool
    worth: float
    baseline: float
    holds: float | None = None
    holds_in_runs: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Plan(ShownInNotebook, WrittenAsTex):
    """The best decisions that were found. Its numbers are those of an accurate run of `model`.

    Attributes:
        objective: The value of what `minimize` or `maximize` names. Given a fit, its mean over the draws.
        baseline_objective: The same at the declared values.
        controls: Each control over time. It holds its value from one time to the next.
        values: What was chosen, element by element.
        outcomes: For each measure in the problem, such as `peak(I)`, its value under the `plan` and the
            `baseline`.
        requirements: How each `require` stands.
        model: A plain model with the plan written in.
        baseline_model: The model that was optimised.
        error: The estimate of how much a finer grid of times would gain.
        local_optima: The objective that each start led to on the first, coarse grid, the best first.
        converged: False if the search stopped short, or the accurate run disagrees with it.
        settings: The options that repeat the search.
        warnings: Every reason to doubt the result.
        notes: What else a reader should know.
    """

    objective: float
    baseline_objective: float
    controls: "xr.Dataset"
    values: dict[str, float]
    outcomes: dict[str, dict[str, float]]
    requirements: list[Requirement]
    model: Model
    baseline_model: Model
    error: float
    local_optima: list[float]
    converged: bool
    settings: dict[str, Any]
    warnings: list[str]
    notes: list[str]
    #: For each control, the times at which it changes and its values from then on.
    _changes: dict[str, dict[str, list[float]]]

    def to_dict(self) -> dict[str, Any]:
        """All but the models, for JSON. Each control has the times at which it changes, and its values."""
        plain = (
            "objective",
            "baseline_objective",
            "values",
            "outcomes",
            "error",
            "local_optima",
            "converged",
        )
        return {
            "title": self.model.title,
            "aim": self.baseline_model.structure.problem.aim,
            **{x: getattr(self, x) for x in plain},
            "controls": self._changes,
            "requirements": [asdict(x) for x in self.requirements],
            **{x: getattr(self, x) for x in ("settings", "warnings", "notes")},
        }

    def __repr__(self) -> str:
        parts = [f"objective {self.objective:.6g} (baseline {self.baseline_objective:.6g})"]
        parts += [f"{name}={x:.6g}" for name, x in list(self.values.items())[:6]]
        parts += [f"{x.text} binds" for x in self.requirements if x.binds][:4]
        parts += [f"{len(self.warnings)} warning{'s' * (len(self.warnings) > 1)}"] * bool(self.warnings)
        return f"<Plan for {self.model.title!r}: {', '.join(parts)}>"
