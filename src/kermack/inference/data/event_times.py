"""Rows that are meant to fall on a recurring event, though their times were rounded.

A model in discrete time moves by `every 1/12`, and its data give 1932.083333. A row that falls short of its
event by a rounding error would see the state of the month before.
"""

from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import warn
from kermack.inference.data.series import Series
from kermack.model.expressions.evaluation import evaluate
from kermack.model.model import Model
from kermack.model.value_sets import Varying

#: A row is near an event if it is within this share of its period.
_NEAR = 1 / 8
#: Times that differ by this share of their size differ only by floating-point error.
_SAME = 1e-14


def _last_digit(times: Array) -> float:
    """The unit of the last decimal that any of the times has."""
    exact = (abs(times.round(k) - times) <= _SAME * abs(times).max() for k in range(15))
    return next((10.0**-k for k, x in enumerate(exact) if x.all()), 0.0)


def on_events(model: Model, series: Series, notes: list[str]) -> Series:
    """The series with its rows moved onto an event, if they are its times rounded or cut short.

    Rows that all come before their events are left, as that is how one observes just before a reset.
    """
    structure, times = model.structure, np.unique(series.times)
    for event in structure.events if len(times) > 1 else ():
        if event.first is None or event.period is None:
            continue
        timing = structure.inline([event.first, event.period])
        first, period = evaluate(timing, model.values)
        if not 0 < period < np.inf:
            continue

        def nearest(x: Array, first: float = first, period: float = period) -> Array:
            return np.asarray(first + period * np.round((x - first) / period))

        firings = nearest(times)
        early = firings - times > _SAME * abs(times).max()
        each_its_own = np.diff(firings).all() and abs(firings - times).max() < _NEAR * period
        if not (each_its_own and early.any() and not early.all()):
            continue
        if Varying(model, list(structure.unknowns)).affects(timing):  # last, as it resolves the whole model
            continue
        digit = _last_digit(times)
        if abs(firings - times).max() < digit < _NEAR * period:
            notes.append(
                f"The times of {series.name} are taken to be those of the event every {period:.6g}, rounded."
            )
            since, interval = nearest(series.since), period * round(series.interval / period)
            return replace(
                series,
                times=nearest(series.times),
                since=np.where(abs(since - series.since) < 2 * digit, since, series.since),
                interval=interval if abs(interval - series.interval) < 2 * digit else series.interval,
            )
        if len(times) > 3:
            warn(
                f"each row of {series.name} is close to the event every {period:.6g}, but {early.sum()} of "
                f"the {len(times)}, such as t = {times[early][0]:.10g}, come just before it and so do not "
                "see it. If all should, give times that are those of the event, or start the event earlier."
            )
    return series
