"""An answer depends on the model, and not on how it was typed. KERMACK_RANDOM_MODELS sets how many are tried."""

import os

import pytest
from random_epidemics import FORMS, Epidemic
from support import close

import kermack


@pytest.mark.parametrize("seed", range(int(os.environ.get("KERMACK_RANDOM_MODELS", "60"))))
def test_every_form_of_a_random_epidemic_gives_its_thresholds(seed):
    epidemic = Epidemic(seed)
    reproduction, growth = epidemic.thresholds()
    infected = sorted(map(str, epidemic.infected))
    for form in FORMS:
        text = epidemic.text(form)
        for statement in ("", f"\ninfected {', '.join(infected)}"):
            found = kermack.analyze(kermack.parse(text + statement))
            context = f"{form}{statement}\n{text}\n"
            assert found.R0 is not None, context + found.reasons["R0"]
            assert sorted(found.infected) == infected, context
            assert found.growth_rate == close(growth, rel=1e-5, abs=1e-7), context
            assert (found.R0 > 1) == (reproduction > 1), context
            if form == "flows" or not epidemic.bare:
                assert close(reproduction, rel=1e-5) == found.R0, context
