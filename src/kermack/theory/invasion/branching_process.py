"""The chance that an outbreak stays minor, from the multi-type branching process of the infected.

It is the least fixed point of the generating function of the offspring. See Allen and Lahodny (2012),
"Extinction thresholds in deterministic and stochastic epidemic models".
"""

import math
from dataclasses import replace

import numpy as np

from kermack.arrays import Array, Integers
from kermack.model.transforms.stays import visible
from kermack.theory.invasion.next_generation import Invasion, malthusian_parameter
from kermack.theory.numerics import sparse
from kermack.theory.numerics.graphs import Matrix, dense, incidence, some
from kermack.theory.numerics.spectra import solved
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


def extinction_probabilities(dynamics: Dynamics, invasion: Invasion) -> Array:
    """For each carrier, the probability that the line of one such individual dies out.

    An individual of type i sets off flow j at rate a_ji and is replaced by the offspring e_i + change_j.
    The answer is the smallest solution of q_i = sum_j a_ji q^offspring / sum_j a_ji. Newton's method from 0
    rises to it monotonically.
    """
    network, size = dynamics.network, len(invasion.names)
    changes, involved = network.changes[invasion.transmitting], network.touching(invasion.transmitting)
    acting = some(invasion.slopes, 1) & involved
    halves = ~some(changes < 0, 0)
    halves &= np.array([invasion.transmitting[list(x)].any() for x in network.sources], dtype=bool)
    if (vague := (halves | network.reading.split) & acting).any():
        raise UnavailableError(
            f"{dynamics.flow_names(vague)[0]} is a net rate or half of a move, so the events are not known. "
            "Write one flow for each event"
        )
    if (past := dynamics.delay_noise.uses_past & acting).any():
        raise UnavailableError(
            f"{dynamics.flow_names(past)[0]} depends on the past, and does not say what becomes of "
            "individuals. For a set waiting time, write 'after fixed(...)'"
        )
    flows, parents = invasion.slopes.nonzero()
    flows, parents = flows[acting[flows]], parents[acting[flows]]
    rates = dense(invasion.slopes[flows, parents]) if len(flows) else np.zeros(0)
    own = incidence(parents[:, None], size, small=not network.large).T
    offspring = changes[:, flows].T + own
    if (impossible := some(offspring < 0, 1) | (rates < 0)).any():
        name = dynamics.flow_name(int(flows[impossible.argmax()]))
        raise UnavailableError(
            f"in {name} the infected do not act one by one, so there is no branching process"
        )
    if not some(invasion.transmissions, 0).any() or (
        malthusian_parameter(invasion) <= 0 and not some(offspring, 1).all()
    ):
        return np.ones(size)
    q = _smallest_solution(offspring, own, parents, rates)
    lengths = dict(zip(dynamics.delay_noise.stay_flows.tolist(), dynamics.delay_noise.lengths, strict=True))
    ends = [k for k, flow in enumerate(flows.tolist()) if flow in lengths]
    # Within a fixed stay T, events that settle the line's fate come at a rate h(q). The stay then acts as
    # an exit at the rate h / (exp(h T) - 1).
    for _ in range(2000 if ends else 0):
        staying = some(offspring * own, 1)
        others = np.prod(q ** (dense(offspring) - dense(own) * staying[:, None]), axis=1)
        settling = rates * np.where(staying, 1 - others, 1.0) * ~np.isin(flows, list(lengths))
        for k in ends:
            exposure = max(settling[parents == parents[k]].sum() * lengths[flows[k]], 1e-300)
            rates[k] = exposure / math.expm1(min(exposure, 700)) / lengths[flows[k]]
        previous, q = q, _smallest_solution(offspring, own, parents, rates)
        if (abs(q - previous) <= 1e-13 * q).all():
            break
    return q


def _smallest_solution(offspring: Matrix, own: Matrix, parents: Integers, rates: Array) -> Array:
    size = offspring.shape[1]
    weights = rates / np.maximum(np.bincount(parents, rates, size), 1e-300)[parents]
    q = np.zeros(size)
    for _ in range(300):
        base = np.maximum(q, 1e-150)  # keeps the derivative q^(k-1) k exact enough at q = 0
        terms = weights * np.exp(offspring @ np.log(base))
        slope, miss = own.T @ (offspring * terms[:, None]) * (1 / base), terms @ own - q
        if sparse.issparse(slope):  # the shift keeps a class that nobody leaves from making it singular
            step = solved((1 + 1e-13) * sparse.eye_array(size) - slope, miss)
        else:
            step = np.linalg.lstsq(np.eye(size) - slope, miss, rcond=1e-13)[0]
        q = (q + step).clip(0, 1)
        if abs(step).max() < 1e-14:
            break
    return np.where(q < 1e-100, 0.0, q)


def minor_outbreak_probability(dynamics: Dynamics, invasion: Invasion, extinction: Array) -> float:
    """The probability that the lines of all who are infected at the start die out."""
    counts = dynamics.start[invasion.transmitting]
    for name, count in zip(map(visible, invasion.names), counts, strict=True):
        if extinction.min() < 1 and abs(count - round(count)) > 1e-9 * count:
            raise UnavailableError(
                f"{name} starts at {count:g}, which is not a number of individuals; "
                "extinction_probabilities gives the answer for one"
            )
    return float(np.prod(extinction ** np.round(counts)))


def at_starting_numbers(dynamics: Dynamics, invasion: Invasion, state: Array) -> tuple[Invasion, float]:
    """The linear system with the rates for each individual at this state, where the infected are no longer
    few; and the largest relative change in one of those rates."""
    linear = invasion.slopes @ state[invasion.transmitting]
    factors = np.divide(dynamics.rates(state), linear, out=np.ones_like(linear), where=linear > 0)
    slopes = invasion.slopes * factors[:, None]
    return replace(invasion, slopes=slopes), float(abs(factors - 1).max(initial=0.0))
