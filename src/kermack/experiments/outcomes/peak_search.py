"""The peak of a deterministic run, which may lie between the times at which the run was looked at."""

from collections.abc import Callable, Sequence

import numpy as np

from kermack.arrays import Array
from kermack.errors import warn

#: The relative error that is allowed in the height.
_ACCURACY = 2e-4
#: An interval that may hide the peak is cut into this many, and that this many times at most.
_PARTS, _ROUNDS = 16, 6
_MOST_INTERVALS = 2000


def highest(
    seen: Array,
    times: Array,
    traces: Sequence[Array],
    jumps: Array,
    traces_at: Callable[[Array], Sequence[Array]],
) -> Array:
    """The peak and its time, over the runs, from those `seen` at the `times`. The traces are the
    infectious and the infections so far, over (run, time).

    At the `jumps` of events and schedules, the infectious may come from outside.
    Runs share their times, but each takes only those that it needs, so its result is the same alone.
    """
    found = seen.copy()
    in_doubt = np.flatnonzero((_excess(times, *traces) > 0).any(axis=1)).tolist() if len(times) > 2 else []
    courses = {run: np.vstack([times, *(x[run] for x in traces)]) for run in in_doubt}
    for some in np.split(jumps, range(len(times), len(jumps), len(times))) if len(jumps) else ():
        values: Sequence[Array] = [x[:, : len(some)] for x in traces_at(some)]
        for run in np.flatnonzero(values[0].max(axis=1) > found[0]).tolist():
            best = values[0][run].argmax()
            point = np.array([some[best], *(x[run, best] for x in values)])
            course = np.vstack([times, *(x[run] for x in traces)])
            courses[run] = np.insert(course, np.searchsorted(times, point[0]), point, axis=1)
            found[:, run] = point[[1, 0]]
    for _ in range(_ROUNDS):
        wanted = {run: x for run, course in courses.items() if len(x := _finer_times(course))}
        if not wanted:
            break
        new = np.unique(np.concatenate(list(wanted.values())))
        parts = {run: [courses[run]] for run in wanted}
        for some in np.split(new, range(len(times), len(new), len(times))):
            values = traces_at(some)
            for run, own in wanted.items():
                places = np.searchsorted(some, own[(own >= some[0]) & (own <= some[-1])])
                parts[run].append(np.vstack([some[places], *(x[run, places] for x in values)]))
        joined = {run: np.hstack(x) for run, x in parts.items()}
        courses = {run: x[:, np.unique(x[0], return_index=True)[1]] for run, x in joined.items()}
        for run, course in courses.items():
            found[:, run] = course[[1, 0], course[1].argmax()]
    return found


def _finer_times(course: Array) -> Array:
    times, excess = course[0], _excess(course[0], *course[1:, None])[0]
    chosen = np.flatnonzero(excess > 0)
    if len(chosen) > _MOST_INTERVALS:
        warn("the infectious rise and fall too often for the highest peak to be sure. Shorten the run.")
        chosen = chosen[np.argsort(-excess[chosen])[: _MOST_INTERVALS // _PARTS]]
    return np.ravel(times[chosen, None] + np.diff(times)[chosen, None] * np.arange(1, _PARTS) / _PARTS)


@np.errstate(all="ignore")
def _excess(times: Array, infectious: Array, infections: Array) -> Array:
    """Over (run, interval): by how much the infectious there may top the highest value seen.

    A smooth curve strays from its chord by an eighth of its bend; here it is allowed twice that. A wave that
    falls wholly between two times still shows, as infections at over twice the pace of a neighbouring
    interval.
    """
    lengths = np.diff(times)
    gained = np.diff(infections)
    pace = np.pad(gained / lengths, ((0, 0), (1, 1)), "edge")
    sudden = gained - 2 * lengths * np.minimum(pace[:, :-2], pace[:, 2:])
    turns = abs(np.diff(np.diff(infectious) / lengths)) / (lengths[1:] + lengths[:-1])
    turns = np.pad(turns, ((0, 0), (1, 1)))
    bend = np.maximum(turns[:, 1:], turns[:, :-1]) * lengths**2 / 2
    reach = np.maximum(infectious[:, 1:], infectious[:, :-1]) + bend + sudden.clip(0)
    return np.asarray(reach - (1 + _ACCURACY) * infectious.max(axis=1, keepdims=True))
