"""MathML, as libSBML holds it, to expressions."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from kermack.errors import KermackError
from kermack.formats.sbml.document import libsbml, unsupported
from kermack.model.expressions.expression import ONE, ZERO, Expr, apply, fold, number, rebuild, total
from kermack.model.expressions.operations import CONDITIONS

INFINITE, UNDEFINED = ONE / ZERO, apply("sqrt", number(-1))
LARGEST_FORMULAS = 1_000_000
_DEEPEST = 200
_OPPOSITES = {"lt": "ge", "ge": "lt", "gt": "le", "le": "gt", "eq": "ne", "ne": "eq"}


def literal(value: float) -> Expr:
    """The language has no words for infinity and NaN, so they are formulas."""
    if math.isfinite(value):
        return number(value)
    return UNDEFINED if math.isnan(value) else INFINITE if value > 0 else -INFINITE


def check_size(formulas: Iterable[Expr]) -> None:
    """Shared parts are written out at each use, which can make a small graph an enormous text."""
    if sum(fold(list(formulas), lambda _, sizes: 1.0 + sum(sizes))) > LARGEST_FORMULAS:
        raise KermackError(f"the formulas expand to more than the limit of {LARGEST_FORMULAS:,} terms")


def _truth(x: Expr) -> Expr:
    return x if x.op in CONDITIONS else apply("ne", x, ZERO)


def _joined(op: str, args: Sequence[Expr], empty: Expr) -> Expr:
    return functools.reduce(functools.partial(apply, op), args) if args else empty


def _chain(op: str) -> Callable[..., Expr]:
    return lambda *args: _joined("and", [apply(op, *pair) for pair in itertools.pairwise(args)], ONE)


def _choice(pieces: Sequence[tuple[Expr, Expr]], otherwise: Expr) -> Expr:
    """The value of the first piece whose condition holds. Many pieces are halved, to stay shallow."""
    if len(pieces) > 8:
        early, late = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        either = _joined("or", [condition for _, condition in early], ZERO)
        return apply("if", either, _choice(early[:-1], early[-1][0]), _choice(late, otherwise))
    for value, condition in reversed(pieces):
        plain = value is ONE and otherwise is ZERO and condition.op in CONDITIONS
        otherwise = condition if plain else apply("if", condition, value, otherwise)
    return otherwise


def _piecewise(*args: Expr) -> Expr:
    pieces = list(zip(args[::2], args[1::2], strict=False))
    if len(args) % 2:
        return _choice(pieces, args[-1])
    if any(x.op == _OPPOSITES.get(args[-1].op) and x.args == args[-1].args for _, x in pieces):
        return _choice(pieces[:-1], args[-2])
    return _choice(pieces, UNDEFINED)


def _factorial(n: Expr) -> Expr:
    def between(low: int, high: int) -> Expr:
        if low == high:
            return number(math.factorial(low))
        middle = (low + high + 1) // 2
        return apply("if", apply("lt", n, number(middle)), between(low, middle - 1), between(middle, high))

    whole = apply("eq", n, apply("floor", apply("abs", n)))
    return apply("if", whole, apply("if", apply("gt", n, number(170)), INFINITE, between(0, 170)), UNDEFINED)


def _root(degree: Expr, x: Expr) -> Expr:
    if degree is number(2):
        return apply("sqrt", x)
    if degree.op == "number" and degree.value % 2 == 1:
        size = apply("pow", apply("abs", x), ONE / degree)
        return apply("if", apply("lt", x, ZERO), -size, size)
    return apply("pow", x, ONE / degree)


def _log(base: Expr, x: Expr) -> Expr:
    if base.value in (2, 10):
        return apply(f"log{base.value:g}", x)
    return apply("log", x) / apply("log", base)


def _quotient(a: Expr, b: Expr) -> Expr:
    return apply("if", apply("lt", a / b, ZERO), apply("ceil", a / b), apply("floor", a / b))


def _asinh(x: Expr) -> Expr:
    size = apply("log1p", apply("abs", x) + x * x / (ONE + apply("sqrt", x * x + 1)))
    return apply("if", apply("lt", x, ZERO), -size, size)


def _acosh(x: Expr) -> Expr:
    return apply("log", x + apply("sqrt", x * x - 1))


def _atanh(x: Expr) -> Expr:
    return (apply("log1p", x) - apply("log1p", -x)) / 2


#: libSBML's names of the functions that the language has too.
_SAME = {x.upper(): x for x in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
_SAME |= {"LN": "log", "CEILING": "ceil", "ARCSIN": "asin", "ARCCOS": "acos", "ARCTAN": "atan"}
_UNARY: dict[str, Callable[[Expr], Expr]] = {
    **{name: functools.partial(apply, op) for name, op in _SAME.items()},
    "ARCSINH": _asinh,
    "ARCCOSH": _acosh,
    "ARCTANH": _atanh,
    "FACTORIAL": _factorial,
}


def _reciprocals(name: str, of: str) -> dict[str, Callable[[Expr], Expr]]:
    return {name: lambda x: ONE / _UNARY[of](x), f"ARC{name}": lambda x: _UNARY[f"ARC{of}"](ONE / x)}


for _name, _of in (("SEC", "COS"), ("CSC", "SIN"), ("COT", "TAN")):
    _UNARY |= _reciprocals(_name, _of) | _reciprocals(f"{_name}H", f"{_of}H")

_ANY, _SOME = range(10**6), range(1, 10**6)
_RELATIONS = {"EQ": "eq", "GEQ": "ge", "GT": "gt", "LEQ": "le", "LT": "lt"}
#: The numbers of arguments that each operator takes, and what it makes of them.
_OPERATORS: dict[str, tuple[Collection[int], Callable[..., Expr]]] = {
    **{f"FUNCTION_{name}": ((1,), build) for name, build in _UNARY.items()},
    **{f"RELATIONAL_{name}": (_ANY, _chain(op)) for name, op in _RELATIONS.items()},
    "RELATIONAL_NEQ": ((2,), _chain("ne")),
    "PLUS": (_ANY, lambda *args: total(args)),
    "TIMES": (_ANY, lambda *args: _joined("mul", args, ONE)),
    "MINUS": ((1, 2), lambda a, b=None: -a if b is None else a - b),
    "DIVIDE": ((2,), lambda a, b: a / b),
    "POWER": ((2,), functools.partial(apply, "pow")),
    "FUNCTION_POWER": ((2,), functools.partial(apply, "pow")),
    "FUNCTION_ROOT": ((1, 2), lambda *args: _root(*(number(2), *args)[-2:])),
    "FUNCTION_LOG": ((1, 2), lambda *args: _log(*(number(10), *args)[-2:])),
    "FUNCTION_MIN": (_SOME, lambda *args: _joined("min", args, ZERO)),
    "FUNCTION_MAX": (_SOME, lambda *args: _joined("max", args, ZERO)),
    "FUNCTION_QUOTIENT": ((2,), _quotient),
    "FUNCTION_REM": ((2,), lambda a, b: a - b * _quotient(a, b)),
    "FUNCTION_PIECEWISE": (_ANY, _piecewise),
    "FUNCTION_DELAY": ((2,), lambda x, lag: x if x.op == "number" else apply("delay", x, lag)),
    "LOGICAL_AND": (_ANY, lambda *args: _joined("and", [*map(_truth, args)], ONE)),
    "LOGICAL_OR": (_ANY, lambda *args: _joined("or", [*map(_truth, args)], ZERO)),
    "LOGICAL_XOR": (_ANY, lambda *args: _joined("ne", [*map(_truth, args)], ZERO)),
    "LOGICAL_NOT": ((1,), functools.partial(apply, "not")),
    "LOGICAL_IMPLIES": ((2,), lambda a, b: apply("or", apply("not", a), b)),
    "CONSTANT_TRUE": ((0,), lambda: ONE),
    "CONSTANT_FALSE": ((0,), lambda: ZERO),
    "CONSTANT_PI": ((0,), lambda: number(math.pi)),
    "CONSTANT_E": ((0,), lambda: apply("exp", ONE)),
    "NAME_AVOGADRO": ((0,), lambda: number(6.02214179e23)),  # the value that SBML Level 3 fixes
}


class Formulas:
    """Reads formulas, writing out each call of a function definition."""

    def __init__(
        self, model: Any, meanings: Mapping[str, Expr], time: Expr, rate_of: Callable[[Expr], Expr]
    ) -> None:
        self._functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self._meanings, self._time, self._rate_of = meanings, time, rate_of
        self._kinds = {code: x[4:] for x, code in vars(libsbml()).items() if x.startswith("AST_")}
        self._calls: dict[tuple[str, tuple[Expr, ...]], Expr] = {}
        self._visited = 0

    def read(self, node: Any, bound: Mapping[str, Expr] | None = None, depth: int = 0) -> Expr:
        """`bound` gives local parameters, or the arguments of a function."""
        bound, kind = bound or {}, self._kinds.get(node.getType())
        self._visited += 350 if kind == "FUNCTION_FACTORIAL" else 1  # it becomes a table
        if depth > _DEEPEST:
            raise KermackError(
                f"a formula is nested deeper than the limit of {_DEEPEST}, or a function calls itself"
            )
        if self._visited > LARGEST_FORMULAS // 3:
            raise KermackError(f"the formulas hold more than the limit of {LARGEST_FORMULAS // 3:,} terms")
        if kind == "NAME":
            if (found := bound.get(node.getName()) or self._meanings.get(node.getName())) is None:
                raise KermackError(f"a formula uses {node.getName()!r:.80}, which the model does not define")
            return found
        if kind == "NAME_TIME":
            return self._time
        if kind == "REAL_E" and math.isfinite(node.getMantissa()):
            digits, _, power = repr(node.getMantissa()).partition("e")
            return literal(float(f"{digits}e{int(power or 0) + node.getExponent()}"))
        if kind == "RATIONAL":
            return number(node.getNumerator()) / number(node.getDenominator())
        if node.isNumber():
            return literal(node.getValue())
        args = [self.read(child, bound, depth + 1) for child in _operands(node, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._call(node.getName(), tuple(args), depth)
        if kind == "FUNCTION_RATE_OF" and len(args) == 1:
            return self._rate_of(args[0])
        counts, build = _operator(kind, node)
        if len(args) not in counts:
            raise KermackError(f"MathML's '{node.getName() or kind}' cannot take {len(args)} arguments")
        return build(*args)

    def _call(self, name: str, args: tuple[Expr, ...], depth: int) -> Expr:
        if (name, args) not in self._calls:
            function = self._functions.get(name)
            if function is None or function.getBody() is None:
                raise KermackError(f"a formula calls the function {name!r:.80}, which has no definition")
            if "sbml.org/annotations/distribution" in function.getAnnotationString():
                raise unsupported(f"functions that draw random numbers, such as {name}")
            names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
            if len(names) != len(args):
                raise KermackError(f"the function {name} takes {len(names)} arguments, not {len(args)}")
            bound = dict(zip(names, args, strict=True))
            self._calls[name, args] = self.read(function.getBody(), bound, depth + 1)
        return self._calls[name, args]


def _operator(kind: str | None, node: Any) -> tuple[Collection[int], Callable[..., Expr]]:
    if kind not in _OPERATORS:
        raise unsupported(f"the MathML element {node.getName() or kind!r:.80} in a formula")
    return _OPERATORS[kind]


def _operands(node: Any, chained: bool) -> list[Any]:
    later: list[Any] = []
    while chained and node.getNumChildren() == 2 and node.getChild(0).getType() == node.getType():
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


_Scaled = tuple[Expr, Counter[Expr]]


def with_sizes_gathered(formula: Expr, sizes: Collection[Expr]) -> Expr:
    """Cancel compartment sizes: `cell * k * (A / cell) * (B / cell)` becomes `k * A * B / cell`."""

    def whole(scaled: _Scaled) -> Expr:
        value, powers = scaled
        for size, power in sorted(powers.items(), key=lambda item: -item[1]):
            factor = apply("pow", size, number(abs(power)))
            value = value * factor if power > 0 else value / factor if power else value
        return value

    def visit(node: Expr, args: list[_Scaled]) -> _Scaled:
        if node in sizes:
            return ONE, Counter([node])
        if node.op in ("mul", "div"):
            powers = args[0][1].copy()
            (powers.update if node.op == "mul" else powers.subtract)(args[1][1])
        elif node.op in ("add", "neg") and all(x == args[0][1] for _, x in args):
            powers = args[0][1]
        elif node.op == "pow" and node.args[1].value in (2, 3, 4):
            powers = Counter({x: n * int(node.args[1].value) for x, n in args[0][1].items()})
        else:
            return rebuild(node, [*map(whole, args)]), Counter()
        return rebuild(node, [value for value, _ in args]), powers

    return whole(fold([formula], visit)[0]) if sizes else formula
