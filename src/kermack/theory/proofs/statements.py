"""Everything that an analysis states with an argument, in the order of a paper."""

from collections.abc import Callable

from kermack.theory.algebra.equilibrium_statements import equilibrium_statements
from kermack.theory.findings import Findings
from kermack.theory.proofs.stability_statements import global_stability, invariant_region
from kermack.theory.proofs.statement import Statement
from kermack.theory.unavailable import UnavailableError, within_range

PROVIDERS: tuple[Callable[[Findings], list[Statement]], ...] = (
    invariant_region,
    equilibrium_statements,
    # The bifurcation at the threshold
    lambda analysis: [analysis._threshold.statement()],
    global_stability,
)


def statements_of(analysis: Findings) -> list[Statement]:
    """A provider with nothing to state may raise `UnavailableError`; its finding keeps the reason."""
    found = []
    for provider in PROVIDERS:
        try:
            found += within_range(provider, analysis)
        except UnavailableError:
            continue
    return found
