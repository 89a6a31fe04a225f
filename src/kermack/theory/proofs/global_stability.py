"""The finding `global_stability`: which equilibrium is proved to attract everything, and by what function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kermack.theory.algebra.limits import LIFT, over_budget
from kermack.theory.algebra.ratio import exact
from kermack.theory.algebra.rational_system import Polynomials, RationalSystem
from kermack.theory.derivation import BORDER, Derivation
from kermack.theory.proofs.checker import attracts_domain
from kermack.theory.proofs.disease_free import find_free
from kermack.theory.proofs.facts import Facts
from kermack.theory.proofs.region import find_region
from kermack.theory.proofs.statement import Math, Statement
from kermack.theory.proofs.wording import Wording, free_statement, region_statement
from kermack.theory.unavailable import UnavailableError, value_or_none

#: Without `prove`, and with it.
MOST_STATES, MOST_SYMBOLS = (16, 200), (36, 400)


@dataclass(frozen=True)
class GlobalStability:
    equilibrium: str
    #: In the model's names, and in counts.
    function: str
    region: str
    scope: str
    #: Makes the theorem with its proof.
    statements: Callable[[], list[Statement]]
    certificate: object = None
    #: Makes the statement on the invariant region, if the proof has found one.
    own_region: Callable[[], Statement] | None = None
    #: The conditions of the theorem that the model's own start breaks.
    unmet: Sequence[Math] = ()

    def to_dict(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in ("equilibrium", "function", "region", "scope")}


def prove_global_stability(derivation: Derivation) -> GlobalStability:
    rational = derivation.rational
    require_small(rational)
    _ = derivation.infection
    # Where infection arrives from outside, there is no threshold but there may be an endemic state.
    threshold = value_or_none(lambda: derivation.R1 if rational.population else derivation.R0)
    if threshold is not None and threshold <= 1 + BORDER:
        try:
            _require_no_endemic(derivation)
            return _disease_free(rational)
        except UnavailableError:
            if threshold < 1 - BORDER:
                raise
    return _endemic(derivation, threshold is not None)


def _require_no_endemic(derivation: Derivation) -> None:
    """One outside the invariant region, such as a fraction above 1, does not stand in the way."""
    rational, listed = derivation.rational, value_or_none(lambda: derivation.all_equilibria)
    if listed is None or not listed.endemic_count:
        return
    facts, region = Facts(rational.numeric), value_or_none(lambda: find_region(rational))
    for point in (x for face, found in listed.faces.items() if listed.is_endemic(face) for x in found.points):
        state = [exact(point.get(k, 0.0)) for k in range(len(rational.names))]
        if all(facts.present(x, state) >= 0 for x in (region.walls if region else facts.states)):
            raise UnavailableError(
                "there is another equilibrium, with infection, so the disease-free one does not attract "
                "every solution"
            )


def _endemic(derivation: Derivation, has_threshold: bool) -> GlobalStability:
    """The region is open, so equilibria with an empty compartment are outside it."""
    rational, core = derivation.rational, derivation.dynamics.core
    endemic = [x for x in derivation.equilibria.found if x.kind == "endemic" and x.vector[core].min() >= 0]
    inner = [x for x in endemic if x.vector[core].all()]
    if not inner:
        raise UnavailableError("no endemic equilibrium was found at which every compartment is occupied")
    if len(inner) > 1 or inner[0].family or any(x.stable for x in endemic if x is not inner[0]):
        raise UnavailableError(
            "there is another equilibrium, so no single endemic one attracts every solution"
        )
    if inner[0].stable is False:
        raise UnavailableError("the endemic equilibrium is not even locally stable")
    from kermack.theory.proofs.endemic.search import find_proofs
    from kermack.theory.proofs.endemic.wording import EndemicWording

    proofs = find_proofs(rational, bool(value_or_none(lambda: in_symbols(rational))))
    words = EndemicWording(rational, proofs, has_threshold)
    return GlobalStability(
        "endemic",
        words.function_text,
        words.region_text,
        words.scope,
        lambda: [words.statement()],
        proofs,
        unmet=words.unmet,
    )


def require_small(rational: RationalSystem) -> None:
    if len(rational.names) > MOST_STATES[rational.prove]:
        raise over_budget(f"{len(rational.names)} compartments are too many", rational.prove)


def in_symbols(rational: RationalSystem) -> Polynomials:
    """The equations in their parameters, if a proof for all values is to be tried."""
    system = rational.symbolic
    if not system.values or min(system.values) < 0:
        raise UnavailableError("the parameters are not all positive")
    if len(system.symbols) > MOST_SYMBOLS[rational.prove]:
        raise over_budget("there are too many parameters", rational.prove)
    return system


def _disease_free(rational: RationalSystem) -> GlobalStability:
    system, limit = rational.numeric, ""
    certificate = find_free(rational, system)
    try:
        general = in_symbols(rational)
        system, certificate = general, find_free(rational, general)
    except UnavailableError as error:
        if LIFT in str(error):
            limit = " (the proof in symbols is too large without --prove)"
    words = Wording(rational, system, certificate.shares)
    return GlobalStability(
        "disease-free",
        words.in_counts(words.linear(certificate.descent.function)),
        words.region_text(certificate.region),
        words.scope + limit,
        lambda: [free_statement(words, certificate)],
        certificate,
        lambda: region_statement(words, certificate.region, certificate),
        words.unmet(certificate.region, bounds=not attracts_domain(words.granted, certificate.region)),
    )
