"""How declared noise enters the rates: beta dt becomes beta dt + epsilon dW, or beta dG."""

from collections.abc import Sequence
from dataclasses import replace

from kermack.errors import listing, warn
from kermack.model.expressions.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    rebuild,
    symbol,
    total,
)
from kermack.model.expressions.properties import degrees
from kermack.model.model import Model
from kermack.model.structure import Flow, Noise, Structure
from kermack.model.transforms.events import followers as following_parameters
from kermack.model.transforms.stays import with_stages

_REMEDY = "Put the noise on a parameter that multiplies the rate."


def noise_factor(noise: Noise) -> str:
    """The hidden parameter that stands for dG / dt. Its value is its mean, 1."""
    return f"dG({next(iter(noise.intensities))})/dt"


def with_gamma_noise(model: Model) -> Model:
    """In the rates, each parameter with gamma noise is multiplied by its `noise_factor`.

    See Bretó, He, Ionides and King (2009), "Time series analysis via mechanistic models". Parameters that are
    defined from a noisy one follow it, unless they have been given a value.
    """
    if not model.structure.gamma_noises:
        return model
    model = with_stages(model)
    structure = model.structure
    factors = {name: noise_factor(x) for x in structure.gamma_noises for name in x.intensities}
    candidates = structure.derived("noise followers", lambda: following_parameters(structure, factors))
    given = frozenset(name for name in candidates if name in model.overrides)

    def make() -> Structure:
        written_out = {*structure.lets, *following_parameters(structure, factors, given)}
        known: dict[Expr, Expr] = {}
        for name, formula in structure.definitions.items():
            value = fold([formula], rebuild, known)[0] if name in written_out else symbol(name)
            known[symbol(name)] = value * symbol(factors[name]) if name in factors else value

        def shaken(flows: Sequence[Flow]) -> tuple[Flow, ...]:
            rates = fold([x.rate for x in flows], rebuild, known)
            for flow, degree in zip(flows, degrees(rates, dict.fromkeys(factors.values(), 1)), strict=True):
                if degree > 1:
                    raise flow.span.error(
                        "gamma noise is defined only where rates are linear in the noisy parameters", _REMEDY
                    )
            return tuple(replace(x, rate=rate) for x, rate in zip(flows, rates, strict=True))

        spans = {noise_factor(x): x.span for x in structure.gamma_noises}
        flows, switches = shaken(structure.flows), shaken(structure.switches)
        if spans.keys().isdisjoint(names_in(*(x.rate for x in (*flows, *switches)))):
            warn(f"the noise on {listing(list(factors))} reaches no rate, so it has no effect")
        return replace(
            structure,
            definitions={**dict.fromkeys(spans, ONE), **structure.definitions},
            spans={**structure.spans, **spans},
            parameters=(*structure.parameters, *spans),
            flows=flows,
            switches=switches,
        )

    noisy = structure.derived(("gamma noise", given), make)
    return model.recast(noisy, dict.fromkeys(factors.values(), 1.0))


def noise_coefficients(model: Model, formulas: Sequence[Expr]) -> list[list[Expr]]:
    """For each Wiener process, the coefficient of dW in each formula.

    Parameters that are defined from a noisy one follow it, unless they have been given a value.
    """
    structure = model.structure
    noisy = {name for noise in structure.wiener_noises for name in noise.intensities}
    followers: dict[Expr, Expr] = {}
    shaken, free = set(noisy), set(structure.parameters) - noisy - set(model.overrides)
    for name in (name for name in structure.definitions if name in free):
        (formula,) = structure.inline([structure.definitions[name]])
        if not shaken.isdisjoint(names_in(formula)):
            shaken.add(name)
            followers[symbol(name)] = fold([formula], rebuild, followers)[0]
    lags = [lag for _, lag in structure.lagged.values()]
    if lagging := sorted(shaken.intersection(names_in(*lags))):
        raise structure.noises[0].span.error(
            f"{lagging[0]} sets a delay, which cannot be noisy",
            _REMEDY,
        )
    formulas = fold(formulas, rebuild, followers)
    if max(degrees(formulas, dict.fromkeys(noisy, 1)), default=0) > 1:
        raise structure.noises[0].span.error(
            "white noise is defined only where rates are linear in the noisy parameters",
            _REMEDY,
        )
    return [
        _linear_part(
            formulas, dict(zip(noise.intensities, structure.inline(noise.intensities.values()), strict=True))
        )
        for noise in structure.wiener_noises
    ]


def _linear_part(formulas: Sequence[Expr], shifts: dict[str, Expr]) -> list[Expr]:
    """How much formulas that are linear in the named parameters change when those shift."""

    def visit(node: Expr, changes: list[Expr]) -> Expr:
        if all(change is ZERO for change in changes):
            return shifts.get(node.name, ZERO)
        match node.op:
            case "mul":
                return changes[0] * node.args[1] + node.args[0] * changes[1]
            case "div":
                return changes[0] / node.args[1]
            case "if":
                return apply("if", node.args[0], *changes[1:])
        return -total(changes) if node.op == "neg" else total(changes)

    return fold(formulas, visit)
