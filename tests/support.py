"""Models and helpers that several test files use."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import kermack
from kermack.model.expressions.operations import UNARY

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"

SIR = """
compartments S = 999, I = 1, R = 0
parameters beta = 0.3, gamma = 0.1
let N = S + I + R
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
"""

TWO_GROUPS = """
index age = child, adult
compartments S[age] = [1000, 3000], I[age] = 1e-7, R[age] = 0
parameters C[age, age] = [[4, 6], [2, 5]], q = 0.05, gamma = 0.25
let N[a] = S[a] + I[a] + R[a] for a in age
infection[a]: S[a] -> I[a] @ q * S[a] * sum(C[a, b] * I[b] / N[b] for b in age) for a in age
recovery[a]: I[a] -> R[a] @ gamma * I[a] for a in age
"""


def domain_shift(op):
    """What to add to a point between 0 and 1 to bring it into the domain of an operation."""
    low, high = UNARY[op].domain if op in UNARY else (0, 1)
    return max(low, 0) + min(high - 1, 0)


def model(*lines):
    """A model from lines, or from statements separated by semicolons."""
    return kermack.parse("\n".join(line.strip() for text in lines for line in text.split(";")))


def analysis(*lines):
    return kermack.analyze(model(*lines))


def paper_cases(paper, has=None):
    """The reference cases of one paper, as pytest parameters."""
    every = json.loads((ROOT / "tests" / "papers" / "papers.json").read_text(encoding="utf-8"))
    cases = [x for x in every if x["paper"] == paper]
    return [pytest.param(x, id=x["where"]) for x in cases if has is None or has in x["computed"]]


def london():
    """The log-likelihood of measles in London, as a function of the filter's options."""
    folder = SHARED / "inference"
    if not (folder / "london_reports.csv").exists():
        pytest.skip("the London data are absent")
    text = (ROOT / "tests" / "inference" / "inputs" / "london.epi").read_text(encoding="utf-8")
    return functools.partial(
        kermack.log_likelihood,
        kermack.parse(text, folder=folder),
        folder / "london_reports.csv",
        method="binomial",
        dt=1 / 365.25,
    )


def close(expected, rel=1e-6, abs=1e-12):
    return pytest.approx(expected, rel=rel, abs=abs)


def assert_follows(samples, probabilities):
    """Chi-squared test of whole-number samples against P(0), P(1), ..., failing by chance once in 10,000."""
    expected = np.append(probabilities, max(0.0, 1 - np.sum(probabilities))) * len(samples)
    observed = np.bincount(np.minimum(samples, len(probabilities)).astype(int), minlength=len(expected))
    rare = expected < 10
    assert not observed[expected == 0].any()
    observed, expected = (np.append(x[~rare], x[rare].sum()) for x in (observed, expected))
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(statistic, len(expected) - 1) > 1e-4


def python(*arguments, cwd=None, **environment):
    """Run a new interpreter."""
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        env=os.environ | environment,
        check=False,
    )


def value_of(subject, formula):
    """A formula's value when it is written into the model."""
    return (
        kermack.parse(f"{subject.text}\nparameters answer = {formula}")
        .with_values(subject.settings)
        .values["answer"]
    )
