"""The necessary conditions of a problem, as formulas.

They are those of Pontryagin, Boltyanskii, Gamkrelidze and Mishchenko (1962), "The Mathematical Theory of
Optimal Processes", for a minimum and in the normal case. Requirements for all times are adjoined directly, as
in Hartl, Sethi and Vickson (1995), "A survey of the maximum principles for optimal control problems with
state constraints".
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kermack.control.outcomes import uses_r0
from kermack.model.expressions.calculus import derivatives
from kermack.model.expressions.expression import (
    DELAYED,
    ONE,
    ZERO,
    Expr,
    fold,
    marked,
    names_in,
    number,
    substitute,
    symbol,
    total,
    walk,
)
from kermack.model.expressions.latex import name_parts, name_to_latex
from kermack.model.expressions.operations import CONDITIONS
from kermack.model.model import Model
from kermack.model.problem import Constraint, Measure
from kermack.model.structure import R0_SYMBOL, Event, Flow
from kermack.model.transforms.events import assigned_parameters, followers
from kermack.model.transforms.stays import stays_of, with_stages
from kermack.model.value_sets import Varying
from kermack.simulation.system import counter_name
from kermack.theory.symbolic.sympy_bridge import from_sympy, to_sympy
from kermack.theory.unavailable import UnavailableError

#: A formula with more nodes than this is left as the chain rule gives it.
_MOST_NODES = 400
_KINKS = frozenset({*CONDITIONS, "if", "min", "max", "abs", "floor", "ceil", "round", "sign", "mod"})


class Condition(NamedTuple):
    """A requirement with its multiplier: `smaller` is at most `larger`, or `equal` to it."""

    smaller: Expr
    larger: Expr
    multiplier: Expr
    at_all_times: bool
    equal: bool = False


class ControlLaw(NamedTuple):
    """How the Hamiltonian depends on a control: "linear", "quadratic" or "other"."""

    kind: str
    slope: Expr
    curvature: Expr = ZERO
    #: Where the slope of a quadratic vanishes.
    stationary: Expr = ZERO


def _collected(formula: Expr) -> Expr:
    nodes = walk([formula])
    if len(nodes) <= _MOST_NODES and _KINKS.isdisjoint(x.op for x in nodes):
        with contextlib.suppress(UnavailableError):
            # Decimals stay as the modeller wrote them.
            kept = {number(abs(x.value)): symbol(f"#{abs(x.value)!r}") for x in nodes if x.value % 1}
            signed = kept | {-x: -y for x, y in kept.items()}
            found = from_sympy(to_sympy(substitute([formula], signed))[0])
            return substitute([found], {y: x for x, y in kept.items()})[0]
    return formula


def _degree(formula: Expr, variable: Expr) -> float:
    """As a polynomial, from above. It is infinite for any other function."""

    def visit(node: Expr, degrees: list[float]) -> float:
        if not any(degrees):
            return node is variable
        if node.op in ("add", "neg") or (node.op in ("if", "div") and not degrees[node.op == "div"]):
            return max(degrees)
        power = node.args[-1]
        if node.op == "pow" and power.op == "number" and power.value in (0, 1, 2):
            return degrees[0] * power.value if power.value else 0
        return sum(degrees) if node.op == "mul" else math.inf

    return fold([formula], visit)[0]


class Conditions:
    """`floors` are the texts of the plan's requirements that keep compartments from going below 0."""

    def __init__(self, model: Model, floors: Iterable[str] = ()) -> None:
        self.problem = problem = model.structure.problem
        self.model = with_stages(model)
        self.structure = structure = self.model.structure
        self.states = structure.states
        self._taken = {name_to_latex(name_parts(x)[0]) for x in structure.definitions}
        self._starting = model.structure.states
        self._varying = Varying(model, problem.choices)
        #: The letters of the adjoints, the measures, and the multipliers that are constants and functions.
        self.letters = [
            self._letter(*x.split()) for x in ("lambda psi p", "Q Z W", "nu kappa c", "eta zeta m")
        ]
        names = [f"{self.letters[0]}[{', '.join([x, *y])}]" for x, y in map(name_parts, self.states)]
        names = names if len({*names}) == len(names) else [f"{self.letters[0]}_{x}" for x in self.states]
        self.adjoints = dict(zip(self.states, map(symbol, names), strict=True))
        measures = dict(problem.measures)
        for label in problem.counted:
            rates = [x.rate for x in structure.flows if label in (x.label, x.label.partition("[")[0])]
            measures[counter_name(label)] = Measure("integral", total(rates))
        short = {symbol(x): symbol(f"{self.letters[1]}_{k}") for k, x in enumerate(measures, 1)}
        self.measures = {short[symbol(x)]: y for x, y in measures.items()}
        self.uses_r0 = uses_r0(problem)
        self._short = short | ({symbol(R0_SYMBOL): symbol("R0")} if self.uses_r0 else {})
        assert problem.objective is not None
        (self.objective,) = substitute([problem.objective], self._short)
        self.conditions = self._conditions([*problem.constraints, *map(self._floor, floors)])
        excesses = [(x.multiplier * (x.smaller - x.larger), x.at_all_times) for x in self.conditions]
        #: What is minimised, with the requirements that are single numbers.
        self.lagrangian = total(
            [
                -self.objective if problem.maximise else self.objective,
                *(x for x, path in excesses if not path),
            ]
        )
        self.weights = {
            x: _collected(derivatives([self.lagrangian], {x: ONE})[0]) for x in self._short.values()
        }
        #: The multiplier of the condition that a formula stays under its peak.
        self.ceilings = {
            x: symbol(f"{self.letters[3]}[{x.name.replace('_', ', ')}]")
            for x, y in self.measures.items()
            if y.kind == "peak"
        }
        self._final = self._weighted("final")
        self._running = total(
            [
                self._weighted("integral"),
                *(x.rate * self._gain(x) for x in structure.flows),
                *(self.adjoints[x] * y for x, y in structure.derivatives.items()),
                *(x for x, path in excesses if path),
                *(y * (self.measures[x].formula - x) for x, y in self.ceilings.items()),
            ]
        )
        weights = {symbol(f"#{x.name}"): y for x, y in self.weights.items()}
        self.hamiltonian, self.terminal = substitute([self._running, self._final], weights)

    def _letter(self, *wished: str) -> str:
        """One that no name of the model is printed with."""
        letters = itertools.chain(wished, (wished[-1] * k for k in itertools.count(2)))
        return next(x for x in letters if name_to_latex(x) not in self._taken)

    def _gain(self, flow: Flow) -> Expr:
        """What one event of a flow adds to the adjoints' sum."""
        terms = [(abs(n) * self.adjoints[x], n > 0) for x, n in flow.changes.items()]
        return total([*(x for x, gained in terms if gained), *(-x for x, gained in terms if not gained)])

    def _weighted(self, kind: str) -> Expr:
        return total(symbol(f"#{x.name}") * y.formula for x, y in self.measures.items() if y.kind == kind)

    def _at_start(self, formula: Expr) -> Expr:
        """In terms of what is chosen. A state's name there stands for its starting value."""
        starts = {symbol(x): symbol(f"initial({x})") for x in self._starting}
        return substitute(self._varying.expanded([formula]), starts)[0]

    def _floor(self, text: str) -> Constraint:
        state, _, start = text.rpartition(" >= 0")
        held = self._at_start(symbol(state)) if start else symbol(state)
        return Constraint(text, ZERO, held, self.problem.spans[0])

    def reads(self, names: Iterable[str], *formulas: Expr | None) -> bool:
        """Whether the formulas use any of the names, or a parameter that follows one."""
        own = list(names)
        reach = {*own, *followers(self.structure, [x for x in own if x in self.structure.parameters])}
        return not reach.isdisjoint(names_in(*self.structure.inline(x for x in formulas if x)))

    def _conditions(self, constraints: Sequence[Constraint]) -> list[Condition]:
        moving = ["t", *self.states, *self.problem.controls, *assigned_parameters(self.structure)]
        pairs = dict.fromkeys((x.smaller, x.larger) for x in constraints)
        found: dict[frozenset[Expr], Condition] = {}
        for pair in pairs:
            path, (smaller, larger) = self.reads(moving, *pair), substitute(pair, self._short)
            multiplier = symbol(f"{self.letters[2 + path]}_{len(found) + 1}")
            found.setdefault(
                frozenset(pair), Condition(smaller, larger, multiplier, path, pair[::-1] in pairs)
            )
        return list(found.values())

    @property
    def has_memory(self) -> bool:
        """With delays or fixed stays, none of these conditions holds."""
        return bool(marked(self.structure.dynamic, DELAYED) or stays_of(self.structure, fixed=True))

    @property
    def jumps(self) -> list[Event]:
        """The events across which the adjoints may jump. The others only make parameters depend on time."""
        moving = [*self.states, *self.problem.decisions]
        return [
            x
            for x in self.structure.events
            if x.first is None
            or not x.assignments.keys().isdisjoint(moving)
            or self.reads(moving, x.first, x.period, *x.assignments.values())
        ]

    @property
    def smooth(self) -> bool:
        nodes = walk(self.structure.inline([self.hamiltonian, self.terminal, self.lagrangian]))
        moving = [*self.states, *self.problem.decisions, *(x.name for x in self.measures)]
        return not self.reads(moving, *(x for x in nodes if x.op in _KINKS))

    def _slope(self, formula: Expr, slopes: dict[Expr, Expr]) -> Expr:
        """By the chain rule through each `let`, which keeps its name."""
        lets = set(self.structure.lets)
        for name, definition in self.structure.definitions.items():
            if name in lets:
                (slopes[symbol(name)],) = derivatives([definition], slopes)
        return derivatives([formula], slopes)[0]

    def adjoint_rate(self, state: str) -> Expr:
        slope = _collected(self._slope(self.hamiltonian, {symbol(state): ONE}))
        return _collected(total(-x for x in slope.args) if slope.op == "add" else -slope)

    def adjoint_at_end(self, state: str) -> Expr:
        return _collected(self._slope(self.terminal, {symbol(state): ONE}))

    def law(self, control: str) -> ControlLaw:
        structure, variable = self.structure, symbol(control)
        # The control must show wherever it acts, so what is defined from it is written out.
        free = {*structure.lets, *followers(structure, [control], self.model.overrides)}
        opened: dict[Expr, Expr] = {}
        for name, definition in structure.definitions.items():
            if name in free and control in names_in(full := substitute([definition], opened)[0]):
                opened[symbol(name)] = full
        (hamiltonian,) = substitute([self.hamiltonian], opened)
        slope, degree = (
            _collected(derivatives([hamiltonian], {variable: ONE})[0]),
            _degree(hamiltonian, variable),
        )
        if degree > 2:
            return ControlLaw("other", slope)
        curvature = _collected(derivatives([slope], {variable: ONE})[0])
        if degree < 2 or curvature is ZERO:
            return ControlLaw("linear", slope)
        rest = _collected(substitute([slope], {variable: ZERO})[0])
        above = _collected(total(-x for x in rest.args) if rest.op == "add" else -rest)
        ratio = above / curvature
        return ControlLaw("quadratic", slope, curvature, _collected(ratio) if above.op == "div" else ratio)

    def choice_slopes(self, choice: str) -> tuple[Expr, Expr, Expr, Expr]:
        """The parts of the Lagrangian's derivative: through the start, the integrand of that through the run,
        that through the formulas at the end, and the direct one. Any through R0 is left out."""
        own = symbol(f"initial({choice})" if choice in self._starting else choice)
        moved = {
            x: derivatives([self._at_start(symbol(x))], {own: ONE})[0]
            for x in (*self.problem.choices, *self._varying.followers)
        }
        # A compartment with stages starts in its first.
        first = {x: x if x in self.adjoints else f"{x}#1" for x in moved}
        start = total(self.adjoints[first[x]] * y for x, y in moved.items() if first[x] in self.adjoints)
        slopes = {symbol(x): y for x, y in moved.items() if first[x] not in self.adjoints} | {own: ONE}
        # Weights are held fixed inside the run, since the direct part has their dependence on the choice.
        weights = {symbol(f"#{x.name}"): y for x, y in self.weights.items()}
        run, end = substitute([self._slope(x, dict(slopes)) for x in (self._running, self._final)], weights)
        return (
            _collected(start),
            _collected(run),
            _collected(end),
            _collected(self._slope(self.lagrangian, slopes)),
        )
