"""`tradeoff`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.control.optimizing import given_model, optimize
from kermack.control.plan import Plan
from kermack.errors import KermackError, held_warnings, listing, recorded_warnings, warn
from kermack.inference.result import Fit
from kermack.model.model import Model
from kermack.model.settings import element_values, settable_name
from kermack.simulation.runtime.progress import ProgressBar
from kermack.validation import finite_number

if TYPE_CHECKING:
    import xarray as xr

MOST_VALUES = 1000
_RESERVED = (
    *("objective", "baseline_objective", "converged", "reason", "time"),
    *("outcome", "measure", "chosen", "choice", "worth", "requirement"),
)


def tradeoff(subject: Model | Fit, values: Mapping[str, ArrayLike], **options: Any) -> "xr.Dataset":
    """Find the best plan at each value of one parameter, such as a budget or a weight.

    Args:
        subject: A model with `minimize` or `maximize`, or a fit of one.
        values: The parameter and its values, as in `{"budget": [0, 5, 10]}`.
        **options: Those of `optimize`.

    Returns:
        A Dataset over the parameter: the `objective` and `baseline_objective`; the `outcome` of each
        `measure`; what was `chosen` for each `choice`; the `worth` of easing each `requirement`; whether the
        search `converged`; and each control over `time`. Where there is no plan, these are NaN and `reason`
        says why. A name of the model that is one of these gets "_" at its end. `attrs["warnings"]` has the
        warnings of all the searches.

    Raises:
        KermackError: If there is a plan at none of the values.

    Examples:
        >>> text = "variables x = 1\\nparameters u = 0, budget = 1\\nx' = -u * x\\nrun 0 to 1\\n"
        >>> text += "choose u in 0..5\\nminimize final(x)\\nrequire u <= budget"
        >>> curve = kermack.tradeoff(kermack.parse(text), {"budget": [1, 2]})
        >>> curve["objective"].values.round(3).tolist()
        [0.368, 0.135]
    """
    fit = subject if isinstance(subject, Fit) else None
    model = given_model(subject, options.pop("model", None))
    name, points = checked_values(model, values, fit)
    plans: list[Plan | None] = []
    reasons: list[str] = []
    doubts: dict[str, list[str]] = {}
    with ProgressBar("Optimising", options.pop("progress", None)) as bar:
        for point in points:
            with held_warnings() as held:
                try:
                    own = model.with_values({name: point})
                    plans.append(optimize(fit or own, model=own if fit else None, progress=False, **options))
                    reasons.append("")
                except KermackError as error:
                    plans.append(None)
                    reasons.append(str(error))
                    held.append(f"there is no plan: {error}")
            for message in dict.fromkeys(held):
                doubts.setdefault(message, []).append(f"{point:g}")
            if bar.due:
                bar.update(len(plans) / len(points))
    if not any(plans):
        where = f"no value of {name} has a plan. At {points[-1]:g}, " * (len(set(reasons)) > 1)
        raise KermackError(where + reasons[-1])
    with recorded_warnings() as messages:
        for message, at in doubts.items():
            warn(f"at {name} = {listing(at)}, " * (len(at) < len(points)) + message)
    return _dataset(name, points, plans, reasons).assign_attrs(
        title=model.title, aim=model.structure.problem.aim, parameter=name, warnings="\n".join(messages)
    )


def checked_values(model: Model, values: Mapping[str, Any], fit: Fit | None) -> tuple[str, list[float]]:
    """The parameter, and its values in rising order."""
    if not isinstance(values, Mapping) or len(values) != 1:
        raise KermackError('a trade-off takes one parameter with its values, such as {"budget": [0, 5, 10]}')
    ((given, listed),) = values.items()
    structure = model.structure
    name = settable_name(structure, given)
    items = np.asarray(listed, dtype=object)
    if items.ndim != 1 or not 0 < len(items) <= MOST_VALUES:
        raise KermackError(f"a trade-off takes a list of 1 to {MOST_VALUES:,} values of {name}")
    points = sorted({finite_number(f"a value of {name}", x) for x in items})
    taken = {
        "is for the plan to decide": structure.problem.decisions,
        "was estimated": fit.estimates if fit else (),
        "decides the size of the model": structure.sizing,
    }
    elements = element_values(structure, name, points[0])
    for reason in (text for text, names in taken.items() if any(x in names for x in elements)):
        raise KermackError(f"{name} {reason}. A trade-off varies another parameter, such as a budget.")
    return name, points


def _dataset(
    name: str, points: list[float], plans: Sequence[Plan | None], reasons: list[str]
) -> "xr.Dataset":
    import xarray as xr

    found = [x for x in plans if x]
    own = {name, *(str(x) for x in found[0].controls.variables if x != "time")}
    free = {x: next(y for k in range(99) if (y := x + "_" * (k + 1)) not in own) for x in own & {*_RESERVED}}
    axis = free.get(name, name)
    result = xr.Dataset(
        {
            "objective": (axis, [x.objective if x else np.nan for x in plans]),
            "baseline_objective": (axis, [x.baseline_objective if x else np.nan for x in plans]),
        },
        {axis: (axis, points, {"kind": "swept"})},
    )
    stated = {x.text for x in found[0].baseline_model.structure.problem.constraints}
    parts: dict[tuple[str, str], Callable[[Plan], dict[str, float]]] = {
        ("outcome", "measure"): lambda plan: {x: y["plan"] for x, y in plan.outcomes.items()},
        ("chosen", "choice"): lambda plan: plan.values,
        ("worth", "requirement"): lambda plan: {
            x.text: x.worth for x in plan.requirements if x.text in stated
        },
    }
    for (variable, dimension), part in parts.items():
        if labels := list(part(found[0])):
            rows = [[part(x)[y] if x else np.nan for y in labels] for x in plans]
            result[variable] = xr.DataArray(rows, {dimension: labels}, (axis, dimension))
    result["converged"] = (axis, [bool(x and x.converged) for x in plans])
    result["reason"] = (axis, reasons)
    if not found[0].controls:
        return result
    times = np.unique(np.concatenate([x.controls["time"] for x in found]))
    each = [
        x.controls.reindex(time=times[times <= x.controls["time"].values[-1]], method="ffill")
        .rename({y: z for y, z in free.items() if y != name})
        .expand_dims({axis: [point]})
        for point, x in zip(points, plans, strict=True)
        if x
    ]
    result = result.merge(xr.concat(each, axis, join="outer"), join="outer")
    result[axis].attrs["kind"] = "swept"
    return result
