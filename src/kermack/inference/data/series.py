"""One observed series as a likelihood takes it, and the record of a value that it does not take."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.errors import listing, time_text, warn


@dataclass(frozen=True)
class Series:
    """The values of one observed series that are not missing.

    Attributes:
        name: Its name in `observe`.
        times: The time of each value.
        values: The values.
        since: Where each value's reporting interval begins. Without `new`, that is its own time.
        places: Where each value stands in the data, for messages.
        interval: The usual length of a reporting interval.
        months: The number of calendar months that this is, or 0.
        from_ends: Whether those months run from one last day to another.
        columns: The value in each row of each symbol that reads the data, such as `data(tested)`.
    """

    name: str
    times: Array
    values: Array
    since: Array
    places: tuple[str, ...]
    interval: float
    months: int = 0
    from_ends: bool = False
    columns: Mapping[str, Array] = field(default_factory=dict)

    def without(self, dropped: NDArray[np.bool_]) -> "Series":
        """The series less the values that are marked."""
        kept = np.flatnonzero(~dropped)
        times, values, since = (x[kept] for x in (self.times, self.values, self.since))
        places = tuple(self.places[k] for k in kept)
        columns = {name: x[kept] for name, x in self.columns.items()}
        return replace(self, times=times, values=values, since=since, places=places, columns=columns)

    def leave_out(self, dropped: NDArray[np.bool_], reason: str, remedy: str) -> list["LeftOut"]:
        """Warn of values that are left out, and give the record of each."""
        found = [
            LeftOut(self.name, self.places[k], float(self.times[k]), float(self.values[k]), reason)
            for k in np.flatnonzero(dropped)
        ]
        if found:
            rows = listing(
                [f"{x.row} of {x.series} ({x.value:g} at t = {time_text(x.time or 0.0)})" for x in found]
            )
            warn(f"{rows} {'is' if len(found) == 1 else 'are'} left out: {reason}. {remedy}")
        return found


@dataclass(frozen=True)
class LeftOut:
    """A value of the data that is no term of the likelihood.

    Attributes:
        series: The name of its series.
        row: Where it stands in the data.
        time: Its time, or None for a patient with no date.
        value: The value.
        reason: Why it was left out.
    """

    series: str
    row: str
    time: float | None
    value: float
    reason: str
