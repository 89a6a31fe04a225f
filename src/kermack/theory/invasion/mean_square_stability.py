"""The growth of the second moment of the infected under declared noise.

Near the disease-free state dx = A x dt + sum B dW, so P = E[x x'] obeys P' = A P + P A' + sum B P B'.
The rate is the rightmost eigenvalue of that map.

See Khasminskii (2012), "Stochastic Stability of Differential Equations", chapter 6.
"""

import numpy as np

from kermack.arrays import Array
from kermack.theory.equilibria.characteristic_roots import DelayedSystem
from kermack.theory.invasion.disease_free import DiseaseFree
from kermack.theory.invasion.next_generation import Invasion
from kermack.theory.numerics.spectra import spectral_abscissa
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError

_LARGEST_DIRECT = 12
LARGEST_SYSTEM = 400


def mean_square_growth_rate(
    dynamics: Dynamics, invasion: Invasion, free: DiseaseFree, growth_rate: float
) -> float:
    delay_noise, transmitting = dynamics.delay_noise, invasion.transmitting
    if delay_noise.switching or len(delay_noise.lengths):
        raise UnavailableError(
            "it is not defined for noise together with a fixed stay or a switching environment"
        )
    system = DelayedSystem(dynamics, free.state, transmitting, free.growth)
    # Noise may act on a flow whose mean rate is 0.
    changes, noises = dynamics.network.all_changes, delay_noise.noises(system.point)
    for noise in noises:
        if (abs(changes @ noise[:, 0]) > 1e-12 * abs(changes) @ abs(noise[:, 0]) + 1e-40 * dynamics.scales)[
            dynamics.core
        ].any():
            raise UnavailableError(
                "the noise also moves the disease-free state, so the infected do not meet a steady one"
            )

    def rate(order: int) -> float:
        orders = (
            [n + order if n > 1 else n for n in system.orders(system.fastest(0.0))]
            if len(system.lengths)
            else []
        )
        matrix, inputs, _ = system.linear(orders)
        kicks = np.zeros((len(noises), *matrix.shape))
        kicks[:, : transmitting.sum()] = [changes[transmitting] @ noise[:, 1:] @ inputs for noise in noises]
        return _rightmost(matrix, kicks, growth_rate)

    if not len(system.lengths):
        return rate(0)
    values = [rate(8)]
    for order in (24, 56, 120):
        values.append(rate(order))
        if abs(values[-1] - values[-2]) <= 1e-6 * max(abs(values[-1]), abs(growth_rate)):
            return values[-1]
    raise UnavailableError(
        f"with these delays it could not be found to six digits; it is near {values[-1]:.2g}"
    )


def _rightmost(drift: Array, kicks: Array, growth_rate: float) -> float:
    size, identity = len(drift), np.eye(len(drift))
    if size <= _LARGEST_DIRECT:
        return spectral_abscissa(
            np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(x, x) for x in kicks)
        )
    if size > LARGEST_SYSTEM:
        raise UnavailableError(f"it is limited to {LARGEST_SYSTEM} infected classes, or fewer with delays")
    from scipy.linalg import lapack, schur
    from scipy.optimize import brentq

    triangle, basis = schur(drift)
    kicks, moment = basis.T @ kicks @ basis, identity

    def gain(rate: float) -> float:
        """The variance that one round of noise leads to, discounted at this rate, by power iteration."""
        nonlocal moment
        shifted, value = triangle - rate / 2 * identity, 0.0
        for _ in range(500):
            source = (kicks @ moment @ kicks.transpose(0, 2, 1)).sum(axis=0)
            following, scale, _ = lapack.dtrsyl(shifted, shifted, -source, tranb="T")
            previous, value = value, float(np.trace(following) / scale / np.trace(moment))
            if value <= 0:
                return 0.0
            # A little of the last iterate keeps a cycle, as from host to vector, from alternating.
            moment = following / np.trace(following) + 0.05 * moment / np.trace(moment)
            if abs(value - previous) <= 1e-12 * value:
                break
        return value

    unit = max(abs(growth_rate), float(np.median(abs(np.diag(triangle)))) * 1e-3)
    low, step = 2 * growth_rate + 1e-9 * unit, unit
    if gain(low) <= 1:
        return 2 * growth_rate
    while gain(low + step) > 1:
        step *= 4
    return float(brentq(lambda rate: 1 / gain(rate) - 1, low, low + step, xtol=1e-11 * unit))
