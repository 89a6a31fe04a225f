"""The long-run mean and covariance of a model with affine rates, and whether they exist."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from kermack.arrays import Array, Mask
from kermack.theory.markov.moments.equations import Expansion, MomentEquations, Moments
from kermack.theory.markov.moments.linear_limit import (
    ROUNDING,
    downstream,
    linear_limit,
    stationary_covariance,
)

#: With switching or multiplicative noise, the second moments are examined as one dense system.
MOST_COUPLED = 1500


@dataclass(frozen=True)
class LongRun:
    """Limits over the states, NaN where there is none. None where that could not be determined."""

    mean: Array | None = None
    covariance: Array | None = None
    note: str = ""


def affine_long_run(equations: MomentEquations, time: float, now: Moments) -> LongRun:
    """The limits from the moments `now`, if the rates no longer change after `time`."""
    size, count = equations.size, len(now.shares)
    local, switching = equations.expansion(time, np.zeros(size)), equations.environments.generator(time).T
    gross = abs(equations.process.stoichiometry) @ abs(local.rates)
    influence = (gross + abs(local.noise).sum(axis=1)).sum(axis=0)
    occupied = (now.mean != 0) | (now.covariance.diagonal() != 0) | (influence[:, 0] != 0)
    live = downstream(influence[:, 1:] != 0, occupied)
    if count * (size + 1) > MOST_COUPLED:
        return LongRun(note=f"The long run is examined for up to {MOST_COUPLED:,} conditional means.")

    matrix = _first_order(local.drift, switching)
    start = np.column_stack([now.shares, now.first + np.outer(now.shares, now.mean)]).ravel()
    excited = np.tile(np.append(True, live), count) if count == 1 else None
    limit = linear_limit(matrix, _first_order(gross, abs(switching)), start, excited)
    settles = np.asarray(limit.settles.reshape(count, -1)[:, 1:].all(axis=0))
    centre = limit.values.reshape(count, -1)[:, 1:].sum(axis=0) * settles
    mean = np.where(settles, centre, np.nan)

    kept = live & ~downstream(influence[:, 1:] != 0, ~settles)
    unknowns = count * (kept.sum() + 1) * (kept.sum() + 2) // 2
    if count == 1 and not local.noise[..., 1:].any():
        block = _by_lyapunov(equations, local, now, centre, limit.projector[1:, 1:], kept)
    elif unknowns > MOST_COUPLED:
        note = f"With switching or noise, the long run is examined for up to {MOST_COUPLED:,} second moments."
        return LongRun(mean, None, note)
    else:
        coupled = _by_coupled_moments(equations, local, switching, now, centre, kept)
        if coupled is None:
            return LongRun(mean, None, "The long-run covariance is lost in rounding; ask for a late time.")
        block = coupled
    covariance = np.zeros((size, size))
    covariance[np.ix_(kept, kept)] = block
    lacking = (live & ~kept) | np.isnan(covariance.diagonal())
    covariance[lacking] = covariance[:, lacking] = np.nan
    return LongRun(mean, covariance)


def _first_order(drift: Array, switching: Array) -> Array:
    """The matrix of the equations of E[(1, x) 1_e]."""
    blocks = np.pad(drift, ((0, 0), (1, 0), (0, 0)))
    return np.asarray(block_diag(*blocks) + np.kron(switching, np.eye(blocks.shape[1])))


def _by_lyapunov(
    equations: MomentEquations, local: Expansion, now: Moments, centre: Array, projector: Array, kept: Mask
) -> Array:
    """What is stable has the covariance that solves Lyapunov's equation. Conserved and absorbed totals keep
    all that they gather on the way, which is finite only if nothing shakes them in the end."""
    square, jumps = np.ix_(kept, kept), equations.jumps[kept]
    slopes, projector = local.drift[0, :, 1:][square], projector[square]
    rates, noise = local.rates[0, : equations.jumping], local.noise[0, :, :, 0][:, kept]
    final = rates @ np.append(1.0, centre)
    shocks = np.hstack([jumps * np.sqrt(abs(final)), noise.T])
    shaken = (abs(projector @ shocks) > 1e3 * ROUNDING * (abs(projector) @ abs(shocks))).any(axis=1)
    stable = slopes - (abs(slopes).max(initial=0) or 1.0) * projector
    excess = rates[:, 1:][:, kept] @ np.linalg.solve(stable, (centre - now.mean)[kept])
    moved = projector @ jumps
    covariance = stationary_covariance(slopes, projector, (jumps * final) @ jumps.T + noise.T @ noise)
    covariance += projector @ now.covariance[square] @ projector.T + (moved * excess) @ moved.T
    covariance[shaken, shaken] = np.nan
    return covariance


def _by_coupled_moments(
    equations: MomentEquations, local: Expansion, switching: Array, now: Moments, centre: Array, kept: Mask
) -> Array | None:
    """The limit of E[z z' 1_e] for z = (1, x - centre), or None if rounding spoils it."""
    columns, count = np.append(True, kept), len(switching)
    shift = np.eye(len(columns))
    shift[1:, 0] = centre
    shift, changes = shift[:, columns], equations.process.stoichiometry[kept]
    noise = local.noise[:, :, kept]
    matrix = _second_order(changes, local.rates @ shift, noise @ shift, switching, equations.jumping)
    sizes = _second_order(
        abs(changes),
        abs(local.rates) @ abs(shift),
        abs(noise) @ abs(shift),
        abs(switching),
        equations.jumping,
    )
    raw = np.zeros((count, len(columns), len(columns)))
    raw[:, 0, 0], raw[:, 0, 1:], raw[:, 1:, 0], raw[:, 1:, 1:] = now.shares, now.first, now.first, now.second
    move = np.eye(len(columns))
    move[1:, 0] = now.mean - centre
    upper = np.triu_indices(columns.sum())
    start = (move[columns] @ raw @ move[columns].T)[:, upper[0], upper[1]].ravel()
    # In units of each compartment's size, so that a large population does not upset the pivoting.
    units = np.append(1.0, np.maximum(1.0, np.maximum(abs(centre), abs(now.mean))[kept]))
    scale = np.tile(np.outer(units, units)[upper], count)
    limit = linear_limit(matrix * scale / scale[:, None], sizes * scale / scale[:, None], start / scale)

    def totals(values: Array) -> Array:
        square = np.zeros((len(units), len(units)))
        square[upper] = square.T[upper] = (values * scale).reshape(count, -1).sum(axis=0)
        return square[1:, 1:]

    covariance = totals(np.where(limit.settles, limit.values, np.nan))
    rounding = 1e-15 * totals(abs(limit.projector) @ abs(start / scale)).diagonal()
    return None if (rounding > 1e-5 * np.maximum(abs(covariance.diagonal()), 1)).any() else covariance


def _second_order(changes: Array, rates: Array, noise: Array, switching: Array, jumping: int) -> Array:
    """The matrix of the equations of the upper triangles of E[z z' 1_e], where z[0] = 1."""
    changes, size = np.pad(changes, ((1, 0), (0, 0))), len(changes) + 1
    rows, columns = np.triu_indices(size)
    identity, blocks = np.eye(size), []

    def product(left: Array, right: Array) -> Array:
        """The map Z -> L Z R' between upper triangles."""
        direct = left[np.ix_(rows, rows)] * right[np.ix_(columns, columns)]
        return np.asarray(
            direct + left[np.ix_(rows, columns)] * right[np.ix_(columns, rows)] * (rows != columns)
        )

    for own_rates, own_noise in zip(rates, noise, strict=True):
        slopes = changes @ own_rates
        block = product(slopes, identity) + product(identity, slopes)
        for gain in np.pad(own_noise, ((0, 0), (1, 0), (0, 0))):
            block += product(gain, gain)
        block[:, :size] += (changes[rows, :jumping] * changes[columns, :jumping]) @ own_rates[:jumping]
        blocks.append(block)
    return np.asarray(block_diag(*blocks) + np.kron(switching, np.eye(len(rows))))
