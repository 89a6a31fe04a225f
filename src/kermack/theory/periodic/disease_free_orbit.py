"""The periodic course that the uninfected settle into under seasons or recurring events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kermack.arrays import Array
from kermack.errors import KermackError, warnings_refused
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import TIME, substitute, symbol
from kermack.model.structure import Event, Structure
from kermack.simulation.ode.solve import solve_ode
from kermack.simulation.preparation import prepared
from kermack.simulation.request import Request
from kermack.simulation.system import System
from kermack.theory.invasion.disease_free import DiseaseFree
from kermack.theory.system.vector_field import Dynamics
from kermack.theory.unavailable import UnavailableError


class Orbit:
    """Where the rates and the events leave the disease-free state alone, that state itself."""

    def __init__(self, dynamics: Dynamics, free: DiseaseFree, pulses: Sequence[Event], period: float) -> None:
        self._dynamics, self._free, self.period = dynamics, free, period
        model, seasons = dynamics.in_flows, dynamics.seasons
        structure, start = model.structure, model.start_time
        firsts, lengths = (
            np.array(evaluate(structure.inline(getattr(x, part) for x in pulses), model.values))
            for part in ("first", "period")
        )
        # In the long run only the phase of an event matters. One at the very start ends the period instead.
        phases = 1 - (start - firsts) / lengths % 1
        phases[phases < 1e-9] = 1.0
        #: The times of the events within the first period.
        self.moments = np.concatenate(
            [
                np.zeros(0),
                *(
                    start + x * (phase + np.arange(round(period / x)))
                    for phase, x in zip(phases, lengths, strict=True)
                ),
            ]
        )
        self.steady = not pulses and self._holds_still()
        if self.steady:
            return
        if free.growth:
            raise UnavailableError(
                "a population that grows or shrinks, and changes with the seasons too, has no periodic state"
            )

        def make() -> Structure:
            rates = substitute(seasons.rates, {**seasons.parts, TIME: structure.start_time})
            timings = [f"#first{k}" for k in range(len(pulses))]
            return replace(
                structure,
                flows=tuple(
                    replace(flow, rate=rate) for flow, rate in zip(structure.flows, rates, strict=True)
                ),
                events=tuple(
                    replace(event, first=symbol(name)) for event, name in zip(pulses, timings, strict=True)
                ),
                parameters=(*structure.parameters, *timings),
                noises=(),
            )

        key = ("orbit", *seasons.parts.values(), *(structure.events.index(x) for x in pulses))
        values = {f"#first{k}": float(x) for k, x in enumerate(start + phases * lengths)}
        values |= zip(dynamics.names, free.start.tolist(), strict=True)
        self._model = prepared(model.recast(structure.derived(key, make), values), "ode")
        self._system = System.of(self._model)
        self._origin = self._system.start(self._model)
        self._settle()

    def _holds_still(self) -> bool:
        dynamics, state = self._dynamics, self._free.state
        edges = dynamics.seasons.edges(self.period, list(dynamics.seasons.parts.values()), self.moments, 97)
        times = edges[:-1] + 0.37 * np.diff(edges)
        rates = dynamics.expansions(
            np.tile(state, (len(times), 1)), np.zeros(0, dtype=np.int64), dynamics.seasons.at(times)
        )[..., 0]
        drift, gross = (
            rates @ dynamics.network.all_changes.T - self._free.growth * state,
            abs(rates) @ abs(dynamics.network.all_changes.T),
        )
        return bool((abs(drift) <= 1e-9 * gross)[:, dynamics.core].all())

    def _run(self, times: Array, longest: float) -> Array:
        request = Request(
            self._model,
            self._system,
            times,
            np.arange(len(self._origin)),
            progress=False,
            initial=self._origin,
        )
        try:
            with warnings_refused():
                return solve_ode(
                    request,
                    rtol=1e-11,
                    atol=1e-15 * self._dynamics.scales.min(),
                    max_step=longest,
                    max_steps=3_000_000,
                ).values[:, 0]
        except KermackError as error:
            raise UnavailableError(
                f"the course without the disease could not be followed: {str(error).splitlines()[0]}"
            ) from None

    def _settle(self) -> None:
        dynamics, size = self._dynamics, len(self._dynamics.names)
        shortest = min(dynamics.seasons.rate_periods, default=self.period)
        for periods in 2 * 4 ** np.arange(9):
            before, after = self._run(
                self._model.start_time + self.period * periods * np.array([0.5, 1]), shortest / 8
            ).T
            self._origin = after.copy()
            if (abs(after - before)[:size] <= 1e-7 * abs(after[:size]) + 1e-12 * dynamics.scales)[
                dynamics.core
            ].all():
                return
        raise UnavailableError("without the disease, the population settles into no periodic course")

    def at(self, times: Array) -> tuple[Array, dict[str, Array]]:
        """Within the first period: the states over (time, compartment), and the parameters that change."""
        dynamics = self._dynamics
        changed = dynamics.seasons.at(times)
        if self.steady:
            return np.tile(self._free.state, (len(times), 1)), changed
        path = dict(zip(self._system.states, self._run(times, self.period / 200), strict=True))
        structure = self._model.structure
        moving = [name for name in dynamics.in_flows.structure.parameters if name not in structure.parameters]
        values = evaluate_arrays(structure.inline(map(symbol, moving)), {**self._model.values, **path})
        return np.column_stack([path[name] for name in dynamics.names]), changed | dict(
            zip(moving, values, strict=True)
        )
