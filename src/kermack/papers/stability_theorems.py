"""The papers' theorems that the infected fraction dies out from every start if R1 is at most 1."""

import kermack
from kermack.model.model import Model
from kermack.papers.checks import claim
from kermack.papers.paper import Bench, Parts

_PROVED = "globally stable for all values with R1 <= 1"
_METHOD = (
    "The proof is derived in symbols from the model's flows, and confirmed in exact arithmetic, with "
    "LaSalle's condition and the case R1 = 1."
)


def _derived(model: Model, label: str = "") -> Parts:
    analysis = kermack.analyze(model, prove=True)
    proof = analysis.global_stability
    if proof is None:
        found = analysis.reasons["global_stability"]
    elif (
        proof["equilibrium"] == "disease-free"
        and proof["scope"].startswith("all")
        and (
            # The catalogue's extensions of the papers' models are 0. Any other condition would be a new one.
            all(x.endswith(" = 0") for x in proof["scope"].split(", ")[1:])
        )
    ):
        found = _PROVED
    else:
        found = f"{proof['equilibrium']} state proved stable for {proof['scope']}"
    yield claim(f"{label}The disease-free fractions", _PROVED, found)
    if proof is not None:
        yield f"{label}The Lyapunov function is {proof['function']}."


def seirs(bench: Bench) -> Parts:
    yield _METHOD
    yield from _derived(bench.model("seirs-growing", kappa=5))


def latent_stages(bench: Bench, *, name: str) -> Parts:
    yield _METHOD
    for n in range(1, 5):
        model = bench.model(name, n=n, cbeta=5)
        yield from _derived(model, f"n = {model.parameters['n']:g}: ")
