"""One model under each method of simulation."""

from pathlib import Path

from support import model

import kermack
from kermack import simulate
from kermack.simulation.method_record import Feature
from kermack.simulation.methods import METHODS as RECORDS

#: The tests that use these try events and rates in t, which any other method refuses.
METHODS = tuple(x.name for x in RECORDS.values() if x.features >= {Feature.EVENT, Feature.TIME})
COUNTING = tuple(x for x in METHODS if RECORDS[x].counts)
FIXED_STEP = tuple(x for x in METHODS if RECORDS[x].fixed_step)

#: A method whose only chance is declared noise needs some. This reaches a class of its own.
NOISE = "variables aside = 0; parameters unused = 0; aside' = unused; noise unused @ 1"


def fault(name):
    return kermack.load(Path(__file__).parent / "simulation" / "inputs" / f"{name}.epi")


def run(text, times, method, **options):
    """Over (run, time)."""
    noisy = not (RECORDS[method].deterministic or RECORDS[method].demographic)
    result = simulate(model(text, NOISE if noisy else ""), times, method=method, seed=1, **options)
    return result if "run" in result.dims else result.expand_dims("run")
