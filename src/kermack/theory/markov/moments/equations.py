"""The equations of the first two moments, conditioned on the environment.

For the linear-noise approximation, see van Kampen (2007), "Stochastic Processes in Physics and Chemistry".
For the conditioning, see Hasenauer, Wolf, Kazeroonian and Theis (2014), "Method of conditional moments (MCM)
for the chemical master equation".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kermack.arrays import Array
from kermack.errors import time_text
from kermack.model.expressions.expression import total
from kermack.native.interpreter.tape import Tape
from kermack.theory.markov.process import Environments, Process, bad_rate, cannot
from kermack.theory.markov.stiff_integration import RTOL

MOST_UNKNOWNS = 200_000
MOST_STIFF_UNKNOWNS = 1500


@dataclass(frozen=True)
class Moments:
    """The mean m and, for each environment e, P(e), E[(x - m) 1_e] and E[(x - m)(x - m)' 1_e]."""

    mean: Array
    shares: Array
    first: Array
    second: Array

    @property
    def covariance(self) -> Array:
        return np.asarray(self.second.sum(axis=0))


@dataclass(frozen=True)
class Expansion:
    """Values at one state, and then derivatives by each state along the last axis."""

    #: Over (environment, channel, 1 + state).
    rates: Array
    #: Over (environment, state, 1 + state).
    drift: Array
    #: The coefficients of dW, over (environment, noise, state, 1 + state).
    noise: Array


class MomentEquations:
    """With drift f_e + A_e y, rates a_e + B_e y and noise g_e + G_e y about the mean (y = x - m):

        m' = sum_e p_e f_e + A_e u_e
        u_e' = p_e (f_e - m') + A_e u_e + sum_d q_de u_d
        C_e' = A_e C_e + (f_e - m') u_e' + G_e u_e g_e' + their transposes
               + S diag(p_e a_e + B_e u_e) S' + p_e g_e g_e' + G_e C_e G_e' + sum_d q_de C_d

    They follow from Dynkin's formula, and are exact for affine rates. Otherwise, with one environment,
    they are the linear-noise approximation. Being centred, they lose no digits in a large population.
    """

    def __init__(self, process: Process, *, demographic: bool) -> None:
        self.process, self.environments = process, Environments(process)
        self.size = size = len(process.states)
        count = len(self.environments)
        self._ends = np.cumsum([size, count, count * size, count * size * (size + 1) // 2]).tolist()
        if self._ends[-1] > MOST_UNKNOWNS:
            part = f"{self._ends[-1]:,} moments, as the limit is {MOST_UNKNOWNS:,} (about 630 compartments)"
            raise cannot(process.verb, part, "tau")
        self.implicit = self._ends[-1] <= MOST_STIFF_UNKNOWNS
        self._upper = np.triu_indices(size)
        self._flat = self._upper[0] * size + self._upper[1]
        self._square = np.zeros((size, size), dtype=np.int64)
        self._square[self._upper] = self._square.T[self._upper] = np.arange(len(self._upper[0]))
        changes = process.stoichiometry
        #: How many channels, from the first, move whole individuals at random.
        self.jumping = len(process.structure.flows) if demographic else 0
        self.jumps = jumps = changes[:, : self.jumping]
        pairs = [np.flatnonzero(column) for column in jumps.T]
        entries = [
            (self._square[a, b], j, jumps[a, j] * jumps[b, j])
            for j, touched in enumerate(pairs)
            for a in touched
            for b in touched[touched >= a]
        ]
        rows, columns, values = np.array(entries).reshape(-1, 3).T
        #: Takes the rates of the flows to the upper triangle of S diag(rates) S'.
        self._spread = sparse.csr_array(
            (values, (rows.astype(int), columns.astype(int))), shape=(len(self._upper[0]), self.jumping)
        )
        nets = [
            total(float(row[j]) * formulas[j] for j in np.flatnonzero(row))
            for formulas in (process.rates, *process.noises)
            for row in changes
        ]
        self._tape = Tape([*process.states, "t", *process.structure.indicators], [*process.rates, *nets])
        self._inputs = np.hstack([np.zeros((count, size + 1)), self.environments.indicators])
        self._columns = np.arange(size)
        self._latest: tuple[tuple[float, bytes], Expansion] | None = None
        self._unit = float(abs(process.start[process.start != 0]).min(initial=1.0))
        self._risen = np.zeros(size, dtype=bool)

    def expansion(self, time: float, point: Array) -> Expansion:
        # Each step ends with several questions about the same point.
        key = time, point.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._expansion(time, point)
        return self._latest[1]

    def _expansion(self, time: float, point: Array) -> Expansion:
        self._inputs[:, : self.size], self._inputs[:, self.size] = point, time
        table = np.array([self._tape.expansion(inputs, self._columns) for inputs in self._inputs])
        if not np.isfinite(table[..., 1:]).all():
            # An infinite slope, as of sqrt(I) at 0, multiplies no spread while the compartment is empty.
            table[..., 1:][np.isinf(table[..., 1:]) & (point == 0)] = 0
        channels = len(self.process.rates)
        nets = table[:, channels:].reshape(len(table), -1, self.size, self.size + 1)
        return Expansion(table[:, :channels], nets[:, 0], nets[:, 1:])

    def check_rates(self, time: float, rates: Array) -> None:
        """Refuse a rate, over (environment, channel), that is not a finite number."""
        for e, j in np.argwhere(~np.isfinite(rates)):
            raise bad_rate(self.process.channels[j], rates[e, j], f"at t = {time_text(time)}")

    def start(self) -> Array:
        state = np.zeros(self._ends[-1])
        state[: self.size], state[self.size] = self.process.start, 1.0
        return state

    def unpacked(self, state: Array) -> Moments:
        a, b, c, _ = self._ends
        second = state[c:].reshape(b - a, -1).take(self._square, axis=1)
        return Moments(state[:a], state[a:b], state[b:c].reshape(b - a, a), second)

    def slope(self, time: float, state: Array) -> Array:
        return self._slope(self.expansion(time, state[: self.size]), time, state)

    def _slope(self, local: Expansion, time: float, state: Array) -> Array:
        now, switching = self.unpacked(state), self.environments.generator(time).T
        weights = np.concatenate([now.shares[:, None], now.first], axis=1)[..., None]
        drift = (local.drift @ weights)[..., 0]
        velocity = drift.sum(axis=0)
        first = drift - now.shares[:, None] * velocity + switching @ now.first
        slopes = local.drift[..., 1:]
        if self.size > 100 and np.count_nonzero(slopes) < slopes.size / 20:
            half = np.array([sparse.csr_array(a) @ c for a, c in zip(slopes, now.second, strict=True)])
        else:
            half = slopes @ now.second
        if len(switching) > 1:
            half += (local.drift[..., 0] - velocity)[..., None] * now.first[:, None]
        for noise in local.noise.swapaxes(0, 1):
            level, gain = noise[..., :1], noise[..., 1:]
            half += (now.shares[:, None, None] * level / 2 + gain @ now.first[..., None]) * level.mT
            half += gain @ now.second @ gain.mT / 2
        second = (half + half.mT).reshape(len(half), -1).take(self._flat, axis=1)
        second += (self._spread @ (local.rates[:, : self.jumping] @ weights)[..., 0].T).T
        second += switching @ state[self._ends[2] :].reshape(second.shape)
        return np.concatenate([velocity, switching @ now.shares, first.ravel(), second.ravel()])

    def jacobian(self, time: float, state: Array) -> Any:
        """By differences. The equations are linear in the second moments, so a long stride is exact."""
        local = self.expansion(time, state[: self.size])
        base = self._slope(local, time, state)
        strides = 1e-7 * np.maximum(abs(state), 1e-4 * self._unit)
        spread = np.sqrt(abs(state[self._ends[2] :]).max())
        strides[self._ends[1] : self._ends[2]] += 1e-7 * spread
        strides[self._ends[2] :] = max(spread**2, self._unit)
        matrix = np.empty((len(state), len(state)))
        for i, stride in enumerate(strides):
            moved = state.copy()
            moved[i] += stride
            slope = self.slope(time, moved) if i < self.size else self._slope(local, time, moved)
            matrix[:, i] = (slope - base) / stride
        return sparse.csc_matrix(matrix) if len(state) > 150 else matrix

    def fastest_rate(self, time: float, state: Array) -> float:
        slopes = np.nan_to_num(self.expansion(time, state[: self.size]).drift[..., 1:])
        switching = abs(self.environments.generator(time)).max()
        return 2 * float(abs(np.linalg.eigvals(slopes)).max() + switching)

    def tolerances(self, time: float, state: Array, step: float) -> Array:
        """Errors are relative: a covariance's to the two standard deviations. What is 0 only because terms
        cancel is allowed their rounding error."""
        now, local = self.unpacked(state), self.expansion(time, state[: self.size])
        deviations, slopes = np.sqrt(abs(now.covariance.diagonal())), abs(local.drift[..., 1:]).max(axis=0)
        gross = abs(self.process.stoichiometry) @ abs(local.rates[..., 0]).max(axis=0)
        gross += slopes @ (deviations + abs(now.mean))
        rounding = np.nan_to_num(1e-14 * gross * step / (1 + step * slopes.diagonal()))
        # What has been large may come back from a deep trough. What is still filling up needs no such care.
        self._risen |= abs(now.mean) > 1e-6 * self._unit
        floors = self._unit * np.where(self._risen, 1e-100 if self.process.uses_time else 1e-30, 1e-18)
        first = RTOL * deviations + rounding + floors
        second = np.outer(first, deviations + rounding) + np.outer(np.sqrt(floors), np.sqrt(floors))
        count = len(now.shares)
        seconds = np.tile((second + second.T).take(self._flat) / 2, count)
        return np.concatenate([rounding + floors, np.full(count, 1e-18), np.tile(first, count), seconds])
