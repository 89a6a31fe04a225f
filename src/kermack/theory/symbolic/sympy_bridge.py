"""The bridge to SymPy, and a budget for work that it might never finish. No text is ever parsed by it."""

import contextlib
import functools
import inspect
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from kermack.model.expressions.expression import ONE, Expr, apply, fold, number, symbol, total
from kermack.model.expressions.operations import COMPARISONS, UNARY
from kermack.theory.unavailable import UnavailableError

_FUNCTIONS = {
    **{
        name: getattr(sympy, name)
        for name in UNARY
        if hasattr(sympy, name) and name not in ("sqrt", "log2", "log10")
    },
    "abs": sympy.Abs,
    "ceil": sympy.ceiling,
    "min": sympy.Min,
    "max": sympy.Max,
}
_RELATIONS = {op: getattr(sympy, op.capitalize()) for op in COMPARISONS}


def _holds(condition: Any) -> Any:
    return sympy.Piecewise((1, condition), (0, True))


TRANSLATIONS: dict[str, Any] = {
    **_FUNCTIONS,
    **{op: functools.partial(lambda test, a, b: _holds(test(a, b)), test) for op, test in _RELATIONS.items()},
    "add": sympy.Add,
    "mul": sympy.Mul,
    "pow": sympy.Pow,
    "sqrt": sympy.sqrt,
    "neg": lambda a: -a,
    "div": lambda a, b: a / b,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "log2": lambda a: sympy.log(a, 2),
    "log10": lambda a: sympy.log(a, 10),
    "if": lambda test, yes, no: sympy.Piecewise((yes, sympy.Ne(test, 0)), (no, True)),
    "and": lambda a, b: _holds(sympy.Ne(a, 0) & sympy.Ne(b, 0)),
    "or": lambda a, b: _holds(sympy.Ne(a, 0) | sympy.Ne(b, 0)),
    "not": lambda a: _holds(sympy.Eq(a, 0)),
}


def exact(value: float) -> Any:
    """The decimal that a modeller would have typed, as a rational."""
    return sympy.pi if value == float(sympy.pi) else sympy.Rational(f"{value:.15g}")


def to_sympy(roots: Sequence[Expr]) -> list[Any]:
    def visit(node: Expr, args: list[Any]) -> Any:
        if node.args:
            if node.op not in TRANSLATIONS:
                raise UnavailableError(
                    f"SymPy has no function '{node.op}'. Give its SymPy name in _FUNCTIONS of "
                    "theory/symbolic/sympy_bridge.py"
                )
            return TRANSLATIONS[node.op](*args)
        return sympy.Symbol(node.name) if node.name else exact(node.value)

    return fold(roots, visit)


def from_sympy(expression: Any) -> Expr:
    """The same formula in the model's terms, with quotients and differences as a person writes them."""
    if expression.is_Symbol:
        return symbol(expression.name)
    if (
        expression.is_Integer
        or expression is sympy.pi
        or (expression.is_Rational and 10**15 % expression.q == 0)
    ):
        return number(float(expression))
    if expression.is_Add:
        terms = sorted(
            expression.as_ordered_terms(),
            key=lambda term: term.could_extract_minus_sign() and not term.is_Add,
        )
        return total(map(from_sympy, terms))
    if expression.is_Mul or expression.is_Rational or (expression.is_Pow and expression.exp.is_negative):
        return _quotient(expression)
    if expression is sympy.E:
        return apply("exp", ONE)
    if isinstance(expression, sympy.Piecewise) and expression.args[-1].cond == sympy.true:
        result = from_sympy(expression.args[-1].expr)
        for value, condition in expression.args[-2::-1]:
            result = apply("if", from_sympy(condition), from_sympy(value), result)
        return result
    args = [from_sympy(arg) for arg in expression.args]
    if expression.is_Pow:
        return apply("sqrt", args[0]) if expression.exp == sympy.S.Half else apply("pow", *args)
    for op, kind in {**_FUNCTIONS, **_RELATIONS, "and": sympy.And, "or": sympy.Or, "not": sympy.Not}.items():
        if expression.func is kind:
            return functools.reduce(functools.partial(apply, op), args) if len(args) > 1 else apply(op, *args)
    raise UnavailableError("the closed form needs a function that the model language lacks")


def _quotient(expression: Any) -> Expr:
    coefficient, rest = expression.as_coeff_Mul()
    if not coefficient.is_Rational:
        raise UnavailableError("the closed form is not finite")
    factors = rest.as_ordered_factors()
    differences = [x for x in factors if x.is_Add and any(y.could_extract_minus_sign() for y in x.args)]
    if coefficient < 0 and differences:  # -a * (p - 1) is a * (1 - p)
        coefficient, factors[factors.index(differences[0])] = -coefficient, -differences[0]
    decimal = (coefficient.q > 12 and 10**15 % coefficient.q == 0) or max(
        abs(coefficient.p), coefficient.q
    ) > 10**6
    above = [number(float(f"{float(abs(coefficient)):.12g}") if decimal else abs(coefficient.p))]
    below = [ONE if decimal else number(coefficient.q)]
    for factor in sorted(factors, key=lambda factor: not factor.is_Symbol):
        inverse = factor.is_Pow and factor.exp.is_negative
        (below if inverse else above).append(from_sympy(1 / factor if inverse else factor))
    value = functools.reduce(Expr.__mul__, above) / functools.reduce(Expr.__mul__, below)
    return -value if coefficient < 0 else value


def tidy(expression: Any) -> Any:
    """The shortest of a few equal forms."""
    if expression.is_Atom:
        return expression
    forms = [expression, sympy.factor_terms(expression)]
    # Factoring takes time exponential in the number of symbols.
    # A decimal exponent is a polynomial of huge degree, on which a single step outlasts any budget.
    powers = (x.exp.as_coeff_Mul()[0] for x in expression.atoms(sympy.Pow, sympy.exp))
    tame = all(x.q <= 2 and abs(x.p) <= 12 for x in powers)
    if tame and len(expression.free_symbols) <= 8 and sympy.count_ops(expression) <= 45:
        forms.append(sympy.factor(expression))
    return min(reversed(forms), key=sympy.count_ops)


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler inside SymPy swallows it."""


@contextlib.contextmanager
def budget(seconds: float, spent: float = 0.0) -> Iterator[None]:
    """Give up symbolic work after this much processor time, in any thread and on any system."""
    deadline, due, previous = time.thread_time() + seconds - spent, 0.0, sys.gettrace()

    def watch(frame: Any, *_: object) -> None:
        nonlocal due
        # The wall clock is far cheaper to read, and processor time runs no faster.
        if time.monotonic() >= due:
            left, code = deadline - time.thread_time(), frame.f_code
            due = time.monotonic() + left
            # Only inside SymPy's ordinary functions: not in an import or a finaliser, where it would do harm.
            plain = not code.co_name.startswith(("<", "__del")) and not code.co_flags & inspect.CO_GENERATOR
            if left <= 0 and plain and "sympy" in code.co_filename:
                raise _OutOfTime

    sys.settrace(watch)
    try:
        yield
    except _OutOfTime:
        raise UnavailableError(f"no closed form was found within the budget of {seconds:g} s") from None
    except (
        NotImplementedError,
        RecursionError,
        ZeroDivisionError,
        TypeError,
        ValueError,
        sympy.polys.polyerrors.BasePolynomialError,
    ):
        raise UnavailableError("no closed form was found") from None
    finally:
        sys.settrace(previous)
