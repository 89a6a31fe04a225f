"""The step of the fixed-step methods."""

import math

import numpy as np

from kermack.model.expressions.evaluation import evaluate
from kermack.simulation.request import Request
from kermack.simulation.runtime.jacobian_diagonal import jacobian_diagonal
from kermack.validation import positive_number

#: By default, the fastest rate for each individual times the step.
_SHARE = 0.01


def fastest_rate(request: Request) -> float:
    """The largest rate for each individual, at the start and with the population spread evenly."""
    model, system, start = request.model, request.system, request.start
    size, even = len(model.compartments), start.copy()
    even[:size] = start[:size].mean() if size else 0.0
    rates = [0.0]
    for state in (start, even):
        lagged = [state[system.positions[name]] for name, _ in model.structure.lagged.values()]
        inputs = np.array([*state, model.start_time, *model.parameters.values(), *lagged])
        rates += abs(jacobian_diagonal(system, inputs)).tolist()
    return max(rate for rate in rates if math.isfinite(rate))


def checked_step(request: Request, dt: float | None) -> float:
    """The given step, or the model's own; or else one of 1, 2 or 5 times a power of ten that suits the rates
    and the span."""
    if dt is not None:
        return positive_number("dt", dt)
    if (own := request.model.structure.step) is not None:
        return positive_number("dt", evaluate(request.model.structure.inline([own]), request.model.values)[0])
    span = float(request.times[-1]) - request.model.start_time or 1.0
    wanted = min(span / 1000, _SHARE / (fastest_rate(request) or 1 / span))
    power = 10.0 ** math.floor(math.log10(wanted))
    return max(leading * power for leading in (1, 2, 5) if leading == 1 or leading * power <= wanted)
