"""How much R0 responds to each parameter.

See Chitnis, Hyman and Cushing (2008), "Determining important parameters in the spread of malaria through the
sensitivity analysis of a mathematical model".
"""

import math

import numpy as np

from kermack.errors import KermackError
from kermack.theory.derivation import Derivation
from kermack.theory.unavailable import UnavailableError, value_or_none

_STEP = 1e-5
#: Past this many (parameter values × flows), each array is scaled as a whole.
_MOST_WORK = 30_000


def elasticities(derivation: Derivation) -> dict[str, float | None]:
    """d log R0 / d log p, by central differences of the whole derivation.

    The disease-free state and parameters defined from p follow p. An entry is None where a small change
    leaves no R0, as when it unbalances births and deaths under mass action.
    """
    model, structure = derivation.model, derivation.model.structure
    if derivation.R0 == 0:
        raise UnavailableError("R0 is 0")
    groups = {
        name: structure.elements(name)
        for name, family in structure.families.items()
        if family.kind == "parameter"
    }
    if len(structure.parameters) * len(structure.flows) <= _MOST_WORK:
        groups = {name: (name,) for name in structure.parameters if not name.startswith("initial(")}
    return {
        name: _elasticity(derivation, {x: model.values[x] for x in elements})
        for name, elements in groups.items()
        if elements and name not in structure.sizing
    }


def _elasticity(derivation: Derivation, values: dict[str, float]) -> float | None:
    def scaled(step: float) -> float | None:
        changed = {name: value * math.exp(step) for name, value in values.items()}
        try:
            model = derivation.model.with_values(changed)
        except KermackError:  # the step leaves the valid values, as with more doses than people
            return None
        return value_or_none(lambda: Derivation(model, derivation).unconfirmed_R0)

    if not any(values.values()):
        return 0.0
    up, down = scaled(_STEP), scaled(-_STEP)
    # At a bound, such as a probability of 1, only one side may exist; at a jump, the sides disagree.
    slopes = [math.log(x / derivation.R0) / step for x, step in ((up, _STEP), (down, -_STEP)) if x]
    if not slopes or max(slopes) - min(slopes) > 1e-2 * (1 + min(map(abs, slopes))):
        return None
    return round(float(np.mean(slopes)), 9) + 0.0
