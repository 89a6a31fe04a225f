"""The two forms of a model that theory works on.

The frozen form has time held at the start, Erlang stays as stages, and every equation and net rate as
one-way flows. The steady form is the ordinary differential equation with the same equilibria and the same
expected numbers of infections: it has no delays, no fixed stays and no switching.
"""

from dataclasses import replace

from kermack.model.delays import with_lagged_symbols
from kermack.model.evaluation import evaluate
from kermack.model.expression import ONE, TIME, ZERO, Expr, apply, number, substitute, symbol
from kermack.model.model import Model
from kermack.model.stays import check_lengths, hazard_of, length_of, stays_of, with_stages
from kermack.model.structure import Flow, Structure
from kermack.model.terms import one_way_flows
from kermack.theory.switching import averaged

#: The parameter of the steady form that holds the growth rate of the population.
GROWTH = "#growth"
_SMALL = number(1.2345e-4)


def frozen(model: Model) -> Model:
    """Each flow is labelled by its number, and described by the name of the flow that it comes from."""
    model = with_lagged_symbols(with_stages(model))
    structure = model.structure
    check_lengths(model, stays_of(structure, fixed=True).values())

    def make() -> Structure:
        held = structure.rewritten(lambda formulas: substitute(formulas, {TIME: structure.start_time}))
        states = {*held.compartments, *held.variables, *held.lagged}
        parts = [
            part
            for flow in held.flows
            for part in one_way_flows(replace(flow, description=flow.name), states)
        ]
        for name, formula in held.derivatives.items():
            equation = Flow("", {}, {name: 1}, formula, held.spans[name], f"the equation of {name}")
            parts += one_way_flows(equation, states, always=True)
        flows = tuple(replace(part, label=str(i)) for i, part in enumerate(parts))
        return replace(held, flows=flows, derivatives={}, events=())

    return model.recast(structure.derived("frozen", make))


def steady(structure: Structure, *, growing: bool) -> Structure:
    """With `growing`, the past is smaller than the present by the growth that the parameter `GROWTH`
    holds."""

    def make() -> Structure:
        growth = symbol(GROWTH) if growing else ZERO
        past = {
            symbol(name): symbol(state) * apply("exp", -(growth * lag))
            for name, (state, lag) in structure.lagged.items()
        }
        ends = {
            flow.rate: symbol(name)
            * _ending_rate(hazard_of(structure, name) + growth, length_of(structure, flow))
            for name, flow in stays_of(structure, fixed=True).items()
        }
        rates = averaged(structure, substitute(substitute(structure.rates, ends), past))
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
