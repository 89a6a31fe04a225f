"""`identifiability`, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kermack.display import ShownInNotebook
from kermack.errors import KermackError, listing, recorded_warnings, time_text, unknown, warn
from kermack.inference.data.observed import Series, observed, target_series
from kermack.inference.data.reporting_intervals import Interval
from kermack.inference.identifiability.design import generic_series, series_at, usual_span
from kermack.inference.identifiability.points import with_all_unknown, with_set_luck
from kermack.inference.identifiability.verdict import Verdict
from kermack.inference.parameters import check_definitions
from kermack.model.draws import has_draws
from kermack.model.model import Model, require_model


@dataclass(frozen=True)
class Identifiability(ShownInNotebook):
    """What perfect data would tell of a model's unknowns.

    Attributes:
        model: The model.
        identifiable: The unknowns that the observations fix.
        unidentifiable: Those that can change, alone or together, with no change in what is observed.
        combinations: Formulas in those that the observations do fix. None follows from the others. The name
            of a compartment stands for its starting value.
        rank: How many independent quantities the observations fix.
        notes: What was assumed.
        warnings: Every reason to doubt the answer.
    """

    model: Model = field(repr=False)
    identifiable: list[str]
    unidentifiable: list[str]
    combinations: list[str]
    rank: int
    notes: list[str] = field(repr=False)
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `--json` prints them."""
        return {**vars(self), "model": self.model.title}


def _design(
    model: Model, data: Any, times: Any, reading: dict[str, Any], random: np.random.Generator
) -> tuple[Sequence[Series], float, list[str]]:
    """The series and targets, the length of time that they span, and what was assumed."""
    series: Sequence[Series]
    start, notes = model.start_time, []
    if data is not None:
        matched = observed(model, data, **reading)
        series, notes = matched.series, ["Only the times and columns of the data are used.", *matched.notes]
    elif times is not None:
        series = series_at(model, times, random)
    elif model.structure.observations:
        span = usual_span(with_set_luck(model, start, random))
        series = generic_series(model, span, len(model.structure.unknowns), random)
        notes = [
            f"Each series is taken to be observed at many times from {time_text(start)} to "
            f"{time_text(start + span)}."
            + ("" if model.run else " To choose the span, add a 'run' statement.")
        ]
    else:
        series = ()
    if data is None and (columns := list(dict.fromkeys(x for each in series for x in each.columns))):
        notes.append(f"Generic values stand in for {listing([x.lstrip('#') for x in columns])}.")
    series = [*series, *target_series(model)]
    return series, max(float(x.times[-1]) for x in series) - start, notes


def _notes(model: Model, verdict: Verdict) -> list[str]:
    structure, fixed = model.structure, verdict.identifiable
    notes = [
        "This is local identifiability, from perfect data. Separate sets of values may still fit equally "
        "well, and real data may say little of what is identifiable."
    ]
    if idle := [x for x in verdict.idle if x not in (*verdict.governors, *verdict.stepwise)]:
        notes.append(f"Nothing that is observed depends on {listing(idle)}.")
    if any(x.prior for x in structure.unknowns.values()):
        notes.append("Priors do not count as information.")
    if names := [x for x in verdict.governors if x in fixed]:
        notes.append(
            f"Only priors read {listing(names)}. That counts as identifiable, as the unknowns with those "
            "priors are identifiable and serve as data. It is known only as well as their number allows."
        )
    if names := [x for x in verdict.governors if x not in fixed]:
        notes.append(
            f"Only priors read {listing(names)}, and the identifiable unknowns with those priors are not "
            "enough to fix that. A posterior may still learn something of it."
        )
    if names := [x for x, target in structure.targets.items() if target.law.name == "target uniform"]:
        notes.append(f"A uniform target gives a range and fixes no value: {listing(names)}.")
    if verdict.obstacle:
        notes.append(f"The model has {verdict.obstacle}, so its sensitivities are taken by differences.")
    return notes


def identifiability(
    model: Model,
    data: Any = None,
    *,
    times: ArrayLike | Mapping[str, ArrayLike] | None = None,
    interval: Interval = None,
    **options: Any,
) -> Identifiability:
    """Find which unknowns the observed series and targets cannot separate, and which combinations they fix.

    The answer comes from the rank of the deterministic model's sensitivities at generic values. See
    Rothenberg (1971), "Identification in parametric models", and Stigter and Molenaar (2015), "A fast
    algorithm to assess local structural identifiability".

    Args:
        model: A model with `observe` or `target` statements. Without `estimate`, all parameters are unknown.
        data: A path or a DataFrame, of which only the times and the columns that the model reads matter. By
            default, each series is observed at many times throughout the run.
        times: In place of data: the times of all series, or a mapping from each observed series to its own.
        interval: As for `fit`.
        **options: Those of `read_data`.

    Returns:
        The identifiable and the unidentifiable unknowns, and the combinations of these that are fixed.

    Examples:
        >>> model = kermack.parse('''
        ... compartments I = 100
        ... parameters gamma = 0.2, mu = 0.01, rho = 0.5
        ... I -> @ (gamma + mu) * I
        ... observe ill ~ poisson(rho * I)''')
        >>> found = kermack.identifiability(model)
        >>> found.identifiable, found.combinations
        (['rho'], ['gamma + mu'])
    """
    from kermack.formats.data.reading import READING_OPTIONS

    require_model(model)
    reading = {x: y for x, y in {"interval": interval, **options}.items() if y is not None}
    known = ["times", "interval", *READING_OPTIONS]
    for name in (x for x in options if x not in known):
        raise unknown("option", name, known)
    if data is not None and times is not None:
        raise KermackError("give data or times, not both")
    if data is None and (unused := [x for x, value in reading.items() if value is not False]):
        raise KermackError(f"without data there is no use for {listing(unused)}")
    if not model.structure.measured:
        raise KermackError(
            "the model observes nothing, so nothing can be identified. Add, for each series: observe cases ~ "
            "poisson(mean = new(infection))"
        )
    if model.structure.switches:
        raise KermackError(
            "identifiability is that of the deterministic run, and in a switching environment there is none"
        )
    # The same generic values on every call.
    random = np.random.default_rng(0)
    with recorded_warnings() as warnings:
        own = model if model.structure.unknowns else with_all_unknown(model)
        check_definitions(model)
        series, span, notes = _design(own, data, times, reading, random)
        verdict = Verdict(own, series, span, random)
        formulas, wanted = verdict.combinations()
        if len(formulas) < wanted:
            warn(
                f"the observations fix {wanted} combination{'s' * (wanted > 1)} of the unidentifiable "
                f"unknowns, but a formula was found for {f'only {len(formulas)}' if formulas else 'none'}."
            )
        if has_draws(model.structure):
            warn(
                "the luck of each random draw is taken as known. What is unidentifiable stays so without "
                "that, but what is identifiable may not, above all if there are few draws."
            )
        if model.structure.noises:
            warn("the model's noise is left out. The scatter that it causes may identify more.")
    if own is not model:
        notes.insert(0, "The model has no 'estimate', so every parameter is taken as unknown.")
    notes += _notes(own, verdict)
    return Identifiability(
        model, verdict.identifiable, verdict.unidentifiable, formulas, verdict.rank, notes, warnings
    )
