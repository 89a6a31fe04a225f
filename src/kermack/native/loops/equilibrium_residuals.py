"""Inflows and outflows with their derivatives: the inner loop of the search for equilibria."""

from kermack.arrays import Array, Integers
from kermack.native.jit.decorators import scalar_driver


@scalar_driver
def add_up_flows(
    entries: Integers, changes: Array, rates: Array, state: Array, columns: Integers, sides: Array
) -> None:
    """Fill `sides`, over (in or out, compartment, k), from `rates` over (flow, k).

    Column k = 0 holds values, and k = 1 + c the derivatives by the compartment `columns[c]`. Each entry
    (compartment, flow) has a change. One more row of `sides` than compartments is the population: if it has
    entries, every birth dilutes all the fractions and every death swells them.
    """
    for e in range(len(entries)):
        i, j = entries[e, 0], entries[e, 1]
        sign = -1.0 if rates[j, 0] < 0 else 1.0  # a negative rate is a flow the other way
        side = 0 if changes[e] * sign > 0 else 1
        for k in range(rates.shape[1]):
            sides[side, i, k] += abs(changes[e]) * sign * rates[j, k]
    population = len(state)
    for side in range(2):
        for i in range(population):
            for k in range(rates.shape[1]):
                sides[side, i, k] += state[i] * sides[1 - side, population, k]
        for c in range(len(columns)):
            sides[side, columns[c], 1 + c] += sides[1 - side, population, 0]


@scalar_driver
def log_ratios(sides: Array, state: Array, columns: Integers, padding: Array, result: Array) -> None:
    """Row c: inflow / outflow of `columns[c]`, then the derivatives of its logarithm by the states'
    logarithms."""
    for c in range(len(columns)):
        i = columns[c]
        inflow, outflow = sides[0, i, 0] + padding[c] * state[i], sides[1, i, 0] + padding[c] * state[i]
        result[c, 0] = inflow / outflow
        for k in range(1, result.shape[1]):
            own = padding[c] if k == c + 1 else 0.0
            slope = (sides[0, i, k] + own) / inflow - (sides[1, i, k] + own) / outflow
            result[c, k] = slope * state[columns[k - 1]] if k <= len(columns) else slope
