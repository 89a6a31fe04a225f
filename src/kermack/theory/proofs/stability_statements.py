"""The statements on the invariant region and on global stability."""

from dataclasses import replace
from functools import partial

from kermack.theory.findings import Findings
from kermack.theory.proofs.disease_free import likely_shares
from kermack.theory.proofs.global_stability import in_symbols, require_small
from kermack.theory.proofs.region import find_region
from kermack.theory.proofs.statement import Statement
from kermack.theory.proofs.wording import Wording, region_statement
from kermack.theory.unavailable import value_or_none

#: Without `prove`, a region that no other proof needs is sought in symbols up to this many compartments.
_MOST_IN_SYMBOLS = 8


def invariant_region(analysis: Findings) -> list[Statement]:
    """The region of the proof of global stability, if it has one of its own."""
    rational = analysis.derivation.rational
    require_small(rational)
    if (proof := value_or_none(lambda: analysis.stability_proof)) and proof.own_region:
        return [proof.own_region()]
    region = find_region(rational)
    large = len(rational.names) > _MOST_IN_SYMBOLS and not rational.prove
    if not large and (system := value_or_none(lambda: in_symbols(rational))):
        for shares in dict.fromkeys([(), likely_shares(system)]):
            words = Wording(rational, system, shares)
            general = value_or_none(partial(find_region, rational, words.granted))
            if general and len(general.bounds + general.walls) >= len(region.bounds + region.walls):
                return [region_statement(words, general)]
    found = region_statement(Wording(rational, rational.numeric), region)
    limit = [["A model of this size is tried for all values only with --prove."]] * large
    return [replace(found, argument=[*found.argument, *limit])]


def global_stability(analysis: Findings) -> list[Statement]:
    return analysis.stability_proof.statements()
