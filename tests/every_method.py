"""One model under each method of simulation."""

from pathlib import Path

from support import model

import kermack
from kermack import simulate

COUNTING = ("ssa", "tau", "binomial")


METHODS = ("ode", *COUNTING, "sde", "langevin")


#: Under `sde` a model needs noise. This reaches a class of its own.
NOISE = "variables aside = 0; parameters unused = 0; aside' = unused; noise unused @ 1"


def fault(name):
    return kermack.load(Path(__file__).parent / "simulation" / "inputs" / f"{name}.epi")


def run(text, times, method, **options):
    """Over (run, time)."""
    result = simulate(model(text, NOISE if method == "sde" else ""), times, method=method, seed=1, **options)
    return result if "run" in result.dims else result.expand_dims("run")
