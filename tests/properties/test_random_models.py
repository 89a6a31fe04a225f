"""Seeded random models. SymPy builds each rate and prints it, so it is an oracle that shares no code."""

import random

import numpy as np
import pytest
import sympy
from support import close

import kermack
from kermack.model.expressions.printing import to_text
from kermack.native.kernels.rates import rate_kernel
from kermack.native.llvm.compiler import work_array

SEEDS = range(25)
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


class RandomModel:
    """Two closed populations, whose flows have rates that are never negative."""

    def __init__(self, seed):
        pick = self.random = random.Random(seed)
        self.groups = [[f"{letter}{k}" for k in range(pick.randint(2, 4))] for letter in "AB"]
        self.start = {name: pick.randint(200, 900) for group in self.groups for name in group}
        self.parameters = {f"p{k}": round(pick.uniform(0.1, 2), 3) for k in range(3)}
        self.flows = [(*pick.sample(group, 2), self.formula(3)) for group in self.groups for _ in range(3)]
        self.flows = [(x, y, sympy.Symbol(x) * rate / (1 + rate)) for x, y, rate in self.flows]

    def formula(self, depth):
        if depth:
            return self.random.choice(FUNCTIONS)(
                self.formula(depth - 1), self.formula(self.random.randrange(depth))
            )
        name = self.random.choice([*self.start, *self.parameters, None])
        return sympy.Symbol(name) / (500 if name in self.start else 1) if name else sympy.Rational(3, 7)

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


def compiled_rates(model):
    kernel = rate_kernel(model.compartments, model.structure.rates)
    work = work_array(kernel.rows.size, 1)
    work[: len(model.start), 0] = list(model.start.values())
    constants = kermack.model.expressions.evaluation.evaluate(kernel.constants, model.values)
    work[kernel.rows.constants : kernel.rows.constants + len(constants), 0] = constants
    kernel.kernel(work)
    return work[kernel.rows.results : kernel.rows.results + len(model.flows), 0].tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_compiled_rates_equal_sympys_values(seed):
    made = RandomModel(seed)
    expected = [float(rate.subs(made.start | made.parameters)) for *_, rate in made.flows]
    assert compiled_rates(kermack.parse(made.text())) == close(expected, 1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_survives_printing_and_parsing(seed, tmp_path):
    made = RandomModel(seed)
    first = kermack.parse(made.text())
    again = kermack.parse(made.text([to_text(flow.rate) for flow in first.flows]))
    assert compiled_rates(again) == compiled_rates(first)
    changed = first.with_values(p0=made.random.random(), A0=1e-7 * made.random.random())
    kermack.save(changed, tmp_path / "saved.epi")
    saved = kermack.load(tmp_path / "saved.epi")
    assert saved.values == changed.values
    assert saved.structure.rates == changed.structure.rates


@pytest.mark.filterwarnings("ignore:.*fell below one individual")
@pytest.mark.parametrize("method", ["ode", "ssa", "tau", "binomial", "sde", "langevin"])
@pytest.mark.parametrize("seed", range(4))
def test_conserved_totals_stay_conserved(seed, method):
    made = RandomModel(seed)
    noisy = "\nparameters q = 0.1\nA0 -> A1 @ q * A0\nnoise q @ 0.05" * (method == "sde")
    runs = 1 if method == "ode" else 5
    run = kermack.simulate(
        kermack.parse(made.text() + noisy), [0.5, 1, 3], method=method, runs=runs, seed=seed
    )
    assert np.ptp(run[made.flows[0][0]].values) > 0
    for group in made.groups:
        assert sum(run[name] for name in group).values == close(
            sum(made.start[name] for name in group), 1e-12
        )
