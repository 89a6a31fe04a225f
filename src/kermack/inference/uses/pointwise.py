"""A posterior row by row of the data, and as ArviZ holds it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Series
from kermack.inference.forecast import dates_of
from kermack.inference.likelihood.densities import log_density
from kermack.inference.likelihood.ode_likelihood import RTOL
from kermack.inference.likelihood.ode_predictions import Predictions, Predictor
from kermack.inference.uses.alternatives import Drawable, require_deterministic, solver_options
from kermack.model.target_laws import observation_law
from kermack.model.value_sets import ValueSets
from kermack.validation import check_memory

if TYPE_CHECKING:
    import xarray as xr


def predicted(fit: Drawable, sets: ValueSets, terms: Sequence[Series]) -> Predictions:
    """The arguments of each term's law under these draws."""
    options = {"rtol": RTOL, **solver_options(fit)}
    return Predictor(sets.varying.model, sets.varying.names, terms, options, None)(sets.matrix)


def _require_posterior(fit: Drawable) -> None:
    if fit.posterior is None:
        raise KermackError("this fit has no posterior. Fit with method='mcmc'.")


def _arguments(fit: Drawable) -> list[list[Array]]:
    sets = fit._all_value_sets()
    check_memory(6.0 * len(sets) * fit.observed.count, "Fit with fewer draws.")
    found = predicted(fit, sets, fit.observed.terms)
    if found.failures:
        warn(
            f"{len(found.failures):,} of {len(sets):,} draws could not be run, and are NaN: "
            f"{next(iter(found.failures.values()))}"
        )
    return found.arguments


def _dataset(fit: Drawable, arrays: Sequence[Array], *, drawn: bool = True) -> "xr.Dataset":
    """Series that have the times of the first share its dimension. Each other has its own, as ArviZ would
    count padding as rows. A target is one number."""
    import xarray as xr

    sizes = {x: fit.posterior.sizes[x] for x in ("chain", "draw")} if drawn else {}
    coordinates: dict[str, Any] = {x: np.arange(size) for x, size in sizes.items()}
    variables, series = {}, fit.observed.series
    for term, array in zip(fit.observed.terms, arrays, strict=True):
        name = f"{term.name}_" if term.name in ("chain", "draw") else term.name
        if term.name in fit.model.structure.targets:
            variables[name] = tuple(sizes), array.reshape(tuple(sizes.values()))
            continue
        suffix = "" if np.array_equal(term.times, series[0].times) else f"_{term.name}"
        coordinates[f"time{suffix}"] = term.times
        if (dates := dates_of(fit, term.times)) is not None:
            coordinates[f"date{suffix}"] = f"time{suffix}", dates
        variables[name] = (*sizes, f"time{suffix}"), array.reshape(*sizes.values(), -1)
    return xr.Dataset(variables, coordinates, {"warnings": "\n".join(fit.warnings)})


def _log_likelihood(fit: Drawable, arguments: Sequence[Sequence[Array]]) -> "xr.Dataset":
    measured = fit.model.structure.measured
    pairs = zip(fit.observed.terms, arguments, strict=True)
    return _dataset(
        fit, [log_density(observation_law(measured[x.name].law.name), x.values, *y) for x, y in pairs]
    )


def pointwise_log_likelihood(fit: Drawable) -> "xr.Dataset":
    """The log-likelihood of each observation under each draw of the posterior, as cross-validation needs.

    Returns:
        Each series over (chain, draw, time), and each target over (chain, draw). A series NAME whose times
        are not those of the first has `time_NAME`.
    """
    _require_posterior(fit)
    require_deterministic(fit, "pointwise log-likelihood")
    if not fit.observed.count:
        raise KermackError("this fit has no data, and so no log-likelihood")
    return _log_likelihood(fit, _arguments(fit))


def _reports(fit: Drawable, arguments: Sequence[Sequence[Array]]) -> "xr.Dataset":
    random, arrays = np.random.default_rng([fit.settings.get("seed", 0), 2]), []
    for term, given in zip(fit.observed.terms, arguments, strict=True):
        law = observation_law(fit.model.structure.measured[term.name].law.name)
        sound = law.defined(*given)
        arrays.append(np.full(sound.shape, np.nan))
        arrays[-1][sound] = law.sample(random, *(x[sound] for x in given))
    return _dataset(fit, arrays)


def to_arviz(fit: Drawable) -> Any:
    """The fit as ArviZ holds it.

    Returns:
        The groups `posterior`, `sample_stats`, `observed_data`, `posterior_predictive` and `log_likelihood`.
        Draws from the prior are in `prior` and `prior_predictive`. A fit by "pmcmc" has neither predictions
        nor a pointwise log-likelihood. A target is observed as 0: its distance from the figure. A slash in a
        name becomes "per".
    """
    _require_posterior(fit)
    try:
        import arviz
    except ImportError:
        raise KermackError('ArviZ is not installed. Install it with: pip install "kermack[arviz]"') from None
    import xarray as xr

    drawn = "prior" if fit.method == "prior" else "posterior"
    groups = {drawn: fit.posterior}
    if (statistics := fit.sample_stats) is not None:
        groups["sample_stats"] = statistics
    if fit.observed.count:
        groups["observed_data"] = _dataset(fit, [x.values for x in fit.observed.terms], drawn=False)
    if fit.observed.count and not fit.simulator:
        arguments = _arguments(fit)
        groups[f"{drawn}_predictive"] = _reports(fit, arguments)
        if drawn == "posterior":
            groups["log_likelihood"] = _log_likelihood(fit, arguments)
    # From version 1, ArviZ works on xarray's own trees. In those, as in its files, a slash begins a group.
    groups = {
        name: x.rename({y: str(y).replace("/", "per") for y in x.variables if "/" in str(y)})
        for name, x in groups.items()
    }
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )
