"""`transition_probabilities`: where one individual of a linear model will be."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kermack.arrays import Array
from kermack.errors import KermackError, time_text
from kermack.model.expressions.evaluation import evaluate_arrays
from kermack.model.expressions.expression import ONE, ZERO, Expr, names_in, substitute, symbol
from kermack.model.expressions.properties import degrees
from kermack.model.model import Model
from kermack.simulation.request import checked_times
from kermack.simulation.results.dataset import provenance, time_coordinate
from kermack.theory.markov.master_equation.forward_equation import Chain
from kermack.theory.markov.process import Environments, Process, bad_rate, cannot
from kermack.theory.markov.time_dependence import stops
from kermack.validation import check_memory

#: The state of one who has left the population. No compartment can have this name.
OUTSIDE = "(outside)"
MOST_STATES = 1500


def transition_probabilities(model: Model, times: ArrayLike | None = None) -> xr.Dataset:
    """P(t) = exp(Qt) for one individual, or the solution of P' = P Q(t) where rates vary with time.

    Each flow that takes an individual must have a rate in proportion to its source, and to nothing else that
    changes by chance. Births and immigration do not move the individual. An Erlang stay begins at the start.

    Args:
        model: A model whose individuals move independently.
        times: Increasing times. By default, 521 even steps over the `run` statement.

    Returns:
        `probability` over (time, origin, destination), whose last state is "(outside)". With an environment,
        that is from its starting state, and `joint` is over (time, origin, origin_environment, destination,
        environment).

    Examples:
        >>> model = kermack.parse("compartments I = 2\\nI -> @ I")
        >>> found = kermack.transition_probabilities(model, [numpy.log(4)])
        >>> found["probability"].sel(origin="I", destination="I").round(6).item()
        0.25
    """
    process = Process(model, "transition_probabilities")
    grid, environments = checked_times(model, times), Environments(process)
    size, count = len(process.compartments) + 1, len(environments)
    if size * count > MOST_STATES:
        raise cannot(process.verb, f"{size * count:,} states, as the limit is {MOST_STATES:,}", "ssa")
    names = [*model.compartments, OUTSIDE]
    check_memory(2 * len(grid) * (len(names) * count) ** 2, "Ask for fewer times.")
    flows, sources, targets, formulas = _moves(process)
    indicators = dict(zip(process.structure.indicators, environments.indicators.T, strict=True))
    old, new = np.nonzero(~np.eye(count, dtype=bool))

    def rates(time: float) -> Array:
        each = evaluate_arrays(formulas, {**indicators, "t": time})
        table = np.array([np.broadcast_to(x, count) for x in each]).reshape(-1, count)
        for j, e in np.argwhere(~np.isfinite(table) | (table < -1e-14)):
            raise bad_rate(
                process.channels[flows[j]], table[j, e], f"for each individual at t = {time_text(time)}"
            )
        return np.append(table.clip(min=0), np.tile(environments.generator(time)[old, new], size))

    def places(compartments: list[int], switched: Any) -> Any:
        moving = np.add.outer(np.array(compartments, dtype=np.int64) * count, np.arange(count))
        return np.append(moving, np.add.outer(np.arange(size) * count, switched))

    varies = "t" in names_in(*formulas, *process.switch_rates)
    chain = Chain(
        size * count, places(sources, old), places(targets, new), rates if varies else rates(model.start_time)
    )
    summing = np.zeros((len(names), size))
    summing[:-1, :-1], summing[-1, -1] = process.summing[: len(names) - 1, : size - 1], 1
    start = np.kron(np.eye(size)[:, summing.argmax(axis=1)], np.eye(count))
    ends = stops([*formulas, *process.switch_rates], model.start_time, grid[-1])
    path = chain.evolve(start, ends, grid, remedy="End the times sooner.")
    joint = np.array([(summing @ x.reshape(size, -1)).reshape(len(start.T), -1).T for x in path])
    joint = joint.reshape(len(grid), len(names), count, len(names), count)
    variables: dict[str, Any] = {
        "probability": (("time", "origin", "destination"), joint[:, :, 0].sum(axis=3))
    }
    coordinates = {"time": time_coordinate(model, grid), "origin": names, "destination": names}
    if process.structure.environments:
        variables["joint"] = (("time", "origin", "origin_environment", "destination", "environment"), joint)
        coordinates |= {"origin_environment": environments.labels, "environment": environments.labels}
    return xr.Dataset(variables, coordinates, provenance(model) | {"method": "exact"})


def _moves(process: Process) -> tuple[list[int], list[int], list[int], list[Expr]]:
    """For each flow that takes an individual: its number, source, target, and rate for each head."""
    moves: tuple[list[int], list[int], list[int], list[Expr]] = [], [], [], []
    positions, states = {name: i for i, name in enumerate(process.compartments)}, set(process.states)
    for j, (flow, rate) in enumerate(zip(process.structure.flows, process.rates, strict=False)):
        losses = {name: -change for name, change in flow.changes.items() if change < 0}
        gains = {name: change for name, change in flow.changes.items() if change > 0}
        if any(noise[j] is not ZERO for noise in process.noises) and losses:
            raise cannot(process.verb, f"declared noise in {flow.name}", "langevin")
        if not losses or rate is ZERO:
            continue
        source = next(iter(losses))
        others = sorted(states.intersection(names_in(rate)) - {source})
        empty, single = (substitute([rate], {symbol(source): x})[0] for x in (ZERO, ONE))
        if others or empty is not ZERO or degrees([rate], {source: 1})[0] > 1:
            cause = f"depends on {others[0].partition('#')[0]}" if others else "changes with their number"
            raise KermackError(
                f"one individual is not a Markov chain here: the rate of {flow.name} for each head {cause}. "
                "Give the flow a fixed rate for each head, or use kermack.distribution for the population."
            )
        if sum(losses.values()) > 1 or sum(gains.values()) > 1:
            raise KermackError(
                f"{flow.name} does not say where one individual goes. Write it as flows that each move one, "
                "or use kermack.distribution for the population."
            )
        target = positions[next(iter(gains))] if gains else len(positions)
        for column, value in zip(moves[:3], (j, positions[source], target), strict=True):
            column.append(value)
        moves[3].append(single)
    return moves
