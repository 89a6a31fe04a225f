"""The finding `global_stability`: which equilibrium is proved to attract everything, and by what function."""

from collections.abc import Callable
from dataclasses import dataclass

from kermack.theory.algebra.rational_system import LIFT, Polynomials, RationalSystem, over_budget
from kermack.theory.derivation import BORDER, Derivation
from kermack.theory.proofs.disease_free import find_free
from kermack.theory.proofs.statement import Statement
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

    def to_dict(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in ("equilibrium", "function", "region", "scope")}


def prove_global_stability(derivation: Derivation) -> GlobalStability:
    try:
        rational = derivation.rational
        require_small(rational)
        threshold = derivation.R1 if rational.population else derivation.R0
        if threshold <= 1 + BORDER:
            try:
                return _disease_free(rational)
            except UnavailableError:
                if threshold < 1 - BORDER:
                    raise
        return _endemic(derivation)
    except UnavailableError as error:
        raise UnavailableError(f"not proved: {error}") from None


def _endemic(derivation: Derivation) -> GlobalStability:
    rational = derivation.rational
    endemic = [x for x in derivation.equilibria.found if x.kind == "endemic"]
    if len(endemic) != 1 or endemic[0].family:
        raise UnavailableError("there is no single endemic equilibrium")
    if endemic[0].stable is False:
        raise UnavailableError("the endemic equilibrium is not even locally stable")
    # SciPy's optimisers are slow to import, and only this search needs them.
    from kermack.theory.proofs.endemic.search import find_proofs
    from kermack.theory.proofs.endemic.wording import EndemicWording

    proofs = find_proofs(rational, bool(value_or_none(lambda: in_symbols(rational))))
    words = EndemicWording(rational, proofs)
    return GlobalStability(
        "endemic", words.function_text, words.region_text, words.scope, lambda: [words.statement()], proofs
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
    )
