"""The kernel of `ode` for stiff runs: one attempt at a Rodas5P step in every lane.

Steinebach (2023), "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within the Julia
Differential Equations package". It has order 5, is L-stable, and needs one factorisation and no iteration.
The kernel has the rows of the Dormand-Prince one, and its polynomial has the same form, so both have one
driver.
"""

import functools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    names_in,
    rebuild,
    substitute,
    symbol,
    walk,
)
from kermack.model.expressions.operations import CONDITIONS
from kermack.model.expressions.reverse_mode import adjoints
from kermack.native.kernels import dormand_prince
from kermack.native.kernels.dormand_prince import RungeKuttaKernel, RungeKuttaRows, StepWriter, step_rows
from kermack.native.llvm.builder import Builder, Row, Rows, Value
from kermack.native.llvm.emit import constants_of, emit, size_of
from kermack.native.llvm.rolled_loops import Tabled, is_large
from kermack.native.llvm.sparse_lu import SparseLU, TooDenseError

GAMMA = 0.21193756319429014
NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
#: The weights of the derivative by time.
TIMED = (GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_LAST = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)
#: Of the earlier stages in each stage's state, and then in the new state.
STATE = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    *((*_LAST, *[1.0] * k) for k in range(4)),
)
#: Of the earlier stages on each stage's right-hand side.
COUPLING = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)  # fmt: skip
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)  # fmt: skip
#: A fast state is accurate at the ends of any step. So that it is between them too, this share of the
#: polynomial's last term counts as an error.
_INTERPOLATION = 5e-3
#: The most entries of a Jacobian, and operations of its factorisation.
_MOST_ENTRIES, MOST_OPERATIONS = 100_000, 2_000_000
_LARGEST_INLINED = 60
#: A shared part gets a row if that saves this many entries for each that it adds.
_WORTH_A_ROW = 6


def sparse_jacobian(
    states: Sequence[str], equations: Sequence[Expr], most: float | None = None
) -> dict[tuple[int, int], Expr]:
    places, found = {x: k for k, x in enumerate(states)}, dict[tuple[int, int], Expr]()
    for i, equation in enumerate(equations):
        read = [x for x in names_in(equation) if x in places]
        slopes = adjoints([equation], [ONE], [*map(symbol, read)])
        found |= {(i, places[x]): y for x, y in zip(read, slopes, strict=True) if y is not ZERO}
        if len(found) > (most or _MOST_ENTRIES):
            raise TooDenseError
    return found


def bordered_jacobian(
    states: Sequence[str], equations: Sequence[Expr]
) -> tuple[int, dict[tuple[int, int], Expr]]:
    """A total that reads many states, and that many equations share, would fill the Jacobian. So each such
    part gets a row and a column of its own, after those of the states. This returns their number too."""
    nodes, paths = walk(equations), Counter(equations)
    for node in reversed(nodes):
        for argument in node.args:
            paths[argument] = min(paths[argument] + paths[node], len(equations))
    reads: dict[Expr, frozenset[Expr]] = {x: frozenset([x]) for x in map(symbol, states)}
    plain, parts, meanings = dict[Expr, Expr](), list[Expr](), dict[Expr, Expr]()
    for node in nodes:
        plain[node] = rebuild(node, [plain[x] for x in node.args]) if node.args else node
        if node.args and node.op not in CONDITIONS:
            read = reads[node] = frozenset().union(*(reads.get(x, ()) for x in node.args))
            if len(read) * paths[node] > _WORTH_A_ROW * (len(read) + paths[node]):
                parts.append(plain[node])
                plain[node] = symbol(f"#shared {len(parts)}")
                meanings[plain[node]], reads[node] = node, frozenset([node])
    found = sparse_jacobian([*states, *(x.name for x in meanings)], [*(plain[x] for x in equations), *parts])
    return len(parts), dict(zip(found, substitute(list(found.values()), meanings), strict=True))


def rosenbrock_kernel(
    states: Sequence[str],
    equations: Sequence[Expr],
    width: int,
    lagged: Sequence[str] = (),
    held: Sequence[str] = (),
) -> RungeKuttaKernel:
    """As `runge_kutta_kernel`. It raises TooDenseError if the linear algebra would be too long."""
    (shared, jacobian), changes = bordered_jacobian(states, equations), [f"{x}'" for x in lagged]
    algebra = SparseLU(len(states) + shared, jacobian, MOST_OPERATIONS)
    by_time = derivatives(equations, {TIME: ONE, **{symbol(x): symbol(f"{x}'") for x in lagged}})
    slopes = [*by_time, *(jacobian.get(x, ZERO) for x in algebra.places)]
    moving, groups = [*states, *lagged, "t", *held, *changes], (equations, slopes)
    tables = [Tabled(x, [*map(symbol, moving)]) if is_large(x) else None for x in groups]
    each = (
        table.constants if table else constants_of(x, moving) for table, x in zip(tables, groups, strict=True)
    )
    constants = list(dict.fromkeys(x for own in each for x in own))
    rows, fixed = Rows(), [*constants, *map(symbol, held)]
    at = step_rows(rows, len(states), len(fixed), len(lagged))
    writer = _RosenbrockWriter(Builder(width), at, states, lagged, equations, fixed)
    costs = [table.size if table else size_of(x) for table, x in zip(tables, groups, strict=True)]
    border = sum(i >= len(states) for i, _ in jacobian)
    own = sum(len(states) > i != j for i, j in jacobian)
    writer.lay_out(rows, algebra, changes, (own, border), timed=any(x is not ZERO for x in by_time))
    if tables[1]:
        tables[1].write(writer.jacobian, writer.inputs, rows, writer.by_time)
    else:
        loads = {x: functools.partial(writer.jacobian.load, row) for x, row in writer.inputs.items()}
        for row, value in enumerate(emit(writer.jacobian, slopes, loads), writer.by_time):
            writer.jacobian.store(row, value)
    if tables[0] or costs[0] + 4 * len(states) + len(algebra.places) > _LARGEST_INLINED:
        writer.use_slope_function(tables[0], rows)
    cost = 2 * costs[0] + (costs[1] + algebra.operations[0]) // 6 + 2 * algebra.operations[1]
    return RungeKuttaKernel(writer.write(), at._replace(size=rows.count), constants, cost)


@functools.cache
def _through_samples(node: float, order: int = 0) -> list[float]:
    """The driver supplies lagged values at Dormand and Prince's five times. These weights give the value, or
    a derivative, of the polynomial through them."""
    powers = np.vander(np.array(dormand_prince.NODES[:5]) - node, increasing=True)
    return [float(x) for x in np.linalg.inv(powers)[order]]


class _RosenbrockWriter(StepWriter):
    def lay_out(
        self, rows: Rows, algebra: SparseLU, changes: Sequence[str], entries: tuple[int, int], *, timed: bool
    ) -> None:
        """`entries` counts those off the diagonal: in the rows of the states, and in the border."""
        self._entries = entries
        at: RungeKuttaRows = self.at
        self._algebra, self._timed, self.jacobian = algebra, timed, Builder(self.b.width, "jacobian")
        sizes = (at.states, len(algebra.places), len(NODES) * at.states, algebra.size, len(changes))
        self.by_time, self._matrix, self._stages_row, self._vector, self._changes = map(rows.take, sizes)
        self.inputs |= {symbol(x): self._changes + k for k, x in enumerate(changes)}

    def _pass(self, row: int | Row, value: Value) -> None:
        self.b.store(row, value)

    def _sum(self, i: int | Row, weights: Sequence[float], start: Value) -> Value:
        for stage, weight in enumerate(weights):
            start = self.b.multiply_add(
                self.b.load(i + (self._stages_row + stage * self.at.states)), weight, start
            )
        return start

    def _lagged(self, i: int, node: float, order: int = 0) -> Value:
        """From differences, so that a constant past has no slope, however short the step."""
        b, at = self.b, self.at
        *others, last = (b.load(at.lagged + k * self.lags + i) for k in range(5))
        result = b.value(0.0) if order else last
        for value, weight in zip(others, _through_samples(node, order) if node < 1 else (), strict=False):
            result = b.multiply_add(value - last, weight, result)
        return result

    def _move_to(self, time: Value, h: Value, node: float, weights: Sequence[float]) -> None:
        b, at = self.b, self.at
        for i in self._each_state():
            b.store(i + at.trial, b.load(i + at.state) + self._sum(i, weights, b.value(0.0)))
        for k in range(self.lags):
            b.store(at.lagged + 5 * self.lags + k, self._lagged(k, node))
        moment = b.multiply_add(h, node, time)
        b.store(at.stage_time, moment.at_least(b.load(at.earliest)).at_most(b.load(at.latest)))

    def _factorise(self, h: Value) -> None:
        """I - gamma h J. A derivative that is not finite, as of a root at 0, is left out."""
        b, count = self.b, self.at.states
        for k in range(self.lags):
            b.store(self._changes + k, h.compare("gt", 0.0).choose(self._lagged(k, 0.0, 1) / h, 0.0))
        b.call(self.jacobian)
        size, (own, border) = self._algebra.size, self._entries
        scale, entries = h * -GAMMA, len(self._algebra.places)
        for first, number, factor, addend in (
            (self.by_time, count * self._timed, h, 0.0),
            (self._matrix, size, scale, 1.0),
            (self._matrix + size, own, scale, 0.0),
            (self._matrix + size + own, border, b.value(-1.0), 0.0),
            (self._matrix + size + own + border, entries - size - own - border, scale, 0.0),
        ):
            for i in self._each(number):
                value = b.load(i + first)
                b.store(
                    i + first,
                    b.multiply_add(abs(value).compare("lt", math.inf).choose(value, 0.0), factor, addend),
                )
        self._algebra.factorise(b, self._matrix)

    def _stages(self, time: Value, h: Value) -> None:
        b, at, solver = self.b, self.at, Builder(self.b.width, "solve")
        if self.slope_function:
            self._algebra.solve(solver, self._matrix, self._vector)
        for stage, node in enumerate(NODES):
            self._move_to(time, h, node, STATE[stage])
            if stage:
                self._find_slope(1)
            else:
                self._factorise(h)
            for i in self._each_state():
                slope = self._slope(i, min(stage, 1))
                if self._timed and TIMED[stage]:
                    slope = b.multiply_add(b.load(i + self.by_time), TIMED[stage], slope)
                earlier = self._sum(i, [GAMMA * x for x in COUPLING[stage]], b.value(0.0))
                b.store(i + self._vector, b.multiply_add(h * GAMMA, slope, earlier))
            for i in self._each(self._algebra.size - at.states):
                b.store(i + (self._vector + at.states), 0.0)
            if self.slope_function:
                b.call(solver)
            else:
                self._algebra.solve(b, self._matrix, self._vector)
            for i in self._each_state():
                b.store(i + (self._stages_row + stage * at.states), b.load(i + self._vector))
        self._move_to(time, h, 1.0, STATE[-1])
        self._find_slope(6)

    def _error(self, i: int | Row, h: Value) -> tuple[Value, Value]:
        b = self.b
        between = abs(self._sum(i, _DENSE[2], b.value(0.0))) * _INTERPOLATION
        # A slope that is not finite must reject the step, as it would spoil the next.
        slope = self._slope(i, 6)
        return between.at_least(abs(b.load(i + self._vector))) + (slope - slope), b.value(1.0)

    def _bends(self, i: int | Row, h: Value, change: Value) -> tuple[Value, Value, Value]:
        first, second, third = (self._sum(i, x, self.b.value(0.0)) for x in _DENSE)
        return first, second + third, -third
