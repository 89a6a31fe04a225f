"""Everything that an analysis states with an argument, in the order of a paper."""

from collections.abc import Callable

from kermack.theory.findings import Findings
from kermack.theory.proofs.statement import Statement
from kermack.theory.unavailable import UnavailableError, value_or_none, within_range


def _threshold_bifurcation(analysis: Findings) -> list[Statement]:
    return [analysis._threshold.statement()]


def _providers(analysis: Findings) -> list[Callable[[Findings], list[Statement]]]:
    """Exact algebra is imported only for a model that it covers."""
    if value_or_none(lambda: analysis.derivation.rational) is None:
        return [_threshold_bifurcation]
    from kermack.theory.algebra.equilibrium_statements import equilibrium_statements
    from kermack.theory.proofs.stability_statements import global_stability, invariant_region

    return [invariant_region, equilibrium_statements, _threshold_bifurcation, global_stability]


def statements_of(analysis: Findings) -> list[Statement]:
    """A provider with nothing to state may raise `UnavailableError`; its finding keeps the reason."""
    found = []
    for provider in _providers(analysis):
        try:
            found += within_range(provider, analysis)
        except UnavailableError:
            continue
    return found
