"""Whether the moment equations are exact for a model and, if not, whether they are plainly doubtful."""

import numpy as np

from kermack.arrays import Array
from kermack.errors import listing, time_text
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.expression import ZERO, names_in, walk
from kermack.model.expressions.operations import COMPARISONS
from kermack.model.expressions.properties import degrees, depends_on
from kermack.theory.markov.moments.equations import Expansion, MomentEquations, Moments
from kermack.theory.markov.process import bad_rate, cannot

#: Below this many individuals, an expansion in the size of the population means little.
_FEW = 30
#: A boundary this many standard deviations away is all but never met.
_FAR = 3


def _random_states(equations: MomentEquations) -> set[str]:
    """The states that chance can reach. The others are known functions of time."""
    process = equations.process
    switching = set(process.structure.indicators if len(equations.environments) > 1 else ())
    uses = [set(names_in(rate)) for rate in process.rates]
    shaken = [
        j < equations.jumping
        or any(noise[j] is not ZERO for noise in process.noises)
        or bool(used & switching)
        for j, used in enumerate(uses)
    ]
    found: set[str] = set()
    while True:
        moved = zip(process.channels, shaken, uses, strict=True)
        wider = {x for flow, own, used in moved if own or used & found for x in flow.changes}
        if wider == found:
            return found
        found = wider


class Validity:
    """Watches the solution step by step. `reasons` says why it is not exact, and `warnings` what to warn
    of."""

    def __init__(self, equations: MomentEquations) -> None:
        self.equations, self.process = equations, equations.process
        process, random = self.process, _random_states(equations)
        self._random = np.array([name in random for name in process.states], dtype=bool)
        orders = [degrees(x, dict.fromkeys(random, 1)) for x in (process.rates, *process.noises)]
        curved = np.flatnonzero(np.max(orders, axis=0) > 1)
        self.nonlinear = bool(curved.size)
        self.reasons: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        if self.nonlinear:
            flows = listing(list(dict.fromkeys(process.channels[j].name for j in curved)), 3)
            if len(equations.environments) > 1:
                hint = "For a small population, kermack.distribution gives the exact answer."
                raise cannot(
                    process.verb, f"a switching environment with nonlinear rates: {flows}", "ssa", hint
                )
            self.reasons["nonlinear"] = f"Not linear: {flows}."
        involved = set(names_in(*(x[j] for x in (process.rates, *process.noises) for j in curved))) & random
        counted = np.array([x in involved for x in process.states[: len(process.compartments)]], dtype=bool)
        self._involved = np.flatnonzero(process.summing[:, : len(counted)] @ counted)
        moves = depends_on(process.formulas, random)
        stepwise = (*COMPARISONS, "floor", "ceil")
        self._steps = [x for x in walk(process.formulas) if x.op in stepwise and moves[x]]
        self._sides: list[float] | None = None
        self._unbounded = np.zeros(equations.jumping, dtype=bool)
        self._overdrawn = np.zeros(equations.jumps.shape, dtype=bool)
        self._peaks = np.zeros(len(process.names))
        self._changing = process.uses_time or not self._random.all()
        self._watched = False

    def watch(self, time: float, state: Array) -> None:
        equations = self.equations
        now, local = equations.unpacked(state), equations.expansion(time, state[: equations.size])
        equations.check_rates(time, local.rates[..., 0])
        if equations.jumping:
            if not self.nonlinear and (self._changing or not self._watched):
                self._check_form(time, now.mean)
            self._check_boundaries(time, now, local)
        if self.nonlinear:
            self._check_spread(time, now, local)
            self._check_thresholds(time, now.mean)
        self._watched = True

    def _check_form(self, time: float, mean: Array) -> None:
        """An affine rate is exact if no term of it is negative, and it is in proportion to what it takes."""
        equations, jumps = self.equations, self.equations.jumps
        terms = equations.expansion(time, np.where(self._random, 0.0, mean)).rates[:, : equations.jumping]
        terms = terms * np.append(True, self._random)
        used = (terms != 0).any(axis=0)
        self._unbounded |= (terms < -1e-14).any(axis=(0, 2))
        self._unbounded |= used[:, 1 + len(self.process.compartments) :].any(axis=1)
        others = used.sum(axis=1) - used[:, 1:].T > 0
        self._overdrawn |= ((jumps < 0) & others) | ((jumps < -1) & used.any(axis=1))
        for j in np.flatnonzero(self._unbounded)[:1]:
            self.reasons["negative"] = f"The rate of {self.process.channels[j].name} could be negative."
        for j in np.flatnonzero(self._overdrawn.any(axis=0))[:1]:
            name = self.process.channels[j].name
            self.reasons["empty"] = f"The rate of {name} does not vanish when it has too few to take."

    def _check_boundaries(self, time: float, now: Moments, local: Expansion) -> None:
        process, rates = self.process, local.rates[:, : self.equations.jumping]
        weights = np.concatenate([now.shares[:, None], now.first], axis=1)[..., None]
        expected = (rates @ weights)[..., 0]
        slack = (
            1e-8 * (abs(rates[..., 1:]) @ (abs(now.mean) + 1e-6) + abs(rates[..., 0]).max(initial=0)) + 1e-14
        )
        negative = now.mean[: len(process.compartments)] < -1e-9 * (1 + abs(now.mean).max())
        for i in np.flatnonzero(negative):
            name = process.names[int(process.summing[:, i].argmax())]
            part = f"a flow that goes on when its source is empty: {name} runs out by t = {time_text(time)}"
            raise cannot(process.verb, part, "ssa")
        for e, j in np.argwhere(expected < -slack):
            raise bad_rate(process.channels[j], expected[e, j] / now.shares[e], f"at t = {time_text(time)}")
        if "boundary" in self.warnings or not (self._unbounded.any() or self._overdrawn.any()):
            return
        covariance = now.covariance
        spreads = np.sqrt(abs(((rates[..., 1:] @ covariance) * rates[..., 1:]).sum(axis=2)))
        near = self._unbounded & (rates[..., 0] < _FAR * spreads).any(axis=0)
        near |= self._overdrawn[now.mean < _FAR * np.sqrt(abs(covariance.diagonal()))].any(axis=0)
        for j in np.flatnonzero(near)[:1]:
            self.warnings["boundary"] = (
                f"by t = {time_text(time)}, {process.channels[j].name} may have a negative rate or too few "
                f"to take, which the moment equations ignore"
            )

    def _check_spread(self, time: float, now: Moments, local: Expansion) -> None:
        summing = self.process.summing[self._involved]
        mean, variance = summing @ now.mean, ((summing @ now.covariance) * summing).sum(axis=1)
        self._peaks[self._involved] = peaks = np.maximum(self._peaks[self._involved], mean)
        wide = 4 * variance > mean**2
        if self.equations.jumping:
            # Neither a compartment that is just filling nor the tail of a large wave is a reason for doubt.
            rising = summing @ local.drift[0, :, 0] > 0
            wide &= (variance > 2 * mean) & (rising | (mean > peaks / 10)) & (mean > 1e-12)
        else:
            wide &= mean > peaks / 1000
        for i in np.flatnonzero(wide)[:1]:
            self.warnings.setdefault(
                "spread",
                f"at t = {time_text(time)}, {self.process.names[self._involved[i]]} is {mean[i]:.3g} with a "
                "standard "
                f"deviation of {np.sqrt(variance[i]):.3g}, so it may die out or stray far from its mean",
            )

    def _check_thresholds(self, time: float, mean: Array) -> None:
        if not self._steps:
            return
        names = (*self.process.states, *self.process.structure.indicators, "t")
        values = (*mean.tolist(), *self.equations.environments.indicators[0].tolist(), time)
        sides = evaluate(self._steps, dict(zip(names, values, strict=True)))
        if self._sides is not None and sides != self._sides:
            self.warnings.setdefault(
                "threshold", f"by t = {time_text(time)} the mean crosses a threshold at which a rate jumps"
            )
        self._sides = sides if self._watched else None

    def conclude(self) -> None:
        """Add the doubts that need the whole run."""
        counts = self.process.start[: len(self.process.compartments)]
        if not self.equations.jumping:
            return
        if counts.sum() < 1.5 and (abs(counts - counts.round()) > 1e-9).any():
            self.warnings = {
                "fractions": "the compartments look like fractions, but the flows are taken to move whole "
                "individuals. For declared noise alone, give demographic=False (--no-demographic)"
            }
        elif self._involved.size and 0 < self._peaks.max() < _FEW:
            self.warnings.setdefault("spread", f"the nonlinear rates involve fewer than {_FEW} individuals")
