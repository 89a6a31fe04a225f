"""What an SBML model says, with every species as an amount."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from kermack.errors import KermackError, warn
from kermack.formats.sbml.document import unsupported
from kermack.formats.sbml.formulas import Formulas, literal, with_sizes_gathered
from kermack.model.expressions.expression import ONE, TIME, ZERO, Expr, number, symbol, total


@dataclass
class Quantity:
    #: "species", "size", "parameter", "stoichiometry" or "reaction".
    role: str
    description: str = ""
    start: Expr | None = None
    rule: Expr | None = None
    rate: Expr | None = None
    #: For a species that formulas see as a concentration, its compartment.
    size: Expr = ONE
    #: For a species, whether reactions change it, and by what factor.
    free: bool = False
    factor: Expr = ONE


@dataclass
class Reaction:
    reversible: bool
    #: The free species on each side, with their stoichiometries.
    reactants: dict[str, Expr] = field(default_factory=dict)
    products: dict[str, Expr] = field(default_factory=dict)


class Network:
    """Quantities and reactions, by their names in the language. A reaction is a quantity too: its rate."""

    def __init__(self, model: Any, clock: str = "") -> None:
        """`clock` is a parameter that stands for the time of a run which does not start at 0."""
        self.quantities: dict[str, Quantity] = {}
        self.reactions: dict[str, Reaction] = {}
        #: The name of each SBML id.
        self.names: dict[str, str] = {}
        self.first = _clock_start(model, clock)
        self._clock = clock if self.first else ""
        self._meanings: dict[str, Expr] = {self._clock: TIME}
        self._sizes: set[Expr] = set()
        self._wanted_rates: dict[Expr, str] = {}
        parts = [x for x in _named_parts(model) if x[1].getId() != self._clock]
        self._taken = {"t", *(part.getId() for _, part in parts)}
        self._formulas = Formulas(model, self._meanings, TIME - self.first, self._rate_of)
        for role, part in parts:
            self._declare(role, part)
        for species in model.getListOfSpecies():
            self._place(species, model)
        self._read_rules(model)
        local_ids = Counter(x.getId() for r in model.getListOfReactions() for x in _local_parameters(r))
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction, local_ids)
        #: For each species, the reactions that change it and by how much.
        self.changes: dict[str, dict[str, Expr]] = {}
        for label, reaction in self.reactions.items():
            for name in reaction.reactants | reaction.products:
                change = reaction.products.get(name, ZERO) - reaction.reactants.get(name, ZERO)
                self.changes.setdefault(name, {})[label] = change
                if self.quantities[name].rule or self.quantities[name].rate:
                    raise KermackError(f"both a rule and reaction {label} change the species {name}")

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def formula(self, math: Any, times: Expr = ONE, bound: Mapping[str, Expr] | None = None) -> Expr:
        return with_sizes_gathered(self._formulas.read(math, bound) * times, self._sizes)

    def target(self, identifier: str) -> str:
        """The name of what a rule or an assignment sets."""
        name = self.names.get(identifier)
        if name is None or self.quantities[name].role == "reaction":
            raise KermackError(f"the model sets {identifier!r:.80}, which is not a quantity that it defines")
        return name

    def _declare(self, role: str, part: Any) -> None:
        identifier = name = part.getId()
        if identifier in self.names or not identifier:
            raise KermackError(f"every id must be given and unique, but '{identifier}' is not")
        if identifier == "t":
            name = self.fresh("t")
            warn(f"t is the time in Kermack, so the SBML {role} 't' is called {name}")
        self.names[identifier], self._meanings[identifier] = name, symbol(name)
        quantity = self.quantities[name] = Quantity(role, _description(part))
        if role == "size":
            self._sizes.add(symbol(name))
            quantity.start = literal(part.getSize()) if part.isSetSize() else None
        elif role == "parameter" and part.isSetValue():
            quantity.start = literal(part.getValue())
        elif role == "stoichiometry":
            quantity.start = _stoichiometry(part)

    def _place(self, species: Any, model: Any) -> None:
        name, home = self.names[species.getId()], model.getCompartment(species.getCompartment())
        if home is None:
            raise KermackError(f"the species {name} is in a compartment that the model does not define")
        quantity, size = self.quantities[name], symbol(self.names[home.getId()])
        if not species.getHasOnlySubstanceUnits() and home.getSpatialDimensionsAsDouble() != 0:
            quantity.size = size
            self._meanings[species.getId()] = symbol(name) / size
        if species.isSetInitialAmount():
            quantity.start = literal(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            quantity.start = literal(species.getInitialConcentration()) * size
        quantity.free = not (species.getBoundaryCondition() or species.getConstant())
        if factor := species.getConversionFactor() or model.getConversionFactor():
            quantity.factor = symbol(self.target(factor))

    def _read_rules(self, model: Any) -> None:
        # An element without a formula has no effect.
        started: set[str] = set()
        for assignment in (x for x in model.getListOfInitialAssignments() if x.isSetMath()):
            name = self.target(assignment.getSymbol())
            if name in started:
                raise KermackError(f"{name} has two initial assignments")
            started.add(name)
            self.quantities[name].start = self.formula(assignment.getMath(), self.quantities[name].size)
        for rule in (x for x in model.getListOfRules() if x.isSetMath()):
            if rule.isAlgebraic():
                raise unsupported("algebraic rules", "Solve the rule for one quantity: an assignment rule.")
            if self._clock and rule.getVariable() == self._clock:
                continue
            quantity = self.quantities[name := self.target(rule.getVariable())]
            if quantity.rule or quantity.rate or (name in started and not rule.isRate()):
                raise KermackError(f"{name} is set by two rules, or by a rule and an initial assignment")
            setattr(
                quantity, "rate" if rule.isRate() else "rule", self.formula(rule.getMath(), quantity.size)
            )
        for name, quantity in self.quantities.items():
            # The rule gives the change of a concentration, and the amount grows with the compartment too.
            if quantity.rate and quantity.size is not ONE and (growth := self._growth(quantity)):
                quantity.rate += symbol(name) / quantity.size * growth

    def _growth(self, species: Quantity) -> Expr | None:
        home = self.quantities[species.size.name]
        if home.rule and home.rule.op != "number":
            raise unsupported(
                f"the rate of change of a concentration in {species.size.name}, a compartment whose size "
                "follows an assignment rule",
                "Give the compartment a rate rule or an initial assignment.",
            )
        return home.rate

    def _read_reaction(self, reaction: Any, local_ids: Mapping[str, int]) -> None:
        label, law = self.names[reaction.getId()], reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"fast reactions, such as {label}", "Give it a large rate constant instead.")
        if law is None or not law.isSetMath():
            raise KermackError(f"the reaction {label} has no kinetic law, so its rate is unknown")
        bound = {}
        for local in _local_parameters(reaction):
            alone = local_ids[local.getId()] == 1 and local.getId() not in self._taken
            name = self.fresh(local.getId() if alone else f"{label}_{local.getId()}")
            start = literal(local.getValue()) if local.isSetValue() else None
            self.quantities[name] = Quantity("parameter", _description(local) or f"in {label}", start)
            bound[local.getId()] = symbol(name)
        self.quantities[label].rule = self.formula(law.getMath(), bound=bound)
        found = self.reactions[label] = Reaction(reaction.getReversible())
        sides = (
            (reaction.getListOfReactants(), found.reactants),
            (reaction.getListOfProducts(), found.products),
        )
        for references, side in sides:
            for reference in references:
                name = self.names.get(reference.getSpecies(), "")
                if not name or self.quantities[name].role != "species":
                    raise KermackError(
                        f"reaction {label} uses the unknown species '{reference.getSpecies()}'"
                    )
                if self.quantities[name].free:
                    side[name] = side.get(name, ZERO) + self._count(reference, label)

    def _count(self, reference: Any, label: str) -> Expr:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.formula(reference.getStoichiometryMath().getMath())
        if reference.getLevel() > 2 and reference.isSetId():
            return symbol(self.names[reference.getId()])
        if (count := _stoichiometry(reference)) is None:
            raise KermackError(f"{reference.getSpecies()} has no stoichiometry in the reaction {label}")
        return count

    def net_rate(self, name: str) -> Expr:
        """How fast the reactions change the amount of a species."""
        terms = (
            -(-change * symbol(x)) if change.value < 0 or change.op == "neg" else change * symbol(x)
            for x, change in self.changes.get(name, {}).items()
        )
        return self.quantities[name].factor * total(terms)

    def _rate_of(self, seen: Expr) -> Expr:
        """`rateOf` is a name at first, since the rules and reactions may not all have been read."""
        if seen is TIME or seen not in self._meanings.values():
            if seen.name in self.quantities or seen.op == "number":
                return ZERO  # a local parameter
            raise unsupported("rateOf applied to a formula")
        if seen not in self._wanted_rates:
            self._wanted_rates[seen] = self.fresh(f"rate_of_{seen.name or seen.args[0].name}")
        return symbol(self._wanted_rates[seen])

    def define_rates(self) -> None:
        """Give each `rateOf` its formula, once all formulas have been read."""
        for seen, label in self._wanted_rates.items():
            quantity = self.quantities[name := seen.name or seen.args[0].name]
            if quantity.rule:
                raise unsupported(f"rateOf applied to {name}, which has an assignment rule")
            rate = quantity.rate or self.net_rate(name)
            if quantity.size is not ONE:
                rate = (rate - seen * (self._growth(quantity) or ZERO)) / quantity.size
            self.quantities[label] = Quantity("parameter", rule=rate)


def _named_parts(model: Any) -> Iterator[tuple[str, Any]]:
    yield from (("species", x) for x in model.getListOfSpecies())
    yield from (("size", x) for x in model.getListOfCompartments())
    yield from (("parameter", x) for x in model.getListOfParameters())
    for reaction in model.getListOfReactions():
        yield "reaction", reaction
        references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        yield from (("stoichiometry", x) for x in references if x.isSetId() and x.getLevel() > 2)


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [] if law is None else [*map(law.getParameter, range(law.getNumParameters()))]


def _stoichiometry(reference: Any) -> Expr | None:
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        return None
    return literal(reference.getStoichiometry()) / number(reference.getDenominator())


def _description(part: Any) -> str:
    name = str(part.getName())
    return "" if name.replace("_", " ") == part.getId().replace("_", " ") else name


def _clock_start(model: Any, clock: str) -> float:
    """The number in the rule `clock = time + number`, or 0 if there is no such rule."""
    rule = model.getAssignmentRule(clock) if clock else None
    if rule is None or not rule.isSetMath():
        return 0.0
    formula = Formulas(model, {}, TIME, lambda _: ZERO).read(rule.getMath())
    return formula.args[1].value if len(formula.args) == 2 and formula is TIME + formula.args[1] else 0.0
