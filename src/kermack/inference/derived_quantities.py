"""Quantities that follow from the unknowns, as functions of many sets of values."""

import math
from collections.abc import Callable

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, warn
from kermack.inference.parameters import EstimatedParameters
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import symbol
from kermack.model.model import Model
from kermack.model.value_sets import ValueSets, Varying
from kermack.theory.derivation import Derivation
from kermack.theory.invasion.vectorised_r0 import THRESHOLDS, ThresholdBatch
from kermack.theory.unavailable import value_or_none


class Quantity:
    """`exact` gives the quantity for each row of values. If that is slow, `near` gives a cheap stand-in."""

    def __init__(
        self, exact: Callable[[Array], Array], unknowns: EstimatedParameters, *, cheap: bool
    ) -> None:
        self.exact, self._unknowns, self.cheap = exact, unknowns, cheap

    def near(self, point: Array) -> Callable[[Array], Array]:
        """A function of values that has the quantity's value and slope at a point."""
        if self.cheap:
            return self.exact
        unknowns = self._unknowns
        shifts = np.where(point + 1e-4 <= unknowns.highest, 1e-4, -1e-4)
        values = unknowns.values(np.vstack([point, point + np.diag(shifts)]))
        centre, *beside = self.exact(values)
        if centre > 0 and min(beside) > 0:
            slopes = np.nan_to_num(np.log(np.divide(beside, centre)) / shifts)
            return lambda rows: centre * np.exp((unknowns.points(rows) - point) @ slopes)
        slopes = np.nan_to_num(np.subtract(beside, centre) / np.diag(values[1:] - values[0]))
        return lambda rows: centre + (rows - values[0]) @ slopes


def derived_quantities(model: Model, unknowns: EstimatedParameters) -> dict[str, Quantity]:
    """For a model at its estimates: R0, the growth rate, and the parameters that are defined from the
    unknowns."""
    varying = Varying(model, unknowns.names)
    # Shares that add up to 1 are estimates, even where they are starting values.
    shares = [x for item in model.structure.unknowns.values() for x in item.simplex]
    parameters = (
        x for x in varying.followers if x in model.structure.parameters and not x.startswith("initial(")
    )
    followers = list(dict.fromkeys([*shares, *parameters]))

    def follower(name: str) -> Quantity:
        (formula,) = varying.expanded([symbol(name)])

        def exact(rows: Array) -> Array:
            values = {**model.values, **dict(zip(unknowns.names, rows.T, strict=True))}
            return np.broadcast_to(evaluate_arrays([formula], values)[0], len(rows))

        return Quantity(exact, unknowns, cheap=True)

    found = {name: follower(name) for name in followers}
    centre, own = Derivation(model), np.array([model.values[name] for name in unknowns.names])
    beside = unknowns.values(
        (unknowns.points(own) + 0.03 * np.cos(np.arange(len(own))) + 0.01).clip(
            unknowns.lowest, unknowns.highest
        )
    )

    def threshold(name: str) -> Quantity | None:
        def one_by_one(rows: Array) -> Array:
            return np.array([_derived(ValueSets(varying, rows), k, name, centre) for k in range(len(rows))])

        try:
            value, moved = getattr(centre, name), one_by_one(beside[None])[0]
        except KermackError:
            return None
        if math.isclose(value, moved, rel_tol=1e-12) or (
            name == "R_at_start" and math.isclose(value, value_or_none(lambda: centre.R0) or 0, rel_tol=0.02)
        ):
            return None
        batch = ThresholdBatch.of(centre)
        if batch is None or not math.isclose(
            batch(ValueSets(varying, beside[None]), name)[0], moved, rel_tol=1e-8
        ):
            return Quantity(one_by_one, unknowns, cheap=False)
        return Quantity(lambda rows: batch(ValueSets(varying, rows), name), unknowns, cheap=True)

    for name in THRESHOLDS:
        if name not in model.values and (quantity := threshold(name)):
            found[name] = quantity
    if (
        "R0" in found
        and "R0" not in model.values
        and (infection := value_or_none(lambda: centre.infection))
        and infection.doubt
    ):
        warn(f"{infection.doubt}.")
    return found


def _derived(sets: ValueSets, row: int, name: str, near: Derivation) -> float:
    try:
        return float(getattr(Derivation(sets.model_of(row), near), name))
    except KermackError:
        return math.nan
