"""Draws from a fit for a model that differs from the fitted one."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from kermack.arrays import Array, Integers
from kermack.errors import KermackError, listing, time_text, warn
from kermack.inference.forecast import Fitted
from kermack.inference.scenarios import changed_at, reaches_after
from kermack.inference.uses.formulas import read_after
from kermack.model.expressions.evaluation import evaluate, evaluate_arrays
from kermack.model.expressions.expression import Expr, names_in
from kermack.model.model import Model, require_model
from kermack.model.settings import element_values, settable_name
from kermack.model.value_sets import ValueSets, Varying
from kermack.validation import finite_number

if TYPE_CHECKING:
    from kermack.inference.smc.smoothing import Smoother

#: The bias of a filter's paths falls as one over their number, and a fit may do with very few.
_FEWEST_PARTICLES = 512


class Drawable(Fitted, Protocol):
    """What these uses need of a `Fit`."""

    settings: dict[str, Any]

    @property
    def posterior(self) -> Any: ...

    @property
    def sample_stats(self) -> Any: ...

    def _value_sets(
        self, model: Model, until: float, count: int, seed: int, fixed: Collection[str] = ()
    ) -> ValueSets: ...

    def _all_value_sets(self) -> ValueSets: ...


class ByParticles(Drawable, Protocol):
    """What they need of a fit that has a `simulator`."""

    options: dict[str, Any]
    particles: int
    estimates: dict[str, Any]
    _threads: int

    def draws(self, count: int, seed: int) -> Array: ...


def smoother_of(fit: Drawable, *, held: bool = True) -> "Smoother":
    """Unless they are `held` to the data, its paths are plain runs."""
    from kermack.inference.smc.smoothing import Smoother

    own = cast("ByParticles", fit)
    terms, count = (fit.observed.terms if held else ()), max(own.particles, _FEWEST_PARTICLES)
    return Smoother(terms, str(fit.simulator), own.options, count, own._threads)


def keeps_past(fit: Drawable, moment: float | None) -> bool:
    """Whether a change at this time leaves alone all that was observed."""
    return moment is not None and moment > fit.observed.last


def _value_sets(
    fit: Drawable, model: Model, until: float, count: int, seed: int, fixed: Collection[str] = ()
) -> ValueSets:
    """In a particle fit, the random draws of events are no unknowns, and stay in the model."""
    if not fit.simulator:
        return fit._value_sets(model, until, count, seed, fixed)
    own = cast("ByParticles", fit)
    if shares := [x for x in fixed if fit.model.structure.unknowns[x].simplex]:
        raise KermackError(
            f"{shares[0]} is one of several shares that add up to 1, so it cannot be set alone"
        )
    drawn = dict(zip(own.estimates, own.draws(count, seed).T, strict=True))
    drawn |= {x: np.full(count, model.values[x]) for x in fixed}
    return ValueSets(Varying(model, list(drawn)), np.column_stack(list(drawn.values())))


def require_deterministic(fit: Drawable, what: str) -> None:
    if fit.simulator:
        raise KermackError(
            f"a fit by '{fit.method}' has no {what}, as its epidemic is not settled by the unknowns alone. "
            f"Use forecast, or fit with method='mcmc'."
        )


def solver_options(fit: Drawable) -> dict[str, Any]:
    """Those of `ode` that the fit was given."""
    return {x: fit.settings[x] for x in ("rtol", "atol", "max_step", "max_steps") if x in fit.settings}


def moment_of(fit: Drawable, change_at: float | str | None) -> float | None:
    """When changes take effect. None is from the start."""
    if change_at is None or change_at == "start":
        return None
    if change_at == "end of data":
        if not fit.observed.count:
            raise KermackError("this fit has no data, so they have no end. Give change_at a time.")
        # The last observation is of the state before the change.
        last = max(float(x.times[-1]) for x in fit.observed.series or fit.observed.terms)
        return last + 1e-9 * max(abs(last), last - fit.model.start_time)
    if isinstance(change_at, str):
        raise KermackError(f"change_at is a time, 'start' or 'end of data', not {change_at!r}")
    if (moment := finite_number("change_at", change_at)) < fit.model.start_time:
        raise KermackError(
            f"change_at is {time_text(moment)}, before the run starts at {time_text(fit.model.start_time)}"
        )
    return moment


def values_of(sets: ValueSets, rows: Integers) -> dict[str, Array | float]:
    """Those of some sets. The ones that vary are over (row, 1), to go with others over (row, time)."""
    return {x: y[rows, None] if isinstance(y, np.ndarray) and y.ndim else y for x, y in sets.values.items()}


def revised(sets: ValueSets, model: Model, columns: Mapping[str, Array | float] | None = None) -> ValueSets:
    """The same draws for a rewritten model, with other values for some names."""
    table = {**dict(zip(sets.varying.names, sets.matrix.T, strict=True)), **(columns or {})}
    matrix = np.empty((len(sets), len(table)))
    for k, column in enumerate(table.values()):
        matrix[:, k] = column
    return ValueSets(Varying(model, list(table)), matrix)


@dataclass(frozen=True)
class Alternative:
    #: At the estimates.
    model: Model
    #: The unknowns that do not follow the draws.
    fixed: frozenset[str] = frozenset()
    #: Values that are formulas in those of the fitted model, draw by draw.
    formulas: Mapping[str, Expr] = field(default_factory=dict)

    def value_sets(self, fit: Drawable, until: float, count: int, seed: int) -> ValueSets:
        """Equal seeds give paired draws."""
        sets = _value_sets(fit, self.model, until, count, seed, self.fixed)
        if not self.formulas:
            return sets
        fitted = _value_sets(fit, fit.model, until, count, seed).values
        values = evaluate_arrays(list(self.formulas.values()), fitted)
        return revised(sets, sets.varying.model, dict(zip(self.formulas, values, strict=True)))

    def of(self, model: Model) -> "Alternative":
        return replace(self, model=model)


def alternative(fit: Drawable, given: Model | Mapping[str, Any], moment: float | None) -> Alternative:
    """Another model runs from its own start, whatever the moment."""
    if not isinstance(given, Mapping):
        return _other_model(fit, given)
    model, structure = fit.model, fit.model.structure
    changes = {settable_name(structure, name): value for name, value in given.items()}
    for name in [x for x in changes if not reaches_after(model, x, moment)]:
        when = "" if moment is None else f" after t = {time_text(moment)}"
        warn(f"changing {name} does nothing, as the model does not read it{when}")
        del changes[name]
    if moment is not None:
        texts: dict[str, Any] = {}
        for name, value in changes.items():
            texts |= {name: value} if isinstance(value, str) else element_values(structure, name, value)
        return Alternative(changed_at(model, texts, moment))
    numbers = {x: value for x, value in changes.items() if not isinstance(value, str)}
    formulas: dict[str, Expr] = {}
    for name, text in changes.items():
        formulas |= _formulas(model, name, text) if isinstance(text, str) else {}
    central = dict(zip(formulas, evaluate(list(formulas.values()), model.values), strict=True))
    changed = model.with_values(numbers).with_values(central)
    if changed.structure.unknowns.keys() != structure.unknowns.keys():
        raise KermackError("this change of size would give the model other unknowns than were fitted")
    held = {x for name, value in numbers.items() for x in element_values(structure, name, value)}
    return Alternative(changed, frozenset({*held, *formulas} & structure.unknowns.keys()), formulas)


def _formulas(model: Model, name: str, text: str) -> dict[str, Expr]:
    """For each element. They are read as an event's are, and a compartment stands for its starting value."""
    own = model.structure
    # An event may not set the length of a fixed stay or the like, so the formula is given to a stand-in.
    family, proxy = own.families.get(name), "changed"
    while proxy in model.text:
        proxy += "_"
    indexed = family is not None and family.indices and all(x.name in own.indices for x in family.indices)
    subscripts = f"[{', '.join(x.name for x in family.indices)}]" if family and indexed else ""
    declared = replace(own.source, text=f"{model.text}\nparameters {proxy}{subscripts} = 0")
    read = read_after(model.recast(replace(own, source=declared)), f"at 0: {proxy} = ({text})", text)
    assigned = read.inline(read.events[-1].assignments.values())
    elements = family.elements if family else (name,)
    pairs = zip(elements, assigned if indexed else assigned * len(elements), strict=True)
    found = {element: formula for element, formula in pairs if element in own.definitions}
    states = set(own.states)
    starts = name.partition("[")[0] in {x.partition("[")[0] for x in states} and not own.at_equilibrium
    used = names_in(*found.values())
    if moving := [x for x in used if x not in model.values or (x in states and not starts)]:
        raise KermackError(
            f"a change of {name} from the start is a formula in the fitted values, so it cannot use "
            f"{moving[0]}. For a change at some time, give change_at."
        )
    return found


def _other_model(fit: Drawable, model: Model) -> Alternative:
    require_model(model)
    fitted = {name: fit.model.values[name] for name in fit.model.structure.unknowns}
    if lacking := [x for x in fitted if x not in model.values]:
        raise KermackError(f"a scenario's model needs the fit's unknowns, but has no {listing(lacking)}")
    if extra := [x for x in model.structure.unknowns if x not in fitted]:
        warn(f"the fit did not estimate {listing(extra)}, so the scenario's model keeps its own value")
    held = [x for x, value in fitted.items() if model.overrides.get(x, value) != value]
    if held:
        warn(
            f"the scenario's model was given its own value of {listing(held)}, which is held there and does "
            "not follow the fit"
        )
    return Alternative(model.with_values({x: y for x, y in fitted.items() if x not in held}), frozenset(held))


def sound_draws(count: int, failures: Mapping[int, str], cautions: Mapping[int, str]) -> Any:
    """The numbers of the draws that did not fail. Those that did are counted in a warning."""
    cause = next(iter(failures.values()), "")
    if len(failures) > count / 2:
        raise KermackError(f"{len(failures):,} of {count:,} draws could not be run: {cause}")
    if failures:
        warn(f"{len(failures):,} of {count:,} draws could not be run, and are left out: {cause}")
    for message in list(cautions.values())[:1]:
        warn(f"in {len(cautions):,} of {count:,} draws: {message}")
    return np.setdiff1d(np.arange(count), list(failures))
