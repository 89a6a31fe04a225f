"""Global sensitivity: which parameters, over whole ranges, decide an outcome.

See Saltelli and others (2010), "Variance based sensitivity analysis of model output", and Marino, Hogue, Ray
and Kirschner (2008), "A methodology for performing global uncertainty and sensitivity analysis in systems
biology".
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, listing, unknown
from kermack.experiments.execution.result_layout import mean_of_runs
from kermack.experiments.sweeps.designs import design_of, quantile_function
from kermack.experiments.sweeps.sweep import sweep
from kermack.model.model import Model, require_model
from kermack.simulation.results.dataset import provenance
from kermack.simulation.results.outputs import checked_names
from kermack.validation import checked_seed, whole_number

if TYPE_CHECKING:
    import xarray as xr

LEVEL = 0.95


def partial_rank_correlations(inputs: Array, output: Array) -> Array:
    """For each column of inputs: the correlation of its ranks with the output's, less what the others
    explain."""
    from scipy.stats import rankdata

    correlations = np.corrcoef(rankdata(np.column_stack([inputs, output]), axis=0).T)
    # The ridge keeps an output that is a rising function of one input from making the matrix singular.
    precision = np.linalg.inv(correlations + 1e-12 * np.eye(len(correlations)))
    return np.asarray(-precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1]))


def _rank_indices(inputs: Array, outcomes: Array) -> dict[str, Array]:
    """With intervals by Fisher's transformation."""
    from scipy import stats

    usable = np.isfinite(outcomes)
    freedom = usable.sum(axis=1, keepdims=True) - inputs.shape[1] - 2
    if freedom.min() < 1:
        raise KermackError("too few sets gave a result for a partial correlation")
    found = np.array(
        [partial_rank_correlations(inputs[rows], x[rows]) for x, rows in zip(outcomes, usable, strict=True)]
    )
    scores, spread = (
        np.arctanh(found.clip(-1 + 1e-15, 1 - 1e-15)),
        stats.norm.ppf((1 + LEVEL) / 2) / np.sqrt(freedom),
    )
    return {"prcc": found, "prcc_lower": np.tanh(scores - spread), "prcc_upper": np.tanh(scores + spread)}


def _sobol_indices(outcomes: Array, size: int, samples: int) -> dict[str, Array]:
    """From outcomes over (output, set), for the sets A, B and then A with each column from B."""
    from scipy import stats

    blocks = outcomes.reshape(len(outcomes), size + 2, samples).swapaxes(0, 1)

    def indices(rows: Any) -> Array:
        chosen = blocks[..., rows]
        found = stats.sobol_indices(
            func={"f_A": chosen[0].copy(), "f_B": chosen[1].copy(), "f_AB": chosen[2:].copy()}, n=samples
        )
        return np.reshape([found.first_order, found.total_order], (2, len(outcomes), size))

    resampled = [indices(rows) for rows in np.random.default_rng(0).integers(samples, size=(200, samples))]
    columns = zip(
        ("first_order", "total_order"),
        indices(slice(None)),
        *np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0),
        strict=True,
    )
    return {
        name + end: x
        for name, *values in columns
        for end, x in zip(("", "_lower", "_upper"), values, strict=True)
    }


def _saltelli(ranges: Mapping[str, Any], samples: int, seed: int) -> Array:
    from scipy.stats import qmc

    if samples & (samples - 1):
        raise KermackError(
            f"for Sobol indices, samples must be a power of two, such as {1 << samples.bit_length()}"
        )
    first, second = np.hsplit(qmc.Sobol(2 * len(ranges), seed=np.random.default_rng(seed)).random(samples), 2)
    shares = np.vstack(
        [first, second, *(np.where(one, second, first) for one in np.eye(len(ranges), dtype=bool))]
    )
    return np.column_stack(
        [quantile_function(*item)(column) for item, column in zip(ranges.items(), shares.T, strict=True)]
    )


def sensitivity(
    model: Model,
    ranges: Mapping[str, Any],
    outputs: Iterable[str] | str | None = None,
    *,
    measure: Literal["sobol", "prcc"] = "sobol",
    samples: int = 1024,
    times: ArrayLike | None = None,
    seed: int | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Find which parameters, over whole ranges, decide an outcome.

    Args:
        model: The model.
        ranges: As for a sampled `sweep`. The parameters are taken to be independent.
        outputs: Thresholds; "peak", "peak_time", "final_size"; or names, whose totals at the last time count.
            By default R0, and the peak and the final size if there are times or a run.
        measure: Sobol indices, or partial rank correlations.
        samples: Sobol indices take samples * (parameters + 2) sets.
        times: As for `simulate`.
        seed: The seed of the sample, and of any random runs.
        **options: As for `sweep`. Of random runs, the mean counts.

    Returns:
        The measure over (output, parameter), with 95% intervals.

    Examples:
        >>> ranges = {"beta": (0.2, 0.6), "gamma": (0.2, 0.25)}
        >>> found = kermack.sensitivity(kermack.load("sir"), ranges, "R0", measure="prcc", samples=64, seed=1)
        >>> numpy.sign(found["prcc"]).values.tolist()
        [[1.0, -1.0]]
    """
    import xarray as xr

    require_model(model)
    if measure not in ("sobol", "prcc"):
        raise unknown("measure", measure, ["sobol", "prcc"])
    if not isinstance(ranges, Mapping) or len(ranges) < 2:
        raise KermackError(
            "sensitivity takes two or more names with their ranges: {'beta': (0.2, 0.5), 'gamma': (0.1, 0.2)}"
        )
    names = list(
        checked_names(outputs)
        or ["R0", *(["peak", "final_size"] if times is not None or model.run is not None else [])]
    )
    samples, seed = (
        whole_number("samples", samples, 8, 2**22),
        checked_seed(0 if seed is None and options.get("checkpoint") else seed),
    )
    table = (
        _saltelli(ranges, samples, seed)
        if measure == "sobol"
        else design_of(model, ranges, "latin", samples, seed).table
    )
    result = sweep(
        model,
        dict(zip(ranges, table.T, strict=True)),
        times,
        design="table",
        outputs=names,
        seed=seed,
        **options,
    )
    outcomes = np.array([_outcome(result[name]) for name in names])
    if flat := [name for name, x in zip(names, outcomes, strict=True) if _is_flat(x[np.isfinite(x)])]:
        raise KermackError(
            f"{listing(flat)} takes no two different values over these ranges, so it has no sensitivity"
        )
    if measure == "sobol" and not np.isfinite(outcomes).all():
        raise KermackError(
            "Sobol indices need a result for every set. Narrow the ranges, or use measure='prcc'."
        )
    found = (
        _sobol_indices(outcomes, len(ranges), samples)
        if measure == "sobol"
        else _rank_indices(table, outcomes)
    )
    coordinates = {"output": names, "parameter": list(ranges)}
    attributes = {**provenance(model), "measure": measure, "samples": samples, "seed": seed}
    return xr.Dataset({name: (tuple(coordinates), x) for name, x in found.items()}, coordinates, attributes)


def _is_flat(values: Array) -> bool:
    """Indices of an outcome that varies by rounding alone would describe the rounding."""
    return not values.size or bool(np.ptp(values) <= 1e-9 * abs(values).max())


def _outcome(values: "xr.DataArray") -> Array:
    if values.dtype.kind != "f":
        raise KermackError(f"{values.name} is not a number, so it has no sensitivity")
    values = values.isel(time=-1) if "time" in values.dims else values
    values = mean_of_runs(values)
    return np.asarray(
        values.sum([x for x in values.dims if x != "set"], min_count=1) if values.ndim > 1 else values
    )
