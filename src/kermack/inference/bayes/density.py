"""The log posterior: over the coordinates of the unknowns, and over those of a transport."""

import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from kermack.arrays import Array
from kermack.inference.bayes.transport import Transport
from kermack.inference.likelihood.ode_likelihood import LogLikelihood, possible
from kermack.inference.priors.coordinates import Coordinates
from kermack.native.adjoint.program import Accuracy, Evaluator, Program

#: The step of differences in whitened coordinates.
_STEP = 0.01
#: With fewer steps than this, sampling is over before a stiff flow could be compiled.
_MANY_STEPS = 500


class LogPosterior:
    """Up to a constant. In a search, what governs a hierarchy stays as it is, as the joint density grows
    without end when that shrinks."""

    def __init__(self, likelihood: LogLikelihood, unknowns: Coordinates) -> None:
        self.likelihood, self.unknowns = likelihood, unknowns
        self.model, self.series, self.options = likelihood.model, likelihood.series, likelihood.options
        self.exact = not likelihood.obstacle
        self.program = Program()
        self.prior = unknowns.write(self.program)
        #: How many of the program's uses are the prior's.
        self.prior_uses = len(self.program.uses)
        if self.exact:
            likelihood.write(self.program, self.prior.values)
        held = np.isin(np.arange(len(unknowns)), unknowns.hierarchy.governing)
        self.bounds = np.where(held, unknowns.first, -np.inf), np.where(held, unknowns.first, np.inf)
        self._density = Density(self, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return LogPosterior, (self.likelihood, self.unknowns)

    def __call__(self, points: Array) -> Array:
        return self._density(points)

    def information(self, points: Array) -> tuple[Array, Array]:
        """Of the data alone, after a rough gradient."""
        unknowns = self.unknowns
        return self.likelihood.information(points, unknowns.values, unknowns.lowest, unknowns.highest)

    def slopes(self, points: Array) -> tuple[Array, Array]:
        rough, information = self.information(points)
        gradient = self._density.compiled_gradient(points) + (0.0 if self.exact else rough)
        curvature = self.unknowns.curvature(points)
        return np.where(np.isfinite(gradient), gradient, rough), information + curvature[:, None] * np.eye(
            points.shape[1]
        )


class Density:
    """Over a transport's z. Without the `jacobian`, it is the density of the unknowns' own values."""

    def __init__(
        self,
        posterior: LogPosterior,
        transport: Transport | None,
        accuracy: Accuracy | None = None,
        jacobian: bool = True,
    ) -> None:
        self.posterior, self.transport, self._jacobian = posterior, transport, jacobian
        self.accuracy = accuracy or (posterior.likelihood.accuracy if posterior.exact else None)
        self._program, prior = posterior.program.copy(), posterior.prior
        own, self._program.uses = self._program.uses, []
        self._inputs = prior.points if transport is None else transport.write(self._program, prior.points)
        self._placing = [*self._program.uses, *own[: posterior.prior_uses]]
        self._program.uses += [x for x in own if jacobian or not any(x is y for y in prior.jacobian)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.posterior, self.transport, self.accuracy, self._jacobian)

    def afresh(self) -> "Density":
        """One that shares no work arrays with this, for another thread."""
        own = LogPosterior(copy.copy(self.posterior.likelihood), copy.copy(self.posterior.unknowns))
        return Density(own, self.transport, self.accuracy, self._jacobian)

    def evaluator(self, width: int, wanted: Literal["total", "gradient"] = "gradient") -> Evaluator:
        """Of all but a likelihood that has no gradient."""
        outputs = None if self.posterior.exact else self.posterior.prior.values
        made = Evaluator(
            self._program, self._inputs, width, wanted=wanted, outputs=outputs, accuracy=self.accuracy
        )
        if self.transport is not None:
            made.count_steps(np.zeros(len(self._inputs)))
        return made

    @cached_property
    def _total(self) -> Evaluator:
        return self.evaluator(self.posterior.likelihood.width, "total")

    @cached_property
    def _gradient(self) -> Evaluator:
        return self.evaluator(self.posterior.likelihood.width)

    @cached_property
    def _places(self) -> Evaluator:
        prior, width = self.posterior.prior, self.posterior.likelihood.width
        outputs = np.append(prior.points, prior.values)
        return Evaluator(
            self._program, self._inputs, width, wanted="outputs", outputs=outputs, uses=self._placing
        )

    def suit(self, z: Array) -> None:
        """Choose the method of solving for many evaluations at points like these."""
        self.accuracy = self._total.suit(z, _MANY_STEPS)
        vars(self).pop("_gradient", None)

    def points(self, z: Array) -> Array:
        return self._places(z.reshape(-1, z.shape[-1])).outputs[:, : z.shape[-1]].reshape(z.shape)

    def values(self, z: Array) -> Array:
        return self._places(z.reshape(-1, z.shape[-1])).outputs[:, z.shape[-1] :].reshape(z.shape)

    def __call__(self, z: Array) -> Array:
        found = self._total(z)
        totals = possible(found.totals)
        if not self.posterior.exact and (inside := np.isfinite(totals)).any():
            totals[inside] += self.posterior.likelihood.at(found.outputs[inside])
        return totals

    def compiled_gradient(self, z: Array) -> Array:
        return self._gradient(z).gradients

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """By differences, if there is no other way."""
        if self.posterior.exact:
            found = self._gradient(z)
            return possible(found.totals), found.gradients
        size = z.shape[1]
        shifts = _STEP * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
        around = self((z[:, None] + shifts).reshape(-1, size)).reshape(len(z), -1)
        with np.errstate(invalid="ignore"):
            return around[:, -1], (around[:, :size] - around[:, size:-1]) / (2 * _STEP)

    def curvature(self) -> Array:
        """Minus the Hessian at 0. Beside what is impossible, it is that of a standard normal."""
        identity = np.eye(len(self._inputs))
        values, gradients = self.with_gradient(2 * _STEP * np.vstack([identity, -identity]))
        with np.errstate(invalid="ignore"):
            found = (gradients[len(identity) :] - gradients[: len(identity)]) / (4 * _STEP)
        sound = np.isfinite(found).all(axis=1) & np.isfinite(values.reshape(2, -1)).all(axis=0)
        return np.where(np.outer(sound, sound), found, identity)
