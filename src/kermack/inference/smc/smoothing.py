"""Paths of the hidden states given the data, from the ancestry of particle filters.

Followed back through its parents, a particle is a draw of the whole path. But those of one filter soon meet
in one ancestor, so few paths are taken from each of many independent filters. Where filters are too costly
for that, each time is read from the particles of some rows later: Kitagawa (1996), "Monte Carlo filter and
smoother for non-Gaussian nonlinear state space models".
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, time_text, warn
from kermack.inference.data.observed import Series
from kermack.inference.likelihood.measurement import distinct_times, places_in
from kermack.inference.smc.bootstrap_filter import FEWEST_EFFECTIVE, Filtered, ParticleFilter
from kermack.inference.smc.measurement_model import ObservationTimes
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets
from kermack.simulation.events.schedule import step_counts
from kermack.simulation.runtime.progress import ProgressBar
from kermack.simulation.runtime.thread_pool import ThreadPool, thread_pool
from kermack.simulation.system import System, counter_name
from kermack.validation import check_memory

#: The work of all filters together, in particles times steps times flows; and what one halt adds to it.
_WORK, _HALT = 5e8, 10_000
_FEWEST_FILTERS, _MOST_FILTERS = 40, 500
#: With fewer filters than this, whole paths are too few at early times.
_ENOUGH_FILTERS = 100
#: The lag is that over which the particles keep this many ancestors, but no fewer rows than the second.
_ANCESTORS, _SHORTEST_LAG = 8, 20
_FEWEST_PATHS = 50


def _effective(labels: Integers) -> float:
    """The effective number of distinct ones."""
    return len(labels) ** 2 / float((np.unique(labels, return_counts=True)[1] ** 2).sum())


def counted_in(model: Model, needs: Collection[str]) -> list[str]:
    """The labels of the flows whose `new` or `total` is needed."""
    labels = dict.fromkeys(x.label for x in model.structure.flows)
    return [x for x in labels if f"new({x})" in needs or counter_name(x) in needs]


class Ancestry:
    """Watches one filter, and reads some paths from it.

    Each time is read when `lag` more rows have been weighed, or at most twice as many. So a lag of 0 gives
    filtered states, and None gives whole paths.
    """

    def __init__(self, times: Array, needs: Collection[str], paths: int, lag: int | None, seed: int) -> None:
        self._times, self._needs, self._paths, self._lag, self._seed = times, needs, paths, lag, seed
        #: For each row: its time, its conditional log-likelihood and its effective number of particles.
        self.rows: list[tuple[float, float, float]] = []
        #: Unread, in order: each time's leg and values, and each row's parents.
        self._history: list[tuple[int, Array] | Integers] = []

    def begin(self, system: System, times: Array, count: int) -> None:
        self._stops, self._legs = times, places_in(times, self._times)
        self._asked, totals = set(self._legs.tolist()), [counter_name(x) for x in system.counted]
        states = [x for x in system.structure.states if x in self._needs]
        names = [*totals, *(f"new({x})" for x in system.counted)]
        kept = [k for k, x in enumerate(names) if x in self._needs]
        self.names = [*states, *(names[k] for k in kept)]
        self._states = [system.positions[x] for x in states]
        self._counters = [system.positions[totals[k % len(totals)]] for k in kept]
        self._new = np.array([k >= len(totals) for k in kept], dtype=bool)
        self._counts = np.zeros((len(kept), count))
        held = len(times) if self._lag is None else min(len(times), 4 * self._lag + 1)
        check_memory(float(count) * held * (len(self.names) + 1), "Ask for fewer times or names.")
        self._chosen = np.random.default_rng([self._seed, 2]).permutation(count)[
            np.arange(self._paths) % count
        ]
        #: Over (name, path, time).
        self.values = np.full((len(self.names), self._paths, len(self._times)), np.nan)
        #: Over (path, time): which particle of that time it was.
        self.particles = np.zeros((self._paths, len(self._times)), dtype=np.int64)

    def moved(self, leg: int, particles: Array) -> None:
        if self._lag == 0:
            self.read()
        self._counts += particles[self._counters]
        if leg in self._asked:
            self._history.append((leg, np.vstack([particles[self._states], self._counts])))
            self._counts[self._new] = 0.0

    def resampled(self, leg: int, parents: Integers, term: float, effective: float) -> None:
        self.rows.append((float(self._stops[leg]), term, effective))
        if term == -math.inf:
            self._history.clear()
            return
        self._counts = self._counts[:, parents]
        self._history.append(parents.copy())
        if self._lag and len(self.rows) % self._lag == 0:
            self.read(self._lag)

    def read(self, lag: int = 0) -> None:
        """Read every time that is at least so many rows back, and forget it."""
        chosen, back, unread = self._chosen, 0, []
        for entry in reversed(self._history):
            if back < lag:
                unread.append(entry)
            if not isinstance(entry, tuple):
                chosen, back = entry[chosen], back + 1
            elif back >= lag:
                places = slice(*np.searchsorted(self._legs, [entry[0], entry[0] + 1]))
                self.values[:, :, places] = entry[1][:, chosen, None]
                self.particles[:, places] = chosen[:, None]
        self._history = unread[::-1]

    def memory(self) -> int:
        """Before `read`: how many rows back the particles usually keep enough distinct ancestors."""
        parents, depths = [x for x in self._history if not isinstance(x, tuple)], []
        for end in np.linspace(len(parents) / 2, len(parents), 9).astype(int):
            ancestors, depth = np.arange(self._counts.shape[1]), 0
            while depth < end and _effective(ancestors := parents[end - 1 - depth][ancestors]) >= _ANCESTORS:
                depth += 1
            depths.append(depth if depth < end else len(parents))
        return int(np.median(depths))


class Paths(NamedTuple):
    #: Each state and count that was needed, over (draw, time).
    values: dict[str, Array]
    #: The set of values of each draw.
    sets: Integers
    #: Why a draw failed, by its number.
    failures: dict[int, str]
    #: How they were made.
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Smoother:
    """Filters of some data. Without any, their paths are plain runs of the model."""

    terms: Sequence[Series]
    simulator: str
    options: Mapping[str, Any]
    particles: int
    threads: int

    def _steps(self, times: Array) -> float:
        """A method without a fixed step is taken to make twenty between two times."""
        if "dt" not in self.options:
            return 20.0 * len(times)
        return float(step_counts(np.diff(times), self.options["dt"]).sum())

    def _stops(self, model: Model) -> Array:
        return ObservationTimes(model, self.terms, None).times

    def filters(self, model: Model, times: Array, draws: int) -> int:
        """How many share the draws. Each takes one set of values."""
        stops = np.union1d(self._stops(model), times)
        work = self.particles * self._steps(stops) * (1 + len(model.structure.flows)) + _HALT * len(stops)
        return min(draws, int(np.clip(_WORK / work, _FEWEST_FILTERS, _MOST_FILTERS)))

    def _warn_of_cut_steps(self, model: Model, times: Array) -> None:
        own = self._stops(model)
        cut = distinct_times(np.append(own, times[(times > own[0]) & (times < own[-1])]))
        if "dt" in self.options and self._steps(cut) > 1.1 * self._steps(own):
            warn(
                f"these times cut the fit's {self._steps(own):,.0f} steps into {self._steps(cut):,.0f}, "
                f"which changes the model if dt = {self.options['dt']:g} is long. Ask for times that fall on "
                f"its steps."
            )

    def _lag(self, model: Model, particle_filter: ParticleFilter, pool: ThreadPool, seed: int) -> int | None:
        """From the ancestry of one filter at the estimates."""
        pilot = Ancestry(np.zeros(0), (), 1, None, seed)
        particle_filter(model, self.particles, seed, pool, shared=True, watcher=pilot)
        lag = max(pilot.memory(), _SHORTEST_LAG)
        return lag if 2 * lag < len(pilot.rows) else None

    def paths(
        self, sets: ValueSets, times: Array, needs: Collection[str], kind: str, draws: int, seed: int
    ) -> Paths:
        """`kind` is "filtered", "smoothed", or "whole" for smoothed paths that never have a fixed lag."""
        model, count, random = sets.varying.model, len(sets), np.random.default_rng([seed, 3])
        particle_filter = ParticleFilter(
            model,
            self.terms,
            self.simulator,
            self.options,
            halts=times.tolist(),
            counted=counted_in(model, needs),
        )
        self._warn_of_cut_steps(model, times)
        each, lag = -(-draws // count), 0 if kind == "filtered" else None
        check_memory(3.0 * draws * len(times) * (len(needs) + 1), "Ask for fewer draws, times or names.")

        def run(k: int, own: int) -> tuple[Ancestry, Filtered] | str:
            watcher = Ancestry(times, needs, each, lag, own)
            try:
                result = particle_filter(sets.model_of(k), self.particles, own, pool, watcher=watcher)
            except KermackError as error:
                return str(error)
            if result.log_likelihood == -math.inf:
                return f"{result.worst} is impossible for all {self.particles:,} particles"
            watcher.read()
            result.propagators = ()
            return watcher, result

        seeds, found = random.integers(2**63, size=count).tolist(), []
        with thread_pool(self.threads) as pool, ProgressBar("Filtering", None) as bar:
            # Compiled here, as threads would each compile it.
            particle_filter(model, 1, 0, pool)
            if kind == "smoothed" and count < min(draws, _ENOUGH_FILTERS):
                lag = self._lag(model, particle_filter, pool, seed)
            for part in np.array_split(np.arange(count), max(1, min(20, count // (2 * pool.threads)))):
                found += pool.map(run, part.tolist(), [seeds[k] for k in part])
                if bar.due:
                    bar.update(len(found) / count)
        sound = {k: x for k, x in enumerate(found) if not isinstance(x, str)}
        if not sound:
            raise KermackError(f"no filter could be run: {found[0]}")
        owners, places = np.arange(draws) % count, np.arange(draws) // count
        fixed = bool((sets.matrix == sets.matrix[0]).all())
        if fixed and lag is None and self.terms:
            # At fixed values, weights by the likelihood's estimates remove the bias of a finite filter.
            shares = special.softmax([x.log_likelihood for _, x in sound.values()]).cumsum()
            picked = np.searchsorted(shares, (np.arange(draws) + random.uniform()) / draws * shares[-1])
            owners = np.array(list(sound))[picked]
            places = (np.arange(draws) - np.searchsorted(owners, owners)) % each
        names = next(iter(sound.values()))[0].names
        values, labels = np.full((len(names), draws, len(times)), np.nan), []
        for draw, (k, place) in enumerate(zip(owners.tolist(), places.tolist(), strict=True)):
            if k in sound:
                values[:, draw] = sound[k][0].values[:, place]
                labels.append(k * self.particles + sound[k][0].particles[place])
        distinct = np.array([_effective(x) for x in np.transpose(labels)])
        self._warn_of_few([x for _, x in sound.values()], distinct, times, len(labels))
        failures = {draw: x for draw, k in enumerate(owners) if isinstance(x := found[k], str)}
        attributes = {"filters": count, "particles": self.particles, "distinct_paths": round(distinct.min())}
        return Paths(
            dict(zip(names, values, strict=True)),
            owners,
            failures,
            attributes | {"how": self._how(lag, count, fixed=fixed)},
        )

    def _how(self, lag: int | None, count: int, *, fixed: bool) -> str:
        values = (
            "all at the estimates, whose uncertainty is left out"
            if fixed
            else "each at a draw of the unknowns"
        )
        if not self.terms:
            return f"Runs that are not held to the data, in {count:,} sets, {values}."
        filters = f"{count:,} filters of {self.particles:,} particles, {values}."
        if lag is None:
            return f"Whole paths given all the data, from {filters}"
        if lag == 0:
            return f"Each time given the data up to it, from {filters}"
        return f"Fixed lag: each time given the data up to {lag} to {2 * lag} rows later, from {filters}"

    def _warn_of_few(self, results: list[Filtered], distinct: Array, times: Array, draws: int) -> None:
        usual = sorted(results, key=lambda x: x.fewest)[len(results) // 2]
        if usual.fewest < FEWEST_EFFECTIVE:
            warn(
                f"most filters have under {FEWEST_EFFECTIVE} effective particles at some row, such as "
                f"{usual.worst}, so the states near it may follow the data too little. Fit with more "
                f"particles."
            )
        if (few := distinct < min(_FEWEST_PATHS, draws / 2)).any():
            warn(
                f"{few.sum():,} of the times rest on few distinct paths, and t = "
                f"{time_text(times[distinct.argmin()])} on about {distinct.min():.0f}, so their outer "
                f"quantiles are rough. Repeat with another seed."
            )
