import numpy as np
import pytest
from scipy import stats
from support import SIR, close, model

import kermack
from kermack import KermackError
from kermack.experiments.sweeps.sobol_prcc import partial_rank_correlations


def test_sobol_indices_of_the_ishigami_function_are_the_known_ones():
    ishigami = model(
        "compartments A = 0; parameters x = 0, y = 0, z = 0",
        "-> A @ 20 + sin(x) + 7 * sin(y)^2 + 0.1 * z^4 * sin(x)",
    )
    ranges = dict.fromkeys("xyz", (-np.pi, np.pi))
    result = kermack.sensitivity(ishigami, ranges, "A", times=[1], samples=4096, seed=1).sel(output="A")
    own, both = np.array([0.5 * (1 + 0.1 * np.pi**4 / 5) ** 2, 49 / 8, 0]), 0.01 * np.pi**8 * 8 / 225
    for name, parts in (("first_order", own), ("total_order", own + np.array([both, 0, both]))):
        expected = parts / (own.sum() + both)
        assert result[name].values == close(expected, abs=0.02)
        assert ((result[f"{name}_lower"] <= expected) & (expected <= result[f"{name}_upper"])).all()


def test_partial_rank_correlations_are_those_of_regression_residuals():
    inputs = np.random.default_rng(1).random((200, 3))
    output = np.exp(3 * inputs[:, 0]) - 5 * inputs[:, 1] + np.random.default_rng(2).normal(size=200)
    ranks, expected = stats.rankdata(np.column_stack([inputs, output]), axis=0), []
    for k in range(3):
        others = np.column_stack([np.ones(200), np.delete(ranks[:, :3], k, axis=1)])
        residuals = ranks[:, [k, 3]] - others @ np.linalg.lstsq(others, ranks[:, [k, 3]])[0]
        expected.append(np.corrcoef(residuals.T)[0, 1])
    assert partial_rank_correlations(inputs, output) == close(expected)


def test_rank_correlations_have_the_signs_of_the_formula_for_r0():
    ranges = {"beta": (0.2, 0.6), "gamma": (0.05, 0.2), "S": (500, 2000)}
    result = kermack.sensitivity(kermack.parse(SIR), ranges, measure="prcc", samples=300, seed=1)
    beta, gamma, size = result.prcc.sel(output="R0").values
    assert (beta > 0.9, gamma < -0.9, abs(size) < 4 / 300**0.5) == (True, True, True)
    assert len(kermack.plot_sensitivity(result).axes[0].get_yticklabels()) == 3


def test_an_outcome_that_never_changes_is_refused():
    with pytest.raises(KermackError, match="no sensitivity"):
        kermack.sensitivity(kermack.parse(SIR), {"S": (1, 9), "I": (1, 9)}, "R0", samples=16)
