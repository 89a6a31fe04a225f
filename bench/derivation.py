"""The time that `analyze` takes, formulas included."""

from collections.abc import Iterator

import sympy
from timing import Row, best_of

import kermack

AGES = """
index age = 1..50
compartments S[age] = 1000 + 10 * age, E[age] = 0, I[age] = 1, R[age] = 0
parameters q = 0.05, C[a, b] = 2 / (1 + abs(a - b)) for a in age for b in age
let N[a] = S[a] + E[a] + I[a] + R[a] for a in age
S[a] -> E[a] @ q * S[a] * sum(C[a, b] * I[b] / N[b] for b in age) for a in age
E[a] -> I[a] @ 0.3 * E[a] for a in age
I[a] -> R[a] @ 0.2 * I[a] for a in age
R[a] -> S[a] @ 0.01 * R[a] for a in age
"""


def _afresh(text: str) -> float:
    def work() -> object:
        sympy.core.cache.clear_cache()
        return kermack.analyze(kermack.parse(text)).to_dict()

    return best_of(2, work)[0]


def analysis() -> Iterator[Row]:
    seconds = {name: _afresh(kermack.load(name).text) for name in kermack.models()}
    slowest = max(seconds, key=seconds.__getitem__)
    yield Row(f"analyze, slowest of the catalogue ({slowest})", "s", seconds[slowest])
    yield Row("analyze, 50 age groups (200 compartments)", "s", _afresh(AGES))
    stages = kermack.load("senis").text.replace("n = 3", "n = 198")
    yield Row("analyze, 198 latent stages (200 compartments)", "s", _afresh(stages))
