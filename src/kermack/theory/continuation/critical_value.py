"""`critical`: the value of a parameter at which a reported quantity meets a target."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kermack.errors import KermackError, listing, suggestion, time_text, warn
from kermack.model.model import Model, require_model
from kermack.model.settings import match_name, settable_name
from kermack.theory.derivation import Derivation
from kermack.theory.findings import HEADLINES, Findings
from kermack.theory.unavailable import UnavailableError, value_or_none
from kermack.validation import finite_number

#: Each quantity, with the target that makes it a threshold.
QUANTITIES = {name: x.unit.threshold for name, x in HEADLINES.items()} | {
    "R_at_start": 1.0,
    "rightmost_eigenvalue": 0.0,
}
_Sample = tuple[float, float]


def varied_name(model: Model, name: object) -> tuple[str, float]:
    """The parameter or starting value that may be varied continuously under this name, and its value."""
    require_model(model)
    found = settable_name(model.structure, name)
    if found in model.structure.sizing:
        raise KermackError(f"{found} sets the size of the model, so it cannot be varied continuously")
    elements = model.structure.elements(found) if found in model.structure.families else (found,)
    return found, float(np.mean([model.values[element] for element in elements] or [0.0]))


def interval(bounds: Any, what: str) -> tuple[float, float]:
    try:
        low, high = (finite_number(f"each end of {what}", end) for end in bounds)
    except (TypeError, ValueError):
        raise KermackError(f"{what} must be a pair of numbers (low, high), not {bounds!r}") from None
    if low >= high:
        raise KermackError(f"{what} must run from low to high, not from {low:g} to {high:g}")
    return low, high


def reader(model: Model, quantity: str) -> Callable[[Derivation], float]:
    """The function that reads a quantity. A compartment's name stands for its endemic value."""
    if quantity == "rightmost_eigenvalue":
        return lambda derivation: max(
            (root.real for root in derivation.endemic.eigenvalues), default=math.nan
        )
    if isinstance(quantity, str) and quantity in QUANTITIES:
        return lambda derivation: float(
            getattr(Findings, quantity).compute(Findings(derivation.model, derivation))
        )
    if (name := match_name(quantity, model.start)) is not None:
        return functools.partial(_endemic_value, name)
    hint = suggestion(str(quantity), [*QUANTITIES, *model.start])
    raise KermackError(
        f"unknown quantity {quantity!r}. {hint}".rstrip()
        + f" Choose from {', '.join(QUANTITIES)}, or a compartment for its endemic value."
    )


def _endemic_value(name: str, derivation: Derivation) -> float:
    """Where the disease cannot stay, the infected are 0."""
    infected = derivation.dynamics.named(derivation.infection.infected)
    if name in infected and value_or_none(lambda: derivation.endemic) is None and derivation.equilibria.found:
        return 0.0
    return derivation.endemic.state.get(name, math.nan)


def critical(
    model: Model,
    parameter: str,
    *,
    quantity: str = "R0",
    target: float | None = None,
    between: tuple[float, float] | None = None,
) -> float:
    """The value of `parameter` at which `quantity` equals `target`.

    Args:
        model: The model.
        parameter: A parameter or a starting value. An array's elements all take the value.
        quantity: A number that `analyze` reports; "rightmost_eigenvalue" (its real part at the endemic
            equilibrium); or a compartment, for its endemic value.
        target: By default 1 for reproduction numbers, and 0 for growth rates and the eigenvalue.
        between: Where to look. Without it the search spreads out from the present value, keeping its sign.

    Returns:
        The value. Of several, it is the nearest to the present one.

    Examples:
        >>> model = kermack.load("sir").with_values(beta=0.5, gamma=0.25)
        >>> round(kermack.critical(model, "beta"), 6)
        0.25
    """
    name, present = varied_name(model, parameter)
    read = reader(model, quantity)
    goal = QUANTITIES.get(quantity) if target is None else finite_number("target", target)
    if goal is None:
        raise KermackError(f"{quantity} has no natural threshold, so give a target")
    miss = _Miss(model, name, read, goal)
    if between is None:
        roots = list(itertools.islice(_outward(miss, present), 1))
        where = "positive value" if present >= 0 else "negative value"
    else:
        low, high = interval(between, "between")
        grid = np.union1d(
            np.linspace(low, high, 17), np.geomspace(low or high * 1e-6, high, 17) if low >= 0 else []
        )
        samples = [(float(value), miss(float(value))) for value in grid]
        roots = sorted({root for pair in itertools.pairwise(samples) for root in _roots(miss, *pair)})
        where = f"value between {low:g} and {high:g}"
    if not roots:
        raise KermackError(
            f"no {where} of {name} was found that gives {quantity} = {goal:g}: {miss.summary(quantity)}"
        )
    if value_or_none(lambda: Derivation(model).held_at_start):
        warn(
            "the model changes with time; this value is for the model as it stands at t = "
            f"{time_text(model.start_time)}"
        )
    best = min(roots, key=lambda root: abs(root - present))
    if len(roots) > 1:
        warn(
            f"{quantity} = {goal:g} at {name} = {listing([f'{x:.6g}' for x in roots])}; "
            f"{best:.6g} is the nearest"
        )
    return best


class _Miss:
    """The quantity less its target, as a function of the parameter; NaN where it is undefined."""

    def __init__(self, model: Model, name: str, read: Callable[[Derivation], float], goal: float) -> None:
        self._model, self._name, self._read, self.goal = model, name, read, goal
        self._near: Derivation | None = None
        self._seen: dict[float, float] = {}
        self._reason = "it is undefined"

    def __call__(self, value: float) -> float:
        if value not in self._seen:
            try:
                derivation = Derivation(self._model.with_values({self._name: value}), self._near)
                self._seen[value], self._near = self._read(derivation) - self.goal, derivation
            except KermackError as error:
                self._reason = (
                    str(error) if not self._seen and isinstance(error, UnavailableError) else self._reason
                )
                self._seen[value] = math.nan
        return self._seen[value]

    def summary(self, quantity: str) -> str:
        values = [value + self.goal for value in self._seen.values() if math.isfinite(value)]
        return f"{quantity} ranged from {min(values):.6g} to {max(values):.6g}" if values else self._reason


def _outward(miss: _Miss, present: float) -> Iterator[float]:
    centre = present or 1.0
    if present and miss(present) == 0 and miss(present * 1.01) and miss(present / 1.01):
        yield present
    exponents = np.cumsum(np.concatenate([[0], np.full(12, 0.25), 0.25 * 1.35 ** np.arange(1, 12)]))
    for near, far in itertools.pairwise(exponents):
        ends = [(centre * math.exp(sign * near), centre * math.exp(sign * far)) for sign in (1, -1)]
        found = [x for a, b in ends for x in _roots(miss, (a, miss(a)), (b, miss(b)))]
        yield from sorted(found, key=lambda root: abs(root - present))
    smallest = centre * math.exp(-exponents[-1])
    yield from _roots(miss, (0.0, miss(0.0)), (smallest, miss(smallest)))


def _roots(miss: _Miss, one: _Sample, other: _Sample) -> Iterator[float]:
    """The root between two samples, if any. If one is undefined, it may hide just inside the defined part."""
    from scipy.optimize import brentq

    if math.isnan(one[1]):
        one, other = other, one
    for _ in range(16 if math.isnan(other[1]) and not math.isnan(one[1]) else 0):
        middle = ((one[0] + other[0]) / 2, miss((one[0] + other[0]) / 2))
        one, other = (one, middle) if not middle[1] * one[1] > 0 else (middle, other)
        if not math.isnan(other[1]):
            break
    if not one[1] * other[1] <= 0 or one[1] == other[1]:
        return
    if 0 in (one[1], other[1]):
        # The quantity may rest on the target, as a probability does on 1: the answer is where it leaves it.
        on, off = (one[0], other[0]) if one[1] == 0 else (other[0], one[0])
        while abs(on - off) > 1e-11 * abs(off) and miss(on + 1e-11 * (off - on)) == 0:
            on, off = ((on + off) / 2, off) if miss((on + off) / 2) == 0 else (on, (on + off) / 2)
        yield float(f"{on:.10g}")
        return
    try:
        root = float(brentq(miss, one[0], other[0], xtol=1e-300, rtol=1e-13, disp=False))
    except ValueError:  # undefined somewhere between
        return
    # A change of sign may also be a jump or a pole.
    if abs(miss(root)) <= 1e-6 * max(
        abs(miss.goal), min(abs(one[1]), abs(other[1])), 1e-3 * abs(one[1] - other[1])
    ):
        yield root
