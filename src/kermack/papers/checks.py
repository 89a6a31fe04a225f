"""How a recomputed value is judged against a printed one."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

from kermack.language.formulas import read_formula, read_value
from kermack.model.expressions.expression import Expr
from kermack.model.model import Model

AGREES, ERRATUM, MISMATCH = "agrees", "erratum", "mismatch"
#: Checks that pass, but are no evidence of agreeing with a paper: those that could hardly have failed, and
#: those that compare two of Kermack's own results.
WEAK, INTERNAL = "weak", "internal"
#: The papers give the parameters behind an exact value, such as R0 = 1, to six or seven digits.
EXACT = 1e-6
#: With fewer printed runs, three standard errors can exceed 0.15, and nearly any share would agree.
_ENOUGH_RUNS = 100


@dataclass(frozen=True)
class PaperCheck:
    """A value that a paper prints, beside the recomputed one.

    Attributes:
        quantity: What is compared, such as "R0".
        printed: What the paper prints.
        recomputed: What Kermack finds, as text.
        status: "agrees", "erratum" or "mismatch". A check that passes but says nothing of the paper is
            "weak" (it could hardly have failed) or "internal" (it compares Kermack with itself).
        correction: What should have been printed, if this is a known erratum.
        value: The recomputed number, in full.
        formulas: Those of the texts that are formulas, for typesetting.
    """

    quantity: str
    printed: str
    recomputed: str
    status: str
    correction: str | None = None
    value: float | None = None
    formulas: Mapping[str, Expr] = field(default_factory=dict, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The same in types that JSON holds."""
        return {name: value for name, value in vars(self).items() if name != "formulas"}


def uncounted(status: str, check: PaperCheck) -> PaperCheck:
    """A check that is `WEAK` or `INTERNAL` if it passes. A failure is still a mismatch."""
    return replace(check, status=status) if check.status == AGREES else check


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


def number(quantity: str, printed: str, value: float | None) -> PaperCheck:
    """`printed` holds the paper's digits, or "0.50>0.49" for a misprint and its correction."""
    printed, _, fixed = printed.partition(">")
    correction = _shown(fixed) if fixed else None
    if value is None or not math.isfinite(value):
        return PaperCheck(quantity, _shown(printed), "none", MISMATCH, correction)
    status = _status(lambda text: prints_as(text, value), printed, fixed or None)
    digits = max(6, len(Decimal(printed.lstrip("=")).as_tuple().digits) + 2)
    text = f"{value:,.1f}" if 1e4 <= abs(value) < 1e13 else f"{round(value, 10) + 0.0:.{digits}g}"
    return PaperCheck(quantity, _shown(printed), text, status, correction, float(value))


def numbers(quantities: Sequence[str], printed: str, values: Sequence[float | None]) -> Iterator[PaperCheck]:
    for row in zip(quantities, printed.split(), values, strict=True):
        yield number(*row)


def share(quantity: str, printed: str, printed_runs: int, count: int, runs: int) -> PaperCheck:
    """Two simulated shares agree within three standard errors of their difference."""
    pooled = (float(printed) * printed_runs + count) / (printed_runs + runs)
    error = math.sqrt(pooled * (1 - pooled) * (1 / printed_runs + 1 / runs))
    status = AGREES if abs(count / runs - float(printed)) <= 3 * error else MISMATCH
    texts = f"{printed} of {printed_runs:,} runs", f"{count / runs:.4f} of {runs:,} runs"
    check = PaperCheck(quantity, *texts, status, value=count / runs)
    return check if printed_runs >= _ENOUGH_RUNS else uncounted(WEAK, check)


def claim(
    quantity: str, printed: str, found: str, correction: str | None = None, detail: str = ""
) -> PaperCheck:
    """A statement in words. `found` is what the computation says, in the same words."""
    status = _status(found.__eq__, printed, correction)
    return PaperCheck(quantity, printed, f"{found} ({detail})" if detail else found, status, correction)


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=EXACT, abs_tol=1e-15)


def identity(quantity: str, printed: float, value: float, correction: float | None = None) -> PaperCheck:
    """The value of a printed formula that is too long to show."""
    status = _status(lambda x: _same(x, value), printed, correction)
    fixed = None if correction is None else f"{correction:.7g}"
    return PaperCheck(quantity, f"{printed:.7g}", f"{value:.7g}", status, fixed, float(value))


def value_of(model: Model, text: str) -> float:
    return float(read_value(model, text, "a printed formula"))


def formula(
    quantity: str,
    printed: str,
    models: Sequence[Model],
    derived: str | Sequence[float | None] | None,
    correction: str | None = None,
) -> PaperCheck:
    """A printed formula against a derived formula, or derived numbers, at the values of each model."""
    if derived is None:
        return PaperCheck(quantity, printed, "none", MISMATCH, correction)
    values = [value_of(x, derived) for x in models] if isinstance(derived, str) else derived

    def matches(text: str) -> bool:
        return all(y is not None and _same(value_of(x, text), y) for x, y in zip(models, values, strict=True))

    status = _status(matches, printed, correction)
    verdict = {AGREES: "the same", ERRATUM: "the correction", MISMATCH: "not the same"}[status]
    shown = derived if isinstance(derived, str) else f"{verdict}, over {len(models)} sets of values"
    texts = (x for x in (printed, correction, derived) if isinstance(x, str))
    typeset = {text: read_formula(models[0], text, "a formula") for text in texts}
    return PaperCheck(quantity, printed, shown, status, correction, formulas=typeset)
