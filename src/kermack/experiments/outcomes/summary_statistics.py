"""The numbers that describe a whole run: its peak, its final size and when the infection died out."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.experiments.scenarios.counted_flows import infection_flows
from kermack.model.expressions.expression import symbol, total
from kermack.model.expressions.properties import depends_on
from kermack.model.expressions.terms import Term, product_of
from kermack.model.model import Model
from kermack.model.structure import Family, Structure
from kermack.theory.cases import Cases

#: The hidden outputs that statistics are read from.
TRACES = ("#infectious", "#infected", "#infections")


def traced(model: Model, cases: Cases) -> Model:
    """The model with `TRACES` as standing formulas. Refuses one whose infected are not known."""
    if not cases.infected:
        raise KermackError(f"a peak and a final size need the infected: {cases.reason}")
    return model.recast(model.structure.derived(("traced", cases), lambda: _with_traces(model, cases)))


def _with_traces(model: Model, cases: Cases) -> Structure:
    structure, infected = model.structure, cases.infected
    infectious = [x for x in infected if x.partition("[")[0] in cases.infectious]
    counted = {id(flow) for flow in infection_flows(model, cases)}
    flows = tuple(
        replace(x, label=x.label or "#infection", shown=x.name) if id(x) in counted else x
        for x in structure.flows
    )
    labels = dict.fromkeys(
        new.label for old, new in zip(structure.flows, flows, strict=True) if id(old) in counted
    )
    sums = (
        total(map(symbol, names)) for names in (infectious, infected, [f"total({label})" for label in labels])
    )
    span = structure.spans[infected[0]]
    return replace(
        structure,
        flows=flows,
        lets=(*structure.lets, *TRACES),
        definitions={**structure.definitions, **dict(zip(TRACES, sums, strict=True))},
        families={**structure.families, **{name: Family(name, "trace", (), "", span) for name in TRACES}},
    )


def _nets_a_loss(model: Model, cases: Cases) -> bool:
    """Whether a flow of infection has a loss for each infected taken off its rate, as b S I - g I has."""
    states, infected = set(model.structure.states), set(map(symbol, cases.infected))
    counted = {id(flow) for flow in infection_flows(model, cases)}
    rates = [x for flow, x in zip(model.flows, model.structure.rates, strict=True) if id(flow) in counted]
    moves = depends_on(rates, states)

    subtracts = functools.cache(lambda total: any(product_of(x).negative for x in total.args))

    def is_loss(term: Term) -> bool:
        varying = [x for x in (*term.above, *term.below) if moves.get(x)]
        return term.negative and len(varying) == 1 and varying[0] in infected

    for whole in map(product_of, rates):
        for i, factor in enumerate(whole.above):
            if (
                factor.op == "add"
                and moves[factor]
                and subtracts(factor)
                and any(map(is_loss, whole.opened(i)))
            ):
                return True
    return False


def countable(model: Model, cases: Cases, names: Sequence[str], asked: Sequence[str]) -> list[str]:
    """Those of the statistics that the traces can give. Refuses another if it was `asked` for."""
    if "final_size" not in names:
        return list(names)
    netted = model.structure.derived(("netted", cases), lambda: _nets_a_loss(model, cases))
    if not (cases.by_equation or netted):
        return list(names)
    if "final_size" in asked:
        raise KermackError(
            "the final size of a run counts the flows of infection, but here infection is a term of an "
            "equation or of a net rate. Write it as a flow, such as S -> I @ beta * S * I, or take "
            "final_size from analyze"
        )
    return [x for x in names if x != "final_size"]


def seen_statistics(times: Array, traces: Sequence[Array]) -> Array:
    """The peak, its time and the time of extinction, as far as these times show them."""
    infectious, infected, _ = traces
    last = infected.shape[1] - (infected[:, ::-1] != 0).argmax(axis=1)
    gone = np.append(times, np.nan)[np.where(infected.any(axis=1), last, 0)]
    return np.array([infectious.max(axis=1), times[infectious.argmax(axis=1)], gone])


def run_statistics(
    names: Sequence[str], times: Array, traces: Sequence[Array], exact: Array | None
) -> list[Array]:
    """Each named statistic over runs, from the traces over (run, time), whose first time is the start.

    `exact` holds the peak, its time and the time of extinction, if more is known of them than the
    traces show.
    """
    _, infected, infections = traces
    exact = seen_statistics(times, traces) if exact is None else exact
    found = {
        "peak": exact[0],
        "peak_time": exact[1],
        "final_size": infected[:, 0] + infections[:, -1],
        "extinction_time": exact[2],
    }
    return [found[name] for name in names]
