"""`backtest`: forecasts from past dates, each from what was known then, and their scores."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kermack.errors import KermackError, listing, recorded_warnings, unknown, warn
from kermack.experiments.execution.checkpoints import Checkpoint
from kermack.experiments.execution.executor import digest, identity, in_batches
from kermack.formats.data.reading import READING_OPTIONS, texts
from kermack.formats.data.reports.reading import read_reports
from kermack.formats.data.reports.vintages import Reports
from kermack.formats.data.running_totals import looks_cumulative
from kermack.formats.data.words import counted
from kermack.formats.hubverse import HUB_QUANTILES, hub_table
from kermack.inference.data.observed import implied_period
from kermack.inference.data.reporting_intervals import given_intervals
from kermack.inference.forecast import checked_quantiles
from kermack.inference.forecasting.backtest_result import Backtest, Failure, moment_text
from kermack.inference.forecasting.outcomes import as_targets, scored
from kermack.inference.forecasting.place_values import place_values
from kermack.inference.forecasting.rounds import Forecaster, Plan, Round
from kermack.inference.forecasting.sharing import OVERALL
from kermack.inference.forecasting.truth import last_word
from kermack.inference.mcmc.stages import joined
from kermack.inference.smc.bootstrap_filter import filter_options
from kermack.inference.smc.particle_fit import usual_simulator
from kermack.model.model import Model, require_model
from kermack.validation import checked_seed, whole_number

#: Rounds are done in about this many batches, of at most so many each.
_BATCHES, _LARGEST_BATCH = 64, 32
_ROUND = ["location", "target", "reference_date"]


def backtest(
    model: Model,
    data: Any,
    *,
    horizons: int = 4,
    dates: Any = None,
    by: str | None = None,
    as_of: str | None = None,
    places: Sequence[str] | str | None = None,
    values: Any = None,
    method: str | None = None,
    window: int | None = None,
    nowcast: bool = False,
    target: str | Mapping[str, str] | None = None,
    quantiles: Sequence[float] = HUB_QUANTILES,
    paths: int = 2000,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Backtest:
    """Forecast from a row of past dates, for each place, from only what was known then; and score it all.

    Args:
        model: A model with `observe` statements.
        data: A path or a DataFrame. It may have a column of places, and a column `as_of` of vintages.
        horizons: How many reporting periods each forecast covers.
        dates: The dates, or times, on which forecasts are made. By default every vintage, or else each row of
            the second half of the data but the last. "latest" is the last of all, which gives the real
            forecast. A `slice(first, last, step)` picks among them all, with both ends included.
            Numbers are in the model's unit of time, and a week such as "2024-W05" is its last day.
        by: The column of places, if its title does not show it.
        as_of: The column of vintages, or of a line list's dates of report, if its title does not show it.
        places: Those to forecast. By default, all.
        values: Each place's own values, such as its population: a table with a column of places and columns
            named as in the model, or a dictionary such as `{"north": {"N": 5000}}`.
        method: A method of `fit`; or "filter", which fits nothing and only filters the states of the
            stochastic model. By default "mle", or "filter" for a model that estimates nothing.
        window: How many of the latest rows each forecast uses. By default, all.
        nowcast: Raise the latest counts by as much as earlier vintages show that they will be revised.
        target: The name of the series in the forecasts, as a hub wants it; or one for each series.
        quantiles: By default, the hubs' 23.
        paths: How many possible futures each forecast is made of.
        seed: Without one, a seed is drawn, and kept in `settings["seed"]`.
        threads: By default, one for each core.
        progress: Whether to show a progress bar. By default, long work in a terminal shows one.
        client: A Dask client, or its scheduler's address, to share the work with.
        checkpoint: A folder for finished forecasts. The same call resumes from it.
        **options: Those of `fit` and of `read_data`. "filter" takes `particles` (10,000), `simulator` and the
            simulator's own, such as `dt`.

    Returns:
        The forecasts in the hubverse's format, their scores, and those that failed with the reason.

    Examples:
        >>> model = kermack.parse("compartments I = 8\\nparameters r = 0.1\\n-> I @ r * I\\n"
        ...                       "observe cases ~ poisson(I)\\nestimate r")
        >>> data = pandas.DataFrame({"time": range(1, 9), "cases": [11, 14, 20, 26, 37, 47, 66, 87]})
        >>> record = kermack.backtest(model, data, horizons=2, seed=1)
        >>> record.forecasts["reference_date"].unique().tolist(), record.scores.relative_wis < 0.5
        ([5.0, 6.0, 7.0, 8.0], True)
    """
    require_model(model)
    options = {x: y for x, y in options.items() if y is not None}
    reading = {x: options.pop(x) for x in READING_OPTIONS if x in options}
    method = method or ("mle" if model.structure.unknowns else "filter")
    matching = {
        x: y for x, y in (("interval", options.pop("interval", None)), ("unit", reading.get("unit"))) if y
    }
    if method == "filter":
        options = _filtering(model, options)
    folder = None if checkpoint is None else Checkpoint(checkpoint)
    seed = checked_seed(folder.earlier.get("seed") if seed is None and folder else seed)
    with recorded_warnings() as messages:
        reports, targets = _read(model, data, by, as_of, reading)
        intervals = given_intervals(model, matching.get("interval"))
        if reports.dated and not reports.period:
            period = implied_period(
                model, np.unique(reports.table["date"]), [*intervals, *reports.cumulative]
            )
            reports = reports.at_ends(period) if period else reports
        notes = list(reports.notes)
        if not reports.dated and (unit := reading.get("unit") or model.time_unit):
            notes.append(
                f"The dates of forecasts, given and returned, are times in the model's unit: {unit}."
            )
        table, note = (None, "") if values is None else place_values(values, model, reports.places)
        notes += [note] if note else []
        if (
            reports.start
            and not model.structure.start_date
            and ("start" in reading or not (window and reports.period))
        ):
            matching["start"] = reports.start
        if not _may_be_totals(reports):  # early on, new cases often never fall either
            matching["cumulative"] = False
        if nowcast and not reports.vintages:
            raise KermackError(
                "nowcast learns from the revisions of earlier vintages, so the data need as_of"
            )
        rounds = _rounds(
            reports, targets, _chosen_dates(reports, dates), _chosen_places(reports, places), notes
        )
        size = min(max(len(rounds) // _BATCHES, 1), _LARGEST_BATCH)
        settings: dict[str, Any] = {
            "horizons": whole_number("horizons", horizons, most=1000),
            "window": None if window is None else whole_number("window", window),
            "nowcast": bool(nowcast),
            "method": method,
            "paths": whole_number("paths", paths, 2, 10**6),
            "seed": seed,
        }
        batches = [rounds[k : k + size] for k in range(0, len(rounds), size)]
        levels, names = np.unique(checked_quantiles(quantiles)), _target_names(targets, target)
        plan = Plan(model, reports, table, batches, targets, levels, matching, options, **settings)
        settings |= {**matching, **options, "quantiles": levels.tolist()}
        if folder:
            cells = pd.util.hash_pandas_object(reports.table, index=False).to_numpy() >> np.uint64(11)
            given = {
                "data": digest(cells),
                "places' values": table,
                "rounds": rounds,
                "totals": reports.cumulative,
            }
            folder.claim({**identity(model), **given, **settings})
        make = functools.partial(Forecaster, plan)
        done = in_batches(
            make(), make, len(batches), threads=threads, client=client, checkpoint=folder, progress=progress
        )
        result = _gathered(plan, rounds, joined(list(done), 0), names, notes)
        if tables := list(model.structure.source.tables):
            notes.append(f"Every forecast reads all of {listing(tables)}, whatever was known of it then.")
        final = as_targets(reports, names)
        scores = scored(
            result.forecasts, final, {names[x]: y for x, y in intervals.items() if x in names}, notes
        )
    return replace(
        result,
        forecasts=result.forecasts.drop(columns=["as_of", "covers"]),
        scores=scores,
        settings=settings,
        warnings=messages,
        notes=notes,
        made_on=result.forecasts[[*_ROUND, "as_of"]].drop_duplicates(ignore_index=True),
        truth=last_word(final).rename(columns={"series": "target"}),
    )


def _filtering(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    simulator = options.get("simulator") or usual_simulator(model)
    for name in options.keys() - {"simulator", *filter_options(simulator)}:
        raise unknown("option", name, ["simulator", *filter_options(simulator)])
    particles = whole_number("particles", options.get("particles", 10_000), most=10**8)
    return options | {"simulator": simulator, "particles": particles}


def _read(
    model: Model, data: Any, by: str | None, as_of: str | None, reading: dict[str, Any]
) -> tuple[Reports, tuple[str, ...]]:
    """The data, and the series to forecast. Totals over the places are made later, from each vintage."""
    observed, given = model.structure.observations, reading.get("columns") or {}
    own = [
        x
        for x in observed
        if x in given or not (x.startswith(OVERALL) and x.removeprefix(OVERALL) in observed)
    ]
    if not own:
        raise KermackError("the model observes nothing. Add, for each series: observe cases ~ poisson(...)")
    targets = tuple(texts(reading.pop("series", None)) or own)
    for name in (x for x in targets if x not in own):
        raise unknown("observed series", name, own)
    wanted = [*own, *model.structure.data_columns]
    return read_reports(data, series=wanted, by=by, as_of=as_of, model=model, **reading), targets


def _may_be_totals(reports: Reports) -> bool:
    final = [reports.known(place=x) for x in reports.places]
    return any(np.mean([looks_cumulative(x, y[x].to_numpy()) for y in final]) > 0.5 for x in reports.series)


def _chosen_dates(reports: Reports, dates: Any) -> list[Any]:
    every = (
        np.array([*map(reports.moment, reports.vintages)])
        if reports.vintages
        else np.unique(reports.table[reports.clock])
    )
    if dates is None:
        return list(
            every if reports.vintages else every[(len(every) - 1) // 2 : -1] if len(every) > 1 else every
        )
    if isinstance(dates, str) and dates == "latest":
        return [every[-1]]
    if isinstance(dates, slice):
        first = every[0] if dates.start is None else reports.moment(dates.start, first=True)
        last = every[-1] if dates.stop is None else reports.closing(dates.stop)
        chosen = every[(every >= first) & (every <= last)][
            :: whole_number("the step of dates", dates.step or 1)
        ]
    else:
        chosen = np.unique(
            [reports.closing(x) for x in (dates if pd.api.types.is_list_like(dates) else [dates])]
        )
    if not len(chosen):
        raise KermackError(
            f"no date is chosen. The data go from {moment_text(every[0])} to {moment_text(every[-1])}."
        )
    return list(chosen)


def _chosen_places(reports: Reports, places: Sequence[str] | str | None) -> list[str]:
    for place in (x for x in texts(places) if x not in reports.places):
        raise unknown("place", place, reports.places)
    return list(dict.fromkeys(texts(places) or reports.places))


def _rounds(
    reports: Reports, targets: Sequence[str], dates: list[Any], places: list[str], notes: list[str]
) -> list[Round]:
    """A place takes part from its first report on."""
    rows = reports.table.dropna(subset=list(targets), how="all")
    first = rows[[x for x in (reports.clock, "as_of") if x in rows]].max(axis=1).groupby(rows["place"]).min()
    rounds = [Round(x, y) for x in dates for y in places if y not in first or reports.moment(first[y]) <= x]
    if not rounds:
        raise KermackError(f"nothing was known by {moment_text(dates[-1])}")
    if early := len(dates) * len(places) - len(rounds):
        notes.append(
            f"{counted(early, 'forecast')} would come before the place's first report, and are not made."
        )
    return rounds


def _target_names(series: Sequence[str], target: str | Mapping[str, str] | None) -> dict[str, str]:
    if isinstance(target, str) and len(series) > 1:
        raise KermackError(
            f"{listing(series)} are forecast, so give each its name: target={{{series[0]!r}: ...}}"
        )
    names = {series[0]: target} if isinstance(target, str) else dict(target or {})
    for name in names.keys() - {*series}:
        raise unknown("observed series", name, series)
    if len({names.get(x, x) for x in series}) < len(series):
        raise KermackError("two series cannot have one target")
    return {x: names.get(x, x) for x in series}


def _gathered(
    plan: Plan, rounds: list[Round], parts: Mapping[str, Any], names: Mapping[str, str], notes: list[str]
) -> Backtest:
    failures = [
        Failure(x.place, moment_text(x.as_of), str(y))
        for x, y in zip(rounds, parts["failure"], strict=True)
        if y
    ]
    if len(failures) == len(rounds):
        raise KermackError(f"no forecast could be made. {failures[0]}")
    if failures:
        warn(
            f"{len(failures):,} of {len(rounds):,} forecasts failed, and are not scored. The first: "
            f"{failures[0]}"
        )
    made = [(k, x) for k, x in enumerate(rounds) if not parts["failure"][k]]
    tables = [
        hub_table(values, plan.quantiles, ends, x.place, name).assign(as_of=x.as_of, covers=covers)
        for k, x in made
        for name, values, ends, covers in zip(
            names.values(), parts["values"][k], parts["ends"][k], parts["covers"][k], strict=True
        )
    ]
    rows = pd.concat(tables, ignore_index=True)
    last = rows["as_of"] == rows.groupby(_ROUND)["as_of"].transform("max")
    if not last.all():
        notes.append(
            "Where several dates fall in one reporting period, only the last one's forecast is kept. The "
            f"first that is left out is of {moment_text(rows['as_of'][~last].min())}."
        )
    estimates = pd.DataFrame(
        [
            (*x, name, *row)
            for k, x in made
            for name, row in zip(plan.model.structure.unknowns, parts["estimates"][k], strict=True)
        ],
        columns=["as_of", "location", "name", "value", "lower", "upper"],
    )
    doubts = pd.DataFrame(
        [(*x, y) for k, x in made for y in str(parts["doubts"][k]).splitlines()],
        columns=["as_of", "location", "warning"],
    )
    # Warnings that differ only in their numbers are of one kind.
    for _, kind in doubts.groupby([re.sub(r"-?\d[\d.,e+-]*", "", x) for x in doubts["warning"]], sort=False):
        as_of, place, text = kind.iloc[0]
        count = len(kind.drop_duplicates(["as_of", "location"]))
        warn(f"in {count:,} of {len(made):,} forecasts, first {Failure(place, moment_text(as_of), text)}")
    return Backtest(plan.model, rows[last].reset_index(drop=True), None, failures, estimates, doubts)
