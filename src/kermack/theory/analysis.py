"""`analyze`: everything that the flows imply, with a reason for each thing that they do not."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np

from kermack.display import ShownInNotebook
from kermack.errors import warn
from kermack.model.contacts import warn_of_transposed
from kermack.model.expressions.expression import Expr
from kermack.model.expressions.latex import to_latex
from kermack.model.expressions.printing import to_text
from kermack.model.model import Model, require_model
from kermack.simulation.runtime.progress import ProgressBar
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.stability import Equilibrium
from kermack.theory.invasion.elasticities import elasticities
from kermack.theory.invasion.strains import (
    Strain,
    find_strains,
    invasion_numbers,
    strain_reproduction,
    survivors,
)
from kermack.theory.regimes import Regime, regime
from kermack.theory.remarks import remarks_on
from kermack.theory.symbolic.next_generation import NextGeneration, abbreviated
from kermack.theory.unavailable import UnavailableError, cached_result, value_or_none, within_range

if TYPE_CHECKING:
    from kermack.theory.symbolic.r0_formula import ClosedForms, Formula
    from kermack.theory.symbolic.routh_hurwitz import SymbolicSystem

T = TypeVar("T")


class _Finding(Generic[T]):
    """An attribute of `Analysis` that is worked out on first use, and is None if it is unavailable."""

    def __init__(self, compute: Callable[["Analysis"], T]) -> None:
        self._compute = compute

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, instance: None, owner: type) -> "_Finding[T]": ...
    @overload
    def __get__(self, instance: "Analysis", owner: type) -> T | None: ...
    def __get__(self, instance: "Analysis | None", owner: type) -> "T | _Finding[T] | None":
        if instance is None:
            return self
        value = None
        try:
            value = within_range(self._compute, instance)
        except UnavailableError as error:
            instance.reasons[self._name] = str(error)
        vars(instance)[self._name] = value
        return value


class Analysis(ShownInNotebook):
    """The theory of a model. Each attribute is worked out on first use, so a number never waits for a
    formula.

    An attribute that does not apply is None; `reasons` then holds the reason under its name.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.derivation = Derivation(model)
        self.reasons: dict[str, str] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """The findings travel. The derivation holds machine code, and is made again if it is needed."""
        found = {name: x for name, x in vars(self).items() if name in (*KEYS, "symbolic")}
        return Analysis, (self.model,), found | {"reasons": dict(self.reasons)}

    @cached_result
    def _closed_forms(self) -> "ClosedForms":
        from kermack.theory.symbolic.r0_formula import ClosedForms

        return ClosedForms(self.derivation)

    @cached_result
    def _R0_form(self) -> "Formula":
        return self._formula("R0")

    @cached_result
    def _R1_form(self) -> "Formula":
        return self._formula("R1")

    @property
    def R0_expression(self) -> Expr:
        return self._R0_form.expression

    @property
    def R1_expression(self) -> Expr:
        return self._R1_form.expression

    @property
    def local_formulas(self) -> list[str]:
        """The formulas that hold only near the model's values."""
        return [
            x for x in ("R0", "R1") if getattr(self, f"{x}_formula") and getattr(self, f"_{x}_form").local
        ]

    @cached_result
    def short_expressions(self) -> dict[str, Expr]:
        """R0 and R1 with their repeated parts named, and then those parts."""
        formulas = {
            x: getattr(self, f"{x}_expression") for x in ("R0", "R1") if getattr(self, f"{x}_formula")
        }
        return abbreviated(formulas or {"R0": self.R0_expression}, self.model.structure.families)

    @cached_result
    def _strains(self) -> list[Strain]:
        _ = self.derivation.R0
        return find_strains(self.derivation)

    @cached_result
    def _regime(self) -> Regime:
        return regime(self.derivation)

    infected = _Finding(lambda a: a.derivation.dynamics.named(a.derivation.infection.infected))
    new_infections = _Finding(lambda a: a.derivation.dynamics.flow_names(a.derivation.new))
    disease_free = _Finding(lambda a: a._disease_free())
    period = _Finding(lambda a: a._period())
    thresholds_at = _Finding(lambda a: a._moment())
    R0 = _Finding(lambda a: a.derivation.R0)
    R_at_start = _Finding(lambda a: a.derivation.R_at_start)
    R0_formula = _Finding(lambda a: to_text(a.R0_expression))
    R0_latex = _Finding(lambda a: to_latex(a.R0_expression))
    short_formulas = _Finding(lambda a: {name: to_text(x) for name, x in a.short_expressions.items()})
    next_generation: _Finding[NextGeneration] = _Finding(lambda a: a._next_generation())
    strains = _Finding(lambda a: a._strain_numbers())
    invasion_numbers = _Finding(lambda a: a._invasion_numbers())
    elasticities = _Finding(lambda a: elasticities(a.derivation))
    growth_rate = _Finding(lambda a: a.derivation.growth_rate)
    doubling_time = _Finding(lambda a: a.derivation.doubling_time)
    minor_outbreak_probability = _Finding(lambda a: a.derivation.minor_outbreak_probability)
    extinction_probabilities = _Finding(lambda a: a._extinction())
    mean_square_growth_rate = _Finding(lambda a: a.derivation.mean_square_growth_rate)
    herd_immunity_threshold = _Finding(lambda a: a.derivation.herd_immunity_threshold)
    final_size = _Finding(lambda a: a.derivation.final_size)
    attack_rates = _Finding(lambda a: a.derivation.final.attack_rates)
    R1 = _Finding(lambda a: a.derivation.R1)
    R1_formula = _Finding(lambda a: to_text(a.R1_expression))
    R1_latex = _Finding(lambda a: to_latex(a.R1_expression))
    R2 = _Finding(lambda a: a.derivation.R2)
    population_growth_rate = _Finding(lambda a: a.derivation.population_growth_rate)
    regime = _Finding(lambda a: a._regime.name)
    explanation = _Finding(lambda a: a._explanation())
    equilibria: _Finding[list[Equilibrium]] = _Finding(lambda a: list(a.derivation.equilibria.found))
    #: The Jacobian, characteristic polynomial and Routh-Hurwitz conditions of a small model. Not in
    #: `to_dict`.
    symbolic = _Finding(lambda a: a._symbolic())

    def _period(self) -> float:
        if self.derivation.period is None:
            raise UnavailableError("nothing in the model recurs")
        return self.derivation.period

    def _moment(self) -> float:
        if not self.derivation.held_at_start:
            raise UnavailableError("the thresholds hold at all times")
        return self.model.start_time

    def _formula(self, quantity: str) -> "Formula":
        getattr(self.derivation, quantity)  # without the number, SymPy is not even imported
        if self.period is not None:
            raise UnavailableError("a periodic system has no closed form")
        return self._closed_forms.formula(quantity)

    def _next_generation(self) -> NextGeneration:
        _ = self.derivation.R0
        return self._closed_forms.next_generation(value_or_none(lambda: self._R0_form))

    def _strain_numbers(self) -> list[dict[str, Any]]:
        named = self.derivation.dynamics.named
        return [
            {"infected": named(x.members), "R0": strain_reproduction(self.derivation, x)}
            for x in self._strains
        ]

    def _invasion_numbers(self) -> list[dict[str, Any]]:
        named = self.derivation.dynamics.named
        return [
            {"invader": named(strain.members), "resident": named(resident), "value": value}
            for strain, resident, value in invasion_numbers(self.derivation, self._strains)
        ]

    def _symbolic(self) -> "SymbolicSystem":
        from kermack.theory.symbolic.routh_hurwitz import symbolic_system

        return symbolic_system(self.derivation)

    def _explanation(self) -> str:
        name, sentence = self._regime
        if name in ("critical", "outgrown") and any(
            x.kind == "endemic" and x.stable for x in self.equilibria or ()
        ):
            return (
                f"{sentence[:-1]}; but a stable endemic equilibrium exists "
                f"too, and an established disease may stay."
            )
        lasting = name.startswith("endemic") or name == "bistable"
        which = value_or_none(lambda: survivors(self.derivation, self._strains)) if lasting else ""
        return f"{sentence} {which}" if which else sentence

    def _disease_free(self) -> dict[str, Any]:
        derivation = self.derivation
        free, dynamics = derivation.free, derivation.dynamics
        if free.growth:
            form, state = "ray", free.state / free.state[dynamics.core].sum()
        elif derivation.period is not None:
            orbit = derivation.floquet.orbit
            form, state = (
                "steady under the seasons" if orbit.steady else "periodic",
                orbit.at(np.array([self.model.start_time]))[0][0],
            )
        elif dynamics.variation.switching:
            form, state = "common to all environments", free.state
        elif derivation.is_large:
            closed = not (dynamics.network.entering(dynamics.core) & (dynamics.rates(free.state) != 0)).any()
            form, state = "conserved" if closed else "isolated", free.state
        else:
            family = derivation.free_equilibrium.family
            form = "family" if family else "conserved" if len(derivation.balance.laws) else "isolated"
            form, state = "family" if derivation.balance.population is not None else form, free.state
        shown = dynamics.core | ((dynamics.field(free.state) == 0) & (not free.growth))
        return {
            "form": form,
            "state": dynamics.by_name(shown, state),
            "growth_rate": free.growth,
        }

    def _extinction(self) -> dict[str, float]:
        carried = dict(zip(self.derivation.invasion.names, self.derivation.extinction.tolist(), strict=True))
        return {name: carried.get(name, carried.get(f"{name}#1", 1.0)) for name in self.infected or ()}

    @property
    def remarks(self) -> list[str]:
        """What a reader should know about the results that are there."""
        return remarks_on(self)

    @property
    def notes(self) -> list[str]:
        """The remarks, and why each missing result is missing."""
        missing: dict[str, list[str]] = {}
        for key in KEYS:
            if getattr(self, key) is None:
                missing.setdefault(self.reasons[key], []).append(key)
        return [
            *self.remarks,
            *(f"{', '.join(keys)}: {reason.rstrip('.')}." for reason, keys in missing.items()),
        ]

    def to_dict(self) -> dict[str, Any]:
        """Every result, in types that JSON holds."""
        results = {}
        with ProgressBar("Analysing", None) as bar:
            for key in KEYS:
                results[key] = getattr(self, key)
                if bar.due:
                    bar.update(len(results) / len(KEYS))
        if self.next_generation is not None:
            results["next_generation"] = self.next_generation.to_dict()
        if self.equilibria is not None:
            results["equilibria"] = [equilibrium.to_dict() for equilibrium in self.equilibria]
        return {"title": self.model.title, "time_unit": self.model.time_unit, **results, "notes": self.notes}

    def __repr__(self) -> str:
        shown = ("R0", "growth_rate", "minor_outbreak_probability", "R1", "R2")
        numbers = [f"{key}={getattr(self, key):.6g}" for key in shown if getattr(self, key) is not None]
        return f"<Analysis of {self.model.title!r}: {', '.join([*numbers, f'regime={self.regime!r}'])}>"


KEYS = tuple(
    name for name, member in vars(Analysis).items() if isinstance(member, _Finding) and name != "symbolic"
)


def analyze(model: Model) -> Analysis:
    """Derive thresholds, outbreak odds, equilibria and the regime from a model's flows."""
    require_model(model)
    warn_of_transposed(model)
    analysis = Analysis(model)
    infection = value_or_none(lambda: analysis.derivation.infection)
    if infection is not None and infection.doubt:
        warn(f"{infection.doubt}.")
    return analysis
