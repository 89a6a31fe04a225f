"""The unknowns, and generic values of them: near the model's own, yet free of coincidences."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError
from kermack.inference.parameters import EstimatedParameters
from kermack.inference.priors.latent import is_draw, with_plain_unknowns
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import ONE, Expr, call, names_in, symbol
from kermack.model.model import Model
from kermack.model.priors import PRIORS
from kermack.model.structure import Unknown
from kermack.model.value_sets import ValueSets, Varying


def with_all_unknown(model: Model) -> Model:
    """Every parameter is estimated, but those that follow others or set the model's size."""
    structure = model.structure
    tied = {*structure.sizing, *(x for x in structure.defined_parameters if x not in model.overrides)}
    names = [x for x in structure.parameters if x not in tied and not x.startswith("initial(")]
    if not names:
        raise KermackError("the model has no unknowns. Add, for each: estimate beta in 0..10")
    unknowns = {x: Unknown(None, None, None, structure.spans[x]) for x in names}
    return model.recast(replace(structure, unknowns=unknowns))


def with_set_luck(model: Model, last: float, random: np.random.Generator) -> Model:
    """With plain unknowns, and each random draw a set number of standard deviations from its mean."""
    plain = with_plain_unknowns(model, last)
    structure, draws = plain.structure, {}
    for name, unknown in structure.unknowns.items():
        if is_draw(name) and unknown.prior:
            centre, spread = PRIORS[unknown.prior.name].bulk(*unknown.prior.arguments)
            shift = random.uniform(-1, 1) * spread
            draws[name] = (
                centre * call("exp", shift / centre) if unknown.prior.name == "gamma" else centre + shift
            )
    if not draws:
        return plain
    definitions = {x: y for x, y in structure.definitions.items() if x not in draws} | draws
    unknowns = {x: y for x, y in structure.unknowns.items() if x not in draws}
    return Model(replace(structure, definitions=definitions, unknowns=unknowns), plain.settings)


class GenericValues:
    def __init__(self, model: Model, span: float, random: np.random.Generator) -> None:
        unknowns, self._random = EstimatedParameters(model), random
        self.varying = Varying(model, unknowns.names)
        self._low, high = unknowns.low, unknowns.high
        own = np.clip([model.values[x] for x in unknowns.names], self._low, high)
        # What is at most 1 may be a share, though nothing says so.
        self._high = np.where((own <= 1) & (self._low < 0.9), np.minimum(high, 1), high)
        for k in np.flatnonzero(own == 0):
            size = self._size_of_zero(unknowns.names[k], high[k] - self._low[k])
            own[k] = min(size, self._high[k] / 2) if high[k] > 0 else max(-size, self._low[k] / 2)
        # A date, such as 2020.3, moves by a share of the run and not of itself.
        dated = (abs(own - model.start_time) <= span) & (abs(own) > 3 * span)
        self._own, self._sizes = own, np.where(dated, span / 3, abs(own))

    def _size_of_zero(self, name: str, width: float) -> float:
        model = self.varying.model
        if (prior := model.structure.unknowns[name].prior) and prior.name in PRIORS:
            _, spread = PRIORS[prior.name].bulk(*model.structure.inline(prior.arguments))
            if 0 < (size := evaluate([spread], model.values)[0]) < np.inf:
                return 0.3 * min(size, width / 3)
        if np.isfinite(width):
            return 0.1 * width
        return 0.01 * (max(model.start.values()) or 1) if name in model.compartments else 0.05

    def draw(self, spread: float) -> tuple[Array, Array] | None:
        """Values within a factor of about exp(spread), and the scale of each; or None if the model refuses
        all that were tried."""
        down, up = -np.expm1(-spread) * self._sizes, np.expm1(spread) * self._sizes
        low = np.maximum(self._low, self._own - np.where(self._own > 0, down, up))
        high = np.minimum(self._high, self._own + np.where(self._own > 0, up, down))
        tries = low + (high - low) * self._random.uniform(0.05, 0.95, (200, len(low)))
        for values in tries[ValueSets(self.varying, tries).valid][:1]:
            room = np.minimum(values - self._low, self._high - values)
            return values, np.minimum(self._sizes * abs(values / self._own), 50 * room)
        return None


def values_and_gradients(varying: Varying, formulas: Sequence[Expr], points: Array) -> tuple[Array, Array]:
    """Of constant formulas: over (formula, point), and over (formula, point, unknown)."""
    formulas = varying.expanded(formulas)
    values = {**varying.model.values, **dict(zip(varying.names, points.T, strict=True))}
    table, gradients = np.empty((len(formulas), len(points))), np.zeros((len(formulas), *points.shape))
    for row, x in zip(table, evaluate_arrays(formulas, values), strict=True):
        row[:] = x
    read = [set(names_in(x)) for x in formulas]
    for k, name in enumerate(varying.names):
        users = [i for i, x in enumerate(read) if name in x]
        slopes = derivatives([formulas[i] for i in users], {symbol(name): ONE})
        for i, x in zip(users, evaluate_arrays(slopes, values), strict=True):
            gradients[i, :, k] = x
    return table, gradients
