"""What a proof covers and what it does not, and how it is worded."""

import numpy as np
import pytest
from scipy.optimize import nnls
from support import close
from theory.runs import Runs

import kermack
from kermack.theory.numerics.least_squares import nonnegative_least_squares
from kermack.theory.proofs.statement import unused_name
from kermack.theory.proofs.wording import relation_text

FOLD = "variables I = 0.1; parameters b = 1, g = 1.125; I' = b*I*(1 + 2*I)*(1 - I) - g*I"
STANDARD = """variables S = 99, I = 1, R = 0; parameters A = 1, mu = 0.01, g = 0.1, b = 1
S' = A - b*S*I/(S + I + R) - mu*S; I' = b*S*I/(S + I + R) - (g + mu)*I; R' = g*I - mu*R"""
IMMUNE = """variables x = 1000, y = 1, z = 1; parameters l = 100, d = 0.1, b = 0.01, a = 0.5, h = 0.2
x' = l - d*x - b*x*y; y' = b*x*y - a*y - y*z/10; z' = y*z/10 - h*z"""
IMPORTS = "variables S = 99, I = 1; parameters b = 0.01; S' = 1 - b*S*I - S/100; I' = 0.1 + b*S*I - I/5"
BALANCED = """variables S = 99, I = 1, R = 0; parameters g = 0.1, g2 = 0.1, w = 0.1, w2 = 0.1, mu = 0.01
S' = 1 - S*I/10000 - mu*S + w*R; I' = S*I/10000 - (mu + g)*I; R' = g2*I - (mu + w2)*R"""
OUTSIDE = "global_stability: the model's own start is outside the region that the proof covers."


def analysed(text, **values):
    return kermack.analyze(kermack.parse(text.replace("; ", "\n")).with_values(values))


def sentence(paragraph):
    return "".join(x if isinstance(x, str) else relation_text(x) for x in paragraph)


def test_a_starting_total_in_a_rate_is_no_parameter():
    found = analysed(
        "compartments S = 99, I = 1; parameters b = 1, g = 0.1; S -> I @ b*S*I/initial(S + I); I -> S @ g*I"
    )
    assert found.elasticities == close({"b": 1, "g": -1})
    assert found.threshold_bifurcation["critical_value"] == close(0.1)
    with pytest.raises(kermack.KermackError, match="initial"):
        found.model.with_values({"initial(S)": 3})


def test_a_limiting_total_is_in_the_parameters():
    found = analysed(STANDARD)
    assert found.global_stability["region"] == "S, I, R > 0; S + I + R = A / mu"
    assert OUTSIDE not in found.remarks
    assert OUTSIDE in analysed(STANDARD, A=2).remarks


def test_a_start_outside_the_region_is_pointed_out():
    negative = analysed(IMMUNE, z=-1)
    assert "own start, which fails z >= 0" in sentence(negative.statements[0].claim)
    assert OUTSIDE in analysed(IMMUNE, z=0).remarks


@pytest.mark.parametrize("text", [IMMUNE, IMPORTS, BALANCED], ids=["boundary", "imports", "balanced"])
def test_further_certificates_hold_along_runs(text):
    found = analysed(text)
    assert "R0" not in found.global_stability["scope"]
    Runs(found, np.random.default_rng(0)).confirm(starts=2)


def test_either_side_of_a_fold():
    """(1 + 2 I)(1 - I) is at most 9/8."""
    assert "another equilibrium" in "".join(analysed(FOLD).notes)
    past = analysed(FOLD, g=1.12500000000001)
    assert (past.regime, past.equilibria_complete, len(past.equilibria)) == ("dies-out", True, 1)
    assert any("within rounding" in x for x in past.remarks)


def test_a_region_assumes_no_more_than_it_needs():
    found = analysed("""variables S = 99, I = 1, B = 0; parameters a = 0.0001, r = 0.2, nb = 0.1, mb = 0.4
S' = 1 - S/100 - a*S*B; I' = a*S*B - r*I; B' = (nb - mb)*B + I""")
    assert "parameters with mb - nb > 0, no solution" in sentence(found.statements[0].claim)


def test_the_letters_of_a_proof_are_not_the_models():
    assert unused_name({"g1", "h"}, "g", "h", "f") == "f"
    assert unused_name({"g", "g_aux"}, "g") == "g_auxx"
    statement = next(x for x in analysed(IMMUNE).statements if "bifurcation" in x.title)
    assert "The coefficient a_cm is v times" in sentence(statement.argument[1])


@pytest.mark.parametrize("shape", [(1, 3), (30, 8), (20, 30), (20, 90)])
def test_least_squares_without_negative_weights(shape):
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=shape), random.normal(size=shape[0])
    found = nonnegative_least_squares(matrix, target)
    assert found.min() >= 0
    assert np.linalg.norm(matrix @ found - target) == pytest.approx(nnls(matrix, target)[1], abs=1e-12)
