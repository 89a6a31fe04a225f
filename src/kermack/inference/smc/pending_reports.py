"""Reporting delays in a particle filter: each particle carries the reports that it expects in later rows."""

import math

import numpy as np

from kermack.arrays import Array
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import delay_law
from kermack.inference.likelihood.reporting_delays import Delay
from kermack.model.model import Model
from kermack.model.structure import Count
from kermack.validation import check_memory

#: Events are counted in this many parts of a reporting interval, or of the delay's sd if that is shorter.
_PARTS, _MOST_PARTS = 8, 64
#: Events wait for so many stops at most, to be spread over the rows in one product of matrices.
WAITING = 16


class Windows:
    """When the rows of one count are reported, and what share of earlier events each holds.

    Events are taken to be spread evenly between two stops. Unlike the weights of the deterministic
    likelihood, these are never negative, however few and uneven the events are.
    """

    def __init__(self, model: Model, count: Count, series: Series) -> None:
        law, values = delay_law(model, count)
        self.label, self.running, self._start = count.label, count.kind == "total", model.start_time
        self._delay = None if law.name == "fixed" else Delay(law, values, estimated=False)
        self._mean = self._delay.mean if self._delay else values[0]
        reach = self._delay.reach if self._delay else values[0]
        # A total is the total of the row before, and what has come since.
        self.since = np.append(self._start, series.times[:-1]) if self.running else series.since
        self.times = series.times
        self.looks_back = not self.running and model.structure.at_equilibrium is not None
        self._firsts = np.minimum.accumulate(self.since[::-1])[::-1] - reach
        #: The most rows that can be waiting for reports at once.
        self.depth = 1 + int(
            (np.searchsorted(self._firsts, self.times) - np.arange(len(self.times))).max(initial=1)
        )

    def stops(self, step: float) -> Array:
        """The times at which events must be counted. Those of a random delay are no closer than `step`."""
        if self._delay is None:
            return np.append(self.since, self.times) - self._mean
        lengths = self.times - self.since
        interval = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        parts = min(_PARTS * math.ceil(interval / self._delay.sd), _MOST_PARTS)
        length = interval / (max(1, min(parts, int(interval / step + 1e-9))) if step else parts)
        count = math.ceil((self.times[-1] - max(self._start, self._firsts[0])) / length)
        check_memory(100.0 * count, "Use a shorter run.")
        return np.asarray(self.times[-1] - length * np.arange(count + 1))

    def last_row(self, time: float) -> int:
        """No row from this one on holds events from before that time."""
        return int(np.searchsorted(self._firsts, time))

    def _excess(self, lags: Array, *, late: bool) -> Array:
        if self._delay:
            return self._delay.excess(lags, late=late)
        return np.asarray(np.maximum(self._mean - lags if late else lags - self._mean, 0.0))

    def shares(self, rows: slice, edges: Array) -> Array:
        """Over (row, cell between two edges). Each tail is found from its own side, to keep its digits."""
        opening, closing = (x[rows, None] - edges for x in (self.since, self.times))
        early, late = (
            np.diff(self._excess(opening, late=x) - self._excess(closing, late=x)) / np.diff(edges)
            for x in (False, True)
        )
        shares = np.where(opening[:, 1:] > self._mean, late, early).clip(0, 1)
        return shares if self._delay else shares.round()

    def past(self, rows: slice) -> Array:
        """For each row, the reports of events that came at a rate of 1 before the start."""
        opening, closing = (self._excess(x[rows] - self._start, late=True) for x in (self.since, self.times))
        return np.maximum(opening - closing, 0.0)


class PendingReports:
    """Row k of the data has row first + k % depth of the particles."""

    def __init__(self, windows: Windows, counter: int, first: int, count: int, start: float) -> None:
        self.windows, self._counter, self._first = windows, counter, first
        self.end, self._next = first + windows.depth, 0
        self._edges, self._events = [start], np.empty((WAITING, count))

    def slot(self, row: int) -> int:
        return self._first + row % self.windows.depth

    def _add(self, particles: Array, rows: slice, reports: Array) -> None:
        ring, place = particles[self._first : self.end], rows.start % self.windows.depth
        fitting = min(len(reports), len(ring) - place)
        ring[place : place + fitting] += reports[:fitting]
        ring[: len(reports) - fitting] += reports[fitting:]

    def settle(self, particles: Array, rate: float) -> None:
        """Add the reports of a past in which the flow had this rate."""
        rows = slice(0, self.windows.last_row(self._edges[0]))
        self._add(particles, rows, rate * self.windows.past(rows)[:, None])

    def note(self, particles: Array, time: float, *, flush: bool) -> None:
        """Take the events since the last stop. Flush them before particles are read or resampled."""
        if time > self._edges[-1]:
            self._events[len(self._edges) - 1] = particles[self._counter]
            self._edges.append(time)
        if len(self._edges) > (1 if flush else WAITING):
            rows = slice(self._next, max(self._next, self.windows.last_row(time)))
            shares = self.windows.shares(rows, np.array(self._edges))
            self._add(particles, rows, shares @ self._events[: shares.shape[1]])
            self._edges = [time]

    def close(self, particles: Array, row: int) -> None:
        if self.windows.running:
            particles[self.slot(row + 1)] += particles[self.slot(row)]
        particles[self.slot(row)], self._next = 0.0, row + 1
