"""Formulas in a model's values, as rows of a program in which some of those values vary."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array, Integers
from kermack.model.expressions.expression import (
    Expr,
    symbol,
)
from kermack.model.value_sets import Varying
from kermack.native.adjoint.program import Bindings, Program, Use
from kermack.native.adjoint.steady_state import SteadyState
from kermack.native.adjoint.vector_field import VectorField
from kermack.simulation.gradients.pieces import Pieces

#: The rows of some symbols: one for all uses of a formula, or one for each.
Given = Mapping[str, Integers | int]


class Unknowns:
    """Formulas in a model's parameters and starting values, of which some have rows in a program."""

    def __init__(self, program: Program, varying: Varying, rows: Integers) -> None:
        self.program, self.varying = program, varying
        bound = dict(zip(map(symbol, varying.names), rows.tolist(), strict=True))
        self.bindings = Bindings(program, varying.model.values, bound)
        self.names = set(varying.moving)

    def bind(self, name: str, row: int) -> None:
        self.bindings.bind(symbol(name), row)
        self.names.add(name)

    def rows(self, formulas: Sequence[Expr]) -> Integers:
        return self.bindings(self.varying.expanded(formulas))

    def split(
        self,
        formulas: Sequence[Expr],
        columns: Mapping[str, Array],
        given: Given,
        moving: Collection[str] = (),
    ) -> "Split":
        """Formulas to be worked out once for each entry of the columns; or, with `moving` states, over the
        stretch of time around it."""
        pieces = Pieces([*given, *moving], self.names, self.varying.model.values, columns, exact=not moving)
        shapes, parts = pieces.split(formulas, set(map(symbol, given)))
        return Split(
            self,
            shapes,
            parts,
            [given[x.name] if x.name in given else pieces(x) for x in parts],
            len(columns["t"]),
        )

    def at_rest(
        self, equations: Mapping[str, Expr], starts: Given, counts: Collection[str], time: float
    ) -> dict[str, int]:
        """The rows of the states at the equilibrium that they lead to. The `counts` cannot be negative."""
        held = {x: row for x, row in starts.items() if x not in equations}
        pieces = Pieces(starts, self.names, self.varying.model.values, {"t": np.array([time])}, exact=True)
        shapes, parts = pieces.split(list(equations.values()), set(map(symbol, held)))
        split = Split(self, shapes, parts, [held[x.name] if x.name in held else pieces(x) for x in parts], 1)
        inputs, slots, active = self.program.active_first(split.inputs())
        results = self.program.new(len(equations))
        least = self.program.constants([*(0.0 if x in counts else -np.inf for x in equations), time])
        record = np.concatenate([[starts[x] for x in equations], inputs[0], results, least])
        field = VectorField(tuple(map(symbol, equations)), shapes, slots, active)
        self.program.uses.append(Use(SteadyState(field), record[None]))
        return dict(zip(equations, results.tolist(), strict=True))


class Split:
    """Formulas in slots, and for each slot its rows, numbers or formulas over the uses."""

    def __init__(
        self,
        unknowns: Unknowns,
        formulas: tuple[Expr, ...],
        parts: list[Expr],
        entries: list[ArrayLike],
        uses: int,
    ) -> None:
        self._unknowns, self.formulas, self.parts, self._uses = unknowns, formulas, parts, uses
        self._entries = [np.asarray(x) for x in entries]

    def wanted(self) -> list[Expr]:
        """Asking for those of several splits at once gives them one kernel."""
        return list(dict.fromkeys(x for entry in self._entries if entry.dtype == object for x in entry))

    def inputs(self) -> Integers:
        """Over (use, slot)."""
        wanted = self.wanted()
        rows = dict(zip(wanted, self._unknowns.rows(wanted).tolist(), strict=True))
        table = np.empty((self._uses, len(self.parts)), dtype=np.int64)
        for k, entry in enumerate(self._entries):
            if entry.dtype == object:
                table[:, k] = [rows[x] for x in entry]
            else:
                table[:, k] = entry if entry.dtype.kind == "i" else self._unknowns.program.constants(entry)
        return table
