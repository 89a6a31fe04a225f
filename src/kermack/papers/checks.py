"""How a recomputed value is judged against a printed one."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from kermack.language.formulas import read_formula, read_value
from kermack.model.expressions.expression import Expr
from kermack.model.model import Model

AGREES, ERRATUM, MISMATCH = "agrees", "erratum", "mismatch"
#: The papers give the parameters behind an exact value, such as R0 = 1, to six or seven digits.
EXACT = 1e-6


@dataclass(frozen=True)
class Check:
    """A printed value beside the recomputed one."""

    quantity: str
    printed: str
    recomputed: str
    status: str
    #: What should have been printed, if this is a known erratum.
    correction: str | None = None
    #: The recomputed number, in full.
    value: float | None = None
    #: Those of the texts that are formulas, for typesetting.
    formulas: Mapping[str, Expr] = field(default_factory=dict, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "formulas"}


def _status(matches: Callable[[Any], bool], printed: Any, correction: Any) -> str:
    if matches(printed):
        return AGREES
    return ERRATUM if correction is not None and matches(correction) else MISMATCH


def prints_as(text: str, value: float) -> bool:
    """Whether rounding or cutting `value` gives the digits of `text`. "=1" is exact; "26e4" has two
    digits."""
    if text.startswith("="):
        return math.isclose(value, float(text[1:]), rel_tol=EXACT, abs_tol=EXACT)
    unit = 10.0 ** int(Decimal(text).as_tuple().exponent)
    excess = (value - float(text)) * math.copysign(1, float(text)) / unit
    return -0.5 <= excess < 1


def _shown(text: str) -> str:
    return f"{Decimal(text.lstrip('=')):,f}"


def number(quantity: str, printed: str, value: float | None) -> Check:
    """`printed` holds the paper's digits, or "0.50>0.49" for a misprint and its correction."""
    printed, _, fixed = printed.partition(">")
    correction = _shown(fixed) if fixed else None
    if value is None or not math.isfinite(value):
        return Check(quantity, _shown(printed), "none", MISMATCH, correction)
    status = _status(lambda text: prints_as(text, value), printed, fixed or None)
    digits = max(6, len(Decimal(printed.lstrip("=")).as_tuple().digits) + 2)
    text = f"{value:,.1f}" if 1e4 <= abs(value) < 1e13 else f"{round(value, 10) + 0.0:.{digits}g}"
    return Check(quantity, _shown(printed), text, status, correction, float(value))


def numbers(quantities: Sequence[str], printed: str, values: Sequence[float | None]) -> Iterator[Check]:
    for row in zip(quantities, printed.split(), values, strict=False):
        yield number(*row)


def share(quantity: str, printed: str, printed_runs: int, count: int, runs: int) -> Check:
    """Two simulated shares agree within three standard errors of their difference."""
    pooled = (float(printed) * printed_runs + count) / (printed_runs + runs)
    error = math.sqrt(pooled * (1 - pooled) * (1 / printed_runs + 1 / runs))
    status = AGREES if abs(count / runs - float(printed)) <= 3 * error else MISMATCH
    texts = f"{printed} of {printed_runs:,} runs", f"{count / runs:.4f} of {runs:,} runs"
    return Check(quantity, *texts, status, value=count / runs)


def claim(quantity: str, printed: str, found: str, correction: str | None = None, detail: str = "") -> Check:
    """A statement in words. `found` is what the computation says, in the same words."""
    status = _status(found.__eq__, printed, correction)
    return Check(quantity, printed, f"{found} ({detail})" if detail else found, status, correction)


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=EXACT, abs_tol=1e-15)


def identity(quantity: str, printed: float, value: float, correction: float | None = None) -> Check:
    """The value of a printed formula that is too long to show."""
    status = _status(lambda x: _same(x, value), printed, correction)
    fixed = None if correction is None else f"{correction:.7g}"
    return Check(quantity, f"{printed:.7g}", f"{value:.7g}", status, fixed, float(value))


def value_of(model: Model, text: str) -> float:
    return float(read_value(model, text, "a printed formula"))


def formula(
    quantity: str,
    printed: str,
    models: Sequence[Model],
    derived: str | Sequence[float | None] | None,
    correction: str | None = None,
) -> Check:
    """A printed formula against a derived formula, or derived numbers, at the values of each model."""
    if derived is None:
        return Check(quantity, printed, "none", MISMATCH, correction)
    values = [value_of(x, derived) for x in models] if isinstance(derived, str) else derived

    def matches(text: str) -> bool:
        return all(y is not None and _same(value_of(x, text), y) for x, y in zip(models, values, strict=True))

    status = _status(matches, printed, correction)
    verdict = {AGREES: "the same", ERRATUM: "the correction", MISMATCH: "not the same"}[status]
    shown = derived if isinstance(derived, str) else f"{verdict}, over {len(models)} sets of values"
    texts = (x for x in (printed, correction, derived) if isinstance(x, str))
    typeset = {text: read_formula(models[0], text, "a formula") for text in texts}
    return Check(quantity, printed, shown, status, correction, formulas=typeset)
