"""Compartments that `ode` has taken below zero: rounding is cleared, and anything more is explained."""

import math

import numpy as np

from kermack.errors import listing, warn
from kermack.model.transforms.stays import visible
from kermack.simulation.ode.tolerances import tolerances
from kermack.simulation.request import Request
from kermack.simulation.runtime.protocol import Batch


def defer_negatives(
    deferred: list[int], request: Request, batch: Batch, rtol: float, atol: float | None
) -> None:
    """Of runs side by side, list those that deserve a warning, so that each gets its own."""
    doubtful = batch.culprits >= 0
    for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
        if request.system.guarded[state] and not values.min() >= 0:
            slack = tolerances(request.system, batch.starts, rtol, atol).slack[:, state]
            doubtful |= values.min(axis=1) < -np.resize(slack, len(values))
            np.maximum(values, 0.0, out=values)
    deferred.extend(np.flatnonzero(doubtful).tolist())


def settle_negatives(request: Request, batch: Batch, rtol: float, atol: float | None) -> None:
    """Warn of compartments that go below zero. What is negative only within the tolerance becomes 0."""
    emptied = {}
    if batch.culprits[batch.culprits.argmax()] >= 0:
        run = int(np.argmax(batch.culprits >= 0))
        emptied[int(batch.culprits[run])] = f"at t = {batch.empty_times[run]:.6g}"
    if batch.values.size and batch.values.item(batch.values.argmin()) < 0:
        slack = tolerances(request.system, batch.starts, rtol, atol).slack[0]
        for state, values in zip(request.recorded.tolist(), batch.values, strict=True):
            if state >= len(slack):
                continue
            below = (values < -slack[state]).any(axis=0)
            if below.any():
                emptied.setdefault(state, f"before t = {request.times[below.argmax()]:.6g}")
            elif slack[state] < math.inf:
                np.maximum(values, 0.0, out=values)
    if not emptied:
        return
    firsts = {visible(request.system.states[state]): state for state in reversed(emptied)}
    for state, when in [item for item in emptied.items() if item[0] in firsts.values()][:3]:
        warn(
            f"{visible(request.system.states[state])} ran out {when} and went below "
            f"zero: {_why_negative(request, state)}"
        )


def _why_negative(request: Request, state: int) -> str:
    system, name = request.system, request.system.states[state]
    flows = system.flows
    draining = [
        flow.name for flow, sources in zip(flows, system.unlimited_sources, strict=True) if state in sources
    ]
    if draining := draining or system.shared_drains(request.model, visible(name)):
        return f"the rate of {listing(draining)} does not vanish when {visible(name)} is empty."
    if any(name in event.assignments for event in system.structure.events):
        return "an event took more than was there, or the tolerances are too loose."
    entering = [flow.name for flow in flows if flow.changes.get(name, 0) > 0]
    if entering:
        return f"the rate of {listing(entering)} went negative, or the tolerances are too loose."
    return "the tolerances are too loose."
