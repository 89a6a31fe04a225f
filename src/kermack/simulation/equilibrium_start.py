"""`start at equilibrium`: where the deterministic model comes to rest from its declared start."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kermack.arrays import Array, Mask
from kermack.errors import KermackError, held_warnings, listing, warn
from kermack.model.expressions.expression import TIME, Expr, fold, names_in, rebuild, symbol
from kermack.model.model import Model
from kermack.model.source import Span
from kermack.model.structure import Flow, Structure
from kermack.model.transforms.stays import stays_of, summed, visible, with_stages
from kermack.simulation.methods import METHODS
from kermack.simulation.request import Request
from kermack.simulation.runtime.fixed_step import fastest_rate
from kermack.simulation.system import System

#: A state is at rest if a leg changes it by less than this share. The solver is a hundred times as accurate.
_ACCURACY = 1e-9
_MOST_LEGS, _MOST_STEPS = 70, 5_000_000
#: The first legs are too short to show a slow drift.
_FEWEST_LEGS = 8
#: Between two waves an epidemic may sink below the least real number. So whatever has been present gets an
#: inflow of this share of its largest value, and what that alone keeps up has died out.
_TRICKLE, _GONE = 1e-100, 1e-60
#: The share of its largest value that is rounding error in a state that can pass through zero.
_ROUNDING = 1e-12
#: What is this small, and has fallen throughout so many legs, is dying out like a power of the time.
_FADED, _FADING_LEGS = 1e-9, 8
#: The moments at which a leg is looked at. They are uneven, so that no period falls in step with them.
_MOMENTS = np.concatenate([[0.0], np.sort(np.arange(1, 400) * (5**0.5 - 1) / 2 % 1), [1.0]])


def settling_states(system: System) -> list[int]:
    """The positions of the states that settle: those that their own equation reads, directly or through
    others, and all that these read. The rest are running totals, which keep their declared start."""

    def find() -> list[int]:
        lagged, positions = system.structure.lagged, system.positions
        names = ({lagged[x][0] if x in lagged else x for x in names_in(each)} for each in system.equations)
        reads = [[positions[x] for x in each if x in positions] for each in names]
        readers = Counter(i for each in reads for i in each)
        unread = [i for i in range(len(reads)) if not readers[i]]
        for state in unread:
            readers.subtract(reads[state])
            unread += [i for i in reads[state] if not readers[i]]
        return sorted(set(range(len(reads))).difference(unread))

    return system.structure.derived(("settling", system.states), find)


def settled(model: Model, *, whole: bool = False) -> Model:
    """The model with its start at equilibrium worked out, if it asks for one; in `whole` numbers if need be.

    The result is for a solver's own use: `with_values` would bring the declared start back.
    """
    structure, span = model.structure, model.structure.at_equilibrium
    if span is None:
        return model
    if stays_of(structure, fixed=True):
        raise span.error("a fixed stay cannot start at equilibrium", "Write it with 'after erlang(...)'.")
    if structure.switches:
        raise span.error("a model with a switching environment has no equilibrium to start at")
    staged = with_stages(model)
    held = staged.recast(staged.structure.derived("held still", lambda: _held_still(staged.structure, span)))
    values = _Settling(held, span).rest()
    if whole:
        values |= _rounded(structure, {x: values[x] for x in held.compartments if x in values})
    begun = structure.derived("settled", lambda: replace(structure, at_equilibrium=None))
    return model.recast(begun, values | summed(values, values.values()))


def _held_still(structure: Structure, span: Span) -> Structure:
    """With time held, the past the present, no events or noise, and a trickle into each state."""

    def present(node: Expr, args: list[Expr]) -> Expr:
        return args[0] if node.op == "delay" else rebuild(node, args)

    still = replace(structure, events=(), noises=(), histories={}, at_equilibrium=None).rewritten(
        lambda formulas: fold(formulas, present, {TIME: structure.start_time})
    )
    trickles = {name: symbol(f"#trickle {name}") for name in still.states}
    return replace(
        still,
        parameters=(*still.parameters, *(x.name for x in trickles.values())),
        flows=(*still.flows, *(Flow("", {}, {x: 1}, trickles[x], span) for x in still.compartments)),
        derivatives={name: x + trickles[name] for name, x in still.derivatives.items()},
    )


class _Settling:
    """Follows a model in legs of doubling length, until one leg leaves every settling state where it was."""

    def __init__(self, model: Model, span: Span) -> None:
        self._model, self._span, self._system = model, span, System.of(model)
        self._places = np.array(settling_states(self._system), dtype=np.int64)
        self._names = [self._system.states[i] for i in self._places]
        self._floors = np.where(np.array(self._system.drainable)[self._places], _ROUNDING, _GONE)
        self._warnings: list[str] = []

    def _request(self, state: Array, trickles: Array, duration: float) -> Request:
        start, inflows = self._system.start(self._model), np.zeros(len(self._system.states))
        start[self._places], inflows[self._places] = state, trickles
        given = {f"#trickle {x}": y for x, y in zip(self._system.states, inflows.tolist(), strict=True)}
        model = object.__new__(Model)
        vars(model).update(vars(self._model), values={**self._model.values, **given}, run=None)
        return Request(model, self._system, duration * _MOMENTS, self._places, progress=False, initial=start)

    def _refusal(self, which: Mask, fault: str, cause: str = "") -> KermackError:
        names = list(
            dict.fromkeys(visible(x) for x, chosen in zip(self._names, which, strict=True) if chosen)
        )
        return self._span.error(
            f"the starting values lead to no equilibrium: {listing(names, 4)} {fault}{cause}",
            "Change the values; or remove this statement, and begin the run long before the data.",
        )

    def _leg(self, request: Request) -> Array:
        with held_warnings() as warnings:
            solution = METHODS["ode"].solve(request, rtol=_ACCURACY / 100, max_steps=_MOST_STEPS)
        self._warnings += warnings
        return solution.values[:, 0]

    def rest(self) -> dict[str, float]:
        state = self._system.start(self._model)[self._places]
        if not state.size:
            return {}
        speed = fastest_rate(self._request(state, 0 * state, 1.0))
        speed = speed if 0 < speed < np.inf else 1.0
        largest, top, fading = abs(state), np.maximum(state, 0.0), np.zeros(len(state))
        scale, swings = max(1.0, largest.max()), list[Array]()
        moving = growing = cycling = np.zeros(len(state), dtype=bool)
        for leg in range(_MOST_LEGS):
            try:
                path = self._leg(self._request(state, _TRICKLE * speed * top, 10 * 2.0**leg / speed))
            except KermackError as error:
                cause = f" ({str(error).splitlines()[0]})"
                if cycling.any():
                    raise self._refusal(cycling, "would go on oscillating", cause) from None
                if growing.any():
                    raise self._refusal(growing, "would grow for ever", cause) from None
                raise self._span.error(f"the run to equilibrium could not be followed{cause}") from None
            sizes, state = abs(path), path[:, -1]
            highest, rises = sizes.max(axis=1), np.diff(sizes)
            largest, top = np.maximum(largest, highest), np.maximum(top, path.max(axis=1))
            later = len(_MOMENTS) // 2
            growing = (rises[:, later:] > 0).all(axis=1) & (sizes[:, -1] > (1 + _ACCURACY) * sizes[:, later])
            fading = (fading + 1) * ((rises <= 0).all(axis=1) & (sizes[:, -1] < 0.9 * sizes[:, 0]))
            gone = (highest <= self._floors * largest) & ~growing
            gone |= (fading >= _FADING_LEGS) & (highest < _FADED * largest)
            swings.append(np.ptp(path, axis=1))
            moving = (swings[-1] > _ACCURACY * highest) & ~gone
            if leg + 1 >= _FEWEST_LEGS and not moving.any():
                for message in self._warnings[:1]:
                    warn(f"on the way to the equilibrium at which the model starts, {message}")
                return dict(zip(self._names, np.where(gone, 0.0, state).tolist(), strict=True))
            if (growing & (highest > 1e18 * scale)).any():
                break
            cycling = moving & ((np.diff(np.sign(rises)) != 0).sum(axis=1) > 100)
            # Nothing drifts; and over many cycles, in a leg sixteen times as long, no swing has shrunk.
            if leg >= _FEWEST_LEGS and (cycling == moving).all():
                lasting = (swings[-1] > 1e-6 * highest) & (swings[-1] >= 0.98 * swings[-5])
                if lasting[cycling].all():
                    raise self._refusal(cycling, "would oscillate for ever")
        if growing.any():
            raise self._refusal(growing, "would grow for ever")
        raise self._refusal(moving, "would not come to rest")


def _shared_out(values: Mapping[str, float], total: float) -> dict[str, float]:
    """Whole numbers with this total, by largest remainders."""
    whole = {name: float(np.floor(max(x, 0.0))) for name, x in values.items()}
    for name in sorted(whole, key=lambda x: whole[x] - values[x])[
        : max(0, round(total - sum(whole.values())))
    ]:
        whole[name] += 1
    return whole


def _rounded(structure: Structure, counts: Mapping[str, float]) -> dict[str, float]:
    """Keeps the total of each population that flows link, and of the stages of each compartment."""
    totals, stages = summed(counts, counts.values()), defaultdict[str, dict[str, float]](dict)
    for name, value in counts.items():
        stages[visible(name)][name] = value
    groups = {name: [name] for name in totals}
    for flow in structure.flows:
        linked = sorted((groups[x] for x in flow.changes if x in groups), key=len)
        for group in linked[:-1]:
            if groups[group[0]] is not linked[-1]:
                linked[-1] += group
                groups |= dict.fromkeys(group, linked[-1])
    rounded: dict[str, float] = {}
    for group in {id(x): x for x in groups.values()}.values():
        members = {name: totals[name] for name in group}
        for name, count in _shared_out(members, round(sum(members.values()))).items():
            rounded |= _shared_out(stages[name], count)
    return rounded
