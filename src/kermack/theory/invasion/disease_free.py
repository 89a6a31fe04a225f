"""The disease-free state: what the starting state settles to, with the infected counted as susceptible."""

from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import listing
from kermack.model.expressions.expression import ZERO, substitute, symbol
from kermack.model.expressions.properties import degrees
from kermack.model.transforms.stays import visible
from kermack.theory.equilibria.equations import EquilibriumEquations
from kermack.theory.equilibria.stability import delayed_roots
from kermack.theory.equilibria.steady_state import run_to_steady_state
from kermack.theory.infection.infected_classes import Infection
from kermack.theory.numerics.graphs import dense, reachable
from kermack.theory.numerics.spectra import identity_like, solver, spectral_abscissa
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import Reason, UnavailableError

#: Beyond this many occupied states, the limit is found by sparse algebra.
LARGEST_DENSE_LIMIT = 400


@dataclass(frozen=True)
class DiseaseFree:
    #: An equilibrium if `growth` is 0. Otherwise a point on a ray, with the starting population's size.
    state: Array
    growth: float
    #: The starting state, with the infected counted as susceptible.
    start: Array


def counted_as_susceptible(dynamics: Dynamics, infection: Infection) -> Array:
    """The starting state without the disease. Refuses a model that imports infection into it."""
    start = np.where(infection.infected, 0.0, dynamics.start) + infection.origins @ dynamics.start
    if (imports := (dynamics.rates(start) != 0) & dynamics.network.touching(infection.infected)).any():
        raise _imported(dynamics, imports)
    return np.asarray(start)


def _imported(dynamics: Dynamics, imports: Mask) -> UnavailableError:
    names = listing(dynamics.flow_names(imports), 3)
    return UnavailableError(
        f"there is no disease-free state: infection comes in by {names} while nobody is infected (imports)",
        Reason.IMPORTS,
    )


def disease_free_state(dynamics: Dynamics, infection: Infection) -> DiseaseFree:
    infected, start = infection.infected, counted_as_susceptible(dynamics, infection)
    occupied, running = dynamics.network.filled(start != 0)
    if (imports := running & dynamics.network.touching(infected)).any():
        raise _imported(dynamics, imports)
    rates = dynamics.rates(start)
    if not np.isfinite(rates).all():
        raise UnavailableError(
            f"the rate of {dynamics.flow_names(~np.isfinite(rates))[0]} is not finite without the disease"
        )
    if (abs(dynamics.field(start)) <= 1e-14 * dynamics.turnover(start))[dynamics.core].all():
        state, growth = start, 0.0
    elif _is_affine(dynamics, occupied):
        limit = _sparse_limit if occupied.sum() > LARGEST_DENSE_LIMIT else _affine_limit
        state, growth = limit(dynamics, start, occupied)
    else:
        state, growth = _nonlinear_limit(dynamics, start, occupied)
    _check_populations(dynamics, infection, start, state)
    free = DiseaseFree(state, growth, start)
    if dynamics.delay_noise.switching:
        _check_environments(dynamics, start, occupied)
    if dynamics.delay_noise.delayed:
        _check_delays(dynamics, infection, free)
    return free


def _check_environments(dynamics: Dynamics, start: Array, occupied: Mask) -> None:
    """The environment must leave the start alone, or play no part while nobody is infected."""
    delay_noise, changes = dynamics.delay_noise, dynamics.stoichiometry[dynamics.core]

    def fields(state: Array) -> tuple[Array, Array]:
        rates = np.array([delay_noise.rates(state, x)[:, 0] for x in delay_noise.situations])
        return rates @ changes.T, 1e-12 * (abs(rates) @ abs(changes.T)).max(axis=0)

    (at_start, rounding), (anywhere, tolerance) = fields(start), fields(dynamics.samples[0] * occupied)
    if not (abs(at_start) <= rounding).all() and not (np.ptp(anywhere, axis=0) <= tolerance).all():
        raise UnavailableError(
            "there is no steady disease-free state: the uninfected rise and fall with the switching "
            "environment"
        )


def _check_delays(dynamics: Dynamics, infection: Infection, free: DiseaseFree) -> None:
    """Delays that act without the disease must leave the state that the steady form settles to in force."""
    delay_noise, healthy = dynamics.delay_noise, dynamics.core & ~infection.infected
    active = dynamics.rates(free.state) != 0
    if not (active & delay_noise.uses_past).any() and not free.state[delay_noise.stay_states].any():
        return
    if free.growth:
        raise UnavailableError("the growth of the uninfected population itself depends on a delay")
    laws = EquilibriumEquations(dynamics).conserved(healthy, ~infection.infected)
    if (
        len(laws)
        and (active & delay_noise.uses_past).any()
        and (dynamics.autonomous.structure.histories or not np.allclose(free.state, free.start))
    ):
        raise UnavailableError("the disease-free state depends on the history before the start")
    if (delayed_roots(dynamics, free.state, healthy, laws).real > 1e-9 * dynamics.speed).any():
        raise UnavailableError(
            "there is no steady disease-free state: a delay makes the uninfected oscillate"
        )


def _is_affine(dynamics: Dynamics, occupied: Mask) -> bool:
    def test() -> bool:
        rates = substitute(
            dynamics.network.formulas, {symbol(name): ZERO for name in dynamics.symbols(~occupied)}
        )
        return max(degrees(rates, dict.fromkeys(dynamics.names, 1)), default=0) <= 1

    return dynamics.structure.derived(("affine", dynamics.network, occupied.tobytes()), test)


def _affine_limit(dynamics: Dynamics, start: Array, occupied: Mask) -> tuple[Array, float]:
    """The limit of x' = A x + b, or of its direction, by inverse iteration at the rightmost eigenvalue."""
    moving = occupied & dynamics.core
    slopes = dense(dynamics.slopes(start, moving))
    gross = float((abs(dynamics.stoichiometry[moving]) @ abs(slopes)).max(initial=0.0)) or dynamics.speed
    scale = abs(start[moving]).sum() or 1.0
    inflow = dynamics.field(np.where(moving, 0.0, start))
    # Accumulating classes come along, to receive their share; the last coordinate is the constant.
    size = occupied.sum()
    matrix = np.zeros((size + 1, size + 1))
    matrix[:size, np.flatnonzero(moving[occupied])] = dynamics.stoichiometry[occupied] @ slopes
    matrix[:size, size] = inflow[occupied] / scale
    own = np.append(moving[occupied], inflow[moving].any())
    own &= reachable(matrix != 0, np.append(start[occupied] != 0, True))
    spectrum = np.linalg.eigvals(matrix[np.ix_(own, own)])
    growth = float(spectrum.real.max())
    growth = growth if abs(growth) > 1e-13 * gross else 0.0
    distances = abs(spectrum - growth)
    shift = 1e-4 * distances[distances > 1e-13 * gross].min(initial=gross)
    # Where nobody enters or leaves, what looks like shrinking is a move into a class that only accumulates.
    closed = not abs(dynamics.field(dynamics.samples[0] * occupied).sum()) > 1e-13 * gross * scale
    if growth < 0 and closed and not is_homogeneous(dynamics, np.ones_like(occupied)):
        growth, shift = 0.0, 1e-4 * abs(growth)
    elif (abs(spectrum.real - growth) < 1e-13 * gross)[distances > 1e-6 * gross].any():
        raise UnavailableError(
            "there is no disease-free state: without the disease the population oscillates"
        )
    kept = own if growth else np.ones_like(own)
    step = np.linalg.inv(((growth + shift) * np.eye(kept.sum()) - matrix[np.ix_(kept, kept)]) / shift)
    vector = np.append(start[occupied], scale)[kept]
    previous, current, state = np.zeros(size + 1), np.zeros(size + 1), np.zeros_like(start)
    previous[kept] = np.linalg.matrix_power(step, 8) @ vector
    current[kept] = step @ previous[kept]
    if (
        drifting := (
            abs(current - previous) > 1e-6 * max(abs(current[own]).max(), 1e-15 * abs(current).max())
        )
        & own
    )[:size].any():
        names = listing(
            [
                x
                for x, drifts in zip(map(visible, dynamics.symbols(occupied)), drifting, strict=False)
                if drifts
            ]
        )
        cause = (
            f"recruitment makes {names} grow without bound"
            if growth == 0
            else "the shares of the classes do not settle"
        )
        raise UnavailableError(f"there is no disease-free equilibrium: without the disease, {cause}")
    state[occupied] = np.where(abs(current[:size]) < 1e-20 * abs(current).max(), 0.0, current[:size])
    if state[moving & ~dynamics.signed].min(initial=0.0) < -1e-9 * scale:
        raise UnavailableError(
            f"without the disease, {dynamics.named((state < 0) & ~dynamics.signed)[0]} goes below zero"
        )
    return (state * (scale / state[moving].sum()) if growth else state), growth


def _sparse_limit(dynamics: Dynamics, start: Array, occupied: Mask) -> tuple[Array, float]:
    """The same by implicit Euler steps that are long beside every rate, which keep each conserved total."""
    moving = occupied & dynamics.core
    matrix = dynamics.network.changes[moving] @ dynamics.slopes(start, moving)
    inflow, state = dynamics.field(np.where(moving, 0.0, start))[moving], start.copy()
    growth, gross = spectral_abscissa(matrix), abs(matrix).max() or dynamics.speed
    growth = growth if abs(growth) > 1e-12 * gross and (growth > 0 or not inflow.any()) else 0.0
    shifted = matrix - growth * identity_like(matrix)
    step = solver(1e-8 * gross * identity_like(matrix) - shifted)
    for _ in range(300):
        change = step(shifted @ state[moving] + (0.0 if growth else inflow))
        state[moving] += change
        if (abs(change) <= 1e-7 * abs(state[moving]) + 1e-30 * abs(start).max()).all():
            state[abs(state) < 1e-20 * abs(state).max()] = 0.0
            return (state * (start[moving].sum() / state[moving].sum()) if growth else state), growth
    raise UnavailableError(
        "there is no disease-free equilibrium: without the disease, the state does not settle"
    )


def _nonlinear_limit(dynamics: Dynamics, start: Array, occupied: Mask) -> tuple[Array, float]:
    moving = occupied & dynamics.core
    try:
        if is_homogeneous(dynamics, occupied):
            state = run_to_steady_state(dynamics, start, moving)
            growth = float(dynamics.field(state)[moving].sum() / state[moving].sum())
            return state, growth if abs(growth) > 1e-9 * dynamics.speed else 0.0
        state = run_to_steady_state(dynamics, start)
    except UnavailableError as error:
        raise UnavailableError(
            f"there is no disease-free equilibrium: without the disease, {error}"
        ) from None
    moving &= state != 0
    for _ in range(2 * (moving.sum() <= LARGEST_DENSE_LIMIT)):  # Newton's method supplies the last digits
        jacobian = dense(dynamics.network.changes[moving] @ dynamics.slopes(state, moving))
        correction = np.linalg.lstsq(jacobian * state[moving], -dynamics.field(state)[moving], rcond=1e-10)[0]
        state[moving] *= 1 + correction * (abs(correction).max(initial=0.0) < 1e-5)
    return state, 0.0


def is_homogeneous(dynamics: Dynamics, occupied: Mask) -> bool:
    """Whether the flows scale with the population, so that fractions have a dynamics of their own."""
    for sample in dynamics.samples[:2] * occupied:
        rates = dynamics.rates(sample)
        for factor in (2.0**-30, 2.0**30):
            with np.errstate(all="ignore"):
                if not (abs(dynamics.rates(factor * sample) / factor - rates) <= 1e-12 * abs(rates)).all():
                    return False
    return True


def _check_populations(dynamics: Dynamics, infection: Infection, start: Array, state: Array) -> None:
    number, drift = dynamics.network.population, dynamics.field(dynamics.samples[0])

    def total(values: Array) -> Array:
        return np.asarray(np.bincount(number, values)[number])

    living = dynamics.core | (abs(total(drift)) <= 1e-13 * total(dynamics.turnover(dynamics.samples[0])))
    gone = infection.susceptible & (total(abs(start) * living) > 0) & (total(abs(state) * living) == 0)
    if gone.any():
        names = listing(dynamics.named(living & (number == number[gone.argmax()])), 4)
        raise UnavailableError(
            f"there is no disease-free state to invade: without the disease, the population of {names} dies "
            "out or is outgrown by the rest"
        )
    if infection.susceptible.any() and not state.any():
        raise UnavailableError("the population is empty")
