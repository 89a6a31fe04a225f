"""Which flows count as infections and as deaths when scenarios are compared."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from kermack.errors import unknown
from kermack.model.expressions.expression import names_in
from kermack.model.expressions.terms import product_of
from kermack.model.model import Model
from kermack.model.structure import Family, Flow
from kermack.model.transforms.stays import per_head
from kermack.theory.cases import Cases

#: The names of the two counters, which no model can use.
INFECTIONS, DEATHS = "#infections", "#deaths"


def named_flows(model: Model, names: Sequence[str] | str) -> list[Flow]:
    """The flows with these labels, or into these compartments."""
    structure, found = model.structure, []
    for name in [names] if isinstance(names, str) else names:
        labelled = [x for x in model.flows if name in (x.label, x.label.partition("[")[0])]
        entering = [
            x
            for x in model.flows
            if any(n > 0 and name in (y, y.partition("[")[0]) for y, n in x.changes.items())
        ]
        if not (labelled or entering):
            raise unknown(
                "flow or compartment",
                name,
                [
                    *structure.flow_families,
                    *(x for x, y in structure.families.items() if y.kind == "compartment"),
                    *structure.observations,
                ],
            )
        found += labelled or entering
    return found


def infection_flows(model: Model, cases: Cases) -> list[Flow]:
    """Flows by which hosts become infected. Those who arrive infected were not infected here."""
    infected, hosts = set(cases.infected), cases.hosts
    found = []
    for flow, rate in zip(model.flows, model.structure.rates, strict=True):
        gained = sum(n for name, n in flow.changes.items() if name in hosts)
        if gained > 0 and (min(flow.changes.values()) < 0 or not infected.isdisjoint(names_in(rate))):
            found.append(flow)
    return found


def death_flows(model: Model, cases: Cases) -> list[Flow]:
    """Flows that take the infected out of the population, apart from those that take the healthy alike.

    A class that only fills, and that the totals in the rates leave out, is outside the population.
    """
    infected, hosts = set(cases.infected), cases.hosts
    pairs = [
        (x, rate, next(iter(x.sources)))
        for x, rate in zip(model.flows, model.structure.rates, strict=True)
        if len(x.sources) == 1
    ]
    usual = {
        product_of(per_head(rate, source)).key
        for x, rate, source in pairs
        if source not in infected and not x.targets
    }
    used = set(names_in(*model.structure.rates)) | {source for *_, source in pairs}
    # One who stays infected has not ended anywhere, whatever else the flow counts.
    ends = {
        y for x, _, source in pairs if source in hosts and infected.isdisjoint(x.targets) for y in x.targets
    }
    outside = ends - used if ends & used else set()
    return [
        x
        for x, rate, source in pairs
        if source in hosts
        and outside.issuperset(x.targets)
        and product_of(per_head(rate, source)).key not in usual
    ]


def counting(model: Model, labels: Mapping[int, str], kept: Collection[str] = ()) -> Model:
    """The model with these labels on the flows at these places. Of the others, only the `kept` remain."""
    structure = model.structure
    flows = tuple(
        x if x.label in kept else replace(x, label=labels.get(k, ""), shown=x.name)
        for k, x in enumerate(structure.flows)
    )
    families = {x.label: Family(x.label, "flow", (), "", x.span) for x in flows if x.label.startswith("#")}
    families |= {x: structure.flow_families[x] for x in (label.partition("[")[0] for label in kept)}
    return model.recast(replace(structure, flows=flows, flow_families=families))
