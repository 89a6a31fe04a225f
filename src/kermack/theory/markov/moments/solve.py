"""`moments`: means, variances and covariances over time and in the long run."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, listing, warn
from kermack.model.expressions.properties import degrees
from kermack.model.model import Model
from kermack.simulation.request import checked_times
from kermack.simulation.results.dataset import provenance, time_coordinate
from kermack.theory.markov.moments.closure_check import Validity
from kermack.theory.markov.moments.equations import MOST_STIFF_UNKNOWNS, MomentEquations
from kermack.theory.markov.moments.linear_noise_stationary import settled_long_run
from kermack.theory.markov.moments.stationary import LongRun, affine_long_run
from kermack.theory.markov.process import Process
from kermack.theory.markov.stiff_integration import MOST_WORK, integrate
from kermack.theory.markov.time_dependence import settling_time, stops
from kermack.validation import check_memory

_REMEDY = (
    f"End the times sooner, or simulate an ensemble. A stiff model may have up to {MOST_STIFF_UNKNOWNS:,} "
    "moments (about 50 compartments)."
)


def moments(
    model: Model, times: ArrayLike | None = None, *, demographic: bool = True, long_run: bool = True
) -> xr.Dataset:
    """Means, variances and covariances of the compartments and variables, without simulation.

    They are exact when the rates are affine, with or without a switching environment. Otherwise they are the
    linear-noise approximation. The attribute `method` says which: "exact" or "linear-noise".

    Args:
        model: A model without delays, fixed stays or events.
        times: Increasing times. By default, 521 even steps over the `run` statement.
        demographic: Whether flows move whole individuals at random, as under `ssa` and `langevin`. Without,
            only declared noise and the environment are random, as under `sde` and `ode`.
        long_run: Whether to find the limits as time goes on.

    Returns:
        `mean` and `variance` over (time, compartment), and `covariance` over (time, compartment, other).
        Read the first as `result["mean"]`. `long_run_mean`, `long_run_variance` and `long_run_covariance`
        are NaN where there is no limit, and the attribute `long_run_note` says why.

    Examples:
        >>> found = kermack.moments(kermack.parse("compartments I = 2\\nI -> @ I"), [numpy.log(2)])
        >>> found["mean"].round(6).item(), found["variance"].round(6).item()
        (1.0, 0.5)
    """
    process = Process(model, "moments")
    grid, names, summing = checked_times(model, times), process.names, process.summing
    if not names:
        raise KermackError("the model has no compartments or variables, and so no moments")
    equations = MomentEquations(process, demographic=bool(demographic))
    check_memory(len(grid) * len(names) * (len(names) + 2), "Ask for fewer times.")
    validity, start = Validity(equations), equations.start()
    validity.watch(model.start_time, start)
    mean, covariance = np.empty((len(grid), len(names))), np.empty((len(grid), len(names), len(names)))
    ends = stops(process.formulas, model.start_time, grid[-1])
    for k, state in enumerate(integrate(equations, start, ends, grid, remedy=_REMEDY, watch=validity.watch)):
        mean[k], covariance[k] = _summed(summing, (now := equations.unpacked(state)).mean, now.covariance)
    validity.conclude()
    warnings, counts = list(validity.warnings.values()), sum(x in model.compartments for x in names)
    if demographic:
        mean[:, :counts] = mean[:, :counts].clip(min=0)  # rounding only
    variables: dict[str, Any] = {
        "mean": (("time", "compartment"), mean),
        "variance": (("time", "compartment"), covariance.diagonal(axis1=1, axis2=2).copy()),
        "covariance": (("time", "compartment", "other"), covariance),
    }
    attributes = provenance(model) | {
        "method": "linear-noise" if validity.reasons else "exact",
        "method_note": " ".join(validity.reasons.values())
        or "The rates are linear in all that is random, so the equations close.",
        "demographic": int(bool(demographic)),
    }
    if long_run:
        limits, statuses = _described(process, _long_run(equations, validity))
        variables, attributes = variables | limits, attributes | statuses
    if warnings:
        attributes["doubts"] = "; ".join(warnings)
        remedy = (
            "" if "fractions" in validity.warnings else " Check against an ensemble, or kermack.distribution."
        )
        warn(f"these moments are doubtful: {attributes['doubts']}.{remedy}")
    coordinates = {"time": time_coordinate(model, grid), "compartment": names, "other": names}
    return xr.Dataset(variables, coordinates, attributes)


def _summed(summing: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    if summing.shape[0] < summing.shape[1]:
        mean, covariance = summing @ mean, summing @ covariance @ summing.T
    covariance = (covariance + covariance.T) / 2
    np.fill_diagonal(covariance, covariance.diagonal().clip(min=0))  # rounding only
    return mean, covariance


def _long_run(equations: MomentEquations, validity: Validity) -> LongRun:
    process, state = equations.process, equations.start()
    first = process.model.start_time
    time = settling_time(process.formulas, first)
    if time is None:
        return LongRun(
            note="The rates never stop changing with time, so the moments need have no limit: periodic rates "
            "give a cycle. Ask for late times."
        )
    try:
        ends = stops(process.formulas, first, time)
        (state,) = integrate(
            equations, state, ends, ends[-1:], remedy="", watch=validity.watch, work=MOST_WORK / 10
        )
        validity.watch(time, state)
        if max(degrees(process.formulas, dict.fromkeys(process.states, 1)), default=0) <= 1:
            limits = affine_long_run(equations, time, equations.unpacked(state))
        elif len(equations.environments) > 1:
            return LongRun(note="The long run is not examined where variables drive rates under switching.")
        else:
            limits = settled_long_run(equations, time, state)
    except (KermackError, np.linalg.LinAlgError) as error:
        return LongRun(note=f"The long run could not be reached: {str(error).strip().splitlines()[0]}")
    bounded = validity.reasons.keys() & {"empty", "negative"}
    if limits.mean is not None and equations.jumping:
        counts = limits.mean[: len(process.compartments)]
        if (counts < -1e-9 * (1 + np.nansum(abs(counts)))).any() or (bounded and np.isnan(counts).any()):
            return LongRun(note="In the long run a compartment may run out, which the equations ignore.")
    if validity.reasons and limits.mean is not None:
        ignored = (
            "a flow may have a negative rate or too few to take"
            if bounded
            else "extinction may come by chance"
        )
        note = f"The long run is that of the approximation, which ignores that {ignored}."
        return LongRun(limits.mean, limits.covariance, f"{limits.note} {note}")
    return limits


def _described(process: Process, limits: LongRun) -> tuple[dict[str, Any], dict[str, str]]:
    """The long run as variables and attributes of the result."""
    size, summing, names = len(process.states), process.summing, np.array(process.names)
    means = np.full(size, np.nan) if limits.mean is None else limits.mean
    covariances = np.full((size, size), np.nan) if limits.covariance is None else limits.covariance
    mean, covariance = _summed(summing, np.nan_to_num(means), np.nan_to_num(covariances))
    no_mean, no_variance = summing @ np.isnan(means) > 0, summing @ np.isnan(covariances.diagonal()) > 0
    mean[no_mean] = np.nan
    covariance[summing @ np.isnan(covariances) @ summing.T > 0] = np.nan
    notes = [limits.note.strip()]
    if limits.mean is not None and no_mean.any():
        notes.append(f"The mean of {listing(names[no_mean].tolist())} grows or oscillates for ever.")
    if limits.covariance is not None and (spreading := no_variance & ~no_mean).any():
        notes.append(f"The mean of {listing(names[spreading].tolist())} settles, but the variance does not.")

    def status(known: Array | None, lacking: Any) -> str:
        if known is None:
            return "not determined"
        return "does not exist" if lacking.all() else "exists in part" if lacking.any() else "exists"

    variables = {
        "long_run_mean": ("compartment", mean),
        "long_run_variance": ("compartment", covariance.diagonal().copy()),
        "long_run_covariance": (("compartment", "other"), covariance),
    }
    return variables, {
        "long_run_mean_status": status(limits.mean, no_mean),
        "long_run_covariance_status": status(limits.covariance, no_variance),
        "long_run_note": " ".join(filter(None, notes)) or "The mean and the covariance both settle.",
    }
