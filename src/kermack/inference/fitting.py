"""`fit` and `log_likelihood`."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from kermack.errors import KermackError, listing, recorded_warnings, unknown, warn
from kermack.experiments.execution.checkpoints import Checkpoint
from kermack.inference.data.observed import Observed, observed, own_data, without_data
from kermack.inference.data.reporting_intervals import Interval
from kermack.inference.deterministic_fits import Job, fit_deterministic
from kermack.inference.fit_warnings import warn_of_running_totals
from kermack.inference.likelihood.ode_likelihood import exact_terms
from kermack.inference.parameters import check_definitions
from kermack.inference.result import Fit
from kermack.model.model import Model, require_model
from kermack.simulation.methods import METHODS, MethodName
from kermack.validation import checked_seed, finite_number, whole_number

_ODE_OPTIONS = ("rtol", "atol", "max_step", "max_steps")
_CHAIN_OPTIONS = ("chains", "draws", "warmup", "target_accept")
_SAMPLING = {"mcmc": _CHAIN_OPTIONS, "nuts": _CHAIN_OPTIONS, "prior": ("draws",)}
_BY_PARTICLES = ("pmcmc", "if2")


def separated(
    model: Model,
    data: Any,
    interval: Interval,
    options: dict[str, Any],
    known: Collection[str] | None,
    *,
    optional: bool = False,
) -> tuple[Observed, dict[str, Any]]:
    """The data, read with those of the options that are for reading; and the others that were given."""
    from kermack.formats.data.reading import READING_OPTIONS

    require_model(model)
    given = {name: value for name, value in options.items() if value is not None}
    for name in given if known is not None else ():
        if name not in (*READING_OPTIONS, *(known or ())):
            raise unknown("option", name, [*(known or ()), *READING_OPTIONS])
    others = {x: y for x, y in given.items() if x not in READING_OPTIONS}
    if optional and data is None and not own_data(model).is_file():
        return without_data(model, "No data were read."), others
    return observed(model, data, interval, **{x: y for x, y in given.items() if x in READING_OPTIONS}), others


def _warn_of_noise(model: Model, advice: str) -> None:
    if noisy := list(dict.fromkeys(x for noise in model.structure.noises for x in noise.intensities)):
        warn(f"the deterministic model leaves out the noise on {listing(noisy)}. To keep it, give {advice}.")


def log_likelihood(
    model: Model,
    data: Any = None,
    *,
    method: MethodName = "ode",
    interval: Interval = None,
    seed: int | None = None,
    particles: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_step: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> float:
    """The log-likelihood of the data at the model's present values.

    Args:
        model: A model with `observe` statements.
        data: A path or a DataFrame. By default, the .csv file of the model's name beside it.
        method: With a random method, the result is the estimate of a bootstrap particle filter.
        interval: As for `fit`.
        seed: The seed of the filter.
        particles: The size of the filter, 10,000 by default.
        dt: The step of a random method that has one.
        rtol: The relative tolerance of "ode" or "tau".
        atol: The absolute tolerance of "ode".
        max_step: The longest step of "ode" or "tau".
        threads: By default, one for each core.
        progress: Whether to show a progress bar. By default, long work in a terminal shows one.
        **options: The other options of `simulate` for that method, and those of `read_data`.

    Returns:
        The log-likelihood. It is -inf, with a warning, if some value is impossible.

    Examples:
        >>> model = kermack.parse("compartments X = 3\\nobserve y ~ poisson(X)")
        >>> round(kermack.log_likelihood(model, pandas.DataFrame({"time": [1, 2], "y": [0, 0]})), 9)
        -6.0
    """
    options |= {"particles": particles, "dt": dt, "rtol": rtol, "atol": atol, "max_step": max_step}
    options |= {"seed": seed, "threads": threads, "progress": progress}
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method != "ode":
        from kermack.inference.smc.bootstrap_filter import filter_options, filtered_log_likelihood

        known = (*filter_options(method), "seed", "threads", "progress")
        matched, options = separated(model, data, interval, options, known)
        return filtered_log_likelihood(model, matched.terms, method, **options)
    matched, options = separated(model, data, interval, options, _ODE_OPTIONS)
    _warn_of_noise(model, f"method='{'binomial' if model.structure.gamma_noises else 'sde'}'")
    return float(sum(x.sum() for x in exact_terms(model, matched.terms, options)[0]))


def fit(
    model: Model,
    data: Any = None,
    *,
    method: Literal["mle", "map", "mcmc", "nuts", "pmcmc", "if2", "prior"] | MethodName = "mle",
    starts: int = 12,
    level: float = 0.95,
    seed: int | None = None,
    interval: Interval = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept: float | None = None,
    simulator: MethodName | None = None,
    iterations: int | None = None,
    cooling: float | None = None,
    step: float | Mapping[str, float] | None = None,
    profile: bool | Sequence[str] | None = None,
    particles: int | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_step: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Fit:
    """Estimate the values that the model's `estimate` statements name, from the series that it observes.

    Args:
        model: A model with `observe` and `estimate` statements.
        data: A path or a DataFrame. By default, the .csv file of the model's name beside it.
        method: For the deterministic model: "mle" (maximum likelihood, with profile intervals); "map" (the
            posterior's mode, with Laplace intervals); "nuts" (a posterior, by exact gradients); or "mcmc",
            which is "nuts" where the model allows it, and otherwise a sampler without gradients. "pmcmc" is a
            posterior of the stochastic model by particle filters; the name of a random method is short for
            that with this `simulator`. "if2" is the stochastic model's maximum likelihood, by iterated
            filtering. "prior" only draws from the priors, and needs no data.
        starts: How many points the search for the maximum starts from.
        level: The share that intervals hold.
        seed: Without one, "mle" and "map" always take the same starts, and other methods draw and record a
            seed.
        interval: What each count of `new(...)` covers: a length of time, or "previous" for the time since the
            row before; or a mapping from series to these. By default, the even spacing of each series.
        client: A Dask client, or its scheduler's address, to share the starts and the chains with.
        checkpoint: A folder for finished starts and stretches of the chains. The same call resumes from it.
        chains: The number of chains: 8 for NUTS, 16 without gradients, and 4 for "pmcmc".
        draws: The length of each chain. By default 500 for NUTS and 1,000 without gradients, and more until
            the chains agree; 1,200 for "pmcmc"; and 4,000 for "prior".
        warmup: The steps before those. By default 300 for NUTS and 500 without gradients, and more if the
            chains need it; 250 for "pmcmc".
        target_accept: The mean acceptance that NUTS aims at. By default 0.9, and more if draws diverge.
        simulator: The random method of "pmcmc" or "if2". By default, one that suits the model.
        iterations: How often "if2" filters the data from its best starts. By default 100, and more while the
            likelihood rises.
        cooling: The share to which the steps of "if2" fall in 50 iterations. By default, 1/16 in all.
        step: The first standard deviation of those steps, on a log or logit scale, for all or by name.
        profile: The unknowns for which "if2" finds intervals, or True for all. By default, all if that is
            quick.
        particles: The size of each filter. By default, enough for a variance of 1/2 in the log-likelihood;
            for "if2", 1,000 to 5,000.
        dt: The step of a random method that has one.
        rtol: The relative tolerance of "ode" or "tau".
        atol: The absolute tolerance of "ode".
        max_step: The longest step of "ode" or "tau".
        threads: By default, one for each core.
        progress: Whether to show a progress bar. By default, long work in a terminal shows one.
        **options: The other options of `simulate` for that method, and those of `read_data`.

    Returns:
        The estimates with their intervals, and every reason to doubt them.

    Examples:
        >>> fit = kermack.fit(kermack.load("boarding-school"))
        >>> round(fit.estimates["beta"].value, 2), fit.converged
        (1.67, True)
    """
    options |= {"chains": chains, "draws": draws, "warmup": warmup, "target_accept": target_accept}
    options |= {"simulator": simulator, "iterations": iterations, "cooling": cooling}
    options |= {"step": step, "profile": profile}
    options |= {"particles": particles, "dt": dt, "rtol": rtol, "atol": atol, "max_step": max_step}
    method = "mle" if method == "ode" else method
    if method not in (methods := ["mle", "map", *_SAMPLING, *_BY_PARTICLES, *METHODS]):
        raise unknown("method", method, methods)
    if method in METHODS:
        if options.get("simulator") not in (None, method):
            raise KermackError(
                f"method '{method}' is its own simulator. Give method='pmcmc' with simulator=."
            )
        method, options["simulator"] = "pmcmc", method
    if not 0.5 <= finite_number("level", level) <= 0.9999:
        raise KermackError(f"level must be from 0.5 to 0.9999, not {level!r}")
    if seed is None and checkpoint is not None:
        seed = Checkpoint(checkpoint).earlier.get("seed")
    seed = 0 if seed is None and method in ("mle", "map") else checked_seed(seed)
    settings = {
        "method": method,
        "starts": starts,
        "level": level,
        "seed": seed,
        "interval": interval,
        **options,
    }
    sampling: Mapping[str, Any] = dict.fromkeys(_SAMPLING.get(method, ()))
    known: Collection[str] = _ODE_OPTIONS
    if method in _BY_PARTICLES:
        from kermack.inference.smc.bootstrap_filter import filter_options
        from kermack.inference.smc.iterated.fit import OPTIONS, fit_by_iterated_filtering
        from kermack.inference.smc.particle_fit import usual_simulator
        from kermack.inference.smc.pmmh import SAMPLING, fit_by_particles

        require_model(model)
        simulated_by = options.pop("simulator") or usual_simulator(model)
        known = (*filter_options(simulated_by), *(OPTIONS if method == "if2" else ()))
        sampling = SAMPLING if method == "pmcmc" else {}
    matched, options = separated(
        model, data, interval, options, (*known, *sampling), optional=method == "prior"
    )
    sampling = {
        name: x if name == "target_accept" else whole_number(name, x, 4 if name == "draws" else 1, 10**7)
        for name, usual in sampling.items()
        if (x := options.pop(name, usual)) is not None
    }
    starts = whole_number("starts", starts, most=10_000)
    with recorded_warnings() as cautions:
        check_definitions(model)
        warn_of_running_totals(model, matched)
        if method not in _BY_PARTICLES:
            _warn_of_noise(model, "method='if2' or 'pmcmc'")
    with recorded_warnings() as messages:
        result: Fit
        job = Job(model, matched, options, starts, level, seed, threads, client, checkpoint, progress)
        if method in _BY_PARTICLES:
            result = found = (
                fit_by_particles(job, simulated_by, sampling)
                if method == "pmcmc"
                else fit_by_iterated_filtering(job, simulated_by)
            )
            settings |= {"simulator": simulated_by, **found.options}
        else:
            result = fit_deterministic(job, method, sampling)
        for message in result.warnings:
            warn(message)
    result.warnings = [*matched.warnings, *cautions, *messages]
    result.settings = {name: value for name, value in settings.items() if value is not None}
    return result
