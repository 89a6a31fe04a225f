"""The right-hand side of differential equations, and its transposed Jacobian times a vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import ONE, TIME, ZERO, Expr, symbol, walk
from kermack.model.expressions.reverse_mode import adjoints
from kermack.native.adjoint.operation import Writer, size_inlined, write_formulas
from kermack.native.adjoint.waves import WaveBuilder
from kermack.native.llvm.builder import Row

#: Up to this many instructions, formulas are written out wherever they are needed.
_LARGEST_INLINED = 220
#: One state hardly changes a sum of more terms, and to follow each through it would take long.
_LONGEST_SUM = 32


@dataclass(frozen=True)
class VectorField:
    """Equations in the states, t and the inputs. Only the first `active` inputs have adjoints."""

    states: tuple[Expr, ...]
    equations: tuple[Expr, ...]
    inputs: tuple[Expr, ...]
    active: int
    #: The places of states that a step must not take below 0, as its error would not show there.
    saturating: tuple[int, ...] = ()

    @cached_property
    def weights(self) -> list[Expr]:
        return [symbol(f"#weight{k}") for k in range(len(self.states))]

    @cached_property
    def pulled_back(self) -> list[Expr]:
        """The derivative of the weighted equations by each state, and then by each active input."""
        return adjoints(self.equations, self.weights, [*self.states, *self.inputs[: self.active]])

    @cached_property
    def losses(self) -> list[Expr]:
        """The distinct entries of minus the Jacobian's diagonal. Where states only feed each other, nothing
        decays more than about twice as fast as the largest, by the theorem of Perron and Frobenius."""
        sums = {x for x in walk(self.equations) if len(x.args) > _LONGEST_SUM} - set(self.equations)
        pairs, held = zip(self.states, self.equations, strict=True), dict.fromkeys(sums, ZERO)
        found = (-derivatives([equation], held | {state: ONE})[0] for state, equation in pairs)
        return [x for x in dict.fromkeys(found) if x is not ZERO]

    @cached_property
    def uses(self) -> list[int]:
        """For each state: 2 if the derivatives read it, 1 if only the equations do, and otherwise 0."""
        by_equations, by_derivatives = set(walk(self.equations)), set(walk(self.pulled_back))
        return [(x in by_equations) + (x in by_derivatives) for x in self.states]


class FieldWriter:
    """Evaluates a field at the rows from `state`, `time`, `inputs` and `weights`."""

    def __init__(self, b: Writer, field: VectorField, *, may_inline: bool = True) -> None:
        self._b, self._field, self._may_inline = b, field, may_inline
        n = len(field.states)
        self.state, self.time, self.inputs, self.weights = map(b.rows.take, (n, 1, len(field.inputs), n))
        self._places = {
            x: self.state + k for k, x in enumerate([*field.states, TIME, *field.inputs, *field.weights])
        }
        self._functions: dict[str, WaveBuilder] = {}

    def rows_for(self, symbols: Sequence[Expr]) -> int:
        """The first of new rows, from which formulas may read these further symbols."""
        first = self._b.rows.take(len(symbols))
        self._places |= {x: first + k for k, x in enumerate(symbols)}
        return first

    def slope(self, results: int) -> None:
        self.write("slope", list(self._field.equations), results)

    def pull_back(self, results: int) -> None:
        self.write("pull_back", self._field.pulled_back, results)

    def write(self, name: str, formulas: list[Expr], results: int) -> None:
        b = self._b
        if name not in self._functions:
            if self._may_inline and size_inlined(formulas) + 2 * len(formulas) <= _LARGEST_INLINED:
                return write_formulas(b, formulas, self._places, b.rows, results)
            self._functions[name] = WaveBuilder(b.width, name)
            write_formulas(self._functions[name], formulas, self._places, b.rows, Row("%argument"))
        return b.call(self._functions[name], results)
