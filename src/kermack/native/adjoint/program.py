"""A program of operations, and its evaluation with the gradient of its total, by reverse mode.

Every operation writes new rows, so all values are still there when the program is run backwards.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array, Integers, Mask
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, Expr, fold, symbol
from kermack.native.adjoint import operation as header
from kermack.native.adjoint.driver import Calls, run_for_each
from kermack.native.adjoint.formulas import Formulas, Term, WeightedSums, bits, slot, template
from kermack.native.adjoint.operation import Operation, Writer, code_of
from kermack.native.adjoint.rosenbrock import StiffFlow, relative_cost
from kermack.native.adjoint.runge_kutta import Flow, step_limits
from kermack.native.llvm.compiler import work_array
from kermack.native.llvm.sparse_lu import TooDenseError
from kermack.validation import check_memory

#: About how many instructions are run before Ctrl-C may act.
_BUDGET = 200_000_000
#: The `patience` for a model that is known to be stiff; and the usual cost of a stiff step, in explicit ones.
_EAGER, _STIFF_COST = 300, 3.0


class Use(NamedTuple):
    operation: Operation
    #: What its records are made from: mostly, rows over (use, entry).
    rows: Integers


class Program:
    def __init__(self) -> None:
        self.uses: list[Use] = []
        self.size = 0
        #: The row of each number.
        self.numbers: dict[float, int] = {}

    def copy(self) -> "Program":
        other = Program()
        other.uses, other.size, other.numbers = list(self.uses), self.size, dict(self.numbers)
        return other

    def new(self, *shape: int) -> Integers:
        first, self.size = self.size, self.size + 2 * math.prod(shape)
        return np.arange(first, self.size, 2).reshape(shape)

    def constants(self, values: ArrayLike) -> Integers:
        array = np.asarray(values, dtype=float)
        distinct, places = np.unique(array, return_inverse=True)
        keys = distinct.tolist()
        fresh = [x for x in keys if x not in self.numbers]
        self.numbers |= zip(fresh, self.new(len(fresh)).tolist(), strict=True)
        return np.array([self.numbers[x] for x in keys], dtype=np.int64)[places].reshape(array.shape)

    def varies(self, rows: Integers) -> Mask:
        varying = np.ones(self.size, dtype=bool)
        varying[list(self.numbers.values())] = False
        return varying[rows]

    def active_first(self, inputs: Integers) -> tuple[Integers, tuple[Expr, ...], int]:
        """For rows over (use, slot): the same with the slots that ever vary first, those slots, and their
        number."""
        active = self.varies(inputs).any(axis=0)
        order = np.argsort(~active, kind="stable")
        return inputs[:, order], tuple(map(slot, order.tolist())), int(active.sum())

    def apply(self, formulas: Sequence[Expr], inputs: Integers, *, as_terms: bool = False) -> Integers:
        """Work out formulas for each row of inputs, which is over (use, slot). Gives rows over (use,
        formula). `as_terms` adds the one formula's values to the total."""
        inputs, slots, active = self.active_first(inputs)
        results = self.new(len(inputs), len(formulas))
        operation = (Term if as_terms else Formulas)(tuple(formulas), slots, active)
        self.uses.append(Use(operation, np.hstack([inputs, results])))
        return results

    def weighted_sums(self, targets: Integers, sources: Integers, weights: Array | Integers) -> None:
        """Each target becomes the sum of its terms. Weights that are integers are rows."""
        in_rows = weights.dtype.kind == "i"
        zero = np.full(len(targets), self.constants(0.0))
        if len(targets):
            table = np.column_stack(
                [targets, sources, weights if in_rows else bits(weights.astype(float)), zero]
            )
            self.uses.append(Use(WeightedSums(in_rows), table))

    def product(self, matrix: Array, vector: Integers, targets: Integers | None = None) -> Integers:
        targets = self.new(len(matrix)) if targets is None else targets
        i, j = np.nonzero(matrix)
        self.weighted_sums(targets[i], vector[j], matrix[i, j])
        return targets


class Bindings:
    """The rows of formulas in symbols that either have rows or else the `fixed` values."""

    def __init__(self, program: Program, fixed: Mapping[str, float], rows: Mapping[Expr, int]) -> None:
        self.program, self.fixed, self.rows = program, fixed, dict(rows)
        self._varying = dict.fromkeys(rows, True)

    def varies(self, formula: Expr) -> bool:
        known = self._varying
        return known[formula] if formula in known else fold([formula], lambda _, args: any(args), known)[0]

    def bind(self, formula: Expr, row: int) -> None:
        self.rows[formula], self._varying[formula] = row, True

    def __call__(self, formulas: Sequence[Expr]) -> Integers:
        """What has no row yet is worked out at this point of the program."""
        missing = [x for x in dict.fromkeys(formulas) if x not in self.rows]
        numbers = [x for x in missing if not self.varies(x)]
        self.rows |= zip(numbers, self.program.constants(evaluate(numbers, self.fixed)).tolist(), strict=True)
        if missing := [x for x in missing if x not in self.rows]:
            shapes, parts = template(missing, self._is_ready)
            self.rows |= zip(missing, self.program.apply(shapes, self(parts)[None])[0].tolist(), strict=True)
        return np.array([self.rows[x] for x in formulas], dtype=np.int64)

    def _is_ready(self, formula: Expr) -> bool:
        return formula in self.rows or not self.varies(formula)

    def add_terms(self, formulas: Sequence[Expr]) -> Integers:
        """Add to the total, and give the row of each term. Formulas of one shape share their code."""
        groups: dict[tuple[Expr, ...], dict[int, list[Expr]]] = {}
        found = np.full(len(formulas), self.program.constants(0.0))
        for k, formula in enumerate(formulas):
            if formula is not ZERO:
                shapes, parts = template([formula], self._is_ready)
                groups.setdefault(shapes, {})[k] = parts
        for shapes, uses in groups.items():
            rows = self([x for parts in uses.values() for x in parts]).reshape(len(uses), -1)
            found[list(uses)] = self.program.apply(shapes, rows, as_terms=True)[:, 0]
        return found


@dataclass(frozen=True)
class _Reset(Operation):
    """Begins a run. Its record holds a count, and that many rows to clear."""

    def write(self, b: Writer, *, reverse: bool) -> None:
        b.set_word(header.CURSOR, b.word(header.TAPE))
        for row in range(header.TOTAL, header.STEP + 1):
            b.store(row, math.inf if row == header.STEP else 0.0)
        with b.loop(b.entry(0).counter) as loop:
            b.store(b.entry(loop.row + 1), 0.0)


class Accuracy(NamedTuple):
    rtol: float = 1e-9
    #: Of states that are exactly 0 at a stop, as a share of `rtol`.
    atol_share: float = 1e-3
    max_step: float = math.inf
    max_steps: float = 200_000
    #: A stiff run changes its method if it would take over `patience` explicit steps to cross its `span`. The
    #: usual figure spares a search that seldom meets such a run the time to compile the stiff flow.
    span: float = 0.0
    patience: float = 50_000


class Evaluated(NamedTuple):
    #: Over points; over (point, input); and over (point, output).
    totals: Array
    gradients: Array
    outputs: Array
    #: How many steps the solver tried for each point.
    steps: Array
    #: Whether it proved stiff.
    stiff: Mask


class Evaluator:
    """Some or all of a program's `uses`, made ready to run on one thread. Stiff flows are compiled when a
    point first needs them, and change no other point's results."""

    def __init__(
        self,
        program: Program,
        inputs: Integers,
        width: int,
        *,
        wanted: Literal["outputs", "total", "gradient"] = "gradient",
        outputs: Integers | None = None,
        uses: Sequence[Use] | None = None,
        accuracy: Accuracy | None = None,
    ) -> None:
        self._program, self._inputs, self._outputs = program.copy(), inputs, outputs
        self._uses, self._wanted = list(program.uses if uses is None else uses), wanted
        self._accuracy = accuracy or Accuracy()
        #: That of a stiff step in explicit ones: 0 until one is wanted, and infinite if there can be none.
        self._stiff_cost = 0.0
        self._lay_out(width)

    @property
    def too_dense(self) -> bool:
        """Whether a point was stiff, and the linear algebra would have been too long."""
        return self._stiff_cost == math.inf

    def _lay_out(self, width: int) -> None:
        program, inputs, outputs, wanted = self._program, self._inputs, self._outputs, self._wanted
        uses, paired = list[Use](), 0 < self._stiff_cost < math.inf
        for use in self._uses:
            uses.append(use)
            if paired and isinstance(flow := use.operation, Flow):
                uses.append(Use(StiffFlow(flow.field, flow.timed), use.rows))
        forwards, backwards = [x for x in uses if not x.operation.adds_to_total], wanted == "gradient"
        planned = [(x, False) for x in forwards]
        planned += [(x, True) for x in uses if x.operation.adds_to_total and wanted != "outputs"]
        planned += [(x, True) for x in forwards[::-1] if backwards]
        keys = dict.fromkeys([(_Reset(), False), *((x.operation, reverse) for x, reverse in planned)])
        self._codes = {key: code_of(key[0], width, key[1]) for key in keys}
        offset = self._spare = max(x.rows for x in self._codes.values())
        every = np.arange(0, program.size if backwards else 0, 2)
        cleared = [header.TOTAL, *(every[program.varies(every)] + offset + 1).tolist()]
        self._records = [np.array([[len(cleared), *cleared]], dtype=np.int32)]
        self._records += [
            np.ascontiguousarray(x.operation.records(x.rows, offset, reverse=reverse), dtype=np.int32)
            for x, reverse in planned
        ]
        table, self.cost = [], 0
        for key, records in zip(
            [(_Reset(), False), *((x.operation, y) for x, y in planned)], self._records, strict=True
        ):
            code, first = self._codes[key], records.ctypes.data
            addresses = range(first, first + records.nbytes, records.strides[0])
            table += [(code.kernel.address, x) for x in (reversed(addresses) if key[1] else addresses)]
            self.cost += code.cost * len(records) + records.size
        self._tape = offset + program.size
        work = self._work(self._tape + 2 * offset + (offset * len(forwards) // 4 if backwards else 0), width)
        work[np.array(list(program.numbers.values()), dtype=np.int64) + offset] = np.reshape(
            list(program.numbers), (-1, 1)
        )
        work.view(np.int64)[[header.TAPE, header.TAPING, header.PAIRED], 0] = self._tape, backwards, paired
        self.calls = Calls(np.array(table, dtype=np.int64), work, inputs.ravel() + offset, header.TOTAL)
        self._gradients = inputs.size if backwards else 0
        read = () if outputs is None else outputs.ravel() + offset
        slopes = self.calls.inputs[: self._gradients] + 1
        self._read = np.array([header.TOTAL, header.STEPS, header.STIFF, *slopes, *read])
        self.set_accuracy(self._accuracy)

    def _work(self, rows: int, width: int) -> Array:
        check_memory(float(rows * width), "The solver takes too many steps to keep them all.")
        work = work_array(rows, width)
        work.view(np.int64)[header.LIMIT, 0] = rows - self._spare
        return work

    def set_accuracy(self, accuracy: Accuracy) -> None:
        rtol, share, longest, most, span, patience = self._accuracy = accuracy
        # Where stiff steps are dear, explicit ones go on for longer, as long as they can reach the end.
        patience = min(patience * max(self._stiff_cost / _STIFF_COST, 1), most / 4)
        handover = 0.0 if self.too_dense else span / patience
        self.calls.work[header.RTOL : header.HANDOVER_STEP + 1] = np.reshape(
            [rtol, rtol * share, longest, most, *step_limits(rtol), handover], (-1, 1)
        )

    def suit(self, points: Array, many: float) -> Accuracy:
        """Set and give the accuracy for points like these. If they take `many` steps, and the stiff flow is
        quicker, it takes over early."""
        usual, found = self._accuracy, self(points)
        if found.stiff.any() or found.steps.max() > many:
            self.set_accuracy(usual._replace(patience=_EAGER))
            steps = self(points).steps.sum()
            if not found.stiff.any() and steps * max(self._stiff_cost, _STIFF_COST) >= found.steps.sum():
                self.set_accuracy(usual)
        return self._accuracy

    def count_steps(self, point: Array) -> None:
        """Bring `cost` up to the steps that the solver takes at a usual point."""
        found = self(point[None])
        step = sum(x.cost for key, x in self._codes.items() if isinstance(key[0], Flow))
        (steps,) = np.nan_to_num(found.steps * np.where(found.stiff, self._stiff_cost, 1), posinf=0.0)
        self.cost += int(steps) * step

    def enlarge(self) -> None:
        """After a run that stopped, add the stiff flows if they were missing, or else double the tape."""
        old = self.calls.work
        if not self._stiff_cost and old[header.STIFF].any():
            fields = {x.operation.field for x in self._uses if isinstance(x.operation, Flow)}
            try:
                self._stiff_cost = max(map(relative_cost, fields))
            except TooDenseError:
                self._stiff_cost = math.inf
            self._lay_out(old.shape[1])
            return
        work = self._work(2 * len(old) - self._tape, old.shape[1])
        work[header.TAPING : self._tape], work[header.TAPE] = (
            old[header.TAPING : self._tape],
            old[header.TAPE],
        )
        self.calls = self.calls._replace(work=work)

    def __call__(self, points: Array) -> Evaluated:
        points, results = np.ascontiguousarray(points, dtype=float), np.empty((len(points), len(self._read)))
        count = self.calls.work.shape[1] * (1 + _BUDGET // self.cost)
        for first in range(0, len(points), count):
            while not run_for_each(self.calls, points[first:][:count], self._read, results[first:][:count]):
                self.enlarge()
        last = 3 + self._gradients
        return Evaluated(
            results[:, 0], results[:, 3:last], results[:, last:], results[:, 1], results[:, 2] > 0
        )


def formula_evaluator(names: Sequence[str], formula: Expr, width: int) -> Evaluator:
    """The total is one formula in the inputs."""
    program = Program()
    inputs = program.new(len(names))
    Bindings(program, {}, dict(zip(map(symbol, names), inputs.tolist(), strict=True))).add_terms([formula])
    return Evaluator(program, inputs, width)
