"""Net rates and equations as one-way flows, however they are factored.

R0 depends on what counts as a gain and what as a loss. `I * (beta * S - gamma)` is one of each, while
`beta * I * (1 - I)` is a gain alone, to which a share of the population is open.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from kermack.model.expression import Expr, names_in, symbol
from kermack.model.properties import degrees, depends_on
from kermack.model.structure import Flow
from kermack.model.terms import MOST_TERMS, Term, product_of, terms_of


def signed_terms(flow: Flow, states: Collection[str]) -> list[Term]:
    """The terms of a flow's rate. It may also hold a net rate for each individual."""
    own = {*map(symbol, flow.changes)}
    found: list[Term] = []
    waiting = terms_of(flow.rate, states)[::-1]
    while waiting:
        term = waiting.pop()
        places = sums(term) if len(found) + len(waiting) < MOST_TERMS else ()
        each = not own.isdisjoint(term.above)
        net = next(
            (i for i in places if _is_negated(term.above[i]) or (each and _is_net(term, i, states))), None
        )
        if net is None:
            found.append(term)
        else:
            waiting += multiplied_out(term, net, states)[::-1]
    return found


def one_way_flows(
    flow: Flow, states: Collection[str], negatives: Collection[Expr] = (), *, always: bool = False
) -> list[Flow]:
    """A flow with a net rate, gains less losses, as one flow for each term; any other flow as it is.

    `negatives` are constant factors that are below zero, such as a net growth rate.
    """
    terms = [term.turned(negatives if one_sided(flow) else ()) for term in signed_terms(flow, states)]
    gains, losses = ([x.size for x in terms if x.negative == sign] for sign in (False, True))
    gained, lost = ({name for name in names_in(*part) if name in states} for part in (gains, losses))
    # Births such as b * (N - p * I) leave some out of a total; they are not a gain and a loss.
    exempting = (
        len(gained) > 1 and lost <= gained and max(degrees([flow.rate], dict.fromkeys(states, 1))) <= 1
    )
    return [flow] if not always and (not losses or exempting) else flows_of(flow, terms)


def one_sided(flow: Flow) -> bool:
    return not (flow.sources and flow.targets)


def moves(formula: Expr, states: Collection[str]) -> bool:
    return depends_on([formula], states)[formula]


def sums(term: Term) -> Iterator[int]:
    return (i for i, x in enumerate(term.above) if x.op == "add" and len(x.args) <= MOST_TERMS)


def multiplied_out(term: Term, i: int, states: Collection[str]) -> list[Term]:
    return [
        replace(x, negative=x.negative != part.negative)
        for part in term.opened(i)
        for x in terms_of(part.size, states)
    ]


def flows_of(flow: Flow, terms: Sequence[Term]) -> list[Flow]:
    backward = replace(flow, sources=flow.targets, targets=flow.sources)
    return [replace(backward if term.negative else flow, rate=term.size) for term in terms]


def may_hide_a_loss(rate: Expr, state: str, states: Collection[str]) -> bool:
    """Whether a gain to a state has a bracket such as (beta - gamma), which may be a net rate or a share."""
    term = product_of(rate)
    for i in sums(term) if symbol(state) in term.above else ():
        parts = [x for x in map(product_of, term.above[i].args) if not moves(x.size, states)]
        if any(x.negative for x in parts) and any(not x.negative and names_in(x.size) for x in parts):
            return True
    return False


def _is_negated(total: Expr) -> bool:
    return all(product_of(x).negative for x in total.args)


def _is_net(term: Term, i: int, states: Collection[str]) -> bool:
    """Whether factor i is gains less losses. A share starts from a whole: 1 - v - I, or N - I - R."""
    parts = Term(term.negative, (term.above[i],)).opened(0)

    def constant(part: Term) -> bool:
        return not moves(part.size, states)

    gains, losses = ([x for x in parts if x.negative == sign] for sign in (False, True))
    if not gains or not losses:
        return False
    steady_loss = any(constant(x) for loss in losses for x in terms_of(loss.size, states))
    weighted = [len(x.above) > 1 for x in gains if not constant(x)]
    return steady_loss and any(weighted) if len(weighted) < len(gains) else steady_loss or all(weighted)
