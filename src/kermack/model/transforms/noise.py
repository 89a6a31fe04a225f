"""How declared noise enters the rates: beta dt becomes beta dt + epsilon dW."""

from collections.abc import Sequence

from kermack.model.expressions.expression import ZERO, Expr, apply, fold, names_in, rebuild, symbol, total
from kermack.model.expressions.properties import degrees
from kermack.model.model import Model


def noise_coefficients(model: Model, formulas: Sequence[Expr]) -> list[list[Expr]]:
    """For each Wiener process, the coefficient of dW in each formula.

    Parameters that are defined from a noisy one follow it, unless they have been given a value.
    """
    structure = model.structure
    noisy = {name for noise in structure.noises for name in noise.intensities}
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
            "Put the noise on a parameter that multiplies the rate.",
        )
    formulas = fold(formulas, rebuild, followers)
    if max(degrees(formulas, dict.fromkeys(noisy, 1)), default=0) > 1:
        raise structure.noises[0].span.error(
            "white noise is defined only where rates are linear in the noisy parameters",
            "Put the noise on a parameter that multiplies the rate.",
        )
    return [
        _linear_part(
            formulas, dict(zip(noise.intensities, structure.inline(noise.intensities.values()), strict=True))
        )
        for noise in structure.noises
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
