"""One forecast of a backtest: the data of a place as they stood on a date, a fit to them, and its
quantiles."""

import contextvars
import copy
import functools
import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kermack.arrays import Array
from kermack.errors import KermackError, held_warnings, listing
from kermack.experiments.execution.checkpoints import Parts
from kermack.formats.data.reports.vintages import Reports, last_days
from kermack.formats.data.time.clock import Clock
from kermack.formats.months import month_named
from kermack.inference.data.observed import observed
from kermack.inference.fitting import fit
from kermack.inference.forecast import Fitted, dates_of, forecast, spacing, times_ahead
from kermack.inference.forecasting.filtered import FilteredModel
from kermack.inference.forecasting.place_values import PlaceValues
from kermack.inference.forecasting.sharing import OVERALL, by_place, completed, overall, total_among
from kermack.model.model import Model
from kermack.simulation.runtime.thread_pool import thread_pool
from kermack.validation import checked_threads

_PERIODS = {"week": "W-{day}", "month": "M", "quarter": "Q-{month}", "year": "Y-{month}"}
_IN_ROUND = contextvars.ContextVar("in a round", default=False)


def _is_news(record: logging.LogRecord) -> bool:
    """How the data were read is told once, and not again for each place and date."""
    return not (_IN_ROUND.get() and record.getMessage().startswith("Read "))


class Round(NamedTuple):
    as_of: Any
    place: str


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. It can be pickled."""

    model: Model
    reports: Reports
    values: PlaceValues | None
    batches: Sequence[Sequence[Round]]
    targets: tuple[str, ...]
    quantiles: Array
    #: Options of `fit`: for matching the data to the model, and for the method.
    reading: Mapping[str, Any]
    options: Mapping[str, Any]
    horizons: int
    window: int | None
    nowcast: bool
    method: str
    paths: int
    seed: int


class Vintage:
    """Everything that was known on one date. Nothing else of the data reaches a forecast."""

    def __init__(self, plan: Plan, as_of: Any) -> None:
        reports, structure = plan.reports, plan.model.structure
        known = reports.known(as_of)
        self._plan, self.series = plan, {x: by_place(reports, known, x) for x in reports.series}
        if plan.nowcast:
            self.series |= {
                x: completed(reports, as_of, x, y)
                for x, y in self.series.items()
                if x in structure.observations
            }
        first = self.series[plan.targets[0]].dropna(axis=1, how="all")
        total = total_among(first)
        #: The places that make up the whole.
        self.parts = [str(x) for x in first if x != total and (plan.values is None or x in plan.values)]

    def data(self, place: str) -> tuple[pd.DataFrame, list[str]]:
        """The rows for a fit, and the series that are running totals."""
        plan, reports = self._plan, self._plan.reports
        if place not in (first := self.series[plan.targets[0]]) or first[place].isna().all():
            raise KermackError(f"no value of {plan.targets[0]} was known yet")
        frame = pd.DataFrame({x: y[place] for x, y in self.series.items()})
        running = list(reports.cumulative)
        for name in (x for x in plan.model.structure.observations if x not in frame):
            own = name.removeprefix(OVERALL)
            # The total of one place would count its data twice.
            frame[name] = overall(self.series[own][self.parts]) if len(self.parts) > 1 else np.nan
            running += [name] if own in running else []
        own_rows = np.flatnonzero(frame[list(self.series)].notna().any(axis=1))
        frame = frame.iloc[own_rows[0] :].dropna(how="all")
        if cut := self._first_row(frame.index):
            # A running total also needs the row before.
            frame = pd.concat([frame.iloc[cut - 1 : cut][running].dropna(how="all"), frame.iloc[cut:]])
        if reports.period:
            end = frame.index[0]
            kind = _PERIODS[reports.period].format(day=end.day_name()[:3], month=end.month_name()[:3])
            frame.index = pd.DatetimeIndex(frame.index).to_period(kind.upper())
        return frame.reset_index(), running

    def _first_row(self, times: "pd.Index[Any]") -> int:
        """Of the window. A model that runs from a month of the year takes the rows back to that."""
        plan = self._plan
        first = max(len(times) - plan.window, 0) if plan.window else 0
        if month_named(month := plan.model.structure.start_date) and plan.reports.dated and len(times) > 1:
            opens = times - np.median(np.diff(times))
            start = Clock("", 0.0, month, None).start_date(opens[first] if first else times[0])
            return int(opens.searchsorted(start))
        return first

    def values(self, place: str) -> dict[str, float]:
        table, model = self._plan.values, self._plan.model
        if table is None:
            return {}
        if place not in table:
            raise KermackError("the table of values has no whole row for it")
        own = table[place]
        return {
            OVERALL + x: sum(table[y].get(x, model.values[x]) for y in self.parts)
            for x in own
            if OVERALL + x in model.values
        } | own


class Forecaster:
    """Does a batch of rounds. A round's random numbers depend on the seed, its place and its date alone."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._vintage = functools.lru_cache(maxsize=4)(functools.partial(Vintage, plan))
        self._models: list[Model] = []
        logging.getLogger("kermack").addFilter(_is_news)

    def __call__(self, number: int, threads: int | None) -> Parts:
        rounds, cores = self._plan.batches[number], checked_threads(threads)
        # A filter spends its time outside Python. Fits share out their own work.
        outer = min(cores, len(rounds)) if self._plan.method == "filter" and self._models else 1
        vintages = [self._vintage(x.as_of) for x in rounds]
        with thread_pool(outer) as pool:

            def work(each: Round, vintage: Vintage) -> Parts:
                pool.heartbeat()
                return self._round(each, vintage, cores // outer)

            found = pool.map(work, rounds, vintages)
        return {name: np.stack([x[name] for x in found]) for name in found[0]}

    def _round(self, each: Round, vintage: Vintage, threads: int) -> Parts:
        plan = self._plan
        found = {
            "values": np.full((len(plan.targets), len(plan.quantiles), plan.horizons), np.nan),
            "ends": np.full((len(plan.targets), plan.horizons), plan.reports.moment(each.as_of)),
            "covers": np.full(len(plan.targets), np.nan),
            "estimates": np.full((len(plan.model.structure.unknowns), 3), np.nan),
        }
        # Each thread has a model of its own, since a model keeps the code that is compiled for it.
        model, failure = self._models.pop() if self._models else copy.deepcopy(plan.model), ""
        token = _IN_ROUND.set(True)
        with held_warnings() as doubts:
            try:
                found |= self._forecast(model, each, vintage, threads)
            except KermackError as error:
                failure = str(error)
            except (ArithmeticError, ValueError, LookupError) as error:
                failure = f"{type(error).__name__}: {error}"
            finally:
                _IN_ROUND.reset(token)
        self._models.append(model)
        said = dict.fromkeys(" ".join(x.split()) for x in doubts)
        return found | {"failure": np.array(failure), "doubts": np.array("\n".join(said))}

    def _forecast(self, model: Model, each: Round, vintage: Vintage, threads: int) -> Parts:
        plan, (data, running) = self._plan, vintage.data(each.place)
        key = repr((plan.seed, each.place, str(plan.reports.moment(each.as_of))))
        seed = int.from_bytes(hashlib.sha256(key.encode(errors="replace")).digest()[:7])
        model = model.with_values(vintage.values(each.place))
        reading: dict[str, Any] = {**plan.reading, "line_list": False} | (
            {"cumulative": running} if running else {}
        )
        reading |= {"time": plan.reports.clock, "time_format": None if plan.reports.dated else "number"}
        found: Parts = {}
        fitted: Fitted
        if plan.method == "filter":
            options, matched = dict(plan.options), observed(model, data, **reading)
            simulator, particles = options.pop("simulator"), options.pop("particles")
            fitted = FilteredModel(model, matched, simulator, particles, threads, options)
        else:
            settings: dict[str, Any] = {
                "method": plan.method,
                "seed": seed,
                "threads": threads,
                "progress": False,
            }
            fitted = result = fit(model, data, **settings, **reading, **plan.options)
            found["estimates"] = np.array([(x.value, x.lower, x.upper) for x in result.estimates.values()])
        own, ends = zip(*(self._ahead(fitted, x, each.as_of) for x in plan.targets), strict=True)
        times, slack = np.unique(own), 1e-6 * spacing(fitted)
        times = times[np.diff(times, prepend=-np.inf) > slack]
        drawn = forecast(fitted, times, draws=plan.paths, quantiles=None, seed=seed)
        values = np.array(
            [
                np.quantile(
                    drawn[x][:, times.searchsorted(y - slack)], plan.quantiles, 0, method="inverted_cdf"
                )
                for x, y in zip(plan.targets, own, strict=True)
            ]
        )
        # In the data's unit. Calendar months, which are given in words, are always the data's own.
        lengths = [drawn[x].attrs.get("interval", "") for x in plan.targets]
        unit = fitted.observed.calendar.unit_days if fitted.observed.calendar else 1.0
        found["covers"] = np.array([np.nan if isinstance(x, str) else x * unit for x in lengths])
        if not np.isfinite(values).all():
            raise KermackError(f"the forecast of {listing(plan.targets)} is not finite")
        return found | {"values": values, "ends": np.array(ends)}

    def _ahead(self, fitted: Fitted, name: str, as_of: Any) -> tuple[Array, Any]:
        """The first periods of a series that end after `as_of`, in the model's time and in that of the
        data."""
        reports, count = self._plan.reports, self._plan.horizons
        now, last, reach = reports.moment(as_of), fitted.observed.last, count + 1
        while True:
            times = times_ahead(fitted, last + reach * spacing(fitted, name), name=name)
            ends = last_days(dates_of(fitted, times), reports.period) if reports.dated else times
            later = np.flatnonzero(ends > now if reports.dated else ends > now + 1e-6 * spacing(fitted))[
                :count
            ]
            if len(later) == count:
                return times[later], ends[later]
            reach *= 2
