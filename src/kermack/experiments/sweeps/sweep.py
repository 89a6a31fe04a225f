"""`sweep`: runs and thresholds for many sets of values."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from kermack.errors import KermackError, listing, time_text, unknown, warn
from kermack.experiments.execution.checkpoints import Checkpoint
from kermack.experiments.execution.result_layout import RUN_STATISTICS
from kermack.experiments.execution.run import run_experiment
from kermack.experiments.sweeps.designs import Design, design_of, marks_of
from kermack.model.model import Model, require_model
from kermack.simulation.methods import MethodName
from kermack.simulation.results.dataset import provenance
from kermack.simulation.results.outputs import checked_names
from kermack.validation import checked_seed

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    model: Model,
    values: Any,
    times: ArrayLike | None = None,
    *,
    design: Literal["grid", "latin", "sobol", "table"] | None = None,
    samples: int | None = None,
    thresholds: bool | Iterable[str] | None = None,
    method: MethodName = "ode",
    runs: int = 1,
    seed: int | None = None,
    outputs: Iterable[str] | None = None,
    flows: bool = False,
    summary: bool | Sequence[float] = False,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Simulate a model, and derive its thresholds, for many sets of parameters and starting values.

    Args:
        model: The model.
        values: Names with their values, for a grid; names with ranges, for a sample; or a table of sets, as a
            DataFrame or a path. A range is (low, high), (low, high, "log") or a SciPy distribution.
        times: As for `simulate`. Without them, the model's run is simulated if it has one, and the thresholds
            are derived.
        design: By default a grid; a Latin hypercube with `samples`; or the rows of a table.
        samples: How many sets to draw from the ranges.
        thresholds: Numbers that `analyze` reports, or "regime"; True for R0 and the growth rate.
        outputs: As for `simulate`; and thresholds may be named here too. With none, nothing is simulated.
        seed: Run k of every set uses the random stream of run k of `simulate`.
        method: As for `simulate`.
        runs: As for `simulate`.
        flows: As for `simulate`.
        summary: As for `simulate`.
        threads: As for `simulate`.
        progress: As for `simulate`.
        client: As for `simulate`.
        checkpoint: As for `simulate`.
        **options: As for `simulate`.

    Returns:
        Each name of a grid is a dimension; otherwise the sets lie along `set`. A set that fails is NaN, and
        the coordinate `failure` says why.

    Examples:
        >>> model = kermack.load("sir").with_values(gamma=0.25)
        >>> kermack.sweep(model, {"beta": [0.25, 0.5]}, outputs=["R0"])["R0"].round(6).values.tolist()
        [1.0, 2.0]
    """
    require_model(model)
    asked = checked_names(outputs)
    names, derived = _sorted_out(model, asked, thresholds, default=times is None and outputs is None)
    simulated = (names != () or flows) and (times is not None or model.run is not None or bool(names))
    if not simulated and not derived:
        raise KermackError("there is nothing to report: give times, outputs or thresholds")
    folders = (
        [None, None]
        if checkpoint is None
        else [Path(checkpoint), Path(checkpoint, "thresholds" if simulated else "")]
    )
    earlier = {} if checkpoint is None else Checkpoint(checkpoint).earlier
    # A sample that is to be resumed must be the same sample, also where no run records a seed.
    seed = checked_seed(
        earlier.get("seed", 0 if checkpoint is not None and samples is not None and method == "ode" else None)
        if seed is None
        else seed
    )
    sets = design_of(model, values, design, samples, seed)
    result = None
    if simulated:
        if sizing := sorted(model.structure.sizing.intersection(sets.elements)):
            raise KermackError(
                f"{listing(sizing)} sets the size of the model, so only thresholds can be swept over it: "
                "give outputs=[]"
            )
        options |= {
            "method": method,
            "runs": runs,
            "seed": seed,
            "outputs": names,
            "flows": flows,
            "threads": threads,
        }
        result = run_experiment(model, times, sets, summary, client, folders[0], progress, options)
    elif given := [name for name, value in options.items() if value is not None]:
        raise KermackError(f"{listing(given)} would do nothing, as nothing is simulated")
    if derived:
        result = _with_thresholds(result, model, sets, derived, client, folders[1], progress)
    assert result is not None
    first = [name for name in asked or () if name in result.data_vars]
    if derived and first:
        result = result[[*first, *(name for name in result.data_vars if name not in first)]]
    result.attrs |= {"seed": seed} if samples is not None else {}
    return result


def _sorted_out(
    model: Model, outputs: tuple[str, ...] | None, thresholds: bool | Iterable[str] | None, *, default: bool
) -> tuple[tuple[str, ...] | None, list[str]]:
    """What to simulate, and what to derive."""
    if thresholds in (None, False) and not default and not outputs:
        return outputs, []
    from kermack.experiments.sweeps.threshold_sweep import THRESHOLDS

    declared = {*model.structure.families, *model.structure.flow_families, *RUN_STATISTICS}
    named = [x for x in outputs or () if x in THRESHOLDS and x not in declared]
    if isinstance(thresholds, bool | None):
        if thresholds or (thresholds is None and default):
            named += ["R0", "growth_rate"]
    else:
        named += checked_names(thresholds) or ()
    for name in (x for x in named if x not in THRESHOLDS):
        raise unknown("threshold", name, THRESHOLDS)
    return outputs and tuple(x for x in outputs if x in declared or x not in THRESHOLDS), list(
        dict.fromkeys(named)
    )


def _with_thresholds(
    result: "xr.Dataset | None",
    model: Model,
    sets: Design,
    names: list[str],
    client: Any,
    folder: Path | None,
    progress: bool | None,
) -> "xr.Dataset":
    import xarray as xr

    from kermack.experiments.sweeps.threshold_sweep import sweep_thresholds
    from kermack.theory.derivation import Derivation
    from kermack.theory.unavailable import value_or_none

    found, reasons = sweep_thresholds(model, sets, names, client, folder, progress)
    if value_or_none(lambda: Derivation(model).held_at_start):
        warn(
            f"the model changes with time; its thresholds are for it as it stands at t = "
            f"{time_text(model.start_time)}"
        )
    if result is None:
        result = found.assign_attrs(provenance(model))
    else:
        result = result.assign(
            {name + ("_" if name in result else ""): found[name].variable for name in names}
        )
    for name, (dimensions, marks) in marks_of(sets, reasons, [""] * len(sets)).items():
        if name in result.coords:
            marks = np.where(result[name].values != "", result[name].values, marks)
        result.coords[name] = xr.Variable(dimensions, marks, fastpath=True)
    return result
