"""The papers on growing populations conjecture that the endemic fractions are unique. Here it is proved at
the values of a figure, from the complete list of equilibria."""

import kermack
from kermack.model.model import Model
from kermack.papers.checks import PaperCheck, claim
from kermack.papers.paper import needed

_WORDS = ("none", "unique")


def uniqueness(model: Model, lead: str = "") -> PaperCheck:
    """There is to be one endemic state where R1 is above 1, and none elsewhere."""
    analysis, quantity = kermack.analyze(model), f"{lead}Endemic equilibrium"
    # An R1 that is exactly 1 may be worked out as a rounding error more.
    expected = _WORDS[needed(analysis.R1, "R1") > 1 + 1e-13]
    if not analysis.equilibria_complete:
        return claim(quantity, expected, "not proved", detail=analysis.reasons.get("equilibria_complete", ""))
    count = analysis.derivation.all_equilibria.endemic_count
    found = _WORDS[count] if count < len(_WORDS) else f"one of {count}"
    return claim(quantity, expected, found, detail="proved in exact arithmetic")
