"""What a scenario counts, and how that is read from its runs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, listing
from kermack.experiments.scenarios.counted_flows import (
    DEATHS,
    INFECTIONS,
    counting,
    death_flows,
    infection_flows,
    named_flows,
)
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import DELAYED, marked, names_in
from kermack.model.model import Model
from kermack.model.observation_laws import OBSERVATION_LAWS
from kermack.model.structure import WEEKDAY, Flow, Structure
from kermack.simulation.system import counter_name
from kermack.theory.analysis import Analysis
from kermack.theory.cases import cases_of

Names = Sequence[str] | str | None


class Course(NamedTuple):
    #: Over (run, time).
    infectious: Array
    #: Of each run. NaN where there is nothing to count.
    infections: Array
    deaths: Array


def _series_called(structure: Structure, name: str) -> list[str]:
    return [x for x in structure.observations if name in (x, x.partition("[")[0])]


def _is_flow(structure: Structure, name: str) -> bool:
    family = name.partition("[")[0]
    return family in structure.flow_families or any(
        x.partition("[")[0] == family for x in structure.compartments
    )


def counts_events(structure: Structure, series: str) -> bool:
    """Whether a series is of new events, and not a running total."""
    return any(x.kind == "new" for x in structure.observations[series].counts.values())


class Tally:
    def __init__(
        self,
        analysis: Analysis,
        infections: Names,
        deaths: Names,
        notes: list[str],
        *,
        from_runs: bool = True,
        kept: Sequence[str] = (),
    ) -> None:
        """Without `from_runs`, the caller finds the totals of observed series, and gives them to `read`.
        The flows in `kept` keep their labels."""
        self._model, self._from_runs = analysis.model, from_runs
        structure, cases = analysis.model.structure, cases_of(analysis.model)
        #: For each of the two counters, the observed series whose expected totals it holds.
        self.series: dict[str, list[str]] = {}
        self._labels: dict[int, str] = {}
        places = {id(flow): k for k, flow in enumerate(structure.flows)}
        for label, given, find in ((INFECTIONS, infections, infection_flows), (DEATHS, deaths, death_flows)):
            what, names = label[1:], [given] if isinstance(given, str) else list(given or ())
            observed = [x for x in names if not _is_flow(structure, x) and _series_called(structure, x)]
            rest = [x for x in names if x not in observed]
            flows = find(analysis.model, cases) if given is None else named_flows(analysis.model, rest)
            self.series[label] = list(
                dict.fromkeys(y for x in observed for y in _series_called(structure, x))
            )
            if lacks := next(filter(None, map(self._lacks, self.series[label])), ""):
                raise KermackError(f"{lacks}. Give '{what}' the label of a flow.")
            if given is None and label == DEATHS and (own := _series_called(structure, what)):
                flows, self.series[label] = self._flows_or_series(flows, own, notes)
            # A flow counts for the first that lists it.
            self._labels = {places[id(x)]: label for x in flows} | self._labels
            shown = [x.label.partition("[")[0] or x.arrow for x in flows]
            shown = list(dict.fromkeys([*shown, *map(self._described, self.series[label])]))
            notes.append(
                f"Counted as {what}: {listing(shown, 6)}."
                if shown
                else f"No flow was recognised as {what}; the option '{what}' names them."
            )
        if any(name in cases.infected for event in structure.events for name in event.assignments):
            notes.append("Those whom an event adds to the infected are not counted as infections.")
        self._families = list(cases.infectious)
        if not self._families:
            raise KermackError(f"scenarios need to know the infected: {cases.reason}")
        notes.append(f"The peak is that of {' + '.join(self._families)}.")
        read = [structure.observations[x] for each in self.series.values() for x in each if from_runs]
        self._kept = {count.label for x in read for count in x.counts.values()} | {*kept}
        self._counters = {
            label: list(
                dict.fromkeys(
                    counter_name(name if (name := structure.flows[k].label) in self._kept else label)
                    for k, x in self._labels.items()
                    if x == label
                )
            )
            for label in self.series
        }
        used = names_in(*structure.inline(y for x in read for y in x.law.arguments))
        #: The outputs that `read` needs of a run of the `counting` model.
        self.outputs = list(
            dict.fromkeys(
                [
                    *self._families,
                    *(x for each in self._counters.values() for x in each),
                    *map(counter_name, sorted(self._kept)),
                    *(x for x in used if x.partition("[")[0] in structure.families),
                ]
            )
        )

    def _flows_or_series(
        self, flows: list[Flow], series: list[str], notes: list[str]
    ) -> tuple[list[Flow], list[str]]:
        """A model that observes deaths says what they are. Flows that its series does not read were taken for
        deaths by mistake."""
        structure = self._model.structure
        items = [structure.observations[x] for x in series]
        read = {count.label for x in items for count in x.counts.values()}
        read |= {*names_in(*structure.inline(y for x in items for y in x.law.arguments))}
        if any(not read.isdisjoint([x.label, *x.targets]) for x in flows):
            if not _is_flow(structure, "deaths"):
                notes.append(
                    "To count the series deaths in place of the flows, name it in the option 'deaths'."
                )
            return flows, []
        if lacks := next(filter(None, map(self._lacks, series)), ""):
            notes.append(f"{lacks[0].upper()}{lacks[1:]}.")
            return [], []
        return [], series

    def _lacks(self, name: str) -> str:
        """Why a series has no expected total, if it has none."""
        structure = self._model.structure
        item = structure.observations[name]
        formulas = structure.inline(item.law.arguments)
        if item.columns:
            return f"the series {name} has no expected total, as it reads a column of the data"
        if self._from_runs and (WEEKDAY in names_in(*formulas) or marked(formulas, DELAYED)):
            return (
                f"the series {name} uses 'weekday' or 'delay', so it has a total only for a fit, under 'ode'"
            )
        return ""

    def _described(self, name: str) -> str:
        structure, family = self._model.structure, name.partition("[")[0]
        late = self._from_runs and any(x.delay for x in structure.observations[name].counts.values())
        how = "total of" if counts_events(structure, name) else "rise in"
        return f"the expected {how} the series {family}{', without its reporting delay' if late else ''}"

    def counting(self, model: Model) -> Model:
        """`model` has the flows of the one that was analysed."""
        return counting(model, self._labels, self._kept)

    def infectious(self, found: Mapping[str, Array]) -> Array:
        return np.asarray(np.sum([np.nansum(found[x], axis=0) for x in self._families], axis=0))

    def read(
        self, found: Mapping[str, Array], times: Array, totals: Mapping[str, Array] | None = None
    ) -> Course:
        """From each of `outputs` over (element, run, time), where `times` begin at the start."""
        infectious, sums = self.infectious(found), []
        for label, series in self.series.items():
            parts = [found[x][0, :, -1] for x in self._counters[label]]
            parts += [self._expected(x, found, times) if totals is None else totals[x] for x in series]
            sums.append(sum(parts, np.zeros(len(infectious))) if parts else np.full(len(infectious), np.nan))
        return Course(infectious, *sums)

    def _expected(self, name: str, found: Mapping[str, Array], times: Array) -> Array:
        """Each step between two times is one reporting interval."""
        structure = self._model.structure
        item = structure.observations[name]
        values = {**self._model.values, **{x: y[0] for x, y in found.items()}, "t": times}
        for key, count in item.counts.items():
            total = found[counter_name(count.label)][0]
            values[key] = np.diff(total, prepend=0.0) if count.kind == "new" else total
        shape = next(iter(found.values())).shape[1:]
        arguments = (
            np.broadcast_to(x, shape) for x in evaluate_arrays(structure.inline(item.law.arguments), values)
        )
        first = int(counts_events(structure, name))
        return expected_total(structure, name, [x[:, first:] for x in arguments])


def expected_total(structure: Structure, name: str, arguments: Sequence[Array]) -> Array:
    """From the arguments of a series' law over (run, row). A running total's first row is the start."""
    with np.errstate(all="ignore"):
        means = OBSERVATION_LAWS[structure.observations[name].law.name].moments(*arguments)[0]
    return np.asarray(means.sum(axis=1) if counts_events(structure, name) else means[:, -1] - means[:, 0])
