"""The log-likelihood of a deterministic model, over the points of its unknowns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.errors import KermackError, warn
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.densities import log_density
from kermack.inference.likelihood.ode_predictions import Predictor
from kermack.inference.parameters import EstimatedParameters
from kermack.model.model import Model
from kermack.model.target_laws import observation_law

#: A search need not follow a run that is this much harder than the model's own.
_MOST_STEPS = 200_000
#: Added to the mean of a count during a search, so that a hopeless point still shows which way is up.
_LEAST_MEAN = 1e-280
RTOL = 1e-9


class Evaluation(NamedTuple):
    #: -inf where a point is impossible.
    values: Array
    #: Over (point, k): quantities in which the curvature is close to diagonal, and its diagonal.
    coordinates: Array
    weights: Array


class LogLikelihood:
    def __init__(
        self, model: Model, series: Sequence[Series], options: Mapping[str, Any], threads: int | None = 1
    ) -> None:
        self.model, self.series, self.unknowns = model, series, EstimatedParameters(model)
        self._options, self._threads = options, threads
        self.predictor = Predictor(
            model, self.unknowns.names, series, {"rtol": RTOL, "max_steps": _MOST_STEPS, **options}, threads
        )
        self._laws = [x.law for x in self.predictor.measurement.readings]

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot be pickled, so it is made again."""
        return LogLikelihood, (self.model, self.series, self._options, self._threads)

    def of(self, series: Sequence[Series]) -> "LogLikelihood":
        return LogLikelihood(self.model, series, self._options, self._threads)

    def impossible(self, points: Array) -> list[NDArray[np.bool_]]:
        """For each series, the values that can arise at none of the points."""
        with np.errstate(all="ignore"):
            predicted = self.predictor(self.unknowns.values(points)).arguments
            terms = [
                log_density(law, series.values, *arguments)
                for series, law, arguments in zip(self.series, self._laws, predicted, strict=True)
            ]
        return [np.asarray(~np.isfinite(x).any(axis=0) & np.isneginf(x).any(axis=0)) for x in terms]

    def __call__(self, points: Array, *, curvature: bool = False) -> Evaluation:
        total, pairs = np.zeros(len(points)), []
        with np.errstate(all="ignore"):
            predicted = self.predictor(self.unknowns.values(points)).arguments
            for series, law, (first, *rest) in zip(self.series, self._laws, predicted, strict=True):
                first = first + _LEAST_MEAN if law.mean_of_count else first
                total += log_density(law, series.values, first, *rest).sum(axis=1)
                pairs += law.information(first, *rest) if curvature else []
        total[~(total < np.inf)] = -np.inf
        return Evaluation(
            total, *(np.hstack([np.zeros((len(points), 0)), *(pair[k] for pair in pairs)]) for k in range(2))
        )


def exact_terms(
    model: Model, series: Sequence[Series], options: Mapping[str, Any]
) -> tuple[list[Array], list[list[Array]]]:
    """At the model's own values: each observation's term of the log-likelihood, and its arguments."""
    predicted = Predictor(model, (), series, {"rtol": RTOL, **options})(np.zeros((1, 0)))
    if predicted.failures:
        raise KermackError(predicted.failures[0])
    for warning in predicted.warnings.values():
        warn(warning)
    terms, arguments = [], [[x[0] for x in each] for each in predicted.arguments]
    for data, given in zip(series, arguments, strict=True):
        observation = model.structure.measured[data.name]
        terms.append(log_density(observation_law(observation.law.name), data.values, *given))
        if not np.isfinite(terms[-1]).all():
            row = int(np.argmax(np.isnan(terms[-1]) if np.isnan(terms[-1]).any() else np.isinf(terms[-1])))
            law = f"{observation.law.name}({', '.join(f'{x[row]:.6g}' for x in given)})"
            if data.name in model.structure.targets:
                first, *rest = (f"{x[row]:.6g}" for x in given)
                law = f"{observation.law.name.split()[-1]}({', '.join(rest)})"
                if np.isnan(terms[-1][row]):
                    raise observation.span.error(f"this is {first} ~ {law}, which has no density")
                warn(
                    f"the target {data.name} is {first}, which is impossible under {law}. The "
                    "log-likelihood is -inf."
                )
                continue
            where = f"{data.places[row]} of {data.name}, at t = {data.times[row]:g}"
            if np.isnan(terms[-1][row]):
                raise observation.span.error(f"for {where}, this is {law}, which is no distribution")
            warn(
                f"{where}, is {data.values[row]:g}, which is impossible under {law}. The log-likelihood "
                "is -inf."
            )
    return terms, arguments
