"""The forms of a model that theory works on.

In flows, Erlang stays are stages, and every equation and net rate is made of one-way flows. The frozen form
has seasons at their means and all else that changes with time held at the start. The steady form is the
ordinary differential equation with the same equilibria and the same expected numbers of infections: it has
no delays, no fixed stays and no switching.
"""

from dataclasses import replace

from kermack.model.delays import with_lagged_symbols
from kermack.model.evaluation import evaluate
from kermack.model.expression import ONE, TIME, ZERO, Expr, apply, names_in, number, substitute, symbol
from kermack.model.halves import with_halves_matched
from kermack.model.model import Model
from kermack.model.net_rates import one_sided, one_way_flows, signed_terms
from kermack.model.properties import depends_on
from kermack.model.stays import check_lengths, hazard_of, length_of, stays_of, with_stages
from kermack.model.structure import Flow, Structure
from kermack.theory.seasons import Seasons
from kermack.theory.switching import averaged

#: The parameter of the steady form that holds the growth rate of the population.
GROWTH = "#growth"
_SMALL = number(1.2345e-4)


def in_flows(model: Model) -> Model:
    """Each flow is labelled by its number, and described by the name of the flow that it comes from."""
    model = with_lagged_symbols(with_stages(model))
    structure = model.structure
    check_lengths(model, stays_of(structure, fixed=True).values())

    factors = structure.derived("factors of net rates", lambda: _constant_factors(structure))
    negatives = frozenset(
        x for x, value in zip(factors, evaluate(factors, model.values), strict=True) if value < 0
    )
    following = tuple(name for name in structure.defined_parameters if name not in model.overrides)

    def make() -> Structure:
        constants, states = _constants_and_states(structure)
        flows, equations = _written(structure)
        parts = [part for flow in flows for part in one_way_flows(flow, states, negatives)]
        parts += [part for flow in equations for part in one_way_flows(flow, states, negatives, always=True)]
        parts = with_halves_matched(
            parts,
            states,
            dict(zip(following, structure.inline(structure.definitions[x] for x in following), strict=True)),
        )
        return replace(
            structure,
            flows=tuple(replace(part, label=str(i), shown=part.description) for i, part in enumerate(parts)),
            derivatives={},
            variables=tuple(name for name in structure.variables if name in states),
            parameters=(*structure.parameters, *constants),
            definitions={**structure.definitions, **dict.fromkeys(constants, ZERO)},
        )

    return model.recast(structure.derived(("in flows", negatives, following), make))


def _constants_and_states(structure: Structure) -> tuple[list[str], set[str]]:
    """A variable without an equation is a constant between events, as a parameter is."""
    kept = {
        *structure.derivatives,
        *(state for state, _ in structure.lagged.values()),
        *(structure.infected or ()),
    }
    constants = [
        name for name in structure.variables if name not in kept and (kept or structure.compartments)
    ]
    return constants, {*structure.compartments, *structure.variables, *structure.lagged}.difference(constants)


def _written(structure: Structure) -> tuple[list[Flow], list[Flow]]:
    """The flows, and each equation as a flow from nowhere."""
    flows = zip(structure.flows, structure.rates, strict=True)
    equations = zip(structure.derivatives, structure.inline(structure.derivatives.values()), strict=True)
    return (
        [replace(flow, rate=rate, description=flow.name) for flow, rate in flows],
        [Flow("", {}, {x: 1}, rate, structure.spans[x], f"the equation of {x}") for x, rate in equations],
    )


def _constant_factors(structure: Structure) -> list[Expr]:
    """Those of equations, and of flows from or to nowhere: their signs tell a gain from a loss."""
    _, states = _constants_and_states(structure)
    net = (flow for flows in _written(structure) for flow in flows if one_sided(flow))
    terms = (term for flow in net for term in signed_terms(flow, states))
    factors = list(dict.fromkeys(x for term in terms for x in (*term.above, *term.below)))
    moves = depends_on(factors, set(names_in(*factors)).difference(structure.parameters))
    return [x for x in factors if not moves[x] and x.op != "number"]


def frozen(model: Model, seasons: Seasons) -> Model:
    """From a model in flows. Each recurring part of the rates becomes a parameter."""
    structure = model.structure

    def make() -> Structure:
        rates = substitute(seasons.rates, dict(zip(seasons.parts, map(symbol, seasons.names), strict=True)))
        flows = tuple(replace(flow, rate=rate) for flow, rate in zip(structure.flows, rates, strict=True))
        named = replace(structure, flows=flows, parameters=(*structure.parameters, *seasons.names), events=())
        return named.rewritten(lambda formulas: substitute(formulas, {TIME: structure.start_time}))

    return model.recast(structure.derived(("frozen", *seasons.parts), make), seasons.means)


def steady_rates(structure: Structure, growth: Expr = ZERO) -> list[Expr]:
    """The rates where the past is the present, but smaller by this growth."""
    past = {
        symbol(name): symbol(state) * apply("exp", -(growth * lag))
        for name, (state, lag) in structure.lagged.items()
    }
    ends = {
        flow.rate: symbol(name)
        * _ending_rate(hazard_of(structure, name) + growth, length_of(structure, flow))
        for name, flow in stays_of(structure, fixed=True).items()
    }
    return substitute(substitute(structure.rates, ends), past) if ends or past else structure.rates


def steady(structure: Structure, *, growing: bool) -> Structure:
    """With `growing`, the parameter `GROWTH` holds the rate at which the solution has been growing."""

    def make() -> Structure:
        rates = averaged(structure, steady_rates(structure, symbol(GROWTH) if growing else ZERO))
        return replace(
            structure,
            flows=tuple(
                replace(x, rate=rate, stay=None) for x, rate in zip(structure.flows, rates, strict=True)
            ),
            parameters=(*structure.parameters, *[GROWTH] * growing),
            lets=(),
            lagged={},
            histories={},
            noises=(),
            environments=(),
            switches=(),
        )

    return structure.derived(("steady", growing), make)


def _ending_rate(hazard: Expr, length: Expr) -> Expr:
    """h / (exp(h T) - 1): at this rate a stay ends with the same chance, and after the same mean time."""
    if hazard is ZERO:
        return ONE / length
    x = hazard * length
    series = (ONE - x / 2 + x * x / 12) / length
    return apply("if", apply("lt", apply("abs", x), _SMALL), series, hazard / apply("expm1", x))


def exact_branch(node: Expr, args: list[Expr], values: dict[str, float]) -> Expr | None:
    """For formulas: if the node guards the rate at which a stay ends against rounding, that rate itself."""
    if node.op != "if" or node.args[0].args[-1:] != (_SMALL,):
        return None
    return args[1] if evaluate([node.args[0].args[0]], values)[0] < 1e-30 else args[2]
