"""The forms of a model that theory works on.

In flows, Erlang stays are stages, and every equation and net rate is made of one-way flows. The autonomous
form has seasons at their means and all else that changes with time held at the start. The steady form is the
ordinary differential equation with the same equilibria and the same expected numbers of infections: it has
no delays, no fixed stays and no switching.
"""

from dataclasses import dataclass, replace

import numpy as np

from kermack.arrays import Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ONE, TIME, ZERO, Expr, apply, number, substitute, symbol
from kermack.model.model import Model
from kermack.model.structure import Flow, Structure
from kermack.model.transforms.delays import with_lagged_symbols
from kermack.model.transforms.stays import check_lengths, hazard_of, length_of, stays_of, with_stages
from kermack.theory.system.environment_average import averaged
from kermack.theory.system.flow_matching import Pairing, pair
from kermack.theory.system.one_way_flows import NetRates
from kermack.theory.system.periodicity import Seasons

#: The parameter of the steady form that holds the growth rate of the population.
GROWTH = "#growth"
_SMALL = number(1.2345e-4)


@dataclass(frozen=True)
class Reading:
    """What is known of each flow of a model in flows, besides its rate and its changes."""

    #: Whether it is a term of a net rate, rather than an event that the modeller wrote.
    split: Mask
    #: Whether `new infections` names it; None without that statement.
    named: Mask | None
    pairing: Pairing


def in_flows(model: Model) -> tuple[Model, Reading]:
    """Each flow is labelled by its number, and described by the name of the flow that it comes from."""
    model = with_lagged_symbols(with_stages(model))
    structure = model.structure
    check_lengths(model, stays_of(structure, fixed=True).values())
    constants, states = structure.derived("constants and states", lambda: _constants_and_states(structure))
    net_rates = structure.derived("net rates", lambda: NetRates(*_written(structure), states))
    signs = net_rates.signs(_occupied(model))
    following = tuple(name for name in structure.defined_parameters if name not in model.overrides)

    def make() -> tuple[Structure, Reading]:
        pairs = net_rates.one_way(signs)
        flows, split = [flow for flow, _ in pairs], [part for _, part in pairs]
        formulas = structure.inline(structure.definitions[name] for name in following)
        meanings = dict(zip(map(symbol, following), formulas, strict=True))
        meanings |= {symbol(name): symbol(state) for name, (state, _) in structure.lagged.items()}
        labels = structure.new_infections
        named = None if labels is None else np.array([flow.label in labels for flow in flows], dtype=bool)
        return replace(
            structure,
            flows=tuple(replace(x, label=str(i), shown=x.description) for i, x in enumerate(flows)),
            derivatives={},
            at_equilibrium=None,  # theory begins from the declared start
            variables=tuple(name for name in structure.variables if name in states),
            parameters=(*structure.parameters, *constants),
            definitions={**structure.definitions, **dict.fromkeys(constants, ZERO)},
        ), Reading(np.array(split, dtype=bool), named, pair(flows, split, states, meanings))

    derived, reading = structure.derived(("in flows", signs, following), make)
    return model.recast(derived), reading


def _occupied(model: Model) -> dict[str, float]:
    """The values at the start, with a trace in each empty state."""
    structure, values = model.structure, {**model.values, "t": model.start_time}
    values |= {name: values[name] or 1e-9 for name in structure.states}
    return values | {name: values[state] for name, (state, _) in structure.lagged.items()}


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


def autonomous(model: Model, seasons: Seasons) -> Model:
    """From a model in flows. Each recurring part of the rates becomes a parameter."""
    structure = model.structure

    def make() -> Structure:
        rates = substitute(seasons.rates, dict(zip(seasons.parts, map(symbol, seasons.names), strict=True)))
        flows = tuple(replace(flow, rate=rate) for flow, rate in zip(structure.flows, rates, strict=True))
        named = replace(structure, flows=flows, parameters=(*structure.parameters, *seasons.names), events=())
        return named.rewritten(lambda formulas: substitute(formulas, {TIME: structure.start_time}))

    return model.recast(structure.derived(("autonomous", *seasons.parts), make), seasons.means)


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
            parameters=(*structure.parameters, *([GROWTH] if growing else [])),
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
