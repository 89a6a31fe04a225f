"""The chance that an outbreak stays minor, from the multi-type branching process of the infected."""

import math

import numpy as np

from kermack.model.operations import Array, Integers
from kermack.model.stays import visible
from kermack.theory.dynamics import Dynamics
from kermack.theory.graphs import some
from kermack.theory.invasion import Invasion, malthusian_parameter
from kermack.theory.unavailable import UnavailableError


def extinction_probabilities(dynamics: Dynamics, invasion: Invasion) -> Array:
    """For each carrier, the probability that the line of one such individual dies out.

    An individual of type i sets off flow j at rate a_ji and is replaced by the offspring e_i + change_j.
    The answer is the smallest solution of q_i = sum_j a_ji q^offspring / sum_j a_ji. Newton's method from 0
    rises to it monotonically.
    """
    changes = dynamics.stoichiometry[invasion.carriers]
    joined = dynamics.joined[invasion.carriers]
    halves = some(joined > 0, 0) & some(joined < 0, 0) & some(joined != changes, 0)
    if (vague := (halves | dynamics.split) & some(invasion.slopes, 1)).any():
        raise UnavailableError(
            f"{dynamics.flow_names(vague)[0]} is a net rate or half of a move, so the events are not known. "
            "Write one flow for each event"
        )
    if (past := dynamics.variation.uses_past & some(invasion.slopes, 1) & some(changes, 0)).any():
        raise UnavailableError(
            f"{dynamics.flow_names(past)[0]} depends on the past, and does not say what becomes of "
            "individuals. "
            "For a set waiting time, write 'after fixed(...)'"
        )
    flows, parents = np.nonzero(invasion.slopes * some(changes, 0)[:, None])
    size = len(changes)
    offspring = changes[:, flows].T + np.eye(size)[parents]
    rates = invasion.slopes[flows, parents]
    if (impossible := some(offspring < 0, 1) | (rates < 0)).any():
        name = dynamics.flow_name(int(flows[impossible.argmax()]))
        raise UnavailableError(
            f"in {name} the infected do not act one by one, so there is no branching process"
        )
    if not invasion.transmissions.any() or (
        malthusian_parameter(invasion) <= 0 and (offspring.sum(axis=1) == 0).any()
    ):
        return np.ones(size)
    q = _smallest_solution(offspring, parents, rates)
    lengths = dict(zip(dynamics.variation.stay_flows.tolist(), dynamics.variation.lengths, strict=True))
    ends = [k for k, flow in enumerate(flows.tolist()) if flow in lengths]
    # Within a fixed stay T, events that settle the line's fate come at a rate h(q). The stay then acts as
    # an exit at the rate h / (exp(h T) - 1).
    for _ in range(2000 if ends else 0):
        staying = offspring[np.arange(len(parents)), parents] > 0
        others = np.prod(q ** (offspring - np.eye(size)[parents] * staying[:, None]), axis=1)
        settling = rates * np.where(staying, 1 - others, 1.0) * ~np.isin(flows, list(lengths))
        for k in ends:
            exposure = max(settling[parents == parents[k]].sum() * lengths[flows[k]], 1e-300)
            rates[k] = exposure / math.expm1(min(exposure, 700)) / lengths[flows[k]]
        previous, q = q, _smallest_solution(offspring, parents, rates)
        if (abs(q - previous) <= 1e-13 * q).all():
            break
    return q


def _smallest_solution(offspring: Array, parents: Integers, rates: Array) -> Array:
    size = offspring.shape[1]
    weights = np.eye(size)[parents].T * rates
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    q = np.zeros(size)
    for _ in range(300):
        base = np.maximum(q, 1e-150)  # keeps the derivative q^(k-1) k exact enough at q = 0
        terms = np.exp(offspring @ np.log(base))
        slope = weights @ (terms[:, None] * offspring / base)
        step = np.linalg.lstsq(np.eye(size) - slope, weights @ terms - q, rcond=1e-13)[0]
        q = (q + step).clip(0, 1)
        if abs(step).max() < 1e-14:
            break
    return np.where(q < 1e-100, 0.0, q)


def minor_outbreak_probability(dynamics: Dynamics, invasion: Invasion, extinction: Array) -> float:
    """The probability that the lines of all who are infected at the start die out."""
    counts = dynamics.start[invasion.carriers]
    for name, count in zip(map(visible, invasion.names), counts, strict=True):
        if abs(count - round(count)) > 1e-9 * count:
            raise UnavailableError(
                f"{name} starts at {count:g}, which is not a number of individuals; "
                "extinction_probabilities gives the answer for one"
            )
    return float(np.prod(extinction ** np.round(counts)))
