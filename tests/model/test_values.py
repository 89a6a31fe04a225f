import pickle

import numpy as np
import pandas as pd
import pytest
from support import SIR, TWO_GROUPS, model

import kermack
from kermack.native.llvm.compiler import compile_kernel


def test_values_defined_from_a_parameter_follow_it():
    base = model("parameters R0 = 2, gamma = 0.5, beta = R0 * gamma, N = 100; compartments S = N - I, I = 1")
    changed = base.with_values({"gamma": 1}, N=50, I=5)
    assert (changed.values["beta"], changed.start) == (2, {"S": 45, "I": 5})
    assert changed.with_values(beta=7).with_values(R0=9).values["beta"] == 7
    assert base.values["beta"] == 1


def test_a_model_cannot_be_changed():
    sir = kermack.parse(SIR)
    with pytest.raises(AttributeError):
        sir.values = {}
    with pytest.raises(TypeError):
        sir.values["beta"] = 1


def test_new_values_compile_nothing():
    sir = kermack.parse(SIR)
    kermack.simulate(sir, [1])
    before = compile_kernel.cache_info()
    kermack.simulate(sir.with_values(beta=0.7, I=3), [1])
    assert compile_kernel.cache_info() == before


def test_arrays_take_numbers_lists_labels_and_elements():
    groups = kermack.parse(TWO_GROUPS)
    assert groups.with_values(I=2).start["I[adult]"] == 2
    assert groups.with_values(S=pd.Series({"adult": 5, "child": 6})).start["S[child]"] == 6
    assert groups.with_values(C=np.array([[1, 2], [3, 4]])).values["C[adult, child]"] == 3
    assert groups.with_values({"C[adult,child]": 9}).values["C[adult, child]"] == 9
    assert groups.with_values({"I[child]": 9}).with_values(I=1).start["I[child]"] == 1


def test_a_sizing_parameter_resizes_the_model():
    stages = model("index m = 1..n; parameters n = 2, k[m] = [1, 2]; compartments E[m] = 1")
    assert stages.with_values(n=3, k=[4, 5, 6]).compartments == ("E[1]", "E[2]", "E[3]")
    with pytest.raises(kermack.KermackError, match="2 entries"):
        stages.with_values(n=3)


@pytest.mark.parametrize(
    ("values", "message"),
    [({"gama": 1}, "Did you mean 'gamma'"), ({"N": 1}, "formula"), ({"q": np.nan}, "finite"), ({"q": "1"}, "a number"),
     ({"S": -1}, "negative"), ({"S": [1, 2, 3]}, r"2 \(age\)"), ({"S": {"kid": 1}}, "labels"), ({"S[kid]": 1}, "unknown element")],
)  # fmt: skip
def test_a_bad_value_is_refused(values, message):
    with pytest.raises(kermack.KermackError, match=message):
        kermack.parse(TWO_GROUPS).with_values(values)


def test_a_model_survives_pickling():
    original = kermack.load("senis").with_values(n=5, b=4)
    assert pickle.loads(pickle.dumps(original)).values == original.values


def test_slips_are_pointed_out():
    (rate, unused) = kermack.check(model(SIR, "vaccination: S -> R @ 100", "parameters spare = 1"))
    assert "vaccination (S -> R) does not vanish when S is empty" in rate
    assert "spare is never used" in unused
    assert kermack.check(model(SIR, "S -> R @ if(S > 0, 100, 0)", "S -> R @ min(S, 5)")) == []


@pytest.mark.parametrize("name", kermack.models())
def test_the_catalogue_has_no_slips(name):
    assert kermack.check(kermack.load(name)) == []
