"""Warnings about a fit that hold for every method."""

import math
from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing, warn
from kermack.inference.data.observed import Observed, Series
from kermack.inference.likelihood.densities import log_density
from kermack.inference.likelihood.measurement import argument_formulas, observing
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import names_in, symbol
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS, ObservationLaw
from kermack.model.priors import PRIORS
from kermack.model.structure import WEEKDAY
from kermack.simulation.preparation import prepared
from kermack.simulation.system import System

#: The log density has fallen this far at seven standard deviations of a normal law.
_UNLIKELY = 24.5


def spoken(names: Sequence[str]) -> str:
    """Names of estimates as the subject of a sentence, with its verb: "a and the growth rate are"."""
    shown = ["the growth rate" if name == "growth_rate" else name for name in names]
    return f"{listing(shown, len(shown))} {'is' if len(shown) == 1 else 'are'}"


def overdispersion_warnings(model: Model, observed: Observed, arguments: list[list[Array]]) -> list[str]:
    """Doubts about series that scatter far more than their distributions allow, and about missed targets."""
    messages, freedom = [], 1 - len(model.structure.unknowns) / observed.count
    for series, given in zip(observed.series, arguments, strict=False):  # targets come last
        law = OBSERVATION_LAWS[model.structure.observations[series.name].law.name]
        spare = len(series.values) * freedom
        excess = float(law.scatter(series.values, *given).sum()) / max(spare, 1)
        # Pearson's statistic over its degrees of freedom has mean 1 and variance 2 / spare.
        if spare >= 3 and excess > max(3.0, 1 + 6 * math.sqrt(2 / spare)):
            advice = (
                "Let its spread be larger"
                if law.free_variance
                else "Estimate its spread, as negative_binomial does by its size"
            )
            messages.append(
                f"{series.name} has {excess:.3g} times the variance around the fit that {law.name} allows, "
                f"so the intervals are too narrow. {advice}, or improve the model."
            )
        else:
            messages += _outliers(series, law, given)
    return messages + _missed_targets(model, observed, arguments[len(observed.series) :])


def _outliers(series: Series, law: ObservationLaw, arguments: list[Array]) -> list[str]:
    """Pearson's statistic misses values far below the mean of a skewed law, such as 0 where 1,500 were
    due."""
    mean = law.moments(*arguments)[0]
    with np.errstate(all="ignore"):
        falls = np.nan_to_num(
            log_density(law, mean, *arguments) - log_density(law, series.values, *arguments), posinf=0
        )
    if not (count := int((falls > _UNLIKELY).sum())):
        return []
    k = int(falls.argmax())
    more = f", as are {count - 1:,} more of its values" if count > 1 else ""
    return [
        f"{series.places[k]} of {series.name} is all but impossible under the fit ({series.values[k]:g}, "
        f"where {mean[k]:.4g} was expected){more}. The data or the model may be wrong there, or the search "
        f"may have missed the best values."
    ]


def _missed_targets(model: Model, observed: Observed, arguments: list[list[Array]]) -> list[str]:
    """Targets that the fit leaves so far out in a tail that, of all of them, one would be in 1 fit of 500."""
    missed = []
    for target, (value, *given) in zip(observed.targets, arguments, strict=False):
        from scipy import stats

        name = model.structure.targets[target.name].law.name.removeprefix("target ")
        law = PRIORS[name].scipy(stats, *given)
        # Some laws are at their highest at one end, where a value is no surprise.
        rare = law.pdf(value) < 0.1 * law.pdf(law.ppf([0.25, 0.75])).min()
        if rare[0] and min(law.cdf(value)[0], law.sf(value)[0]) < 0.001 / len(observed.targets):
            missed.append(f"{target.name} ({value[0]:.4g}, against {law.median()[0]:.4g})")
    advice = "The targets conflict with each other, the data or the model, so the intervals are too narrow."
    return [f"the fit misses {listing(missed)}. {advice}"] if missed else []


def _only_rises(model: Model, name: str, place: int) -> bool:
    """Whether what a series observes rises along the vector field at 100 random states, as N - S and I + R
    do."""
    solved = prepared(observing(model), "ode")
    system, observed = System.of(solved), argument_formulas(solved, name)[place]
    if any(x.startswith("data(") or x == WEEKDAY for x in names_in(observed)):
        return False
    if any(x in event.assignments for x in names_in(observed) for event in model.structure.events):
        return False
    (slope,) = derivatives([observed], dict(zip(map(symbol, system.states), system.equations, strict=True)))
    random, scale = np.random.default_rng(0), max(map(abs, model.start.values()), default=0.0) or 1.0
    states = {x: scale * random.random(100) ** 3 for x in system.recordable}
    (rates,) = evaluate_arrays([slope], {**solved.values, **states, "t": model.start_time})
    return bool(rates.max() > 0 and rates.min() >= -1e-9 * rates.max())


def warn_of_running_totals(model: Model, observed: "Observed") -> None:
    """A running total repeats every earlier error, so its values are not independent terms.

    See King, Domenech de Cellès, Magpantay and Rohani (2015), "Avoidable errors in the modelling of outbreaks
    of emerging pathogens, with special reference to Ebola".
    """
    structure = model.structure
    for series in (x for x in observed.series if x.times[-1] > x.times[0]):
        law = structure.observations[series.name].law
        # A survey is a fresh sample each time, even if its chance follows a total.
        place = OBSERVATION_LAWS[law.name].location
        names = names_in(*structure.inline([law.arguments[place]]))
        if any(x.startswith("new(") for x in names):
            continue
        falls = np.flatnonzero(np.diff(series.values) < 0)
        if any(x.startswith("total(") for x in names) or (
            series.name in observed.frame.attrs.get("cumulative", ())
            and _only_rises(model, series.name, place)
        ):
            fallen = f" It falls, first at {series.places[falls[0] + 1]}." if falls.size else ""
            warn(
                f"{series.name} is a running total, whose values are not independent, so the intervals are "
                "too narrow. Fit its differences: observe new(...) of the flow, and give cumulative=True "
                f"(--cumulative).{fallen}"
            )
