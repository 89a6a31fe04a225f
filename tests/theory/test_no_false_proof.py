"""At random values of models that can be bistable or oscillate, whatever is proved must be true.

SciPy's runs from random starts must all end together, with the function falling on the way. And as a second
attractor may have a small basin, SciPy also looks for other equilibria and examines the one that is claimed.
"""

import contextlib
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import root
from theory.endemic_models import named
from theory.runs import Runs

import kermack
from kermack.theory.proofs.endemic.search import find_proofs
from kermack.theory.unavailable import UnavailableError

HARD = ["kribs", "tb_feng", "garba", "zhang_liu", "fox_rabies", "liu_levin", "ruan_wang", "hwang_kuang"]
HARD += ["two_strain", "ctl", "bucur-squared"]
EASY = [
    "sirs, deaths",
    "seir, saturating",
    "vector, constant",
    "two groups",
    "vertical",
    "vector-host",
    "codeco",
]
#: Exponents stay whole.
FIXED = {"liu_levin": ("p", "q")}


def at_random(name, random):
    subject = named(name)
    subject = subject.with_values(mu=0.01) if name == "bucur-squared" else subject
    free = {*subject.parameters} - {*subject.structure.defined_parameters, *FIXED.get(name, ())}
    spread = random.choice([0.1, 0.5, 1.5])
    values = {x: float(f"{subject.parameters[x] * random.lognormal(0, spread):.3g}") for x in sorted(free)}
    return subject.with_values(values)


def other_equilibria(runs):
    """With infection and in the region, apart from the one at which the function is 0."""
    function, conditions = runs.compiled(runs.claim["function"]), list(runs.conditions())
    for _ in range(6):
        start = runs.random_start()
        size = start.sum()

        def residual(y, size=size):
            x = size * np.exp(np.clip(y, -60, 10))
            rates = np.array(runs.rates(x)) / x
            growth = (rates * x)[runs.population].sum() if runs.population else 0
            totals = [f(x) / size for f, equal in conditions if equal]
            return [*(rates - growth), *totals, *[x[runs.population].sum() - 1] * bool(runs.population)]

        found = root(residual, np.log(start / size + 1e-9), method="lm")
        state = size * np.exp(np.clip(found.x, -60, 10))
        if np.abs(found.fun).max() < 1e-12 and function(state) > 1e-6 * function(start):
            yield state


def tally(name, draws, seed):
    random, proved = np.random.default_rng([seed, *name.encode()]), Counter()
    for _ in range(draws):
        found = kermack.analyze(at_random(name, random))
        if claim := found.global_stability:
            runs = Runs(found, random)
            runs.confirm(starts=2)
            assert not list(other_equilibria(runs))
            proved[claim["equilibrium"]] += 1
        elif any(x in found.reasons["global_stability"] for x in ("single endemic", "occupied", "locally")):
            # The numerical findings spared the search here. It must fail without their help too.
            with contextlib.suppress(UnavailableError):
                find_proofs(found.derivation.rational)
                assert sum(min(x.state.values()) > 0 for x in found.equilibria if x.stable) == 1
                assert sum(x.stable is True for x in found.equilibria) == 1
    return proved


@pytest.mark.parametrize("name", HARD)
def test_a_few_random_values(name):
    tally(name, 2, seed=0)


@pytest.mark.parametrize(
    "name", ["kribs", "tb_feng", "garba", "zhang_liu", "fox_rabies", "liu_levin", "ruan_wang"]
)
def test_nothing_is_proved_at_the_published_values(name):
    """These have a second attractor or a cycle, and the search is not told so."""
    found = kermack.analyze(named(name))
    assert found.global_stability is None
    with pytest.raises(UnavailableError):
        find_proofs(found.derivation.rational)


@pytest.mark.long
@pytest.mark.parametrize("name", HARD + EASY)
def test_thousands_of_random_values(name):
    proved = tally(name, 200 if name in HARD else 40, seed=1)
    print(name, dict(proved))
    assert proved or name in HARD
