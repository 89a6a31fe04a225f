"""Every finding of an analysis, in the order in which they are reported."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.arrays import Mask
from kermack.model.expressions.expression import Expr, names_in, number, substitute, symbol
from kermack.model.expressions.latex import to_latex
from kermack.model.expressions.printing import to_text
from kermack.model.model import Model
from kermack.theory.continuation.threshold_finding import ThresholdBifurcation
from kermack.theory.derivation import Derivation
from kermack.theory.equilibria.stability import Equilibrium
from kermack.theory.finding import Finding, Unit, headline
from kermack.theory.invasion.elasticities import elasticities
from kermack.theory.invasion.strains import (
    Strain,
    find_strains,
    invasion_numbers,
    strain_reproduction,
    survivors,
)
from kermack.theory.numerics.graphs import dense, some
from kermack.theory.regimes import Regime, regime
from kermack.theory.symbolic.next_generation import NextGeneration, abbreviated
from kermack.theory.unavailable import Reason, UnavailableError, cached_result, value_or_none

if TYPE_CHECKING:
    from kermack.theory.algebra.endemic_forms import EndemicForms
    from kermack.theory.proofs.global_stability import GlobalStability
    from kermack.theory.symbolic.r0_formula import ClosedForms, Formula
    from kermack.theory.symbolic.routh_hurwitz import SymbolicSystem


class Findings:
    def __init__(self, model: Model, derivation: Derivation | None = None) -> None:
        self.model = model
        self.derivation = derivation or Derivation(model)
        self.reasons: dict[str, str] = {}
        self.reason_codes: dict[str, Reason] = {}

    @Finding
    def infected(self) -> list[str]:
        """The infected compartments."""
        return self.derivation.dynamics.named(self.derivation.infection.infected)

    @Finding
    def new_infections(self) -> list[str]:
        """The flows that count as new infections."""
        return self.derivation.dynamics.flow_names(self.derivation.new)

    @Finding
    def disease_free(self) -> dict[str, Any]:
        """The state that is invaded: its `form`, its `state` and its own `growth_rate`."""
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
        elif dynamics.delay_noise.switching:
            form, state = "common to all environments", free.state
        elif derivation.is_large:
            closed = not (dynamics.network.entering(dynamics.core) & (dynamics.rates(free.state) != 0)).any()
            form, state = "conserved" if closed else "isolated", free.state
        else:
            family = derivation.free_equilibrium.family
            form = "family" if family else "conserved" if len(derivation.equations.laws) else "isolated"
            form, state = "family" if derivation.equations.population is not None else form, free.state
        shown = dynamics.core | ((dynamics.field(free.state) == 0) & (not free.growth))
        return {
            "form": form,
            "state": dynamics.by_name(shown, state),
            "growth_rate": free.growth,
        }

    @Finding
    def period(self) -> float:
        """The period of the rates and events that recur."""
        if self.derivation.period is None:
            raise UnavailableError("nothing in the model recurs")
        return self.derivation.period

    @Finding
    def thresholds_at(self) -> float:
        """The moment that the results describe, in a model that changes without recurring."""
        if not self.derivation.held_at_start:
            raise UnavailableError("the thresholds hold at all times")
        return self.model.start_time

    @headline(Unit.REPRODUCTION_NUMBER, "R0", "new cases from one case, without the disease present")
    def R0(self) -> float:
        """The basic reproduction number: the spectral radius of the next-generation matrix."""
        return self.derivation.R0

    @Finding
    def R_at_start(self) -> float:
        """The reproduction number in the starting population, before it has settled."""
        return self.derivation.R_at_start

    @Finding
    def R0_formula(self) -> str:
        """R0 in closed form, in the model's syntax."""
        return to_text(self.R0_expression)

    @Finding
    def R0_latex(self) -> str:
        """R0 in closed form, as LaTeX."""
        return to_latex(self.R0_expression)

    @Finding
    def short_formulas(self) -> dict[str, str]:
        """R0 and R1 with their repeated parts named k1, k2 and so on, and then those parts."""
        return {name: to_text(x) for name, x in self.short_expressions.items()}

    @Finding
    def next_generation(self) -> NextGeneration:
        """F and V as formulas, and R0's share by route."""
        _ = self.derivation.R0
        return self._closed_forms.next_generation(value_or_none(lambda: self._R0_form))

    @Finding
    def strains(self) -> list[dict[str, Any]]:
        """For each strain or disease, its `infected` and its `R0`."""
        named = self.derivation.dynamics.named
        return [
            {"infected": named(x.members), "R0": strain_reproduction(self.derivation, x)}
            for x in self._strains
        ]

    @Finding
    def invasion_numbers(self) -> list[dict[str, Any]]:
        """For each `invader` and `resident`, a `value`. Above 1, the one can invade the other."""
        named = self.derivation.dynamics.named
        return [
            {"invader": named(strain.members), "resident": named(resident), "value": value}
            for strain, resident, value in invasion_numbers(self.derivation, self._strains)
        ]

    @Finding
    def elasticities(self) -> dict[str, float | None]:
        """d log R0 / d log p for each parameter p."""
        return elasticities(self.derivation)

    @headline(Unit.RATE, "Growth rate", "of the number infected, early on")
    def growth_rate(self) -> float:
        """The exponential growth rate of a few cases: the Malthusian parameter."""
        return self.derivation.growth_rate

    @headline(Unit.DURATION, "Doubling time", "early on")
    def doubling_time(self) -> float:
        """The time in which a few cases double."""
        return self.derivation.doubling_time

    @headline(Unit.SHARE, "Minor outbreak", "chance that the starting cases lead to nothing large")
    def minor_outbreak_probability(self) -> float:
        """The chance that the lines of all who are infected at the start die out."""
        return self.derivation.minor_outbreak_probability

    @Finding
    def extinction_probabilities(self) -> dict[str, float]:
        """For one individual of each infected class, the chance that its line dies out."""
        carried = dict(zip(self.derivation.invasion.names, self.derivation.extinction.tolist(), strict=True))
        return {name: carried.get(name, carried.get(f"{name}#1", 1.0)) for name in self.infected or ()}

    @headline(Unit.RATE, "Mean-square growth", "of the infected under noise; negative is stable")
    def mean_square_growth_rate(self) -> float:
        """Under declared noise, the growth rate of the second moment of the infected."""
        return self.derivation.mean_square_growth_rate

    @headline(Unit.SHARE, "Herd immunity", "share of the susceptible to make immune")
    def herd_immunity_threshold(self) -> float:
        """1 - 1 / R0, where new infections are in proportion to the susceptible."""
        return self.derivation.herd_immunity_threshold

    @headline(Unit.SHARE, "Final size", "infections over the whole wave, per person at risk")
    def final_size(self) -> float:
        """The infections of a single wave, for each person at risk."""
        return self.derivation.final_size

    @Finding
    def attack_rates(self) -> dict[str, float]:
        """The final size in each susceptible class."""
        return self.derivation.final.attack_rates

    @headline(Unit.REPRODUCTION_NUMBER, "R1", "above 1, the infected fraction grows")
    def R1(self) -> float:
        """In a growing population, the threshold for the infected fraction."""
        return self.derivation.R1

    @Finding
    def R1_formula(self) -> str:
        """R1 in closed form, in the model's syntax."""
        return to_text(self.R1_expression)

    @Finding
    def R1_latex(self) -> str:
        """R1 in closed form, as LaTeX."""
        return to_latex(self.R1_expression)

    @headline(Unit.REPRODUCTION_NUMBER, "R2", "births over deaths at the endemic fractions")
    def R2(self) -> float:
        """In a growing population, births over deaths at the endemic fractions."""
        return self.derivation.R2

    @headline(Unit.RATE, "Population growth", "in the long run, with the disease")
    def population_growth_rate(self) -> float:
        """The growth rate of the population in the long run, with the disease."""
        return self.derivation.population_growth_rate

    @Finding
    def regime(self) -> str:
        """The outcome in a word, such as "dies-out", "outbreak", "endemic" or "bistable"."""
        return self._regime.name

    @Finding
    def explanation(self) -> str:
        """The outcome in a sentence or two."""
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

    @Finding
    def equilibria(self) -> list[Equilibrium]:
        """The equilibria that were found, with their stability."""
        return list(self.derivation.equilibria.found)

    @Finding
    def equilibria_complete(self) -> bool:
        """True if it is proved that there are no others, and False if it is that there is a continuum."""
        equilibria = self.derivation.equilibria
        if equilibria.complete is None:
            raise UnavailableError(equilibria.reason)
        return equilibria.complete

    @Finding
    def endemic_polynomial(self) -> list[dict[str, Any]]:
        """For each branch of endemic states, a `polynomial` in one `variable`, and the `roots` that count."""
        return self.endemic_forms.polynomials()

    @Finding
    def endemic_formulas(self) -> list[dict[str, str]]:
        """For each endemic state that has one, the closed form of each compartment."""
        return self.endemic_forms.formulas()

    @cached_result
    def endemic_forms(self) -> "EndemicForms":
        """The polynomials and closed forms, before they are printed."""
        if self.equilibria_complete is None:
            raise UnavailableError(self.reasons["equilibria_complete"])
        from kermack.theory.algebra.endemic_forms import EndemicForms

        name = "R0" if self.derivation.fractions_of is None else "R1"

        def threshold() -> Expr:
            form = self._R0_form if name == "R0" else self._R1_form
            others = set(names_in(form.expression)).difference(self.model.parameters)
            return substitute([form.expression], {symbol(x): number(form.values[x]) for x in others})[0]

        return EndemicForms(self.derivation.all_equilibria, value_or_none(self._infectious), name, threshold)

    @Finding
    def global_stability(self) -> dict[str, str]:
        """The `equilibrium` that is proved to attract a `region`, its Lyapunov `function`, and the
        `scope`."""
        return self.stability_proof.to_dict()

    @cached_result
    def stability_proof(self) -> "GlobalStability":
        try:
            _ = self.derivation.rational
            from kermack.theory.proofs.global_stability import prove_global_stability

            return prove_global_stability(self.derivation)
        except UnavailableError as error:
            raise UnavailableError(f"not proved: {error}") from None

    @Finding
    def threshold_bifurcation(self) -> dict[str, Any]:
        """The `direction` at R0 = 1 as `parameter` varies, with the coefficients `a` and `b`."""
        return self._threshold.to_dict()

    @cached_result
    def _threshold(self) -> ThresholdBifurcation:
        return ThresholdBifurcation(self.derivation)

    @Finding
    def symbolic(self) -> "SymbolicSystem":
        """The Jacobian and the Routh-Hurwitz conditions of a small model. `to_dict` leaves them out."""
        from kermack.theory.symbolic.routh_hurwitz import symbolic_system

        return symbolic_system(self.derivation)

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
        """R0 in closed form, before it is printed."""
        return self._R0_form.expression

    @property
    def R1_expression(self) -> Expr:
        """The same for R1."""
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

    def _infectious(self) -> Mask:
        """The compartments whose members cause new infections, or feed a reservoir that does."""
        derivation = self.derivation
        dynamics, infection = derivation.dynamics, derivation.infection
        causes = derivation.new | infection.shedding
        slopes = dense(dynamics.slopes(dynamics.samples[0], np.ones_like(dynamics.core)))
        return some(slopes[causes] > 0, 0) & infection.infected & ~infection.reservoir

    @cached_result
    def _strains(self) -> list[Strain]:
        _ = self.derivation.R0
        return find_strains(self.derivation)

    @cached_result
    def _regime(self) -> Regime:
        return regime(self.derivation)

    def _formula(self, quantity: str) -> "Formula":
        getattr(self.derivation, quantity)  # without the number, SymPy is not even imported
        if self.period is not None:
            raise UnavailableError("a periodic system has no closed form")
        return self._closed_forms.formula(quantity)


KEYS = tuple(name for name, x in vars(Findings).items() if isinstance(x, Finding) and name != "symbolic")
HEADLINES = {name: x.headline for name in KEYS if (x := getattr(Findings, name)).headline}
