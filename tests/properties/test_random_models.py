"""Random models. SymPy builds each rate and prints it, so it is an oracle that shares no code."""

from dataclasses import dataclass

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

import kermack
from kermack.model.expressions.evaluation import evaluate
from kermack.model.expressions.printing import to_text
from kermack.native.kernels.rates import rate_kernel
from kermack.native.llvm.compiler import work_array

FUNCTIONS = (
    lambda x, y: x + y,
    lambda x, y: x * y,
    lambda x, y: x / (1 + y),
    lambda x, y: (x - y) ** 2,
    lambda x, y: abs(x - y),
    lambda x, y: (1 + x) ** (-y / (1 + y)),
    lambda x, y: sympy.exp(-x) * y,
    lambda x, y: sympy.log(1 + x) + sympy.sqrt(y),
    lambda x, y: 2 - sympy.sin(x) - sympy.cos(y),
    sympy.Min,
    sympy.Max,
)


@dataclass
class RandomModel:
    """Two closed populations, whose flows have rates that are never negative."""

    groups: list[list[str]]
    start: dict[str, int]
    parameters: dict[str, float]
    flows: list[tuple[str, str, sympy.Expr]]

    def text(self, rates=None):
        plain = (
            str(x[2]).replace("Abs", "abs").replace("Min", "min").replace("Max", "max") for x in self.flows
        )
        return "\n".join(
            [
                "compartments " + ", ".join(f"{name} = {x}" for name, x in self.start.items()),
                "parameters " + ", ".join(f"{name} = {x}" for name, x in self.parameters.items()),
                *(f"{x} -> {y} @ {rate}" for (x, y, _), rate in zip(self.flows, rates or plain, strict=True)),
            ]
        )


def formula(draw, leaves, depth):
    if not depth:
        return draw(st.sampled_from(leaves))
    function = FUNCTIONS[draw(st.integers(0, len(FUNCTIONS) - 1))]
    return function(formula(draw, leaves, depth - 1), formula(draw, leaves, draw(st.integers(0, depth - 1))))


@st.composite
def random_models(draw):
    groups = [[f"{letter}{k}" for k in range(draw(st.integers(2, 4)))] for letter in "AB"]
    start = {name: draw(st.integers(200, 900)) for group in groups for name in group}
    parameters = {f"p{k}": draw(st.integers(100, 2000)) / 1000 for k in range(3)}
    leaves = [*map(sympy.Symbol, parameters), *(sympy.Symbol(x) / 500 for x in start), sympy.Rational(3, 7)]
    flows = []
    for group in groups * 3:
        (source, target, *_), rate = draw(st.permutations(group)), formula(draw, leaves, 3)
        flows.append((source, target, sympy.Symbol(source) * rate / (1 + rate)))
    return RandomModel(groups, start, parameters, flows)


def compiled_rates(model):
    kernel = rate_kernel(model.compartments, model.structure.rates)
    work = work_array(kernel.rows.size, 1)
    work[: len(model.start), 0] = list(model.start.values())
    constants = evaluate(kernel.constants, model.values)
    work[kernel.rows.constants : kernel.rows.constants + len(constants), 0] = constants
    kernel.kernel(work)
    return work[kernel.rows.results : kernel.rows.results + len(model.flows), 0].tolist()


@given(random_models())
def test_compiled_rates_equal_sympys_values(made):
    expected = [float(rate.subs(made.start | made.parameters)) for *_, rate in made.flows]
    assert compiled_rates(kermack.parse(made.text())) == close(expected, 1e-11)


@given(made=random_models(), rate=st.floats(0, 1), size=st.floats(0, 1e-7))
def test_a_model_survives_printing_and_parsing(tmp_path_factory, made, rate, size):
    first = kermack.parse(made.text())
    again = kermack.parse(made.text([to_text(flow.rate) for flow in first.flows]))
    assert compiled_rates(again) == compiled_rates(first)
    changed, path = first.with_values(p0=rate, A0=size), tmp_path_factory.mktemp("model") / "saved.epi"
    kermack.save(changed, path)
    saved = kermack.load(path)
    assert saved.values == changed.values
    assert saved.structure.rates == changed.structure.rates


@pytest.mark.filterwarnings("ignore:.*fell below one individual")
@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial", "sde", "langevin"])
@settings(max_examples=5)
@given(made=random_models(), seed=st.integers(0, 1000))
def test_conserved_totals_stay_conserved(method, made, seed):
    # This flow makes sure that something moves, whatever the others' rates.
    text = made.text() + "\nparameters q = 0.1\nA0 -> A1 @ q * A0"
    if method == "sde":
        text += "\nnoise q @ 0.05"
    runs = 1 if method == "ode" else 5
    run = kermack.simulate(kermack.parse(text), [0.5, 1, 3], method=method, runs=runs, seed=seed)
    assert np.ptp(run["A0"].values) > 0
    for group in made.groups:
        assert sum(run[name] for name in group).values == close(
            sum(made.start[name] for name in group), 1e-12
        )
