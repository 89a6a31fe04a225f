"""Compartments that `ode` has taken below zero: rounding is cleared, and anything more is explained."""

import math
from dataclasses import replace

import numpy as np

from kermack.errors import listing, time_text, warn
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import Expr, names_in, walk
from kermack.model.structure import Structure
from kermack.model.transforms.empty_compartments import at_least_zero
from kermack.model.transforms.stays import visible
from kermack.simulation.ode.tolerances import tolerances
from kermack.simulation.request import Request
from kermack.simulation.runtime.protocol import Batch
from kermack.simulation.system import System


def defer_negatives(
    deferred: list[int], request: Request, batch: Batch, rtol: float, atol: float | None
) -> None:
    """Of runs side by side, list those that deserve a warning, so that each gets its own."""
    doubtful = batch.depleted >= 0
    for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
        if request.system.guarded[state] and not values.min() >= 0:
            negative_tol = tolerances(request.system, batch.starts, rtol, atol).negative_tol[:, state]
            negative_tol = np.resize(negative_tol, len(values))
            doubtful |= values.min(axis=1) < -negative_tol
            np.maximum(values, 0.0, out=values, where=negative_tol[:, None] < math.inf)
    deferred.extend(np.flatnonzero(doubtful).tolist())


def settle_negatives(request: Request, batch: Batch, rtol: float, atol: float | None) -> None:
    """Warn of compartments that go below zero. What is negative only within the tolerance becomes 0."""
    emptied = {}
    if batch.depleted[batch.depleted.argmax()] >= 0:
        run = int(np.argmax(batch.depleted >= 0))
        emptied[int(batch.depleted[run])] = "at", batch.depletion_times[run]
    if batch.values.size and batch.values.item(batch.values.argmin()) < 0:
        negative_tol = tolerances(request.system, batch.starts, rtol, atol).negative_tol[0]
        for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
            if state >= len(negative_tol):
                continue
            below = (values < -negative_tol[state]).any(axis=0)
            if below.any():
                emptied.setdefault(state, ("before", request.times[below.argmax()]))
            elif negative_tol[state] < math.inf:
                np.maximum(values, 0.0, out=values)
    emptied = {x: y for x, y in emptied.items() if request.system.states[x] not in request.system.saturating}
    if not emptied:
        return
    firsts = {visible(request.system.states[state]): state for state in reversed(emptied)}
    for state, (when, time) in [item for item in emptied.items() if item[0] in firsts.values()][:3]:
        warn(
            f"{visible(request.system.states[state])} ran out {when} t = {time_text(time)} and went below "
            f"zero: {_why_negative(request, state, time)}"
        )


def _divisors(rate: Expr, name: str) -> list[Expr]:
    return [x.args[1] for x in walk([rate]) if x.op == "div" and name in names_in(x.args[1])]


def _shared_drains(request: Request, name: str, time: float) -> list[str]:
    """The exits, such as 30 * S / (S + R), whose rates stay finite as a divisor empties with the source."""
    system, found = request.system, []
    compartments, values = (
        set(request.model.compartments),
        system.values_at(request.model, time, request.start + 1),
    )
    for flow, rate in zip(system.flows, system.rates, strict=True):
        if flow.changes.get(name, 0) < 0 and (divisors := _divisors(rate, name)):
            nearly_empty = dict.fromkeys(compartments.intersection(names_in(*divisors)), 1e-100)
            if evaluate([rate], values | nearly_empty)[0] > 1e-20:
                found.append(flow.name)
    return found


def clamping_is_harmless(request: Request, retried: Batch) -> bool:
    """Whether to keep a second attempt. It must not have clamped a variable that is rightly negative."""
    places = [request.system.positions[x] for x in request.system.saturating]
    return not (np.isin(retried.depleted, places).any() or (retried.starts[:, places] < 0).any())


def stopping_when_empty(request: Request, batch: Batch) -> Request | None:
    """If such an exit, or a step across the pole of one that saturates, took a state below zero: the request
    with rates that read a negative count as 0.

    Most models divide by a total, and would be slower in this form, so it is kept for those that need it.
    """
    run, structure, states = int(batch.depleted.argmax()), request.model.structure, request.system.states
    if batch.depleted[run] < 0:
        return None
    name = states[batch.depleted[run]]
    # The stages of a stay share each exit by such a formula, but there it is the exit that is at fault.
    system = request.system
    if system.shared_drains(request.model, visible(name)):
        return None
    exits = (rate for flow, rate in zip(system.flows, system.rates, strict=True) if name in flow.sources)
    saturates = not system.drainable[batch.depleted[run]] and any(_divisors(x, name) for x in exits)
    if not (
        saturates or name in system.saturating or _shared_drains(request, name, batch.depletion_times[run])
    ):
        return None

    def make() -> Structure:
        pairs = zip(structure.flows, structure.rates, strict=True)
        divisors = (x for flow, rate in pairs for name in flow.sources for x in _divisors(rate, name))
        names = set(structure.compartments).intersection(names_in(*divisors))
        rates = at_least_zero(structure.rates, names.union(system.saturating))
        slopes = at_least_zero(structure.inline(structure.derivatives.values()), system.saturating)
        return replace(
            structure,
            flows=tuple(replace(x, rate=y) for x, y in zip(structure.flows, rates, strict=True)),
            derivatives=dict(zip(structure.derivatives, slopes, strict=True)),
        )

    model = request.model.recast(structure.derived("stopping when empty", make))
    clamped = System.of(model, system.counted, continuous=True)
    clamped.saturating = system.saturating  # their formulas no longer show it
    return replace(request, model=model, system=clamped)


def _why_negative(request: Request, state: int, time: float) -> str:
    system, name = request.system, request.system.states[state]
    flows = system.flows
    draining = [
        flow.name for flow, sources in zip(flows, system.unlimited_sources, strict=True) if state in sources
    ]
    if draining := draining or system.shared_drains(request.model, visible(name)):
        return f"the rate of {listing(draining)} does not vanish when {visible(name)} is empty."
    if draining := _shared_drains(request, name, time):
        return (
            f"the rate of {listing(draining)} stays finite as {visible(name)} empties, because its divisor "
            "empties too. Add a small number to the divisor, as in 30 * S / (S + R + 0.01)."
        )
    if any(name in event.assignments for event in system.structure.events):
        return "an event took more than was there, or the tolerances are too loose."
    entering = [flow.name for flow in flows if flow.changes.get(name, 0) > 0]
    if entering:
        return f"the rate of {listing(entering)} went negative, or the tolerances are too loose."
    return "the tolerances are too loose."
