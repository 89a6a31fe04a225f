"""Whatever goes in, the result is numbers or a `KermackError`."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SIR, model

import kermack
from kermack import KermackError

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")

METHODS = ("ode", "ssa", "tau", "binomial", "sde", "langevin")
PIECES = (
    *"()[],:=@+-*/^<>#\"'.~\n\t\0 −×→²é٣",
    *("->", "..", "0", "-1", "1e308", "1e-320", "1e999", "nan", "inf", "0.5", "99999999999999999999", "t", "if"),
    *("for", "in", "sum", "delay", "after", "fixed", "erlang", "at", "every", "when", "noise", "switch", "index"),
    *("let", "run", "to", "history", "table", "steps", "S", "I", "N", "beta", "pi", "not", "and", ""),
)  # fmt: skip
NUMBERS = ("0", "-1", "1e308", "1e-320", "0.5", "1e18", "2", "(0/0)", "t")


@st.composite
def mutations(draw, text):
    """The text with a few numbers changed, names swapped, or pieces put in."""
    words = re.findall(r"\d+\.?\d*|\w+|\s+|.", re.sub("#.*", "", text))
    for kind in draw(st.lists(st.sampled_from(["number", "name", "piece"]), min_size=1, max_size=3)):
        if kind == "number":
            place = draw(st.sampled_from([k for k, word in enumerate(words) if word[:1].isdigit()]))
            words[place] = draw(st.sampled_from(NUMBERS))
        elif kind == "name":
            names = st.sampled_from([k for k, word in enumerate(words) if word.isidentifier()])
            words[draw(names)] = words[draw(names)]
        else:
            place = draw(st.integers(0, len(words) - 1))
            words[place : place + draw(st.integers(0, 1))] = [
                draw(st.sampled_from(PIECES) | st.sampled_from(tuple(words)))
            ]
    return "".join(words)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy remarks on such numbers as 1e308 and 1e-320
@pytest.mark.parametrize(
    "name", ["sir", "senis", "bardina-noise", "bardina-fixed", "immigration-seasons", "linked-towns", "boarding-school"]
)  # fmt: skip
def test_mutated_model_text_raises_only_refusals(name):
    outcomes = set()

    @given(mutations(kermack.load(name).text))
    def use(text):
        try:
            made = kermack.parse(text)
        except KermackError:
            outcomes.add("refused")
            return
        outcomes.add("read")
        kermack.check(made)
        with contextlib.suppress(KermackError):
            kermack.analyze(made).to_dict()
        for options in ({"max_steps": 20_000}, {"method": "ssa", "max_events": 10**5}):
            with contextlib.suppress(KermackError):
                kermack.simulate(made, [made.start_time + 1], seed=1, **options)

    use()
    assert outcomes == {"read", "refused"}


def with_rate(rate, method):
    noise = "; noise q @ 0.01" if method == "sde" else ""
    return model(f"compartments A = 10, B = 0; parameters q = 1; A -> B @ q * A; odd: -> B @ {rate}{noise}")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["sqrt(A - 8)", "log(A - 8)^2", "exp(1000 * B)", "1 / A^0 / (B - B)"])
def test_an_impossible_rate_is_named_with_its_time_and_state(rate, method):
    with pytest.raises(KermackError, match=r"(?s)(?=.*odd).*t = .*[AB] = "):
        kermack.simulate(with_rate(rate, method), [1, 20], method=method, seed=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["-1", "1e308 * (1 + B)", "1e300", "B^2 + 1", "1e-320", "exp(50 * t)"])
def test_an_extreme_rate_gives_finite_numbers_or_a_refusal(rate, method):
    limit = {"max_events": 10**5} if method in ("ssa", "tau") else {}
    try:
        run = kermack.simulate(with_rate(rate, method), [1, 20], method=method, seed=1, **limit)
    except KermackError as error:
        outcome = bool(re.search("t = |step", str(error)))
    else:
        outcome = np.isfinite(run.B).all()
    assert outcome


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("times", [[], [2, 1], [1, 1], [-1], [np.nan], [np.inf], [[1, 2]], "soon", [None]])
def test_impossible_times_are_refused(times, method):
    with pytest.raises(KermackError, match="times"):
        kermack.simulate(with_rate(1, method), times, method=method)


@pytest.mark.parametrize("name", ["beta", "S"])
@pytest.mark.parametrize(
    "value", [np.nan, np.inf, -np.inf, 10**400, None, "x", 1j, [1, 2]], ids=lambda x: str(x)[:8]
)
def test_impossible_values_are_refused(name, value):
    with pytest.raises(KermackError, match=name):
        kermack.parse(SIR).with_values({name: value})


def test_theory_draws_no_conclusion_from_an_infinite_rate():
    analysis = kermack.analyze(kermack.load("bardina-delay").with_values(K=0))
    assert (analysis.R0, analysis.equilibria) == (None, None)
    assert "onset (E -> I) is not finite" in analysis.reasons["R0"]


def test_a_derivative_as_on_paper_is_shown_its_spelling():
    with pytest.raises(KermackError, match="x' = "):
        model("variables x = 1; dx/dt = -x")
