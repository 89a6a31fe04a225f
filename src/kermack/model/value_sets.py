"""Many sets of values for one model, as arrays, for work that takes them all at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import Expr, apply, fold, names_in, number, rebuild, symbol, walk
from kermack.model.model import Model


class Varying:
    """A model of which some parameters or starting values are to vary, and what follows them."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        """The names are single elements."""
        self.names = tuple(names)
        self.model = model.with_values({name: model.values[name] for name in names})
        structure, moving = model.structure, set(names)
        #: The values that are defined from those that vary, in order.
        self.followers: dict[str, Expr] = {}
        lets = set(structure.lets)
        for name, definition in structure.definitions.items():
            if definition.op == "number" or name in self.model.overrides or name in lets:
                continue
            (formula,) = structure.inline([definition])
            if not moving.isdisjoint(names_in(formula)):
                self.followers[name] = formula
                moving.add(name)
        self.moving = frozenset(moving)
        conditions = [x.condition for x in structure.requirements]
        conditions += [apply("gt", flow.stay.mean, number(0)) for flow in structure.flows if flow.stay]
        conditions += [x.args[1] for x in walk(self.followers.values()) if x.op == "div"]
        #: What must not be 0 in a valid set.
        self.conditions = [x for x in structure.inline(conditions) if self.affects([x])]
        self.compartments = [name for name in structure.compartments if name in moving]
        self._expanded: dict[Expr, Expr] = {}

    def expanded(self, formulas: Sequence[Expr]) -> list[Expr]:
        """Constant formulas, with the varying values themselves in place of all that follow from them."""
        for name, formula in () if self._expanded else self.followers.items():
            self._expanded[symbol(name)] = fold([formula], rebuild, self._expanded)[0]
        return fold(self.model.structure.inline(formulas), rebuild, self._expanded)

    def affects(self, formulas: Sequence[Expr]) -> bool:
        return not self.moving.isdisjoint(names_in(*self.model.structure.inline(formulas)))


class ValueSets:
    """One set of values for each row of a matrix."""

    def __init__(self, varying: Varying, matrix: Array) -> None:
        self.varying, self.matrix = varying, matrix
        #: Every value: an array over the sets where it varies, and otherwise a number.
        self.values: dict[str, Array | float] = {
            **varying.model.values,
            **dict(zip(varying.names, matrix.T, strict=True)),
        }
        for name, formula in varying.followers.items():
            (self.values[name],) = evaluate_arrays([formula], self.values)

    def __len__(self) -> int:
        return len(self.matrix)

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        """False for each set that `model_of` might refuse."""
        varying, valid = self.varying, np.ones(len(self), dtype=bool)
        for name in varying.moving:
            valid &= np.isfinite(self.values[name])
        for name in varying.compartments:
            valid &= np.greater_equal(self.values[name], 0)
        for holds in evaluate_arrays(varying.conditions, self.values):
            valid &= holds != 0
        return valid

    def model_of(self, row: int) -> Model:
        return self.varying.model.with_values(
            dict(zip(self.varying.names, self.matrix[row].tolist(), strict=True))
        )

    def table(self, formulas: Sequence[Expr]) -> Array:
        """The value of each formula, over (set, formula)."""
        table = np.empty((len(self), len(formulas)))
        for column, value in enumerate(evaluate_arrays(formulas, self.values)):
            table[:, column] = value
        return table
